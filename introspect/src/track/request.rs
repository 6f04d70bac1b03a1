//! The path of one held request: admit it, interpret it, execute it, report it.

use std::io;

use smallvec::SmallVec;

use super::Tracker;
use super::backoff::Attempt;
use super::gate::WriteRequest;
use super::volume::{Admission, Interpretation};
use crate::model::device::{DiskOffset, Op};
use crate::model::to_usize;

/// A request that the [`Gate`](crate::Gate) has held, and that the guest is waiting for.
#[expect(clippy::len_without_is_empty, reason = "a range, not a collection")]
pub trait HeldRequest {
    /// The operation.
    fn op(&self) -> Op;

    /// The first byte of its range.
    fn offset(&self) -> DiskOffset;

    /// The length of its range in bytes.
    fn len(&self) -> u64;

    /// A write's payload: a copy that the guest cannot change, and the one that is written.
    fn data(&self) -> &[u8];

    /// Fills `buf` from the payload, starting `at` bytes into it. False if the payload is too
    /// short.
    fn peek(&self, at: u64, buf: &mut [u8]) -> bool {
        let rest = self.data().get(to_usize(at)..);
        let bytes = rest.and_then(|rest| rest.get(..buf.len()));
        bytes.map(|bytes| buf.copy_from_slice(bytes)).is_some()
    }

    /// Executes the request, without answering the guest.
    fn execute(&mut self) -> io::Result<()>;

    /// Marks the request as not to be executed. The guest is to get an error.
    fn refuse(&mut self);
}

impl Tracker {
    /// Interprets a request, executes or refuses it, and reports what it did. The guest may be
    /// answered when this returns.
    pub fn handle(&mut self, request: &mut dyn HeldRequest) {
        self.end_bypass();
        let (shared, layout) = (&mut self.shared, &mut self.layout);
        let (op, offset, len) = (request.op(), request.offset(), request.len());
        if op == Op::Flush {
            // The request keeps its result for whoever answers the guest.
            let _ = request.execute();
            layout.finish_reread(shared);
            for volume in &mut layout.volumes {
                volume.after_flush(shared);
            }
            return;
        }

        if layout.gate.refuses_all() {
            // Storage may have recovered.
            layout.finish_reread(shared);
            if layout.gate.refuses_all() {
                return request.refuse();
            }
        }
        let change = WriteRequest {
            op,
            offset,
            len,
            peek: &|at, buf| request.peek(at, buf),
            data: request.data(),
        };
        let mut admitted = SmallVec::<[_; 2]>::new();
        for volume in layout.overlapping(offset, len) {
            match volume.admit(shared, &change) {
                Admission::Admitted(placement) => admitted.push((volume, placement)),
                Admission::Refused => return request.refuse(),
            }
        }
        let mut interpreted = SmallVec::<[_; 2]>::new();
        for (volume, placement) in admitted {
            interpreted.push((volume.interpret(shared, &change, placement), volume));
        }
        let result = if (interpreted.iter()).any(|it| matches!(it.0, Interpretation::Refused)) {
            request.refuse();
            Err(io::Error::other(
                "the write also covers another volume, which refused it",
            ))
        } else {
            for filter in &shared.write_filters {
                filter.before_change(op, change.bytes());
            }
            request.execute()
        };
        for (interpretation, volume) in interpreted {
            volume.report(shared, interpretation, &result);
        }

        if layout.tables.overlaps(offset, len) {
            layout.read(shared, Attempt::Tentative);
        }
        // A write outside the volumes can affect them, as one to a RAID's superblock does.
        if layout.overlapping(offset, len).next().is_none() {
            for volume in layout.volumes.iter_mut().filter(|it| it.is_attached()) {
                volume.republish(shared);
            }
        }
    }
}
