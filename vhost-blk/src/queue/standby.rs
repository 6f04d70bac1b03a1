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

use crate::sync::{lock, wait_timeout_while, wait_while};

/// A blocked call delays the rest of its queue by one to two ticks.
const TICK: Duration = Duration::from_millis(1);

pub(super) struct Standby<T> {
    state: Mutex<State<T>>,
    wake: Condvar,
    is_ready: AtomicBool,
}

struct State<T> {
    worker: Option<T>,
    calls: u64,
    asleep: bool,
    finished: bool,
}

impl<T> Default for Standby<T> {
    fn default() -> Self {
        Self {
            state: Mutex::new(State {
                worker: None,
                calls: 0,
                asleep: false,
                finished: false,
            }),
            wake: Condvar::new(),
            is_ready: AtomicBool::new(false),
        }
    }
}

impl<T> Standby<T> {
    /// False while the other thread is stuck in a call of its own. Once the thread with the worker
    /// has seen true, it stays true until that thread parks the worker.
    pub(super) fn is_ready(&self) -> bool {
        self.is_ready.load(Ordering::Acquire)
    }

    /// Makes `call` with the worker parked, and returns the worker unless the standby took it.
    /// There must [be a standby](Self::is_ready).
    pub(super) fn park_during<R>(&self, worker: T, call: impl FnOnce() -> R) -> (Option<T>, R) {
        let mut state = lock(&self.state);
        state.worker = Some(worker);
        state.calls += 1;
        let asleep = std::mem::take(&mut state.asleep);
        drop(state);
        if asleep {
            self.wake.notify_one();
        }
        let result = call();
        (lock(&self.state).worker.take(), result)
    }

    /// Waits for a worker that has been parked too long. Returns `None` when the other thread has
    /// finished.
    pub(super) fn wait_for_worker(&self) -> Option<T> {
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

    /// Releases the standby when the returned value is dropped, by a panic too.
    pub(super) fn finish_on_exit(&self) -> impl Drop {
        struct Finish<'a, T>(&'a Standby<T>);

        impl<T> Drop for Finish<'_, T> {
            fn drop(&mut self) {
                lock(&self.0.state).finished = true;
                self.0.wake.notify_one();
            }
        }

        Finish(self)
    }
}
