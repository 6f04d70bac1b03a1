//! Changes that bypass the log, and syncs of the image.
//!
//! A flush has to cover every change that was completed before it. So one process that writes a
//! large file would make every other's fsync wait for the image. While flushes and direct changes
//! overlap, each such change is therefore synced before it completes, and no flush has to.

use std::io;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use super::WriteBack;
use super::log::Log;
use crate::clone_io_error;
use crate::host::SECOND;
use crate::sync::lock;

/// Changes are synced for this long after an overlap. A journal's commit every few seconds then
/// slows a large write but little.
const CONTENTION_TIME: u64 = SECOND / 4;

/// Counts the direct changes. Each gets a number when it ends.
#[derive(Debug, Default)]
pub(super) struct DirectChanges {
    begun: AtomicU64,
    ended: AtomicU64,
    /// The highest number of one that was completed without a sync.
    completed: AtomicU64,
    /// The value of `ended` before the last sync of the image.
    synced: AtomicU64,
    /// How many flushes are in progress.
    flushes: AtomicU64,
    /// When a flush last overlapped a change.
    last_overlap: AtomicU64,
}

impl DirectChanges {
    /// There is one from the start, since a killed process may have left some.
    pub(super) fn new() -> Self {
        Self {
            begun: 1.into(),
            ended: 1.into(),
            completed: 1.into(),
            ..Self::default()
        }
    }

    pub(super) fn may_be_unsynced(&self) -> bool {
        let synced = self.synced.load(SeqCst);
        self.begun.load(SeqCst) > synced
    }
}

impl WriteBack {
    /// Whether a direct change is synced before it completes. It does not block.
    pub(super) fn is_contended(&self) -> bool {
        let (direct, now) = (&self.direct, self.host.now());
        if direct.flushes.load(SeqCst) > 0 {
            direct.last_overlap.store(now, SeqCst);
        }
        now.abs_diff(direct.last_overlap.load(SeqCst)) < CONTENTION_TIME
    }

    /// Makes a change to the image that is durable after the next flush.
    pub(super) fn change_directly(
        &self,
        log: Option<&Log>,
        change: impl FnOnce() -> io::Result<()>,
    ) -> io::Result<()> {
        self.direct.begun.fetch_add(1, SeqCst);
        let result = self.change_image(log, change);
        let number = self.direct.ended.fetch_add(1, SeqCst) + 1;
        if result.is_ok() && log.is_some() && self.is_contended() {
            return self.sync_changes(log, number);
        }
        self.direct.completed.fetch_max(number, SeqCst);
        result
    }

    /// Makes the completed changes durable. It waits for the image only if some were direct.
    pub(super) fn flush(&self) -> io::Result<()> {
        let direct = &self.direct;
        let completed = direct.completed.load(SeqCst);
        let settled = completed.max(direct.synced.load(SeqCst));
        if direct.begun.load(SeqCst) > settled {
            direct.last_overlap.store(self.host.now(), SeqCst);
        }
        direct.flushes.fetch_add(1, SeqCst);
        let result = self.with_log(|log| {
            log.map_or(Ok(()), Log::sync)?;
            self.sync_changes(log, completed)
        });
        direct.flushes.fetch_sub(1, SeqCst);
        result
    }

    /// Makes the direct changes up to `number` durable. Callers share a sync where they can.
    fn sync_changes(&self, log: Option<&Log>, number: u64) -> io::Result<()> {
        let is_synced = || self.direct.synced.load(SeqCst) >= number;
        if is_synced() {
            return Ok(());
        }
        let mut lost = lock(&self.image_sync);
        if lost.is_none() && !is_synced() {
            self.sync_image_locked(log, &mut lost)?;
            log.inspect(|log| self.end_lease(log));
        }
        lost.as_ref().map(clone_io_error).map_or(Ok(()), Err)
    }

    pub(super) fn sync_image(&self, log: Option<&Log>) -> io::Result<()> {
        self.sync_image_locked(log, &mut lock(&self.image_sync))
    }

    /// `lost` is the content of `image_sync`. The log can repeat its own writes after a failure, but
    /// not the direct ones.
    fn sync_image_locked(&self, log: Option<&Log>, lost: &mut Option<io::Error>) -> io::Result<()> {
        let ended = self.direct.ended.load(SeqCst);
        let result = self.change_image(log, || self.below.sync());
        match (&result, &lost) {
            (Ok(()), None) => self.direct.synced.store(ended, SeqCst),
            (Err(error), None) if self.direct.may_be_unsynced() => {
                *lost = Some(clone_io_error(error));
                self.wakeup.wake();
            }
            _ => {}
        }
        result
    }
}
