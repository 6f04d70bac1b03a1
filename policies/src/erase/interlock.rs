//! Keeps the guest's writes and the eraser's apart.
//!
//! Every write is either noted here before it is made, or held. The eraser announces a range and
//! takes the notes in one step, so it knows of every earlier write, and every later one waits.

use std::mem;
use std::ops::Range;
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};

use crate::ranges::RangeMap;

/// With this many notes, it is time to take them.
const MANY: usize = 1 << 14;
/// With this many, writes are held until the notes have been taken.
const TOO_MANY: usize = 1 << 20;

#[derive(Default)]
pub(super) struct Traffic {
    state: Mutex<State>,
    cleared: Condvar,
}

#[derive(Default)]
struct State {
    passed: Vec<Range<u64>>,
    /// What the pending-work file may list as free. It has to be told before the guest writes there.
    listed: RangeMap<()>,
    /// Where a write can make a volume a member of a RAID.
    signatures: RangeMap<()>,
    /// What is being erased just now.
    erasing: Range<u64>,
}

impl State {
    fn is_erasing(&self, bytes: &Range<u64>) -> bool {
        self.erasing.start < bytes.end && bytes.start < self.erasing.end
    }
}

pub(super) enum Passage {
    Held,
    Passed,
    /// And the notes should be taken.
    Crowded,
}

/// Keeps writes from a range until it is dropped.
pub(super) struct Erasing<'a>(&'a Traffic);

impl Drop for Erasing<'_> {
    fn drop(&mut self) {
        self.0.lock().erasing = 0..0;
        self.0.cleared.notify_all();
    }
}

impl Traffic {
    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn admit(&self, bytes: Range<u64>) -> Passage {
        let mut state = self.lock();
        if state.is_erasing(&bytes)
            || state.listed.meets(&bytes)
            || state.signatures.meets(&bytes)
            || state.passed.len() >= TOO_MANY
        {
            return Passage::Held;
        }
        match state.passed.last_mut() {
            Some(last) if last.end == bytes.start => last.end = bytes.end,
            _ => state.passed.push(bytes),
        }
        match state.passed.len() {
            MANY => Passage::Crowded,
            _ => Passage::Passed,
        }
    }

    pub(super) fn take_passed(&self) -> Vec<Range<u64>> {
        mem::take(&mut self.lock().passed)
    }

    /// Changes what is listed. Calls must not overlap.
    pub(super) fn relist(&self, edit: impl FnOnce(&mut RangeMap<()>)) {
        let mut listed = self.lock().listed.clone();
        edit(&mut listed);
        mem::swap(&mut self.lock().listed, &mut listed);
    }

    /// Has writes to these places held, and no longer those to the last ones.
    pub(super) fn watch(&self, signatures: RangeMap<()>) {
        self.lock().signatures = signatures;
    }

    /// There can be one at a time. The notes have to be taken after this.
    pub(super) fn begin_erasing(&self, bytes: Range<u64>) -> Erasing<'_> {
        self.lock().erasing = bytes;
        Erasing(self)
    }

    /// Waits until none of these bytes is being erased.
    pub(super) fn await_clear(&self, bytes: &Range<u64>) {
        drop((self.cleared).wait_while(self.lock(), |state| state.is_erasing(bytes)));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A note of bytes that were not written would have a secret reported as gone.
    #[test]
    fn flood_of_writes_is_noted_exactly_or_held() {
        let traffic = Traffic::default();
        let writes = (0..).step_by(1024).map(|start| start..start + 512);
        let is_passed = |bytes: &Range<u64>| !matches!(traffic.admit(bytes.clone()), Passage::Held);
        let passed: Vec<_> = writes.take(TOO_MANY + 9).filter(is_passed).collect();
        assert_eq!(passed.len(), TOO_MANY);
        assert!(traffic.take_passed() == passed);
        assert!(is_passed(&(0..512)));
    }
}
