//! Joins the device's hook to a tracker, which runs on a thread of its own.

use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};
use std::{io, iter};

use blksight_introspect::{Counters, DiskOffset, Gate, HeldRequest, Op, Tracker};
use blksight_policies::DiskEvents;
use blksight_vhost_blk::{
    self as device, CacheHint, Decision, DeviceEvent, Held, Histogram, Hook, Record, Request,
};
use crossbeam_channel::{Receiver, RecvTimeoutError, Sender, bounded, unbounded};

use crate::fences::Fences;

enum Message {
    /// With the time at which it was held.
    Held(Held, Instant),
    Call(Box<dyn FnOnce(&mut Tracker) + Send>),
    Device(DeviceEvent),
    Stop,
}

/// The thread that follows one disk.
pub(crate) struct Interpreter {
    sender: Sender<Message>,
    thread: Option<JoinHandle<Counters>>,
}

impl Interpreter {
    pub(crate) fn start(
        mut tracker: Tracker,
        record: Arc<Record>,
        events: DiskEvents,
        hold_times: Arc<Histogram>,
    ) -> io::Result<(Self, Arc<dyn Hook>)> {
        let fences = Fences::inherit(record, &mut tracker);
        // The device bounds how many requests can be held.
        let (sender, receiver) = unbounded();
        let hook = Arc::new(Holder {
            gate: tracker.gate(),
            sender: sender.clone(),
        });
        let thread = thread::Builder::new()
            .name("interpreter".into())
            .spawn(move || run(tracker, fences, &events, &hold_times, &receiver))?;
        Ok((
            Self {
                sender,
                thread: Some(thread),
            },
            hook,
        ))
    }

    pub(crate) fn remote(&self) -> Remote {
        Remote(self.sender.clone())
    }

    /// Finishes what it has been given. `None` if that takes too long: the thread is then left to
    /// itself, and keeps the image locked for as long as it runs.
    pub(crate) fn stop(&mut self, patience: Duration) -> Option<Counters> {
        let thread = self.thread.take()?;
        let _ = self.sender.send(Message::Stop);
        let began = Instant::now();
        while !thread.is_finished() {
            if began.elapsed() > patience {
                return None;
            }
            thread::sleep(Duration::from_millis(1));
        }
        Some(thread.join().unwrap_or_default())
    }
}

/// The thread holds the image's lock, which a disk that failed to start must not keep.
impl Drop for Interpreter {
    fn drop(&mut self) {
        self.stop(Duration::from_secs(10));
    }
}

/// Runs work on an interpreter's thread, between two requests.
#[derive(Clone)]
pub(crate) struct Remote(Sender<Message>);

impl Remote {
    fn send<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Tracker) -> T + Send + 'static,
    ) -> Receiver<T> {
        let (sender, receiver) = bounded(1);
        let _ = self.0.send(Message::Call(Box::new(move |tracker| {
            drop(sender.send(work(tracker)))
        })));
        receiver
    }

    /// `None` if the interpreter is too busy. It then does the work later.
    pub(crate) fn call_within<T: Send + 'static>(
        &self,
        patience: Duration,
        work: impl FnOnce(&mut Tracker) -> T + Send + 'static,
    ) -> Option<T> {
        self.send(work).recv_timeout(patience).ok()
    }
}

fn run(
    mut tracker: Tracker,
    mut fences: Fences,
    events: &DiskEvents,
    hold_times: &Histogram,
    receiver: &Receiver<Message>,
) -> Counters {
    loop {
        let first = match tracker.poll(Instant::now()) {
            Some(due) => receiver.recv_deadline(due),
            None => receiver.recv().map_err(RecvTimeoutError::from),
        };
        let first = match first {
            Err(RecvTimeoutError::Timeout) => continue,
            first => first.unwrap_or(Message::Stop),
        };
        for message in iter::once(first).chain(receiver.try_iter().take(receiver.len())) {
            match message {
                Message::Call(call) => {
                    call(&mut tracker);
                    fences.save(&tracker);
                }
                Message::Held(held, _) if held.is_answered() => {}
                Message::Held(held, since) => {
                    let commits = tracker.counters().commits;
                    let mut holding = Holding {
                        held,
                        is_refused: false,
                    };
                    tracker.handle(&mut holding);
                    if holding.is_refused {
                        fences.save(&tracker);
                        holding.held.refuse();
                    } else if tracker.counters().commits > commits {
                        hold_times.record(since.elapsed());
                    }
                }
                Message::Device(event) => follow_device(event, &mut tracker, &mut fences, events),
                Message::Stop => {
                    tracker.settle();
                    return tracker.counters();
                }
            }
        }
    }
}

fn follow_device(
    event: DeviceEvent,
    tracker: &mut Tracker,
    fences: &mut Fences,
    events: &DiskEvents,
) {
    match event {
        // The VM has moved on, and whatever it comes back as is not known here.
        DeviceEvent::Disconnected if tracker.is_suspended() => tracker.reset(),
        DeviceEvent::Disconnected => tracker.settle(),
        DeviceEvent::Reset => tracker.reset(),
        DeviceEvent::Leaving => tracker.suspend(),
        DeviceEvent::Restored => fences.restore(tracker),
        _ => {}
    }
    report(event, events);
    if event == DeviceEvent::Arrived {
        tracker.resume();
    }
    fences.save(tracker);
}

fn report(event: DeviceEvent, events: &DiskEvents) {
    match event {
        DeviceEvent::Connected => events.connected(),
        DeviceEvent::Disconnected => events.disconnected(),
        DeviceEvent::Leaving => events.handed_over(),
        DeviceEvent::Arrived => events.taken_over(),
        _ => {}
    }
}

pub(crate) fn tracked(op: device::Op) -> Option<Op> {
    match op {
        device::Op::Write => Some(Op::Write),
        device::Op::WriteZeroes => Some(Op::Erase),
        device::Op::Discard => Some(Op::Discard),
        device::Op::Flush => Some(Op::Flush),
        _ => None,
    }
}

struct Holder {
    gate: Gate,
    sender: Sender<Message>,
}

impl Hook for Holder {
    fn decide(&self, request: &Request<'_>) -> Decision {
        if request.op() == device::Op::Read {
            self.gate.reads(DiskOffset(request.offset()), request.len());
        }
        let holds = |op| {
            self.gate.holds(
                op,
                DiskOffset(request.offset()),
                request.len(),
                &|at, buf| request.peek(at, buf),
            )
        };
        if tracked(request.op()).is_some_and(holds) {
            Decision::Hold
        } else {
            Decision::Pass(CacheHint::default())
        }
    }

    fn hold(&self, request: Held) {
        // If the thread is gone, the request is dropped here, and that carries it out.
        let _ = self.sender.send(Message::Held(request, Instant::now()));
    }

    fn notify(&self, event: DeviceEvent) {
        // The watchdog waits for those that must be followed before the device goes on.
        let _ = self.sender.send(Message::Device(event));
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

/// Reports a VMM's coming and going on a disk that is not followed.
pub(crate) struct Connections(pub(crate) DiskEvents);

impl Hook for Connections {
    fn notify(&self, event: DeviceEvent) {
        report(event, &self.0);
    }
}
