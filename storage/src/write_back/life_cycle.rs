//! Starts and stops the log.

use std::io;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, PoisonError, RwLockWriteGuard};
use std::time::Duration;

use super::WriteBack;
use super::file::{CHUNK, Checkpoint, Cursor, LogFile, RING_START};
use super::lease::Lease;
use super::log::{Index, Log};
use super::marker::{Marker, Progress, Witness, is_zeros, real_path_crc, sector_at};
use super::pause::PAUSE;
use super::recovery::OpenError;
use crate::host::{HostFile, SECOND};
use crate::sync::lock;
use crate::{Buffers, IoHint};

const RESTART_INTERVAL: u64 = 10 * SECOND;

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
    /// Likewise, between a log and the next in the same file. A read may still have the file locked.
    Restarting {
        file: Arc<dyn HostFile>,
        at: u64,
    },
    Logging(Arc<Log>),
    /// The log has failed, and the image cannot be made complete. Changes and flushes fail.
    Failed {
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
            Self::Closed | Self::Restarting { .. } => None,
            Self::WritingThrough { problem, .. } => problem.clone(),
            Self::Logging(log) => lock(&log.drain_failure).clone(),
            Self::Failed { problem, .. } => Some(problem.clone()),
        }
    }
}

impl WriteBack {
    pub(super) fn log(&self) -> Option<Arc<Log>> {
        match &*lock(&self.phase) {
            Phase::Logging(log) | Phase::Failed { log, .. } => Some(Arc::clone(log)),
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
                Phase::Failed { problem, .. } => return Err(io::Error::other(problem)),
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

    /// Writes the marker's sector, and syncs the image.
    fn write_marker_sector(&self, log: &Log, data: &[u8]) -> io::Result<()> {
        let (from, offset) = (Buffers::from_slice(data), log.marker.offset);
        self.change_image(Some(log), || {
            self.below.write(&from, offset, IoHint::uncached())?;
            self.sync_image(Some(log))
        })
    }

    pub(super) fn write_marker(&self, log: &Log, progress: Progress) -> io::Result<()> {
        *lock(&log.progress) = progress;
        self.write_marker_sector(log, &log.marker.encode(progress)?)
    }

    pub(super) fn remove_marker(&self, log: &Log) -> io::Result<()> {
        let displaced = lock(&log.displaced).clone();
        self.write_marker_sector(log, &displaced)
    }

    /// Makes the image complete, and removes its marker. Returns with changes excluded.
    fn stop(&self, restart_at: u64) -> io::Result<RwLockWriteGuard<'_, ()>> {
        // Most of the work is done while the guest can still write. An error will recur below.
        let _ = self.log().map(|log| self.drain_to(&log, log.head()));
        let changes = self.exclude_changes();
        let Some(log) = self.log() else {
            return Ok(changes);
        };
        let stopped = log.file.check().and_then(|()| {
            self.drain_to(&log, log.head())?;
            // No later shred would reach a log that is no longer used.
            if self.has_secrets.load(SeqCst) {
                log.erase_retired()?;
            }
            // The marker may or may not be there after a failure, so no more may be logged.
            (self.remove_marker(&log)).map_err(|error| log.file.fail(error))
        });
        match stopped {
            Ok(()) => {
                log.file.close(lock(&log.checkpoint).clone());
                self.set_phase(Phase::Restarting {
                    file: Arc::clone(&log.file.file),
                    at: restart_at,
                });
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
        let _changes = self.stop(0)?;
        let phase = lock(&self.phase).clone();
        let unclosed = || {
            let file = self.host.open_log(false).ok()?;
            let checkpoint = Checkpoint::read(&*file).ok()?.filter(|it| !it.is_closed)?;
            Some((LogFile::new(file, checkpoint.capacity), checkpoint))
        };
        match phase {
            // If the log works again, this lets the next process reuse it.
            Phase::WritingThrough {
                abandoned: Some(marker),
                ..
            } => {
                let ours = unclosed().filter(|it| it.1.marker == marker);
                ours.into_iter()
                    .for_each(|(file, checkpoint)| file.close(checkpoint));
            }
            Phase::Closed if unclosed().is_some() => tracing::warn!(
                "{} has not been drained, since this daemon does not have the image",
                self.options.file.display()
            ),
            _ => {}
        }
        self.set_phase(Phase::Closed);
        Ok(())
    }

    /// Closes the log, and leaves it and the marker as they are.
    pub(super) fn release(&self) {
        let (_control, _changes) = (lock(&self.control), self.exclude_changes());
        self.set_phase(Phase::Closed);
    }

    /// Begins a new log, and marks the image.
    fn start(&self, file: Arc<dyn HostFile>) -> io::Result<()> {
        let host = &*self.host;
        let size = self.options.size.max(super::WriteBackOptions::MIN_SIZE);
        let file = LogFile::new(file, size / CHUNK * CHUNK - RING_START);
        let must_erase = self.needs_erasing.swap(false, SeqCst);
        let is_erased = (file.allocate(must_erase))
            .inspect_err(|_| _ = self.needs_erasing.fetch_or(must_erase, SeqCst))?;
        // This shortens the next sync, during which the guest's writes wait.
        self.sync_image(None)?;

        let changes = self.exclude_changes();
        self.sync_image(None)?;
        let history_of =
            (self.owner.history.as_ref()).map(|_| real_path_crc(self.owner.image.as_ref()));
        let (marker, displaced) =
            Marker::place(&*self.below, host.random()?, &self.options.file, history_of)?;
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
            // Starting at the second lap makes an earlier log's data count as retired records.
            tail: Cursor {
                position: file.capacity,
                tag: 0,
            },
        };
        let lease = Lease::take(&file, host)?;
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
        let marked = self.write_marker(&log, Progress::at(log.tail()));
        if marked.map_err(|error| log.file.fail(error)).is_err() {
            // It reports its own failure.
            let _ = self.fall_back(log);
            return Ok(());
        }
        drop(changes);
        self.compare_devices(&log);
        self.end_lease(&log);
        Ok(())
    }

    /// Whether the log lacks a witness, or the guest has put data where the marker is.
    fn needs_restart(&self, log: &Log) -> bool {
        let is_always_logged = |at: &u64| log.always_logged_in(&sector_at(*at)).next().is_some();
        let is_sector_used = log.marker.was_empty && !is_zeros(&lock(&log.displaced));
        is_sector_used || !lock(&self.witnesses).iter().all(is_always_logged)
    }

    /// Tries to leave a phase that has no log. `control` must be locked.
    fn start_from(&self, phase: Phase) {
        let (file, abandoned) = match phase {
            Phase::Restarting { file, .. } => (Ok(file), None),
            Phase::WritingThrough { abandoned, .. } => (self.host.open_log(true), abandoned),
            _ => return,
        };
        let started = file.map_err(Into::into).and_then(|file| {
            self.check_reusable(&file, abandoned.as_ref())?;
            self.start(file).map_err(OpenError::from)
        });
        if let Err(error) = started {
            self.write_through(&error.to_string(), abandoned);
        }
    }

    /// Starts to log, as the next [`step`](Self::step) would, without that step's other work.
    pub fn start_logging(&self) {
        let _control = lock(&self.control);
        let phase = lock(&self.phase).clone();
        self.start_from(phase);
    }

    /// Makes the change of phase that is due. Returns when to call again.
    pub(super) fn update_phase(&self) -> Duration {
        let (_control, now) = (lock(&self.control), self.host.now());
        let phase = lock(&self.phase).clone();
        match phase {
            Phase::Closed => return Duration::MAX,
            Phase::WritingThrough { start_at: due, .. } | Phase::Failed { retry_at: due, .. }
                if now < due && due - now <= RESTART_INTERVAL =>
            {
                return Duration::from_nanos(due - now);
            }
            Phase::Restarting { at, .. }
                if now < at && at - now <= PAUSE && !self.has_secrets.load(SeqCst) =>
            {
                return Duration::from_nanos(at - now);
            }
            Phase::WritingThrough { .. } | Phase::Restarting { .. } => self.start_from(phase),
            Phase::Logging(log) | Phase::Failed { log, .. } => {
                let restart_at = if log.file.failure().is_some() || self.needs_restart(&log) {
                    0
                } else if self.should_pause(&log) {
                    self.host.now() + PAUSE
                } else {
                    return Duration::MAX;
                };
                if self.stop(restart_at).is_err() {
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
