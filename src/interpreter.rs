//! Joins the device's hook to a tracker, which runs on a thread of its own.

use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Instant;
use std::{io, iter};

use blksight_introspect::{Counters, DiskOffset, Gate, HeldRequest, Op, Tracker};
use blksight_policies::DiskEvents;
use blksight_vhost_blk::{self as device, CacheHint, Decision, DeviceEvent, Held, Hook, Request};
use crossbeam_channel::{Receiver, RecvTimeoutError, Sender, unbounded};

#[expect(
    clippy::large_enum_variant,
    reason = "nearly every message is the large one"
)]
enum Message {
    Held(Held),
    Device(DeviceEvent),
    Stop,
}

/// The thread that follows one disk.
pub(crate) struct Interpreter {
    sender: Sender<Message>,
    thread: JoinHandle<Counters>,
}

impl Interpreter {
    pub(crate) fn start(tracker: Tracker, events: DiskEvents) -> io::Result<(Self, Arc<dyn Hook>)> {
        // The device bounds how many requests can be held.
        let (sender, receiver) = unbounded();
        let hook = Arc::new(Holder {
            gate: tracker.gate(),
            sender: sender.clone(),
        });
        let thread = thread::Builder::new()
            .name("interpreter".into())
            .spawn(move || run(tracker, &events, &receiver))?;
        Ok((Self { sender, thread }, hook))
    }

    /// Finishes what it has been given.
    pub(crate) fn stop(self) -> Counters {
        let _ = self.sender.send(Message::Stop);
        self.thread.join().unwrap_or_default()
    }
}

fn run(mut tracker: Tracker, events: &DiskEvents, receiver: &Receiver<Message>) -> Counters {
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
                Message::Held(held) => {
                    let mut holding = Holding {
                        held,
                        is_refused: false,
                    };
                    tracker.handle(&mut holding);
                    if holding.is_refused {
                        holding.held.refuse();
                    }
                }
                Message::Device(DeviceEvent::Connected) => events.connected(),
                Message::Device(DeviceEvent::Disconnected) => {
                    tracker.settle();
                    events.disconnected();
                }
                Message::Device(DeviceEvent::Reset) => tracker.reset(),
                Message::Device(_) => {}
                Message::Stop => {
                    tracker.settle();
                    return tracker.counters();
                }
            }
        }
    }
}

fn tracked(op: device::Op) -> Option<Op> {
    match op {
        device::Op::Write => Some(Op::Write),
        device::Op::Discard | device::Op::WriteZeroes => Some(Op::Erase),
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
        let _ = self.sender.send(Message::Held(request));
    }

    fn notify(&self, event: DeviceEvent) {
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
    fn decide(&self, _: &Request<'_>) -> Decision {
        Decision::Pass(CacheHint::default())
    }

    fn hold(&self, request: Held) {
        request.complete();
    }

    fn notify(&self, event: DeviceEvent) {
        match event {
            DeviceEvent::Connected => self.0.connected(),
            DeviceEvent::Disconnected => self.0.disconnected(),
            _ => {}
        }
    }
}
