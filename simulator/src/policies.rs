//! The simulator's own policies.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use blksight_introspect::{Op, Proposal, Source, WriteFilter};
use blksight_policies::{Finding, Judgement, Policy, Response, Violation};

/// The rule that [`Forbid`] reports.
pub(crate) const FORBIDDEN: &str = "forbidden";

/// What a process and its policies tell each other.
#[derive(Default)]
pub(crate) struct Observations {
    /// A commit has been refused, and the guest has not been answered yet.
    pub(crate) has_refused_commit: AtomicBool,
    /// The current call is one that a queue's thread makes in the daemon.
    pub(crate) is_on_queue_thread: AtomicBool,
    /// A call that may block was made there.
    pub(crate) has_blocked_queue: AtomicBool,
    /// The next change that the write filter is told of bypasses the tracker.
    is_change_bypassing: AtomicBool,
}

impl Observations {
    pub(crate) fn note_blocking_call(&self) {
        (self.has_blocked_queue).fetch_or(self.is_on_queue_thread.load(Relaxed), Relaxed);
    }
}

/// Refuses the commit that has an operation on a path.
pub(crate) struct Forbid(pub(crate) String, pub(crate) Arc<Observations>);

impl Policy for Forbid {
    fn name(&self) -> &'static str {
        "verify"
    }

    fn verifies(&self) -> bool {
        true
    }

    fn review(&mut self, _: &Source<'_>, commit: &Proposal<'_>, judgement: &mut Judgement) {
        if commit
            .operations()
            .iter()
            .any(|it| it.path.to_string() == self.0)
        {
            let violation =
                Violation::new(self.name(), FORBIDDEN, Response::Refused, self.0.clone());
            judgement.report(Finding::Violation(violation));
        }
    }

    fn found(&mut self, _: &Source<'_>, finding: &Finding) {
        if matches!(finding, Finding::Violation(it) if it.rule == FORBIDDEN) {
            self.1.has_refused_commit.store(true, Relaxed);
        }
    }
}

/// Has a write filter whose methods may block, as the eraser's do.
pub(crate) struct Filter(pub(crate) Arc<Observations>);

impl Policy for Filter {
    fn name(&self) -> &'static str {
        "filter"
    }

    fn lookout(&self) -> Option<Arc<dyn WriteFilter>> {
        Some(self.0.clone())
    }
}

impl WriteFilter for Observations {
    /// An arbitrary fifth of the blocks.
    fn holds(&self, _: Op, bytes: Range<u64>) -> bool {
        (bytes.start / 4096).is_multiple_of(5)
    }

    fn before_change(&self, _: Op, _: Range<u64>) {
        self.note_blocking_call();
        if self.is_change_bypassing.swap(false, Relaxed) {
            // A panic without a message, which the watchdog must survive.
            std::panic::resume_unwind(Box::new(()));
        }
    }

    fn bypassed(&self) {
        self.note_blocking_call();
        self.is_change_bypassing.store(true, Relaxed);
    }
}
