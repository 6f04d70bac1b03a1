//! Completions, which answer one request each, and batches of answers.

use std::sync::Arc;
use std::time::Instant;

use virtio_bindings::virtio_blk::VIRTIO_BLK_S_OK;
use vm_memory::GuestAddress;

use super::used::{Answer, Used};
use crate::Op;
use crate::request::Failure;

/// Answers one request, exactly once. If it is dropped, the answer is an error.
pub(crate) struct Completion {
    /// `None` once the request is answered.
    target: Option<Target>,
    head: u16,
    status: Option<GuestAddress>,
    /// The request's kind and length, and when it was taken.
    metered: Option<(Op, u64, Instant)>,
}

/// Where an answer goes.
enum Target {
    Ring(Arc<Used>),
    Local(Box<dyn FnOnce(Result<usize, Failure>) + Send>),
}

impl Completion {
    pub(super) fn new(used: &Arc<Used>, head: u16, status: Option<GuestAddress>) -> Self {
        Self {
            target: Some(Target::Ring(Arc::clone(used))),
            head,
            status,
            metered: None,
        }
    }

    /// For a request that came from no ring.
    pub(crate) fn local(on_answer: impl FnOnce(Result<usize, Failure>) + Send + 'static) -> Self {
        Self {
            target: Some(Target::Local(Box::new(on_answer))),
            head: 0,
            status: None,
            metered: None,
        }
    }

    /// Starts timing the request, if the disk has a meter.
    pub(crate) fn meter(&mut self, op: Op, len: u64) {
        if matches!(&self.target, Some(Target::Ring(used)) if used.meter.is_some()) {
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
    pub(crate) fn finish_with(mut self, others: &mut AnswerBatch, outcome: Result<usize, Failure>) {
        if let Some(Target::Ring(used)) = &self.target {
            debug_assert!(Arc::ptr_eq(used, &others.used));
            others.answers.push(self.answer(used, outcome));
            self.target = None;
        } else {
            self.finish(outcome);
        }
    }

    fn publish(&mut self, outcome: Result<usize, Failure>, notify: bool) {
        match self.target.take() {
            Some(Target::Ring(used)) => used.publish(&mut [self.answer(&used, outcome)], notify),
            Some(Target::Local(on_answer)) => on_answer(outcome),
            None => {}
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
        if self.target.is_some() {
            self.publish(Err(Failure::Abandoned), true);
        }
    }
}

/// Answers that go to the guest together. Each store to the ring takes a cache line from the
/// guest's core, and a batch takes each only once.
pub(crate) struct AnswerBatch {
    used: Arc<Used>,
    answers: Vec<Answer>,
}

impl AnswerBatch {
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

impl Drop for AnswerBatch {
    fn drop(&mut self) {
        self.send();
    }
}
