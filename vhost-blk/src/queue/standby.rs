//! Lets a thread make a call that almost never blocks, and survive the times when it does.
//!
//! A buffered write usually takes a few microseconds, less than it costs to wake another thread for
//! it. Now and then it takes seconds, in writeback throttling or behind the host's journal, and
//! most file systems have no way to ask beforehand. So the queue's thread puts its work down like a
//! baton, makes the call, and picks the baton up again. A standby looks once a tick, and takes a
//! baton that has lain for a whole one. The two threads have then changed places.
//!
//! The standby sleeps without a timer once a tick has passed with no call.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Condvar, Mutex};
use std::time::Duration;

use crate::sync::{lock, wait_timeout_while, wait_while};

/// A blocked call delays the rest of its queue by one to two ticks.
const TICK: Duration = Duration::from_millis(1);

pub(super) struct Relay<T> {
    state: Mutex<State<T>>,
    wake: Condvar,
    has_standby: AtomicBool,
}

struct State<T> {
    baton: Option<T>,
    calls: u64,
    asleep: bool,
    finished: bool,
}

impl<T> Default for Relay<T> {
    fn default() -> Self {
        Self {
            state: Mutex::new(State {
                baton: None,
                calls: 0,
                asleep: false,
                finished: false,
            }),
            wake: Condvar::new(),
            has_standby: AtomicBool::new(false),
        }
    }
}

impl<T> Relay<T> {
    /// False while the other thread is stuck in a call of its own. Once the baton's holder has
    /// seen true, it stays true until that holder lends the baton.
    pub(super) fn has_standby(&self) -> bool {
        self.has_standby.load(Ordering::Acquire)
    }

    /// Makes `call` with the baton put down, and returns the baton unless the standby took it.
    /// There must [be a standby](Self::has_standby).
    pub(super) fn lend<R>(&self, baton: T, call: impl FnOnce() -> R) -> (Option<T>, R) {
        let mut state = lock(&self.state);
        state.baton = Some(baton);
        state.calls += 1;
        let asleep = std::mem::take(&mut state.asleep);
        drop(state);
        if asleep {
            self.wake.notify_one();
        }
        let result = call();
        (lock(&self.state).baton.take(), result)
    }

    /// Waits for a baton that has been left too long. Returns `None` when the other thread has
    /// finished.
    pub(super) fn stand_by(&self) -> Option<T> {
        let mut state = lock(&self.state);
        self.has_standby.store(true, Ordering::Release);
        while !state.finished {
            let calls = state.calls;
            state = wait_timeout_while(&self.wake, state, TICK, |state| !state.finished);
            if state.calls != calls {
                continue;
            }
            if let Some(baton) = state.baton.take() {
                self.has_standby.store(false, Ordering::Release);
                return Some(baton);
            }
            state.asleep = true;
            state = wait_while(&self.wake, state, |state| state.asleep && !state.finished);
        }
        None
    }

    /// Releases the standby when the returned value is dropped, by a panic too.
    pub(super) fn finish_on_exit(&self) -> impl Drop {
        struct Finish<'a, T>(&'a Relay<T>);

        impl<T> Drop for Finish<'_, T> {
            fn drop(&mut self) {
                lock(&self.0.state).finished = true;
                self.0.wake.notify_one();
            }
        }

        Finish(self)
    }
}
