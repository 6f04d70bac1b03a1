//! What the device calls, on its own threads.

use std::sync::mpsc::Sender;
use std::time::Instant;

use blksight_introspect::{DiskOffset, Gate, Op};
use blksight_policies::DiskEvents;
use blksight_vhost_blk::{self as device, CacheHint, Decision, DeviceEvent, Held, Hook, Request};

use super::Message;

pub(crate) fn tracked(op: device::Op) -> Option<Op> {
    match op {
        device::Op::Write => Some(Op::Write),
        device::Op::WriteZeroes => Some(Op::Erase),
        device::Op::Discard => Some(Op::Discard),
        device::Op::Flush => Some(Op::Flush),
        _ => None,
    }
}

pub(super) struct Holder {
    pub(super) gate: Gate,
    pub(super) sender: Sender<Message>,
}

impl Hook for Holder {
    fn decide(&self, request: &Request<'_>) -> Decision {
        if request.op() == device::Op::Read {
            self.gate.reads(DiskOffset(request.offset()), request.len());
        }
        if request.op() == device::Op::Flush && self.gate.expects_commit() {
            let _ = self.sender.send(Message::Rehearse);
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

/// Reports a VMM's coming and going on a disk that is not followed.
pub(crate) struct Connections(pub(crate) DiskEvents);

impl Hook for Connections {
    fn notify(&self, event: DeviceEvent) {
        report(event, &self.0);
    }
}

pub(super) fn report(event: DeviceEvent, events: &DiskEvents) {
    match event {
        DeviceEvent::Connected => events.connected(),
        DeviceEvent::Disconnected => events.disconnected(),
        DeviceEvent::Leaving => events.handed_over(),
        DeviceEvent::Arrived => events.taken_over(),
        _ => {}
    }
}
