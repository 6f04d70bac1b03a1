//! A readers-writer lock on byte ranges.

use std::ops::Range;
use std::sync::{Arc, Condvar, Mutex};

use crate::overlaps;
use crate::sync::{lock, wait_while};

#[derive(Debug, Default)]
pub(crate) struct RangeLock {
    state: Mutex<State>,
    released: Condvar,
}

#[derive(Debug, Default)]
struct State {
    /// One entry for each request in flight: few enough that a scan beats a tree.
    taken: Vec<Claim>,
    waiters: usize,
}

#[derive(Clone, Debug, PartialEq)]
struct Claim {
    range: Range<u64>,
    shared: bool,
}

impl State {
    fn conflicts_with(&self, Claim { range, shared }: &Claim) -> bool {
        let mut taken = self.taken.iter();
        taken.any(|it| !(*shared && it.shared) && overlaps(&it.range, range))
    }
}

impl RangeLock {
    pub(crate) fn lock(self: &Arc<Self>, range: Range<u64>) -> RangeGuard {
        self.wait_for(range, false)
    }

    /// Takes a shared lock, which conflicts only with exclusive [`lock`](Self::lock)s.
    pub(crate) fn share(self: &Arc<Self>, range: Range<u64>) -> RangeGuard {
        self.wait_for(range, true)
    }

    pub(crate) fn try_lock(self: &Arc<Self>, range: Range<u64>) -> Option<RangeGuard> {
        let shared = false;
        let claim = Claim { range, shared };
        let mut state = lock(&self.state);
        (!state.conflicts_with(&claim)).then(|| self.take(&mut state, claim))
    }

    fn wait_for(self: &Arc<Self>, range: Range<u64>, shared: bool) -> RangeGuard {
        let claim = Claim { range, shared };
        let mut state = lock(&self.state);
        state.waiters += 1;
        state = wait_while(&self.released, state, |state| state.conflicts_with(&claim));
        state.waiters -= 1;
        self.take(&mut state, claim)
    }

    fn take(self: &Arc<Self>, state: &mut State, claim: Claim) -> RangeGuard {
        state.taken.push(claim.clone());
        let owner = Arc::clone(self);
        RangeGuard { owner, claim }
    }
}

/// Keeps a range locked until it is dropped.
#[derive(Debug)]
pub struct RangeGuard {
    owner: Arc<RangeLock>,
    claim: Claim,
}

impl Drop for RangeGuard {
    fn drop(&mut self) {
        let mut state = lock(&self.owner.state);
        if let Some(index) = state.taken.iter().position(|taken| *taken == self.claim) {
            state.taken.swap_remove(index);
        }
        if state.waiters > 0 {
            self.owner.released.notify_all();
        }
    }
}
