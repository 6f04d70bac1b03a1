//! What the interpreter's thread does with its messages.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};
use std::{io, iter, thread};

use blksight_introspect::{Counters, DiskOffset, HeldRequest, Op, Tracker};
use blksight_policies::DiskEvents;
use blksight_vhost_blk::{DeviceEvent, Held, Histogram};

use super::Message;
use super::hook::{report, tracked};
use crate::fences::Fences;

/// How long the tracker is left alone after a panic, so that one which recurs takes little time.
const REST: Duration = Duration::from_secs(2);

/// So many messages that are waiting go before work that is due.
const BATCH: usize = 4096;

pub(super) struct Work {
    pub(super) tracker: Tracker,
    pub(super) fences: Fences,
    pub(super) events: DiskEvents,
    pub(super) hold_times: Arc<Histogram>,
    pub(super) has_one_core: bool,
    /// The VM is leaving or arriving. A tracker is also suspended while it waits after a kill.
    pub(super) is_migrating: bool,
}

impl Work {
    /// The tracker contains the panics of its volumes' steps. After any other it is bypassed, like
    /// one that is stuck, and so the watchdog answers what is held.
    pub(super) fn run(mut self, receiver: &Receiver<Message>) -> Counters {
        // It outlives a panic, which would otherwise carry it out unseen.
        let mut current = None;
        while catch_unwind(AssertUnwindSafe(|| self.serve(receiver, &mut current))).is_err() {
            self.tracker.bypass("the interpreter panicked".into());
            thread::sleep(REST);
            while current.as_ref().is_some_and(|it| !it.held.is_answered()) {
                thread::sleep(REST);
            }
        }
        self.tracker.counters()
    }

    fn serve(&mut self, receiver: &Receiver<Message>, current: &mut Option<Holding>) {
        loop {
            let first = match self.tracker.poll(Instant::now()) {
                Some(due) => receiver.recv_timeout(due.saturating_duration_since(Instant::now())),
                None => receiver.recv().map_err(RecvTimeoutError::from),
            };
            let first = match first {
                Err(RecvTimeoutError::Timeout) => continue,
                first => first.unwrap_or(Message::Stop),
            };
            for message in iter::once(first).chain(receiver.try_iter().take(BATCH)) {
                match message {
                    Message::Call(call) => {
                        call(&mut self.tracker);
                        self.fences.save(&self.tracker);
                    }
                    Message::Rehearse => self.rehearse(),
                    Message::Held(held, _) if held.is_answered() => {}
                    Message::Held(held, since) => self.handle(held, since, current),
                    Message::Device(event) => self.follow_device(event),
                    Message::Stop => return self.tracker.settle(),
                }
            }
        }
    }

    fn rehearse(&mut self) {
        // The flush must get to wait for storage first, or nothing would be gained.
        if self.has_one_core {
            thread::yield_now();
        }
        self.tracker.rehearse();
    }

    fn handle(&mut self, held: Held, since: Instant, current: &mut Option<Holding>) {
        let (commits, is_refused) = (self.tracker.counters().commits, false);
        self.tracker
            .handle(current.insert(Holding { held, is_refused }));
        if current.as_ref().is_some_and(|it| it.is_refused) {
            self.fences.save(&self.tracker);
        } else if self.tracker.counters().commits > commits {
            self.hold_times.record(since.elapsed());
        }
        if let Some(holding) = current.take().filter(|it| it.is_refused) {
            holding.held.refuse();
        }
    }

    fn follow_device(&mut self, event: DeviceEvent) {
        let tracker = &mut self.tracker;
        match event {
            DeviceEvent::Leaving | DeviceEvent::Restored => self.is_migrating = true,
            DeviceEvent::Arrived => self.is_migrating = false,
            _ => {}
        }
        match event {
            // The VM has moved on, and whatever it comes back as is not known here.
            DeviceEvent::Disconnected if self.is_migrating && tracker.is_suspended() => {
                tracker.reset()
            }
            DeviceEvent::Disconnected => tracker.settle(),
            DeviceEvent::Reset => tracker.reset(),
            DeviceEvent::Leaving => tracker.suspend(),
            DeviceEvent::Restored => self.fences.restore(tracker),
            _ => {}
        }
        report(event, &self.events);
        if event == DeviceEvent::Arrived {
            tracker.resume();
        }
        self.fences.save(tracker);
    }
}

/// The guest is told when this is dropped.
struct Holding {
    held: Held,
    is_refused: bool,
}

impl HeldRequest for Holding {
    fn op(&self) -> Op {
        tracked(self.held.op()).unwrap_or(Op::Flush)
    }

    fn offset(&self) -> DiskOffset {
        DiskOffset(self.held.offset())
    }

    fn len(&self) -> u64 {
        self.held.len()
    }

    fn data(&self) -> &[u8] {
        self.held.data()
    }

    fn refuse(&mut self) {
        self.is_refused = true;
    }

    fn execute(&mut self) -> io::Result<()> {
        self.held.execute()
    }
}
