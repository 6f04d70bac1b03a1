//! Answers the requests that an interpreter has held for too long, and lets a migration go on that
//! it has held up for as long, even if it never comes back.
//!
//! Time is counted in ticks that the watchdog has slept through. So a host that was suspended has
//! not been late, and nor has an interpreter whose storage does not answer: the guest's request
//! would only wait for the same storage.

use std::collections::VecDeque;
use std::io;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError, Weak};
use std::time::Duration;
use std::{mem, thread};

use blksight_introspect::{DiskOffset, Gate};
use blksight_policies::Policies;
use blksight_vhost_blk::{
    CacheHint, Decision, DeviceEvent, Held, Hook, Lifeline, Op, Record, Request,
};
use crossbeam_channel::{Sender, bounded};

use super::Warden;
use crate::daemon::lock;
use crate::image::StorageCalls;
use crate::interpreter::{Remote, tracked};

/// An interpreter that has not noticed a bypass after this long is stuck.
pub(super) const GRACE: Duration = Duration::from_secs(1);

/// Stands before an interpreter's hook. Its thread ends when it is dropped.
pub(in crate::daemon) struct Watchdog {
    hook: Arc<dyn Hook>,
    remote: Remote,
    record: Arc<Record>,
    /// The steps of a migration that the interpreter has yet to follow.
    arrears: Arc<AtomicUsize>,
    kennel: Arc<Kennel>,
}

/// Who is waiting for the interpreter.
enum Waiter {
    Guest(Lifeline),
    /// It goes on when the interpreter drops this, or when anything is sent.
    Vmm(Weak<Sender<()>>),
}

impl Waiter {
    fn is_answered(&self) -> bool {
        match self {
            Self::Guest(request) => request.is_answered(),
            Self::Vmm(wake) => wake.strong_count() == 0,
        }
    }

    fn is_executing(&self) -> bool {
        matches!(self, Self::Guest(request) if request.is_executing())
    }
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
    held: VecDeque<(Duration, Waiter)>,
    clock: Duration,
    is_asleep: bool,
    is_closed: bool,
}

impl Line {
    fn oldest(&mut self) -> Option<&(Duration, Waiter)> {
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
        record: Arc<Record>,
        mut witnesses: Policies,
    ) -> io::Result<Arc<Self>> {
        let kennel = Arc::new(Kennel {
            warden,
            gate,
            line: Mutex::default(),
            wake: Condvar::new(),
        });
        let ours = Arc::clone(&kennel);
        let watchdog = Self {
            hook,
            remote: remote.clone(),
            record,
            arrears: Arc::default(),
            kennel,
        };
        thread::Builder::new()
            .name("watchdog".into())
            .spawn(move || {
                while ours.wait_until_overdue(&storage) {
                    // It may have caught up at the last moment, and gone to sleep.
                    remote.call_within(Duration::ZERO, |_| ());
                    ours.take_over(&mut witnesses);
                }
            })?;
        Ok(Arc::new(watchdog))
    }

    /// Returns once the interpreter has followed all that it has been told, or is bypassed.
    fn await_interpreter(&self) {
        let (wake, woken) = bounded(1);
        let (wake, arrears) = (Arc::new(wake), Arc::clone(&self.arrears));
        arrears.fetch_add(1, Relaxed);
        self.kennel.line_up(Waiter::Vmm(Arc::downgrade(&wake)));
        self.remote.call_within(Duration::ZERO, move |_| {
            arrears.fetch_sub(1, Release);
            drop(wake);
        });
        let _ = woken.recv();
    }

    /// Between a handover and the takeover the gate knows no volume. So while the interpreter is in
    /// arrears, what holds for any volume holds for the whole disk.
    fn refuses_in_arrears(&self, op: Op) -> bool {
        self.arrears.load(Acquire) > 0
            && is_change(op)
            && (self.kennel.warden.refuses_when_blind.load(Relaxed)
                || !self.record.note().is_empty())
    }
}

fn is_change(op: Op) -> bool {
    !matches!(op, Op::Read | Op::Flush)
}

impl Kennel {
    fn line_up(&self, waiter: Waiter) {
        let mut line = lock(&self.line);
        line.oldest();
        let now = line.clock;
        line.held.push_back((now, waiter));
        // It stays awake for a tick, so a busy guest pays for one wake-up a tick at most.
        let wakes = mem::take(&mut line.is_asleep) || self.warden.restraint.is_bypassed();
        drop(line);
        if wakes {
            self.wake.notify_one();
        }
    }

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
                for (_, waiter) in held {
                    match waiter {
                        Waiter::Guest(it) => {
                            it.cut(|op, offset, len| self.refuses(op, offset, len))
                        }
                        Waiter::Vmm(wake) => drop(wake.upgrade().map(|it| it.try_send(()))),
                    }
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

    /// Unless it is refused, the request is then carried out unseen.
    fn refuses(&self, op: Op, offset: u64, len: u64) -> bool {
        let Some(op) = tracked(op).filter(|_| is_change(op)) else {
            return false;
        };
        let when_blind = self.warden.refuses_when_blind.load(Relaxed);
        let is_refused = (self.gate).refuses_unseen(DiskOffset(offset), len, when_blind);
        if !is_refused {
            self.gate.passes_unseen(op, DiskOffset(offset), len);
        }
        is_refused
    }
}

impl Hook for Watchdog {
    fn decide(&self, request: &Request<'_>) -> Decision {
        if self.refuses_in_arrears(request.op()) {
            Decision::Refuse
        } else if !self.kennel.warden.restraint.is_bypassed() {
            self.hook.decide(request)
        } else if (self.kennel).refuses(request.op(), request.offset(), request.len()) {
            Decision::Refuse
        } else {
            Decision::Pass(CacheHint::default())
        }
    }

    fn hold(&self, request: Held) {
        self.kennel.line_up(Waiter::Guest(request.lifeline()));
        self.hook.hold(request);
    }

    fn notify(&self, event: DeviceEvent) {
        self.hook.notify(event);
        // The image must not be read once it is left, nor written before the gate is ready for it.
        if let DeviceEvent::Leaving | DeviceEvent::Arrived | DeviceEvent::Restored = event {
            self.await_interpreter();
        }
    }
}

impl Drop for Watchdog {
    fn drop(&mut self) {
        lock(&self.kennel.line).is_closed = true;
        self.kennel.wake.notify_one();
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use anyhow::Result;
    use blksight_introspect::{Tracker, TrackerOptions};
    use blksight_policies::{EventStream, WhenFull};

    use super::*;
    use crate::config::DiskConfig;
    use crate::interpreter::Interpreter;

    #[test]
    fn stuck_interpreter_holds_up_no_migration_and_lets_no_refused_write_through() -> Result<()> {
        let directory = tempfile::tempdir()?;
        let [image, socket, log] = ["image", "socket", "log"].map(|it| directory.path().join(it));
        fs::write(&image, [0; 4096])?;
        let config = DiskConfig {
            image,
            ..DiskConfig::default()
        };
        let (disk, warden) = (config.image_args().open(|_| ())?, Warden::new(None)?);
        let mut options = TrackerOptions::default();
        warden.configure(&config, &mut options);
        let tracker = Tracker::new(Arc::new(disk), Box::new(Policies::default()), options);
        let stream = EventStream::start(fs::File::create(&log)?, WhenFull::Drop)?;
        let (gate, record) = (tracker.gate(), Arc::new(Record::open(&socket)?));
        let (interpreter, hook) =
            Interpreter::start(tracker, record.clone(), stream.disk("a"), Arc::default())?;
        let remote = interpreter.remote();
        let watchdog = Watchdog::start(
            warden.clone(),
            (hook, gate.clone(), remote.clone()),
            Arc::default(),
            record.clone(),
            Policies::default().with(stream.disk("a")),
        )?;

        watchdog.notify(DeviceEvent::Leaving);
        assert!(gate.volumes().is_empty() && !warden.restraint.is_bypassed());

        let (unstick, stuck) = bounded::<()>(0);
        remote.call_within(Duration::ZERO, move |_| stuck.recv());
        warden.hold_millis.store(16, Relaxed);
        assert!(record.set_note(br#"["0"]"#));
        watchdog.notify(DeviceEvent::Restored);
        watchdog.notify(DeviceEvent::Arrived);
        assert!(warden.restraint.is_bypassed());
        assert!(watchdog.refuses_in_arrears(Op::Write) && !watchdog.refuses_in_arrears(Op::Read));
        let is_reported = |_| {
            thread::sleep(GRACE / 10);
            fs::read_to_string(&log).is_ok_and(|events| events.contains("fs.blind"))
        };
        assert!((0..600).any(is_reported));

        drop(unstick);
        remote.call_within(Duration::MAX, |_| ());
        assert!(!watchdog.refuses_in_arrears(Op::Write));
        assert!(gate.volumes()[0].refuses_writes);
        Ok(())
    }
}
