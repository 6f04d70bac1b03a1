//! The interpreter's queue of messages, and the watchdog's list of who is waiting for it.
//!
//! Queue threads take the lock, so nothing that can block is done under it. That includes dropping
//! a held request, which carries it out.

use std::collections::VecDeque;
use std::mem;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::{Duration, Instant};

use blksight_introspect::Tracker;
use blksight_vhost_blk::{CompletionHandle, DeviceEvent, Held};

use crate::lock;

pub(crate) enum Message {
    /// With the time at which it was held.
    Held(Held, Instant),
    /// A flush has begun, and a commit is likely to follow it.
    Speculate,
    Call(Box<dyn FnOnce(&mut Tracker) + Send>),
    Device(DeviceEvent),
    Stop,
}

/// Opens once, when the device may go on after an event.
#[derive(Clone, Debug, Default)]
pub struct Latch(Arc<OnceLock<()>>);

impl Latch {
    /// Whether the device may go on.
    pub fn is_open(&self) -> bool {
        self.0.get().is_some()
    }

    pub(crate) fn open(&self) {
        self.0.get_or_init(|| ());
    }

    pub(crate) fn wait(&self) {
        self.0.wait();
    }
}

/// Who is waiting for the interpreter.
pub(crate) enum Waiter {
    Guest(CompletionHandle),
    Vmm(Latch),
}

impl Waiter {
    fn is_answered(&self) -> bool {
        match self {
            Self::Guest(request) => request.is_answered(),
            Self::Vmm(latch) => latch.is_open(),
        }
    }
}

#[derive(Default)]
struct State {
    /// The device bounds how many requests can be held.
    messages: VecDeque<Message>,
    /// Oldest first, each with the value of `counted_time` at its arrival.
    waiters: VecDeque<(Duration, Waiter)>,
    /// The time that the watchdog has counted against the interpreter.
    counted_time: Duration,
    is_interpreter_asleep: bool,
    is_watchdog_idle: bool,
    is_closed: bool,
}

impl State {
    fn oldest(&mut self) -> Option<&(Duration, Waiter)> {
        while (self.waiters.pop_front_if(|(_, it)| it.is_answered())).is_some() {}
        self.waiters.front()
    }
}

#[derive(Default)]
pub(crate) struct Inbox {
    state: Mutex<State>,
    wake_interpreter: Condvar,
    wake_watchdog: Condvar,
}

/// Sleeps until a notification, or for `timeout` if there is one.
fn sleep<'a>(
    condvar: &Condvar,
    state: MutexGuard<'a, State>,
    timeout: Option<Duration>,
) -> MutexGuard<'a, State> {
    match timeout {
        Some(timeout) => {
            let woken = condvar.wait_timeout(state, timeout);
            woken.unwrap_or_else(PoisonError::into_inner).0
        }
        None => condvar.wait(state).unwrap_or_else(PoisonError::into_inner),
    }
}

impl Inbox {
    pub(crate) fn send(&self, message: Message) {
        self.enqueue(message, None, false);
    }

    /// Sends a message whose `waiter` the watchdog times. While the watchdog is counting it wakes
    /// by itself, so a busy guest pays for one wake-up a tick at most, unless `is_urgent`.
    pub(crate) fn send_timed(&self, message: Message, waiter: Waiter, is_urgent: bool) {
        self.enqueue(message, Some(waiter), is_urgent);
    }

    fn enqueue(&self, message: Message, waiter: Option<Waiter>, is_urgent: bool) {
        let mut state = lock(&self.state);
        if state.is_closed {
            drop(state);
            if let Some(Waiter::Vmm(latch)) = waiter {
                latch.open();
            }
            return;
        }
        state.messages.push_back(message);
        let wakes_interpreter = mem::take(&mut state.is_interpreter_asleep);
        let wakes_watchdog = waiter.is_some_and(|waiter| {
            state.oldest();
            let now = state.counted_time;
            state.waiters.push_back((now, waiter));
            mem::take(&mut state.is_watchdog_idle) || is_urgent
        });
        drop(state);
        if wakes_interpreter {
            self.wake_interpreter.notify_one();
        }
        if wakes_watchdog {
            self.wake_watchdog.notify_one();
        }
    }

    pub(crate) fn receive(&self) -> Option<Message> {
        lock(&self.state).messages.pop_front()
    }

    /// For the interpreter's thread. It may return early.
    pub(crate) fn wait_for_message(&self, timeout: Option<Duration>) {
        let mut state = lock(&self.state);
        if state.messages.is_empty() {
            state.is_interpreter_asleep = true;
            sleep(&self.wake_interpreter, state, timeout).is_interpreter_asleep = false;
        }
    }

    /// For the watchdog's thread. It may return early. A waiter that is already there cuts the
    /// sleep short if there is no timeout, or if `is_urgent`. False once the inbox is closed.
    pub(crate) fn wait_for_waiter(
        &self,
        timeout: Option<Duration>,
        is_urgent: impl Fn() -> bool,
    ) -> bool {
        let mut state = lock(&self.state);
        let has_work = state.oldest().is_some() && (timeout.is_none() || is_urgent());
        if !has_work && !state.is_closed {
            state.is_watchdog_idle = timeout.is_none();
            state = sleep(&self.wake_watchdog, state, timeout);
        }
        !state.is_closed
    }

    /// The counted time for which the oldest waiter has waited.
    pub(crate) fn longest_wait(&self) -> Option<Duration> {
        let mut state = lock(&self.state);
        let now = state.counted_time;
        state.oldest().map(|(since, _)| now - *since)
    }

    /// Counts `time` against the interpreter, unless the oldest request is waiting for storage.
    pub(crate) fn count(&self, time: Duration) {
        let mut state = lock(&self.state);
        if !matches!(state.oldest(), Some((_, Waiter::Guest(it))) if it.is_executing()) {
            state.counted_time += time;
        }
    }

    /// Removes all waiters, and the held requests that the interpreter has not received. The caller
    /// must answer the waiters before it drops the requests.
    pub(crate) fn take_waiters(&self) -> (Vec<Waiter>, VecDeque<Message>) {
        let mut state = lock(&self.state);
        let messages = mem::take(&mut state.messages).into_iter();
        let (held, others) = messages.partition(|it| matches!(it, Message::Held(..)));
        state.messages = others;
        (state.waiters.drain(..).map(|it| it.1).collect(), held)
    }

    /// Takes no further message, and ends the watchdog's thread.
    pub(crate) fn close(&self) {
        lock(&self.state).is_closed = true;
        self.wake_watchdog.notify_one();
    }
}
