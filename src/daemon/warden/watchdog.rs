//! Answers the requests that an interpreter has held for too long, even if it never comes back.
//!
//! Time is counted in ticks that the watchdog has slept through. So a host that was suspended has
//! not been late, and nor has an interpreter whose storage does not answer: the guest's request
//! would only wait for the same storage.

use std::collections::VecDeque;
use std::io;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;
use std::{mem, thread};

use blksight_introspect::{DiskOffset, Gate};
use blksight_policies::Policies;
use blksight_vhost_blk::{CacheHint, Decision, DeviceEvent, Held, Hook, Lifeline, Op, Request};

use super::Warden;
use crate::daemon::lock;
use crate::image::StorageCalls;
use crate::interpreter::Remote;

/// An interpreter that has not noticed a bypass after this long is stuck.
pub(super) const GRACE: Duration = Duration::from_secs(1);

/// Stands before an interpreter's hook. Its thread ends when it is dropped.
pub(in crate::daemon) struct Watchdog {
    hook: Arc<dyn Hook>,
    kennel: Arc<Kennel>,
}

struct Kennel {
    warden: Arc<Warden>,
    gate: Gate,
    line: Mutex<Line>,
    wake: Condvar,
}

#[derive(Default)]
struct Line {
    /// Oldest first, each with the clock at its arrival.
    held: VecDeque<(Duration, Lifeline)>,
    clock: Duration,
    is_asleep: bool,
    is_closed: bool,
}

impl Line {
    fn oldest(&mut self) -> Option<&(Duration, Lifeline)> {
        while self
            .held
            .pop_front_if(|held| held.1.is_answered())
            .is_some()
        {}
        self.held.front()
    }
}

impl Watchdog {
    /// `witnesses` hear of an interpreter that is stuck.
    pub(in crate::daemon) fn start(
        warden: Arc<Warden>,
        (hook, gate, remote): (Arc<dyn Hook>, Gate, Remote),
        storage: Arc<StorageCalls>,
        mut witnesses: Policies,
    ) -> io::Result<Arc<Self>> {
        let kennel = Arc::new(Kennel {
            warden,
            gate,
            line: Mutex::default(),
            wake: Condvar::new(),
        });
        let ours = Arc::clone(&kennel);
        thread::Builder::new()
            .name("watchdog".into())
            .spawn(move || {
                while ours.wait_until_overdue(&storage) {
                    // It may have caught up at the last moment, and gone to sleep.
                    remote.call_within(Duration::ZERO, |_| ());
                    ours.take_over(&mut witnesses);
                }
            })?;
        Ok(Arc::new(Self { hook, kennel }))
    }
}

impl Kennel {
    /// Also says whether all of `time` has passed.
    fn sleep<'a>(
        &self,
        line: MutexGuard<'a, Line>,
        time: Duration,
    ) -> (MutexGuard<'a, Line>, bool) {
        let slept = self.wake.wait_timeout(line, time);
        let (line, outcome) = slept.unwrap_or_else(PoisonError::into_inner);
        (line, outcome.timed_out())
    }

    /// False once the disk is no longer served.
    fn wait_until_overdue(&self, storage: &StorageCalls) -> bool {
        let (mut line, restraint) = (lock(&self.line), &self.warden.restraint);
        while !line.is_closed {
            let (limit, clock) = (self.warden.hold_limit(), line.clock);
            let Some((since, _)) = line.oldest() else {
                line.is_asleep = true;
                line = self.wake.wait(line).unwrap_or_else(PoisonError::into_inner);
                continue;
            };
            if restraint.is_bypassed() {
                return true;
            }
            if clock - *since > limit {
                drop(line);
                restraint.bypass(format!(
                    "a request was held for longer than the hold_limit_ms of {}",
                    limit.as_millis()
                ));
                return true;
            }
            let (tick, call) = ((limit / 16).min(GRACE), storage.current());
            let is_whole;
            (line, is_whole) = self.sleep(line, tick);
            let is_stalled = call.is_some() && call == storage.current()
                || line.oldest().is_some_and(|held| held.1.is_executing());
            if is_whole && !is_stalled {
                line.clock += tick;
            }
        }
        false
    }

    fn take_over(&self, witnesses: &mut Policies) {
        let restraint = &self.warden.restraint;
        loop {
            restraint.while_bypassed(|_| {
                let held = mem::take(&mut lock(&self.line).held);
                for (_, request) in held {
                    request.cut(|op, offset, len| self.refuses(op, offset, len));
                }
            });
            // Requests that were on their way to the line still arrive.
            let mut line = lock(&self.line);
            if line.is_closed || !restraint.is_bypassed() {
                return;
            }
            if line.oldest().is_none() && self.sleep(line, GRACE).1 {
                return restraint.while_bypassed(|why| self.gate.declare_blind(why, witnesses));
            }
        }
    }

    fn refuses(&self, op: Op, offset: u64, len: u64) -> bool {
        let when_blind = self.warden.refuses_when_blind.load(Relaxed);
        !matches!(op, Op::Read | Op::Flush)
            && self
                .gate
                .refuses_unseen(DiskOffset(offset), len, when_blind)
    }
}

impl Hook for Watchdog {
    fn decide(&self, request: &Request<'_>) -> Decision {
        if !self.kennel.warden.restraint.is_bypassed() {
            self.hook.decide(request)
        } else if (self.kennel).refuses(request.op(), request.offset(), request.len()) {
            Decision::Refuse
        } else {
            Decision::Pass(CacheHint::default())
        }
    }

    fn hold(&self, request: Held) {
        let mut line = lock(&self.kennel.line);
        line.oldest();
        let now = line.clock;
        line.held.push_back((now, request.lifeline()));
        // It stays awake for a tick, so a busy guest pays for one wake-up a tick at most.
        let wakes = mem::take(&mut line.is_asleep) || self.kennel.warden.restraint.is_bypassed();
        drop(line);
        if wakes {
            self.kennel.wake.notify_one();
        }
        self.hook.hold(request);
    }

    fn notify(&self, event: DeviceEvent) {
        self.hook.notify(event);
    }
}

impl Drop for Watchdog {
    fn drop(&mut self) {
        lock(&self.kennel.line).is_closed = true;
        self.kennel.wake.notify_one();
    }
}
