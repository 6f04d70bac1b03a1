//! Lets a thread make a call that almost never blocks, and survive the times when it does.
//!
//! A buffered write usually takes a few microseconds, less than it costs to wake another thread for
//! it. Now and then it takes seconds, in writeback throttling or behind the host's journal, and
//! most file systems have no way to ask beforehand. So the queue's thread parks its worker, makes
//! the call, and takes the worker back. A standby thread looks once a tick, and takes over a worker
//! that has been parked for a whole tick. The two threads have then swapped roles.
//!
//! The standby sleeps without a timer once a tick has passed with no call.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Condvar, Mutex};
use std::time::Duration;

use blksight_storage::Image;

use super::worker::Worker;
use crate::sync::{lock, wait_timeout_while, wait_while};

/// A blocked call delays the rest of its queue by one to two ticks.
const TICK: Duration = Duration::from_millis(1);

#[derive(Default)]
pub(super) struct Standby {
    state: Mutex<State>,
    wake: Condvar,
    is_ready: AtomicBool,
}

#[derive(Default)]
struct State {
    worker: Option<Box<Worker>>,
    calls: u64,
    asleep: bool,
    finished: bool,
}

impl Standby {
    /// The main loop of both of a queue's threads: each runs the worker, or is its standby.
    pub(super) fn run(&self, image: &Image, mut owned: Option<Box<Worker>>) {
        let _finish = FinishOnDrop(self);
        while let Some(mut worker) = owned.take().or_else(|| self.wait_for_worker()) {
            let Some(job) = worker.serve(|| self.is_ready()) else {
                return;
            };
            self.park(worker);
            let result = job.execute(image);
            owned = lock(&self.state).worker.take();
            match &mut owned {
                Some(worker) => job.finish_with(&mut worker.answers, result),
                // The other thread has the worker, and may be asleep by now.
                None => job.finish(result),
            }
        }
    }

    /// False while the other thread is stuck in a call of its own. Once the thread with the worker
    /// has seen true, it stays true until that thread parks the worker.
    fn is_ready(&self) -> bool {
        self.is_ready.load(Ordering::Acquire)
    }

    /// Parks the worker for a call that may block. There must [be a standby](Self::is_ready).
    fn park(&self, worker: Box<Worker>) {
        let mut state = lock(&self.state);
        state.worker = Some(worker);
        state.calls += 1;
        if std::mem::take(&mut state.asleep) {
            drop(state);
            self.wake.notify_one();
        }
    }

    /// Waits for a worker that has been parked too long. Returns `None` when the other thread has
    /// finished.
    fn wait_for_worker(&self) -> Option<Box<Worker>> {
        let mut state = lock(&self.state);
        self.is_ready.store(true, Ordering::Release);
        while !state.finished {
            let calls = state.calls;
            state = wait_timeout_while(&self.wake, state, TICK, |state| !state.finished);
            if state.calls != calls {
                continue;
            }
            if let Some(worker) = state.worker.take() {
                self.is_ready.store(false, Ordering::Release);
                return Some(worker);
            }
            state.asleep = true;
            state = wait_while(&self.wake, state, |state| state.asleep && !state.finished);
        }
        None
    }
}

/// Releases the other thread when it is dropped, by a panic too.
struct FinishOnDrop<'a>(&'a Standby);

impl Drop for FinishOnDrop<'_> {
    fn drop(&mut self) {
        lock(&self.0.state).finished = true;
        self.0.wake.notify_one();
    }
}
