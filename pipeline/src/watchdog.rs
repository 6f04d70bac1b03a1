//! Completes requests, and releases a migration, that have waited for the interpreter past the
//! hold limit.
//!
//! Time does not count while the host is suspended: it is counted in ticks, and a late wake-up is
//! one tick. Nor does it count while storage is stalled, since a bypass would wait for storage too.

use std::sync::Arc;
use std::time::{Duration, Instant};

use blksight_introspect::{DiskOffset, Notice, Policies, Source};
use blksight_vhost_blk::Op;

use crate::device::StorageCalls;
use crate::inbox::{Message, Waiter};
use crate::shared::{Shared, change_op};

/// An interpreter that has not noticed a bypass after this long is stuck.
pub(crate) const GRACE: Duration = Duration::from_secs(1);

#[derive(Clone, Copy)]
enum WatchdogState {
    /// Nobody waits for the interpreter.
    Idle,
    /// Somebody waits, and a tick is under way.
    Counting {
        tick: Duration,
        ends: Instant,
        /// The interpreter's call to storage at the start of the tick.
        storage_call: Option<u64>,
    },
    /// It answers in the interpreter's place, and reports the volumes as blind at this time.
    Bypassing(Instant),
    /// It answers in the interpreter's place, and has reported that.
    Reported,
}

/// Enforces a disk's [hold limit](crate::Settings::hold_limit).
pub struct Watchdog {
    shared: Arc<Shared>,
    storage_calls: Arc<StorageCalls>,
    policies: Policies,
    state: WatchdogState,
}

impl Watchdog {
    pub(crate) fn new(
        shared: &Arc<Shared>,
        storage_calls: Arc<StorageCalls>,
        policies: Policies,
    ) -> Self {
        Self {
            shared: Arc::clone(shared),
            storage_calls,
            policies,
            state: WatchdogState::Idle,
        }
    }

    /// Does what is due. Returns when to call again, unless a request is held first.
    pub fn step(&mut self) -> Option<Instant> {
        let now = self.shared.clock.now();
        if !self.shared.budget.is_bypassed() {
            self.state = self.count(now);
        }
        if self.shared.budget.is_bypassed() {
            self.state = self.answer_in_bypass();
        }
        match self.state {
            WatchdogState::Counting { ends: due, .. } | WatchdogState::Bypassing(due) => Some(due),
            WatchdogState::Idle | WatchdogState::Reported => None,
        }
    }

    /// Steps until the inbox is closed.
    pub(crate) fn run(mut self) {
        loop {
            let timeout = (self.step()).map(|due| due.saturating_duration_since(Instant::now()));
            let shared = &self.shared;
            if !(shared.inbox).wait_for_waiter(timeout, || shared.budget.is_bypassed()) {
                return;
            }
        }
    }

    /// Times the oldest waiter, and starts a bypass if it is overdue.
    fn count(&self, now: Instant) -> WatchdogState {
        let (inbox, limit) = (&self.shared.inbox, self.shared.hold_limit());
        let current_call = self.storage_calls.current();
        if let WatchdogState::Counting {
            tick,
            ends,
            storage_call,
        } = self.state
        {
            if now < ends {
                return self.state;
            }
            if storage_call.is_none() || storage_call != current_call {
                inbox.count(tick);
            }
        }
        match inbox.longest_wait() {
            None => WatchdogState::Idle,
            Some(waited) if waited > limit => {
                let millis = limit.as_millis();
                let reason =
                    format!("a request was held for longer than the hold_limit_ms of {millis}");
                self.shared.budget.bypass(reason);
                // The interpreter may have caught up at the last moment, and gone to sleep.
                inbox.send(Message::Call(Box::new(|_| ())));
                WatchdogState::Bypassing(now + GRACE)
            }
            Some(_) => {
                let tick = (limit / 16).min(GRACE);
                WatchdogState::Counting {
                    tick,
                    ends: now + tick,
                    storage_call: current_call,
                }
            }
        }
    }

    fn answer_in_bypass(&mut self) -> WatchdogState {
        let shared = &*self.shared;
        let had_waiters = shared.inbox.longest_wait().is_some();
        if had_waiters && (shared.journal.upgrade()).is_some_and(|it| !it.allow_bypass()) {
            // The thread does not sleep while anybody waits during a bypass.
            std::thread::sleep(GRACE / 100);
            return self.state;
        }
        // The interpreter cannot end the bypass while this runs.
        shared.budget.while_bypassed(|_| {
            let (waiters, _requests) = shared.inbox.take_waiters();
            for waiter in waiters {
                match waiter {
                    Waiter::Guest(request) => {
                        request.force_answer(|op, at, len| refuses(shared, op, at, len))
                    }
                    Waiter::Vmm(latch) => latch.open(),
                }
            }
        });
        let now = shared.clock.now();
        match self.state {
            WatchdogState::Bypassing(due) if due <= now => {
                let report = |source: &Source<'_>, it: &Notice| self.policies.notice(source, it);
                (shared.budget).while_bypassed(|why| shared.gate.mark_blind(why, report));
                WatchdogState::Reported
            }
            WatchdogState::Bypassing(_) | WatchdogState::Reported => self.state,
            // The interpreter has panicked, and has begun the bypass itself.
            _ if had_waiters => WatchdogState::Bypassing(now + GRACE),
            _ => WatchdogState::Idle,
        }
    }
}

/// Whether to refuse a held request. If not, tells the write filters that it is about to be made.
fn refuses(shared: &Shared, op: Op, offset: u64, len: u64) -> bool {
    let (Some(op), offset) = (change_op(op), DiskOffset(offset)) else {
        return false;
    };
    let is_refused = shared.refuses_in_bypass(offset, len);
    if !is_refused {
        shared.gate.notify_bypassed(op, offset, len);
    }
    is_refused
}
