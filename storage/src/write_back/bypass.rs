//! Changes that bypass the log, and syncs of the image.
//!
//! A flush has to cover every change that was completed before it. So one process that writes a
//! large file would make every other's fsync wait for the image. While flushes overlap changes that
//! bypass the log, each such change is therefore synced before it completes, and no flush has to.

use std::io;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use super::WriteBack;
use super::log::Log;
use crate::host::SECOND;
use crate::sync::lock;
use crate::{IoHint, clone_io_error};

/// Changes are synced for this long after an overlap. It is short against the 5 s between a
/// journal's commits, so those hardly slow a large write.
const CONTENTION_TIME: u64 = SECOND / 4;

/// Counts the changes that bypass the log. Each gets a number when it ends.
#[derive(Debug, Default)]
pub(super) struct BypassCounters {
    begun: AtomicU64,
    ended: AtomicU64,
    /// The highest number of one that was acknowledged to its sender without a sync.
    acknowledged: AtomicU64,
    /// The value of `ended` before the last sync of the image.
    synced: AtomicU64,
    /// How many flushes are in progress.
    flushes: AtomicU64,
    /// When a flush last overlapped a change.
    last_overlap: AtomicU64,
}

impl BypassCounters {
    /// The count starts with one unsynced change, which stands for those of a killed process.
    pub(super) fn new() -> Self {
        Self {
            begun: 1.into(),
            ended: 1.into(),
            acknowledged: 1.into(),
            ..Self::default()
        }
    }

    /// Whether the next flush has to sync the image.
    pub(super) fn delay_flush(&self) -> bool {
        self.acknowledged.load(SeqCst) > self.synced.load(SeqCst)
    }

    pub(super) fn may_be_unsynced(&self) -> bool {
        let synced = self.synced.load(SeqCst);
        self.begun.load(SeqCst) > synced
    }
}

impl WriteBack {
    /// Whether flushes and such changes have lately overlapped. It does not block.
    pub(super) fn is_contended(&self) -> bool {
        let last_overlap = &self.bypassed.last_overlap;
        if self.bypassed.flushes.load(SeqCst) > 0 {
            last_overlap.store(self.host.now(), SeqCst);
        }
        let last = last_overlap.load(SeqCst);
        last > 0 && self.host.now().abs_diff(last) < CONTENTION_TIME
    }

    /// Whether the sender of a write should [sync](Self::sync_bypassed) it before it completes.
    pub(crate) fn wants_sync(&self, bytes: &Range<u64>, hint: IoHint) -> bool {
        self.log()
            .is_some_and(|log| !self.admits(&log, bytes, hint))
            && self.is_contended()
    }

    /// Makes a change to the image. The next flush covers it, unless its sender will sync it.
    pub(super) fn bypass_log(
        &self,
        log: Option<&Log>,
        hint: IoHint,
        change: impl FnOnce() -> io::Result<()>,
    ) -> io::Result<()> {
        self.bypassed.begun.fetch_add(1, SeqCst);
        let result = self.change_image(log, change);
        let number = self.bypassed.ended.fetch_add(1, SeqCst) + 1;
        if !hint.is_synced_by_sender {
            self.bypassed.acknowledged.fetch_max(number, SeqCst);
        }
        result
    }

    /// Makes every change durable that has bypassed the log and has ended.
    pub(crate) fn sync_bypassed(&self) -> io::Result<()> {
        let ended = self.bypassed.ended.load(SeqCst);
        self.with_log(|log| self.sync_changes(log, ended))
    }

    /// Makes the completed changes durable. It waits for the image only if some bypassed the log.
    pub(super) fn flush(&self) -> io::Result<()> {
        self.count_flush();
        let bypassed = &self.bypassed;
        let acknowledged = bypassed.acknowledged.load(SeqCst);
        let settled = acknowledged.max(bypassed.synced.load(SeqCst));
        if bypassed.begun.load(SeqCst) > settled {
            bypassed.last_overlap.store(self.host.now(), SeqCst);
        }
        bypassed.flushes.fetch_add(1, SeqCst);
        let result = self.with_log(|log| {
            log.map_or(Ok(()), Log::sync)?;
            self.sync_changes(log, acknowledged)
        });
        bypassed.flushes.fetch_sub(1, SeqCst);
        result
    }

    /// Makes the changes up to `number` durable. Callers share a sync where they can.
    fn sync_changes(&self, log: Option<&Log>, number: u64) -> io::Result<()> {
        let is_synced = || self.bypassed.synced.load(SeqCst) >= number;
        if is_synced() {
            return Ok(());
        }
        let mut failure = lock(&self.image_sync);
        if failure.is_none() && !is_synced() {
            self.sync_image_locked(log, &mut failure)?;
            log.inspect(|log| self.end_lease(log));
        }
        failure.as_ref().map(clone_io_error).map_or(Ok(()), Err)
    }

    pub(super) fn sync_image(&self, log: Option<&Log>) -> io::Result<()> {
        self.sync_image_locked(log, &mut lock(&self.image_sync))
    }

    /// `failure` is the content of `image_sync`. The log can repeat its own writes after a failure, but
    /// not those that bypassed it.
    fn sync_image_locked(
        &self,
        log: Option<&Log>,
        failure: &mut Option<io::Error>,
    ) -> io::Result<()> {
        let ended = self.bypassed.ended.load(SeqCst);
        let result = self.change_image(log, || self.below.sync());
        match (&result, &failure) {
            (Ok(()), None) => self.bypassed.synced.store(ended, SeqCst),
            (Err(error), None) if self.bypassed.may_be_unsynced() => {
                *failure = Some(clone_io_error(error));
                self.wakeup.wake();
            }
            _ => {}
        }
        result
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Buffers, Image, ImageOptions, WriteBackOptions};

    #[test]
    fn large_write_is_synced_by_its_sender_only_during_a_flush() {
        let (dir, mut options) = (tempfile::tempdir().unwrap(), ImageOptions::default());
        let (path, data) = (dir.path().join("image"), vec![1; 1 << 20]);
        std::fs::write(&path, vec![0; 4 << 20]).unwrap();
        let log = WriteBackOptions::new(dir.path().join("log"));
        options.write_back.insert(log).size = WriteBackOptions::MIN_SIZE;
        let image = Image::open(&path, &options).unwrap();
        let (log, from) = (image.write_back().unwrap(), Buffers::from_slice(&data));
        log.start_logging();
        for flushes in [0, 1] {
            log.bypassed.flushes.store(flushes, SeqCst);
            (image.write_on_thread(&from, 2 << 20, IoHint::default(), None)).unwrap();
            assert_eq!(log.bypassed.delay_flush(), flushes == 0);
            assert_eq!(log.bypassed.may_be_unsynced(), flushes == 0);
        }
    }
}
