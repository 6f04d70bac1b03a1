//! Finds out whether the image is as fast as the log, and pauses a log that only costs time.
//!
//! A logged write is made twice, which costs some tens of microseconds for each flush. That shows
//! only in a guest that flushes very often. So only such a guest's log is paused.

use std::io;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use super::WriteBack;
use super::log::Log;
use crate::host::SECOND;
use crate::sync::lock;

/// How long a pause lasts, and the least time between two comparisons of the devices.
pub(super) const PAUSE: u64 = 5 * SECOND;
/// A guest is busy if this many flushes take under a millisecond each.
const SAMPLE: u64 = 32;

#[derive(Debug, Default)]
pub(super) struct FlushRate {
    count: AtomicU64,
    sample_start: AtomicU64,
    is_busy: AtomicBool,
    last_comparison: AtomicU64,
}

impl WriteBack {
    pub(super) fn count_flush(&self) {
        let rate = &self.flush_rate;
        if rate.count.fetch_add(1, SeqCst).is_multiple_of(SAMPLE) {
            let now = self.host.now();
            if now.abs_diff(rate.sample_start.swap(now, SeqCst)) < SAMPLE * SECOND / 1000
                && now.abs_diff(rate.last_comparison.load(SeqCst)) >= PAUSE
            {
                rate.is_busy.store(true, SeqCst);
                self.wakeup.wake();
            }
        }
    }

    /// The shortest of a few runs, since the guest's requests lengthen some.
    fn time(&self, work: impl Fn() -> io::Result<()>) -> Option<u64> {
        (0..3).try_fold(u64::MAX, |shortest, _| {
            let start = self.host.now();
            work().ok()?;
            Some(shortest.min(self.host.now().abs_diff(start)))
        })
    }

    /// Whether the guest is busy, and the image is as fast as the log.
    pub(super) fn should_pause(&self, log: &Log) -> bool {
        let rate = &self.flush_rate;
        // A paused log could not be erased.
        if !rate.is_busy.swap(false, SeqCst) || self.has_secrets.load(SeqCst) {
            return false;
        }
        rate.last_comparison.store(self.host.now(), SeqCst);
        self.compare_devices(log)
    }

    /// Finds out whether the image syncs a sector in less than twice the log's time.
    pub(super) fn compare_devices(&self, log: &Log) -> bool {
        let checkpoint = lock(&log.checkpoint);
        let progress = *lock(&log.progress);
        let image = self.time(|| self.write_marker(log, progress));
        // This writes and syncs twice.
        let twice_the_log = self.time(|| log.file.write_checkpoint(&checkpoint));
        let is_fast = (image.zip(twice_the_log)).is_some_and(|(image, limit)| image < limit);
        self.is_image_fast.store(is_fast, SeqCst);
        is_fast
    }
}
