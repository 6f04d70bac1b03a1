//! Starts and stops the log, and falls back to writing through after a fault.

use std::fmt::Write;
use std::io;
use std::ops::Range;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, PoisonError, RwLockWriteGuard};
use std::time::Duration;

use rangemap::RangeSet;

use super::WriteBack;
use super::drain::runs;
use super::file::{CHUNK, Checkpoint, Cursor, LogFile, RING_START};
use super::lease::Lease;
use super::log::{Extent, Index, Log};
use super::marker::{Marker, Witness, is_zeros, sector_at};
use crate::host::SECOND;
use crate::sync::lock;
use crate::{Buffers, IoHint, span, to_usize};

const RESTART_INTERVAL: u64 = 10 * SECOND;
const MAX_LISTED_RANGES: usize = 64;

#[derive(Clone, Debug)]
pub(super) enum Phase {
    /// The image is inactive, or about to be.
    Closed,
    /// The image has no marker, and every write goes to it.
    WritingThrough {
        start_at: u64,
        /// The marker of the log that this process gave up. The image has all of its records.
        abandoned: Option<Marker>,
        problem: Option<String>,
    },
    Logging(Arc<Log>),
    /// The log has failed, and the image cannot be made complete. Changes and flushes fail.
    Stuck {
        log: Arc<Log>,
        retry_at: u64,
        problem: String,
    },
}

impl Phase {
    /// The next step starts a log.
    pub(super) const READY: Self = Self::WritingThrough {
        start_at: 0,
        abandoned: None,
        problem: None,
    };

    pub(super) fn problem(&self) -> Option<String> {
        match self {
            Self::Closed => None,
            Self::WritingThrough { problem, .. } => problem.clone(),
            Self::Logging(log) => lock(&log.drain_failure).clone(),
            Self::Stuck { problem, .. } => Some(problem.clone()),
        }
    }
}

/// Names ranges of the disk, for people.
fn describe(ranges: &RangeSet<u64>) -> String {
    let total: u64 = ranges.iter().map(span).sum();
    let mut text = format!("{total} bytes of the disk (");
    for (index, Range { start, end }) in ranges.iter().take(MAX_LISTED_RANGES).enumerate() {
        let _ = write!(
            text,
            "{}{start} to {end}",
            if index > 0 { ", " } else { "" }
        );
    }
    if let Some(more @ 1..) = ranges.len().checked_sub(MAX_LISTED_RANGES) {
        let _ = write!(text, ", and {more} more ranges");
    }
    text + ")"
}

impl WriteBack {
    pub(super) fn log(&self) -> Option<Arc<Log>> {
        match &*lock(&self.phase) {
            Phase::Logging(log) | Phase::Stuck { log, .. } => Some(Arc::clone(log)),
            _ => None,
        }
    }

    pub(super) fn set_phase(&self, phase: Phase) {
        *lock(&self.phase) = phase;
        self.transitions.fetch_add(1, SeqCst);
        self.wakeup.wake();
    }

    fn exclude_changes(&self) -> RwLockWriteGuard<'_, ()> {
        (self.changes.write()).unwrap_or_else(PoisonError::into_inner)
    }

    /// Runs `work` in one phase. If the log fails, it runs `work` again without the log.
    pub(super) fn with_log(&self, work: impl Fn(Option<&Log>) -> io::Result<()>) -> io::Result<()> {
        loop {
            let changes = self.changes.read().unwrap_or_else(PoisonError::into_inner);
            let phase = lock(&self.phase).clone();
            match phase {
                Phase::Logging(log) => match log.file.check().and_then(|()| work(Some(&log))) {
                    Err(_) if log.file.failure().is_some() => {}
                    result => return result,
                },
                Phase::Stuck { problem, .. } => return Err(io::Error::other(problem)),
                _ => return work(None),
            }
            drop(changes);
            let _changes = self.exclude_changes();
            let phase = lock(&self.phase).clone();
            if let Phase::Logging(log) = phase
                && log.file.failure().is_some()
            {
                let _ = self.fall_back(log);
            }
        }
    }

    /// Writes the marker's sector, durably.
    fn write_marker_sector(&self, log: Option<&Log>, data: &[u8], at: u64) -> io::Result<()> {
        let write = || (self.below).write(&Buffers::from_slice(data), at, IoHint::uncached());
        self.change_image(log, write)?;
        self.sync_image(log)
    }

    fn remove_marker(&self, log: &Log) -> io::Result<()> {
        let displaced = lock(&log.displaced).clone();
        self.write_marker_sector(Some(log), &displaced, log.marker.offset)
    }

    /// Empties a failed log into the image, without writing to the log. Changes must be excluded.
    fn fall_back(&self, log: Arc<Log>) -> io::Result<()> {
        let checkpoint = lock(&log.checkpoint);
        let all = log.extents_in(&(0..self.owner.size));
        let is_readable = |(part, chunk): &Extent| {
            let buffer = &mut [0; to_usize(CHUNK)][..to_usize(span(part))];
            log.file.read_chunk(chunk, buffer, part.start).is_ok()
        };
        let (readable, unreadable): (Vec<_>, Vec<_>) = all.iter().cloned().partition(is_readable);
        let ranges =
            |extents: &[Extent]| describe(&extents.iter().map(|it| it.0.clone()).collect());
        let copied = (runs(&readable).try_for_each(|run| self.copy_run(&log, run)))
            .and_then(|()| self.sync_image(Some(&log)));
        let result = match copied {
            Err(error) => Err(format!(
                "so has the image: {error}. At risk are {}",
                ranges(&all)
            )),
            Ok(()) if !unreadable.is_empty() => {
                Err(format!("it has the only copy of {}", ranges(&unreadable)))
            }
            Ok(()) => {
                (self.remove_marker(&log)).map_err(|error| format!("so has the image: {error}"))
            }
        };
        drop(checkpoint);
        let cause = log.file.failure().unwrap_or_default();
        let Err(risk) = result else {
            self.write_through(cause, Some(log.marker.clone()));
            return Ok(());
        };
        let problem = format!("writes fail, since the log has failed ({cause}), and {risk}");
        self.set_phase(Phase::Stuck {
            log,
            retry_at: self.host.now() + SECOND,
            problem: problem.clone(),
        });
        Err(io::Error::other(problem))
    }

    /// Makes the image complete, and removes its marker. Returns with changes excluded.
    fn stop(&self) -> io::Result<RwLockWriteGuard<'_, ()>> {
        // Most of the work does not keep the guest waiting.
        self.log().map(|log| self.drain_to(&log, log.head()));
        let changes = self.exclude_changes();
        let Some(log) = self.log() else {
            return Ok(changes);
        };
        let stopped = log.file.check().and_then(|()| {
            self.drain_to(&log, log.head())?;
            // The marker may or may not be there after a failure, so no more may be logged.
            (self.remove_marker(&log)).map_err(|error| log.file.fail(error))
        });
        match stopped {
            Ok(()) => {
                let mut checkpoint = lock(&log.checkpoint);
                checkpoint.is_closed = true;
                // If this fails, the image can still use the log again, and no other can.
                let _ = log.file.write_checkpoint(&checkpoint);
                self.set_phase(Phase::READY);
            }
            Err(_) if log.file.failure().is_some() => self.fall_back(log)?,
            Err(error) => return Err(error),
        }
        Ok(changes)
    }

    /// Writes the whole log back, removes the image's marker, and logs nothing more until the image
    /// is next [activated](crate::Image::activate).
    pub fn drain(&self) -> io::Result<()> {
        let _control = lock(&self.control);
        let _changes = self.stop()?;
        self.set_phase(Phase::Closed);
        Ok(())
    }

    /// Closes the log, and leaves it and the marker as they are.
    pub(super) fn release(&self) {
        let (_control, _changes) = (lock(&self.control), self.exclude_changes());
        self.set_phase(Phase::Closed);
    }

    /// Begins a new log, and marks the image.
    fn start(&self, abandoned: Option<&Marker>) -> io::Result<()> {
        let (host, file) = (&*self.host, self.host.open_log(true)?);
        self.check_reusable(&file, abandoned)?;
        let size = self.options.size.max(super::WriteBackOptions::MIN_SIZE);
        let file = LogFile::new(file, size / CHUNK * CHUNK - RING_START);
        let must_erase = self.needs_erasing.swap(false, SeqCst);
        let is_erased = (file.allocate(must_erase))
            .inspect_err(|_| _ = self.needs_erasing.fetch_or(must_erase, SeqCst))?;
        // The guest does not wait for this sync, and so waits less for the next.
        self.sync_image(None)?;

        let _changes = self.exclude_changes();
        self.sync_image(None)?;
        let has_history = self.owner.history.is_some();
        let (marker, displaced) = Marker::place(
            &*self.below,
            host.random()?,
            &self.options.file,
            has_history,
        )?;
        let witnesses = lock(&self.witnesses).clone().into_iter();
        let witnesses = witnesses.filter(|it| *it != marker.offset);
        let checkpoint = Checkpoint {
            owner: self.owner.clone(),
            witnesses: (witnesses.map(|it| Witness::read(&*self.below, it)))
                .collect::<Result<_, _>>()?,
            marker,
            is_closed: false,
            displaced,
            key: host.random()?,
            capacity: file.capacity,
            // The lap before it stands for what earlier logs have left in the ring.
            tail: Cursor {
                position: file.capacity,
                tag: 0,
            },
        };
        let (lease, encoded) = (Lease::take(&file, host)?, checkpoint.marker.encode()?);
        file.write_checkpoint(&checkpoint)?;
        let log = Arc::new(Log::new(
            file,
            checkpoint,
            Index::default(),
            lease,
            host.random()?,
        ));
        if is_erased {
            log.assume_erased();
        }
        self.set_phase(Phase::Logging(Arc::clone(&log)));
        let marked = self.write_marker_sector(Some(&log), &encoded, log.marker.offset);
        match marked.map_err(|error| log.file.fail(error)) {
            Ok(()) => self.end_lease(&log),
            Err(_) => drop(self.fall_back(log)),
        }
        Ok(())
    }

    /// Whether the log lacks a witness, or the guest has put data where the marker is.
    fn needs_restart(&self, log: &Log) -> bool {
        let is_guarded = |at: &u64| log.guarded_in(&sector_at(*at)).next().is_some();
        let has_only_copy = log.marker.was_empty && !is_zeros(&lock(&log.displaced));
        has_only_copy || !lock(&self.witnesses).iter().all(is_guarded)
    }

    /// Makes the change of phase that is due. Returns when to call again.
    pub(super) fn update_phase(&self) -> Duration {
        let (_control, now) = (lock(&self.control), self.host.now());
        let phase = lock(&self.phase).clone();
        match phase {
            Phase::Closed => return Duration::MAX,
            Phase::WritingThrough { start_at: due, .. } | Phase::Stuck { retry_at: due, .. }
                if now < due && due - now <= RESTART_INTERVAL =>
            {
                return Duration::from_nanos(due - now);
            }
            Phase::WritingThrough { abandoned, .. } => {
                if let Err(error) = self.start(abandoned.as_ref()) {
                    self.write_through(&error.to_string(), abandoned);
                }
            }
            Phase::Logging(log) if log.file.failure().is_none() && !self.needs_restart(&log) => {
                return Duration::MAX;
            }
            Phase::Logging(_) | Phase::Stuck { .. } => {
                if self.stop().is_err() {
                    return Duration::from_secs(1);
                }
            }
        }
        Duration::ZERO
    }

    /// Goes on without a log that cannot be used, and tries again later.
    pub(super) fn write_through(&self, cause: &str, abandoned: Option<Marker>) {
        let problem = format!("the image is complete, but the log cannot be used: {cause}");
        self.set_phase(Phase::WritingThrough {
            start_at: self.host.now() + RESTART_INTERVAL,
            abandoned,
            problem: Some(problem),
        });
    }
}
