//! Empties a log that has failed into the image, so that the disk can go on without it.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use rangemap::RangeSet;

use super::WriteBack;
use super::drain::runs;
use super::file::CHUNK;
use super::life_cycle::Phase;
use super::log::{Extent, Log};
use crate::host::SECOND;
use crate::sync::lock;
use crate::{span, to_usize};

const RETRY_INTERVAL: u64 = 2 * SECOND;
const MAX_LISTED_RANGES: usize = 64;

/// Names ranges of the disk, for people.
fn describe(extents: &[Extent]) -> String {
    let ranges: RangeSet<u64> = extents.iter().map(|it| it.0.clone()).collect();
    let name = |Range { start, end }: &Range<u64>| format!("{start} to {end}");
    let mut names: Vec<_> = ranges.iter().take(MAX_LISTED_RANGES).map(name).collect();
    if ranges.len() > names.len() {
        names.push(format!("and {} more ranges", ranges.len() - names.len()));
    }
    let total: u64 = ranges.iter().map(span).sum();
    format!("{total} bytes of the disk ({})", names.join(", "))
}

impl WriteBack {
    /// Copies what can be read of the log, and removes the marker if that was all. Returns what is
    /// still at risk. It does not depend on any write to the log.
    fn empty_into_image(&self, log: &Log) -> Result<(), String> {
        let _checkpoint = lock(&log.checkpoint);
        let all = log.extents_in(&(0..self.owner.size));
        let is_readable = |(part, chunk): &Extent| {
            let buffer = &mut [0; to_usize(CHUNK)][..to_usize(span(part))];
            log.file.read_chunk(chunk, buffer, part.start).is_ok()
        };
        let (readable, unreadable): (Vec<_>, Vec<_>) = all.iter().cloned().partition(is_readable);
        let image_failed = |error| {
            format!(
                "The image has failed too ({error}), so {} are at risk",
                describe(&all)
            )
        };
        let mut copied = lock(&log.copied_after_failure);
        let to_copy: Vec<_> = (readable.into_iter())
            .filter(|it| copied.gaps(&it.0).next().is_some())
            .collect();
        if !to_copy.is_empty() {
            (runs(&to_copy).try_for_each(|run| self.copy_run(log, run)))
                .and_then(|()| self.sync_image(Some(log)))
                .map_err(image_failed)?;
        }
        if unreadable.is_empty() {
            return self.remove_marker(log).map_err(image_failed);
        }
        if !to_copy.is_empty() {
            let mut progress = *lock(&log.progress);
            progress.must_reach = Some(log.synced());
            self.write_marker(log, progress).map_err(image_failed)?;
            copied.extend(to_copy.into_iter().map(|it| it.0));
        }
        Err(format!(
            "It has the only copy of {}. Repair it, or give those up with `blksight drain --discard`",
            describe(&unreadable)
        ))
    }

    /// Leaves [`Phase::Logging`] or [`Phase::Failed`] for a log that has failed. Changes must be
    /// excluded.
    pub(super) fn fall_back(&self, log: Arc<Log>) -> io::Result<()> {
        let cause = log.file.failure().unwrap_or_default();
        let Err(risk) = self.empty_into_image(&log) else {
            self.write_through(cause, Some(log.marker.clone()));
            return Ok(());
        };
        let problem = format!("writes fail, since the log has failed ({cause}). {risk}");
        self.set_phase(Phase::Failed {
            log,
            retry_at: self.host.now() + RETRY_INTERVAL,
            problem: problem.clone(),
        });
        Err(io::Error::other(problem))
    }
}
