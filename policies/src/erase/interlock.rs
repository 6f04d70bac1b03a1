//! Prevents the eraser from overwriting a guest's write.
//!
//! Every write is either logged here before it is submitted, or held. The worker announces a range
//! and then takes the log, both under the state's lock. So it knows of every earlier write to the
//! range, and every later one waits until the range has been erased.

use std::mem;
use std::ops::Range;
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};

use blksight_introspect::RangeSet;

/// The length of the write log at which the worker is woken to take it.
const WAKE_WORKER_AT: usize = 1 << 14;
/// The length at which writes are held until the log has been taken.
const MAX_LOGGED: usize = 1 << 20;

#[derive(Default)]
pub(super) struct Interlock {
    inner: Mutex<Inner>,
    erase_finished: Condvar,
}

#[derive(Default)]
struct Inner {
    write_log: Vec<Range<u64>>,
    /// Blocks that the pending-work file may list as free. It must be corrected before a write.
    listed: RangeSet,
    /// Where a write can make a volume a member of a RAID.
    signatures: RangeSet,
    /// The range that is being erased.
    erasing: Range<u64>,
}

impl Inner {
    fn is_erasing(&self, bytes: &Range<u64>) -> bool {
        self.erasing.start < bytes.end && bytes.start < self.erasing.end
    }
}

pub(super) enum Admission {
    Held,
    Passed,
    /// The write has passed, and the worker should take the log.
    PassedWakeWorker,
}

/// Holds writes to a range until it is dropped.
pub(super) struct EraseGuard<'a>(&'a Interlock);

impl Drop for EraseGuard<'_> {
    fn drop(&mut self) {
        self.0.lock().erasing = 0..0;
        self.0.erase_finished.notify_all();
    }
}

impl Interlock {
    fn lock(&self) -> MutexGuard<'_, Inner> {
        self.inner.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn admit(&self, bytes: Range<u64>) -> Admission {
        let mut inner = self.lock();
        if inner.is_erasing(&bytes)
            || inner.listed.overlaps(&bytes)
            || inner.signatures.overlaps(&bytes)
            || inner.write_log.len() >= MAX_LOGGED
        {
            return Admission::Held;
        }
        match inner.write_log.last_mut() {
            Some(last) if last.end == bytes.start => last.end = bytes.end,
            _ => inner.write_log.push(bytes),
        }
        match inner.write_log.len() {
            WAKE_WORKER_AT => Admission::PassedWakeWorker,
            _ => Admission::Passed,
        }
    }

    pub(super) fn take_write_log(&self) -> Vec<Range<u64>> {
        mem::take(&mut self.lock().write_log)
    }

    /// Edits the listed blocks without blocking the queue threads. Calls must not overlap.
    pub(super) fn edit_listed(&self, edit: impl FnOnce(&mut RangeSet)) {
        let mut listed = self.lock().listed.clone();
        edit(&mut listed);
        mem::swap(&mut self.lock().listed, &mut listed);
    }

    pub(super) fn set_signatures(&self, signatures: RangeSet) {
        self.lock().signatures = signatures;
    }

    /// Announces an erase, one at a time. The caller must take the write log afterwards.
    pub(super) fn begin_erasing(&self, bytes: Range<u64>) -> EraseGuard<'_> {
        self.lock().erasing = bytes;
        EraseGuard(self)
    }

    /// Waits until no part of `bytes` is being erased.
    pub(super) fn wait_for_erase(&self, bytes: &Range<u64>) {
        drop((self.erase_finished).wait_while(self.lock(), |inner| inner.is_erasing(bytes)));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Logging bytes that were not written would report a target's data as overwritten.
    #[test]
    fn every_write_is_logged_exactly_or_held() {
        let interlock = Interlock::default();
        let writes = (0..).step_by(1024).map(|start| start..start + 512);
        let is_passed =
            |bytes: &Range<u64>| !matches!(interlock.admit(bytes.clone()), Admission::Held);
        let passed: Vec<_> = writes.take(MAX_LOGGED + 9).filter(is_passed).collect();
        assert_eq!(passed.len(), MAX_LOGGED);
        assert!(interlock.take_write_log() == passed);
        assert!(is_passed(&(0..512)));
    }
}
