//! Gives held requests and device events to the tracker, one at a time.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{io, iter, thread};

use blksight_introspect::{Counters, DiskOffset, HeldRequest, Op, Tracker};
use blksight_policies::DiskEvents;
use blksight_vhost_blk::{DeviceEvent, Held, InflightFile};

use crate::inbox::Message;
use crate::shared::{Shared, change_op};
use crate::write_blocking::BlockedVolumes;
use crate::{Journal, Occasion, Recorder};

/// How long the tracker is left alone after a panic, so that one which recurs takes little time.
const PANIC_BACKOFF: Duration = Duration::from_secs(2);

/// Up to this many waiting messages go before the tracker's timed work.
const BATCH: usize = 4096;

#[derive(Clone, Copy, PartialEq)]
enum State {
    Running,
    /// It has panicked, and is bypassed at least until this time.
    BackingOff(Instant),
    Stopped,
}

/// Owns a disk's tracker.
///
/// The tracker catches a panic in a volume's work. After any other panic the interpreter is
/// bypassed, like one that is stuck, and the watchdog answers what is held.
pub struct Interpreter {
    shared: Arc<Shared>,
    tracker: Tracker,
    state: State,
    blocked: BlockedVolumes,
    events: Option<DiskEvents>,
    recorder: Option<Arc<Recorder>>,
    /// The request that is being handled. It outlives a panic, which would otherwise drop it and
    /// so carry it out unchecked.
    current: Option<Current>,
    /// The VM is leaving or arriving. A tracker is also suspended while it waits after a kill.
    is_migrating: bool,
    /// It has a thread of its own, which shares one core with the queues.
    shares_core: bool,
}

impl Interpreter {
    pub(crate) fn new(
        shared: &Arc<Shared>,
        mut tracker: Tracker,
        inflight: Option<Arc<InflightFile>>,
        events: Option<DiskEvents>,
        recorder: Option<Arc<Recorder>>,
    ) -> Self {
        Self {
            shared: Arc::clone(shared),
            blocked: BlockedVolumes::load(inflight, &mut tracker),
            tracker,
            state: State::Running,
            events,
            recorder,
            current: None,
            is_migrating: false,
            shares_core: false,
        }
    }

    /// Does the work that is due, and handles the waiting messages. Returns when to call again,
    /// unless a message comes first.
    pub fn step(&mut self) -> Option<Instant> {
        self.step_with(|_| ())
    }

    /// Like [`step`](Self::step), but calls `wait` after the timed work and before the messages.
    fn step_with(&mut self, wait: impl FnOnce(Option<Instant>)) -> Option<Instant> {
        let now = self.shared.clock.now();
        match self.state {
            State::Stopped => return None,
            State::BackingOff(until) if now < until => return Some(until),
            State::BackingOff(_)
                if (self.current.as_ref()).is_some_and(|it| !it.held.is_answered()) =>
            {
                return self.back_off();
            }
            State::BackingOff(_) => (self.state, self.current) = (State::Running, None),
            State::Running => {}
        }
        catch_unwind(AssertUnwindSafe(|| self.work(wait))).unwrap_or_else(|_| {
            self.tracker.bypass("the interpreter panicked".into());
            (self.state != State::Stopped).then(|| self.back_off())?
        })
    }

    /// What the tracker has done so far.
    pub fn counters(&self) -> Counters {
        self.tracker.counters()
    }

    /// Handles the waiting messages, and reports what was waiting for a pause in the writes. It
    /// advances a manual clock instead of waiting for it.
    pub fn stop(&mut self) {
        self.shared.inbox.send(Message::Stop);
        while let Some(due) = self.step() {
            let clock = &self.shared.clock;
            clock.advance(due.saturating_duration_since(clock.now()));
        }
    }

    pub(crate) fn shared(&self) -> &Arc<Shared> {
        &self.shared
    }

    /// Steps until it gets [`Message::Stop`].
    pub(crate) fn run(mut self) -> Counters {
        self.shares_core = thread::available_parallelism().is_ok_and(|cores| cores.get() == 1);
        let shared = Arc::clone(&self.shared);
        let time_until = |due: Instant| due.saturating_duration_since(Instant::now());
        loop {
            self.step_with(|due| shared.inbox.wait_for_message(due.map(time_until)));
            match self.state {
                State::Running => {}
                State::BackingOff(until) => thread::sleep(time_until(until)),
                State::Stopped => return self.counters(),
            }
        }
    }

    fn back_off(&mut self) -> Option<Instant> {
        let until = self.shared.clock.now() + PANIC_BACKOFF;
        self.state = State::BackingOff(until);
        Some(until)
    }

    fn work(&mut self, wait: impl FnOnce(Option<Instant>)) -> Option<Instant> {
        let shared = Arc::clone(&self.shared);
        let mut due = self.tracker.poll(shared.clock.now());
        wait(due);
        for message in iter::from_fn(|| shared.inbox.receive()).take(BATCH) {
            match message {
                Message::Held(held, _) if held.is_answered() => {}
                Message::Held(held, since) => self.handle_request(held, since),
                Message::Speculate => self.speculate(),
                Message::Device(event) => self.handle_event(event),
                Message::Call(call) => {
                    call(&mut self.tracker);
                    self.blocked.save(&self.tracker);
                }
                Message::Stop => {
                    self.state = State::Stopped;
                    shared.journal.upgrade().inspect(|it| it.stop());
                    self.tracker.settle();
                    return None;
                }
            }
            due = Some(shared.clock.now());
        }
        due
    }

    fn speculate(&mut self) {
        // The flush must get to wait for storage first, or nothing would be gained.
        if self.shares_core {
            thread::yield_now();
        }
        self.tracker.speculate();
    }

    fn handle_request(&mut self, held: Held, since: Instant) {
        let (commits, is_refused) = (self.counters().commits, false);
        let current = self.current.insert(Current { held, is_refused });
        let journal = self.shared.journal.upgrade();
        if (journal.as_ref()).is_some_and(|it| !it.admit(&mut self.tracker, &current.held, since)) {
            current.refuse();
        } else if current.held.op() != blksight_vhost_blk::Op::Read {
            self.tracker.handle(current);
        }
        if current.is_refused {
            self.blocked.save(&self.tracker);
        } else if self.tracker.counters().commits > commits {
            self.take_point(Occasion::Scheduled);
            (self.shared.hold_times).record(self.shared.clock.since(since));
        }
        match self.current.take() {
            Some(it) if it.is_refused => it.held.refuse(),
            Some(it) => it.held.complete(),
            None => {}
        }
    }

    /// The history reports its own failures.
    fn take_point(&self, occasion: Occasion) {
        if let Some(recorder) = &self.recorder {
            let _ = recorder.take_point(Some(&self.tracker), occasion);
        }
    }

    fn handle_event(&mut self, event: DeviceEvent) {
        match (&self.recorder, event) {
            (Some(recorder), DeviceEvent::Reset) => recorder.reset(&self.tracker),
            (Some(recorder), DeviceEvent::Leaving) => {
                self.take_point(Occasion::Now);
                recorder.note_volumes();
                Journal::delete_bookmarks(recorder.history());
            }
            _ => {}
        }
        let tracker = &mut self.tracker;
        match event {
            // The VM has migrated away, so its mount state is unknown.
            DeviceEvent::Disconnected if self.is_migrating && tracker.is_suspended() => {
                tracker.reset()
            }
            DeviceEvent::Disconnected => tracker.settle(),
            DeviceEvent::Reset => tracker.reset(),
            DeviceEvent::Leaving => {
                self.is_migrating = true;
                tracker.suspend();
            }
            DeviceEvent::Restored => {
                self.is_migrating = true;
                self.blocked.restore(tracker);
            }
            _ => {}
        }
        self.events.iter().for_each(|events| report(event, events));
        if event == DeviceEvent::Arrived {
            self.is_migrating = false;
            tracker.resume();
        }
        self.blocked.save(tracker);
    }
}

/// Requests that are still held are carried out.
impl Drop for Interpreter {
    fn drop(&mut self) {
        self.shared.inbox.close();
        while self.shared.inbox.receive().is_some() {}
    }
}

pub(crate) fn report(event: DeviceEvent, events: &DiskEvents) {
    match event {
        DeviceEvent::Connected => events.connected(),
        DeviceEvent::Disconnected => events.disconnected(),
        DeviceEvent::Leaving => events.handed_over(),
        DeviceEvent::Arrived => events.taken_over(),
        _ => {}
    }
}

/// A held request, as the tracker sees it. The guest is answered only after the tracker returns.
struct Current {
    held: Held,
    is_refused: bool,
}

impl HeldRequest for Current {
    fn op(&self) -> Op {
        change_op(self.held.op()).unwrap_or(Op::Flush)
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
