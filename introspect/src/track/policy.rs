//! The trait that every policy implements.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::Instant;

use super::{
    Finding, HeldChange, Judgement, Notice, Source, Transaction, View, VolumeStatus, WriteFilter,
};
use crate::model::budget::Budget;
use crate::model::proposal::{MisplacedWrite, Proposal, Verdict};

/// Acts on what happens to the volumes of one disk.
///
/// Its methods are called in order, on the disk's interpreter thread. The guest waits for its
/// commit until they return, so they must not block.
pub trait Policy: Send {
    /// The policy's name in the log.
    fn name(&self) -> &'static str;

    /// Whether it reads [`Transaction::records`], which are made only on demand.
    fn wants_records(&self) -> bool {
        false
    }

    /// Whether it needs [`review`](Self::review) or [`misplaced`](Self::misplaced), which are
    /// called only if some policy does. The answer must not change.
    fn verifies(&self) -> bool {
        false
    }

    /// The structures for which it reads the relations `change` and `change_bytes`. `None` is all
    /// of them, which takes time. The answer must not change.
    fn change_types(&self) -> Option<Vec<String>> {
        (!self.verifies()).then(Vec::new)
    }

    /// A commit or an fsync log is about to be written. If it is refused, so is every later change
    /// to the volume, until the device is reset or the disk is released.
    fn review(
        &mut self,
        _source: &Source<'_>,
        _proposal: &Proposal<'_>,
        _judgement: &mut Judgement,
    ) {
    }

    /// A commit is expected, and there is time to prepare its [review](Self::review), which will
    /// have the same [`Proposal::speculation_id`]. The commit may never come, and may be half
    /// written, so do not act on a preview alone.
    fn preview(&mut self, _source: &Source<'_>, _proposal: &Proposal<'_>) {}

    /// A write, discard or write-zeroes to a mounted volume lands where its driver would make none.
    fn misplaced(
        &mut self,
        _source: &Source<'_>,
        _change: &MisplacedWrite,
        _judgement: &mut Judgement,
    ) {
    }

    /// A filter that sees every write of the disk, and can hold writes of file data. With one,
    /// [`Transaction::touched`] is filled in. The answer must not change.
    fn lookout(&self) -> Option<Arc<dyn WriteFilter>> {
        None
    }

    /// Whether it needs [`intercept`](Self::intercept). No change to a volume is then made between
    /// the start of a scan and [`settled`](Self::settled). The answer must not change.
    fn intercepts(&self) -> bool {
        false
    }

    /// A write, discard or write-zeroes to an attached volume has been held, for any reason. Writes
    /// of an fsync log are held if some policy [`verifies`](Self::verifies).
    fn intercept(
        &mut self,
        _source: &Source<'_>,
        _change: &HeldChange<'_>,
        _judgement: &mut Judgement,
    ) {
    }

    /// This policy or another has reported something.
    fn found(&mut self, _source: &Source<'_>, _finding: &Finding) {}

    /// A transaction is on the disk.
    fn committed(&mut self, _source: &Source<'_>, _transaction: &Transaction) {}

    /// Called with an attached volume's state after a scan, a commit or maintenance has been
    /// reported. It may also be called when nothing has changed.
    fn settled(&mut self, _source: &Source<'_>, _view: &View<'_>) {}

    /// Whether this policy could roll back a volume that has no commits of its own. Its changes are then not
    /// reported until it [is consistent](Self::is_consistent), however long that takes.
    fn has_open_transaction(&self, _source: &Source<'_>) -> bool {
        false
    }

    /// Whether a state ends the volume's [open transaction](Self::has_open_transaction).
    fn is_consistent(&mut self, _source: &Source<'_>, _view: &View<'_>) -> bool {
        true
    }

    /// When to call [`settled`](Self::settled) for an attached volume, even if nothing happens.
    /// After that call, the answer must be a later time or `None`.
    fn revisit(&self, _source: &Source<'_>) -> Option<Instant> {
        None
    }

    /// Something happened to a file system as a whole.
    fn notice(&mut self, _source: &Source<'_>, _notice: &Notice) {}

    /// Called with all volumes after any change to them, and possibly without one.
    fn volumes(&mut self, _volumes: &[VolumeStatus]) {}
}

/// The policies of one disk, called in the order they were added. One that panics does not keep
/// the others from being called, and the volume then goes blind.
#[derive(Default)]
pub struct Policies(Vec<Box<dyn Policy>>);

impl Policies {
    /// Adds one.
    #[must_use]
    pub fn with(mut self, policy: impl Policy + 'static) -> Self {
        self.0.push(Box::new(policy));
        self
    }

    /// Calls every policy. Returns whether none of them panicked.
    pub(crate) fn each(&mut self, mut call: impl FnMut(&mut dyn Policy)) -> bool {
        let mut is_ok = true;
        for policy in &mut self.0 {
            if catch_unwind(AssertUnwindSafe(|| call(&mut **policy))).is_err() {
                let policy = policy.name();
                tracing::error!(policy, "a policy panicked, and has missed a report");
                Budget::fail_step(format!("the policy {policy:?} panicked"));
                is_ok = false;
            }
        }
        is_ok
    }

    /// Reports the findings to every policy, and returns the verdict.
    fn conclude(&mut self, source: &Source<'_>, judgement: &Judgement) -> Verdict {
        // If a limit cut the reads short, the findings could be false alarms.
        if Budget::check_step().is_err() {
            return Verdict::Accept;
        }
        for finding in &judgement.findings {
            self.each(|policy| policy.found(source, finding));
        }
        match judgement.is_refused() {
            true => Verdict::Refuse,
            false => Verdict::Accept,
        }
    }

    pub(crate) fn wants_records(&self) -> bool {
        self.0.iter().any(|policy| policy.wants_records())
    }

    pub(crate) fn verifies(&self) -> bool {
        self.0.iter().any(|policy| policy.verifies())
    }

    pub(crate) fn intercepts(&self) -> bool {
        self.0.iter().any(|policy| policy.intercepts())
    }

    pub(crate) fn change_types(&self) -> Option<Vec<String>> {
        let each = self.0.iter().map(|policy| policy.change_types());
        Some(each.collect::<Option<Vec<_>>>()?.concat())
    }

    pub(crate) fn write_filters(&self) -> Vec<Arc<dyn WriteFilter>> {
        self.0.iter().filter_map(|it| it.lookout()).collect()
    }

    pub(crate) fn has_open_transaction(&self, source: &Source<'_>) -> bool {
        self.0.iter().any(|it| it.has_open_transaction(source))
    }

    pub(crate) fn is_consistent(&mut self, source: &Source<'_>, view: &View<'_>) -> bool {
        let mut is_consistent = true;
        self.each(|policy| is_consistent &= policy.is_consistent(source, view)) && is_consistent
    }

    pub(crate) fn revisit(&self, source: &Source<'_>) -> Option<Instant> {
        self.0.iter().filter_map(|it| it.revisit(source)).min()
    }

    pub(crate) fn review(&mut self, source: &Source<'_>, proposal: &Proposal<'_>) -> Verdict {
        let mut judgement = Judgement::default();
        if !self.each(|policy| policy.review(source, proposal, &mut judgement)) {
            let reason = "a policy panicked".into();
            judgement.report(Finding::unverified(proposal.number(), reason));
        }
        self.conclude(source, &judgement)
    }

    pub(crate) fn misplaced(&mut self, source: &Source<'_>, change: &MisplacedWrite) -> Verdict {
        let mut judgement = Judgement::default();
        self.each(|policy| policy.misplaced(source, change, &mut judgement));
        self.conclude(source, &judgement)
    }

    pub(crate) fn intercept(&mut self, source: &Source<'_>, change: &HeldChange<'_>) -> Verdict {
        let mut judgement = Judgement::default();
        self.each(|policy| policy.intercept(source, change, &mut judgement));
        self.conclude(source, &judgement)
    }

    /// Gives every policy a notice.
    pub fn notice(&mut self, source: &Source<'_>, notice: &Notice) {
        self.each(|policy| policy.notice(source, notice));
    }
}
