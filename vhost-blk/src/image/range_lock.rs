//! Mutual exclusion of byte ranges.

use std::ops::Range;
use std::sync::{Arc, Condvar, Mutex};

use crate::sync::{lock, wait_while};

#[derive(Debug, Default)]
pub(super) struct RangeLock {
    state: Mutex<State>,
    released: Condvar,
}

#[derive(Debug, Default)]
struct State {
    /// One entry for each write in flight: few enough that a scan beats a tree.
    taken: Vec<Range<u64>>,
    waiters: usize,
}

impl State {
    fn overlaps(&self, range: &Range<u64>) -> bool {
        self.taken
            .iter()
            .any(|taken| taken.start < range.end && range.start < taken.end)
    }
}

impl RangeLock {
    pub(super) fn lock(self: &Arc<Self>, range: Range<u64>) -> RangeGuard {
        let mut state = lock(&self.state);
        state.waiters += 1;
        state = wait_while(&self.released, state, |state| state.overlaps(&range));
        state.waiters -= 1;
        self.take(&mut state, range)
    }

    pub(super) fn try_lock(self: &Arc<Self>, range: Range<u64>) -> Option<RangeGuard> {
        let mut state = lock(&self.state);
        (!state.overlaps(&range)).then(|| self.take(&mut state, range))
    }

    fn take(self: &Arc<Self>, state: &mut State, range: Range<u64>) -> RangeGuard {
        state.taken.push(range.clone());
        RangeGuard {
            owner: Arc::clone(self),
            range,
        }
    }
}

/// Keeps other writers off a range until it is dropped.
#[derive(Debug)]
pub(crate) struct RangeGuard {
    owner: Arc<RangeLock>,
    range: Range<u64>,
}

impl Drop for RangeGuard {
    fn drop(&mut self) {
        let mut state = lock(&self.owner.state);
        if let Some(index) = state.taken.iter().position(|taken| *taken == self.range) {
            state.taken.swap_remove(index);
        }
        if state.waiters > 0 {
            self.owner.released.notify_all();
        }
    }
}
