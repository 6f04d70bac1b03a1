//! Counts writes in flight, so that the earlier ones can be waited for while later ones flow.
//!
//! A write joins one of two counters. A drain needs to see each at zero once, and steers new writes
//! to the other counter meanwhile.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst, fence};
use std::sync::{Arc, Condvar, Mutex};

use crate::sync::{lock, wait_while};

#[derive(Debug, Default)]
pub(super) struct Writes {
    counters: [AtomicUsize; 2],
    current: AtomicUsize,
    /// Locked for a whole drain: two at once would steer writes into each other's counter.
    drain_lock: Mutex<()>,
    draining: AtomicBool,
    sleep: Mutex<()>,
    emptied: Condvar,
}

impl Writes {
    #[inline]
    pub(super) fn begin(self: &Arc<Self>) -> WriteTicket {
        let counter = self.current.load(SeqCst);
        self.counters[counter].fetch_add(1, SeqCst);
        // With the fence in `drain`: either the drain sees this write, or the hook sees what was
        // published before the drain, however weakly the hook orders its own accesses.
        fence(SeqCst);
        WriteTicket {
            writes: Arc::clone(self),
            counter,
        }
    }

    pub(super) fn drain(&self) {
        fence(SeqCst);
        if self.is_empty(0) && self.is_empty(1) {
            return;
        }
        let _drain_lock = lock(&self.drain_lock);
        let current = self.current.load(SeqCst);
        self.draining.store(true, SeqCst);
        // A write that chose its counter just before the last switch may be in the idle one.
        self.wait_until_empty(current ^ 1);
        self.current.store(current ^ 1, SeqCst);
        self.wait_until_empty(current);
        self.draining.store(false, SeqCst);
    }

    fn is_empty(&self, counter: usize) -> bool {
        self.counters[counter].load(SeqCst) == 0
    }

    fn wait_until_empty(&self, counter: usize) {
        let is_busy = |_: &mut ()| !self.is_empty(counter);
        drop(wait_while(&self.emptied, lock(&self.sleep), is_busy));
    }
}

/// One write in flight, until this is dropped.
#[derive(Debug)]
pub struct WriteTicket {
    writes: Arc<Writes>,
    counter: usize,
}

impl Drop for WriteTicket {
    fn drop(&mut self) {
        let writes = &self.writes;
        if writes.counters[self.counter].fetch_sub(1, SeqCst) == 1 && writes.draining.load(SeqCst) {
            let _sleep = lock(&writes.sleep);
            writes.emptied.notify_one();
        }
    }
}
