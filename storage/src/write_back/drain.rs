//! Writes the log back to the image.

use std::io;
use std::ops::Range;
use std::sync::atomic::Ordering::SeqCst;
use std::thread;
use std::time::Duration;

use super::WriteBack;
use super::life_cycle::Phase;
use super::log::{Extent, Log};
use super::marker::{Progress, Witness, sector_at};
use crate::host::SECOND;
use crate::sync::lock;
use crate::{AlignedBytes, Buffers, IoHint, overlaps, span, to_usize};

/// A write-back begins when a record is this old, or when the log is a quarter full.
const MAX_AGE: u64 = 5 * SECOND;
/// The most of the ring that one sync of the image frees. A write that needs room waits that long.
const MAX_BATCH: u64 = 16 << 20;
/// Adjacent extents are merged within aligned windows of this size.
const MERGE_WINDOW: u64 = 1 << 20;
/// How many writes are in flight without the page cache, which would otherwise overlap them.
const DIRECT_IO_DEPTH: usize = 16;
const TICK: Duration = Duration::from_secs(1);

/// The extents that follow each other on the disk, in runs that are one write each.
pub(super) fn runs(extents: &[Extent]) -> impl Iterator<Item = &[Extent]> {
    extents.chunk_by(|(a, _), (b, _)| {
        a.end == b.start && a.start / MERGE_WINDOW == b.start / MERGE_WINDOW
    })
}

fn bytes_of(run: &[Extent]) -> Range<u64> {
    run[0].0.start..run[run.len() - 1].0.end
}

impl WriteBack {
    /// Copies a run to the image. The marker's sector keeps the marker.
    pub(super) fn copy_run(&self, log: &Log, run: &[Extent]) -> io::Result<()> {
        let bytes = bytes_of(run);
        let mut data = AlignedBytes::zeroed(to_usize(span(&bytes)), self.below.alignment());
        for (part, chunk) in run {
            let into = &mut data[to_usize(part.start - bytes.start)..][..to_usize(span(part))];
            let read = log.file.read_chunk(chunk, into, part.start);
            read.map_err(|error| log.file.fail(error))?;
        }
        let sector = sector_at(log.marker.offset);
        if overlaps(&sector, &bytes) {
            let shared = sector.start.max(bytes.start)..sector.end.min(bytes.end);
            let within = |start| to_usize(shared.start - start)..to_usize(shared.end - start);
            let data = &mut data[within(bytes.start)];
            lock(&log.displaced)[within(sector.start)].copy_from_slice(data);
            data.copy_from_slice(&log.marker.encode(*lock(&log.progress))?[within(sector.start)]);
        }
        let from = Buffers::from_slice(&data);
        self.change_image(Some(log), || {
            self.below.write(&from, bytes.start, IoHint::uncached())
        })
    }

    fn copy(&self, log: &Log, extents: &[Extent]) -> io::Result<()> {
        let runs: Vec<_> = runs(extents).collect();
        let copy = |runs: &[&[Extent]]| runs.iter().try_for_each(|it| self.copy_run(log, it));
        if self.below.alignment() == 1 || runs.len() < 2 {
            return copy(&runs);
        }
        thread::scope(|scope| {
            let shares = runs.chunks(runs.len().div_ceil(DIRECT_IO_DEPTH));
            let spawn =
                |share| match thread::Builder::new().spawn_scoped(scope, move || copy(share)) {
                    Ok(thread) => Ok(Some(thread)),
                    Err(_) => copy(share).map(|()| None),
                };
            let threads = shares.map(spawn).collect::<io::Result<Vec<_>>>()?;
            let panicked = |_| io::Error::other("a write-back panicked");
            (threads.into_iter().flatten()).try_for_each(|it| it.join().map_err(panicked)?)
        })
    }

    /// Writes back and retires records until the tail has reached `position`.
    pub(super) fn drain_to(&self, log: &Log, position: u64) -> io::Result<()> {
        while log.tail() < position {
            let mut checkpoint = lock(&log.checkpoint);
            log.file.check()?;
            let batch = log.oldest(MAX_BATCH.min(log.file.capacity / 4));
            let Some((end, extents)) = batch.filter(|_| log.tail() < position) else {
                break;
            };
            // This also covers the later records that have replaced parts of the batch.
            log.sync()?;
            self.change_image(Some(log), || {
                self.copy(log, &extents)?;
                self.write_marker(log, Progress::at(end.position))
            })?;
            let mut next = checkpoint.clone();
            for witness in &mut next.witnesses {
                // An earlier attempt may have written a version that a later record has replaced.
                if log.first_in(&sector_at(witness.offset)).is_some() {
                    *witness = Witness::read(&*self.below, witness.offset)?;
                }
            }
            (next.tail, next.displaced) = (end, lock(&log.displaced).clone());
            self.end_lease(log);
            log.file.write_checkpoint(&next)?;
            *checkpoint = next;
            log.retire(end);
        }
        Ok(())
    }

    pub(super) fn note_append(&self, log: &Log) {
        let mut dirty_since = lock(&log.dirty_since);
        if dirty_since.is_none() || log.used() > log.file.capacity / 4 {
            dirty_since.get_or_insert_with(|| self.host.now());
            self.wakeup.wake();
        }
    }

    /// The background work on a log that is in use. Returns when to call again.
    pub(super) fn drain_if_due(&self, log: &Log) -> Duration {
        if log.file.failure().is_some() {
            return Duration::MAX;
        }
        let now = self.host.now();
        let is_old = |since: &mut u64| now.abs_diff(*since) >= MAX_AGE;
        let aged = lock(&log.dirty_since).take_if(is_old);
        let position = match aged {
            Some(_) => log.head(),
            None => log.head() - log.file.capacity / 4,
        };
        let last_write = lock(&log.lease).last_write();
        let result = if position > log.tail() {
            self.drain_to(log, position)
        } else if last_write.is_some_and(|it| now.abs_diff(it) >= SECOND) {
            // The next flush will then not wait for the image.
            self.sync_image(Some(log)).map(|()| self.end_lease(log))
        } else {
            Ok(())
        };
        if result.is_err() && log.file.failure().is_some() {
            return Duration::ZERO;
        }
        *lock(&log.drain_failure) =
            (result.as_ref().err()).map(|it| format!("the log cannot be written back: {it}"));
        if result.is_err() {
            *lock(&log.dirty_since) = Some(0);
            // Each append to a filling log asks for another attempt.
            self.host.sleep(TICK / 10);
        }
        let is_idle = log.used() == 0 && lock(&log.lease).last_write().is_none();
        if is_idle { Duration::MAX } else { TICK }
    }

    /// Erases the log's copies of everything that has been [shredded](Self::note_shredding), durably.
    /// It fails while a log that has failed may still have some.
    pub fn finish_shredding(&self) -> io::Result<()> {
        self.with_log(|log| {
            let Some(log) = log.filter(|_| self.needs_erasing.swap(false, SeqCst)) else {
                return match &*lock(&self.phase) {
                    Phase::WritingThrough {
                        abandoned: Some(_), ..
                    } if self.needs_erasing.load(SeqCst) => Err(io::Error::other(
                        "the write-back log has failed, and cannot be erased",
                    )),
                    _ => Ok(()),
                };
            };
            let erased = (self.drain_to(log, log.head())).and_then(|()| log.erase_retired());
            erased.inspect_err(|_| self.note_shredding())
        })
    }
}
