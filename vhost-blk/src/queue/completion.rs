//! The right to answer a request, and answers on their way to the ring.

use std::fmt;
use std::sync::Arc;
use std::time::Instant;

use virtio_bindings::virtio_blk::VIRTIO_BLK_S_OK;
use vm_memory::GuestAddress;

use super::used::{Answer, Used};
use crate::Op;
use crate::request::Failure;

/// The right and the duty to answer one request. If it is dropped, the answer is an error.
pub(crate) struct Completion {
    used: Option<Arc<Used>>,
    head: u16,
    status: Option<GuestAddress>,
    /// The request's kind and length, and when it was taken.
    metered: Option<(Op, u64, Instant)>,
}

impl Completion {
    pub(super) fn new(used: &Arc<Used>, head: u16, status: Option<GuestAddress>) -> Self {
        Self {
            used: Some(Arc::clone(used)),
            head,
            status,
            metered: None,
        }
    }

    /// Has the answer counted, if the disk has a meter.
    pub(crate) fn meter(&mut self, op: Op, len: u64) {
        if self.used.as_ref().is_some_and(|used| used.meter.is_some()) {
            self.metered = Some((op, len, Instant::now()));
        }
    }

    /// Answers with the number of data bytes given to the guest, or a failure, and interrupts it.
    pub(crate) fn finish(mut self, outcome: Result<usize, Failure>) {
        self.publish(outcome, true);
    }

    /// Answers, and leaves the interrupt to the queue's thread at the end of its batch.
    pub(crate) fn finish_quietly(mut self, outcome: Result<usize, Failure>) {
        self.publish(outcome, false);
    }

    /// Answers along with others of the same ring.
    pub(crate) fn finish_with(mut self, others: &mut Answers, outcome: Result<usize, Failure>) {
        if let Some(used) = self.used.take() {
            debug_assert!(Arc::ptr_eq(&used, &others.used));
            others.answers.push(self.answer(&used, outcome));
        }
    }

    fn publish(&mut self, outcome: Result<usize, Failure>, notify: bool) {
        if let Some(used) = self.used.take() {
            used.publish(&mut [self.answer(&used, outcome)], notify);
        }
    }

    fn answer(&self, used: &Used, outcome: Result<usize, Failure>) -> Answer {
        if let (Some(meter), Some((op, len, taken))) = (&used.meter, self.metered) {
            meter.of(op).record(len, taken.elapsed(), outcome.is_ok());
        }
        let (code, len) = match outcome {
            Ok(len) => (VIRTIO_BLK_S_OK, len),
            Err(failure) => {
                let (code, level) = failure.classify();
                used.report(&failure, level);
                (code, 0)
            }
        };
        let [code, ..] = code.to_le_bytes();
        Answer {
            head: self.head,
            status: self.status,
            code,
            len,
        }
    }
}

impl Drop for Completion {
    fn drop(&mut self) {
        if self.used.is_some() {
            self.publish(Err(Failure::Abandoned), true);
        }
    }
}

impl fmt::Debug for Completion {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Completion")
            .field("head", &self.head)
            .finish_non_exhaustive()
    }
}

/// Answers that go to the guest together. Each store to the ring takes a cache line from the
/// guest's core, and a batch takes each only once.
pub(crate) struct Answers {
    used: Arc<Used>,
    answers: Vec<Answer>,
}

impl Answers {
    pub(super) fn new(used: &Arc<Used>) -> Self {
        Self {
            used: Arc::clone(used),
            answers: Vec::new(),
        }
    }

    /// Also interrupts the guest for the answers that were given quietly.
    pub(super) fn send(&mut self) {
        self.used.publish(&mut self.answers, true);
        self.answers.clear();
    }
}

impl Drop for Answers {
    fn drop(&mut self) {
        self.send();
    }
}
