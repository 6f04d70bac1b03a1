//! Earlier names of public items, kept so that code written for them still compiles.

#![expect(deprecated, reason = "the earlier items refer to each other")]

use std::sync::Arc;
use std::time::Instant;

use crate::{
    Device, DiskMap, DiskOffset, Extent, Files, Gate, HeldChange, Judgement, MisplacedWrite,
    Notice, Op, Policies, Policy, Proposal, Relation, Result, Source, Tracker, TrackerOptions,
    Transaction, Verdict, View, VolumeStatus, WriteFilter,
};

#[doc(hidden)]
#[deprecated(note = "use `Budget`")]
pub use crate::Budget as Restraint;
#[doc(hidden)]
#[deprecated(note = "use `ColumnType`")]
pub use crate::ColumnType as Sort;
#[doc(hidden)]
#[deprecated(note = "use `DetachReason`")]
pub use crate::DetachReason as Parting;
#[doc(hidden)]
#[deprecated(note = "use `FieldGroup`")]
pub use crate::FieldGroup as Nest;
#[doc(hidden)]
#[deprecated(note = "use `FieldValue`")]
pub use crate::FieldValue as Shown;
#[doc(hidden)]
#[deprecated(note = "use `FileExtent`")]
pub use crate::FileExtent as Stretch;
#[doc(hidden)]
#[deprecated(note = "use `FsInfo`")]
pub use crate::FsInfo as Standing;
#[doc(hidden)]
#[deprecated(note = "use `InodeDetails`")]
pub use crate::InodeDetails as Details;
#[doc(hidden)]
#[deprecated(note = "use `ListedFile`")]
pub use crate::ListedFile as Listed;
#[doc(hidden)]
#[deprecated(note = "use `MemoryMeter`")]
pub use crate::MemoryMeter as Gauge;
#[doc(hidden)]
#[deprecated(note = "use `MisplacedWrite`")]
pub use crate::MisplacedWrite as Misplaced;
#[doc(hidden)]
#[deprecated(note = "use `StateInfo`")]
pub use crate::StateInfo as Position;
#[doc(hidden)]
#[deprecated(note = "use `StructureHeader`")]
pub use crate::StructureHeader as Heading;
#[doc(hidden)]
#[deprecated(note = "use `WriteFilter`")]
pub use crate::WriteFilter as Lookout;

impl Proposal<'_> {
    #[doc(hidden)]
    #[deprecated(note = "use `speculation_id`")]
    pub fn rehearsal(&self) -> Option<u64> {
        self.speculation_id()
    }

    #[doc(hidden)]
    #[deprecated(note = "use `is_cheap_to_recompute`")]
    pub fn is_at_hand(&self, relation: &Relation) -> bool {
        self.is_cheap_to_recompute(relation)
    }

    #[doc(hidden)]
    #[deprecated(note = "use `in_parallel`")]
    pub fn side_by_side<A, B: Send>(
        &self,
        first: impl FnOnce(&Proposal<'_>) -> A,
        second: impl Fn(&Proposal<'_>) -> B + Sync,
    ) -> (A, B) {
        self.in_parallel(first, second)
    }

    #[doc(hidden)]
    #[deprecated(note = "use `examine_old_state`")]
    pub fn examine_origin<T>(&self, judge: impl FnOnce(&Proposal<'_>) -> T) -> Result<Option<T>> {
        self.examine_old_state(judge)
    }
}

impl Relation {
    #[doc(hidden)]
    #[deprecated(note = "use `description`")]
    pub fn meaning(&self) -> &'static str {
        self.description()
    }
}

impl View<'_> {
    #[doc(hidden)]
    #[deprecated(note = "use `state_info`")]
    pub fn position(&self) -> crate::StateInfo<'_> {
        self.state_info()
    }
}

impl DiskMap {
    #[doc(hidden)]
    #[deprecated(note = "use `single_data_extent`")]
    pub fn sole_data(&self, offset: DiskOffset, len: u64) -> Option<Extent> {
        self.single_data_extent(offset, len)
    }
}

impl Files<'_> {
    #[doc(hidden)]
    #[deprecated(note = "use `split_by_owner`")]
    pub fn holders(&self, data: &Extent) -> Result<Vec<Extent>> {
        self.split_by_owner(data)
    }
}

impl Tracker {
    #[doc(hidden)]
    #[deprecated(note = "use `start`")]
    pub fn new(
        device: Arc<dyn Device>,
        observer: Box<dyn Observer>,
        options: TrackerOptions,
    ) -> Self {
        Self::start(device, adapt(observer), options)
    }

    #[doc(hidden)]
    #[deprecated(note = "use `new_suspended`")]
    pub fn suspended(
        device: Arc<dyn Device>,
        observer: Box<dyn Observer>,
        options: TrackerOptions,
    ) -> Self {
        Self::new_suspended(device, adapt(observer), options)
    }

    #[doc(hidden)]
    #[deprecated(note = "use `configure`")]
    pub fn reconfigure(&mut self, observer: Box<dyn Observer>, options: TrackerOptions) {
        self.configure(adapt(observer), options);
    }

    #[doc(hidden)]
    #[deprecated(note = "use `speculate`")]
    pub fn rehearse(&mut self) {
        self.speculate();
    }

    #[doc(hidden)]
    #[deprecated(note = "use `blocked_volumes`")]
    pub fn fenced(&self) -> Vec<String> {
        self.blocked_volumes()
    }

    #[doc(hidden)]
    #[deprecated(note = "use `set_blocked_volumes`")]
    pub fn fence(&mut self, volumes: &[String]) {
        self.set_blocked_volumes(volumes);
    }
}

impl Gate {
    #[doc(hidden)]
    #[deprecated(note = "use `note_read`")]
    pub fn reads(&self, offset: DiskOffset, len: u64) {
        self.note_read(offset, len);
    }

    #[doc(hidden)]
    #[deprecated(note = "use `notify_detach`")]
    pub fn parted(&self, parting: Parting) {
        self.notify_detach(parting);
    }

    #[doc(hidden)]
    #[deprecated(note = "use `refuses_bypassed`")]
    pub fn refuses_unseen(&self, offset: DiskOffset, len: u64, when_blind: bool) -> bool {
        self.refuses_bypassed(offset, len, when_blind)
    }

    #[doc(hidden)]
    #[deprecated(note = "use `notify_bypassed`")]
    pub fn passes_unseen(&self, op: Op, offset: DiskOffset, len: u64) {
        self.notify_bypassed(op, offset, len);
    }

    #[doc(hidden)]
    #[deprecated(note = "use `mark_blind`")]
    pub fn declare_blind(&self, reason: &str, observer: &mut dyn Observer) {
        self.mark_blind(reason, |source, notice| observer.notice(source, notice));
    }
}

#[doc(hidden)]
#[deprecated(note = "use `Policy`")]
pub trait Observer: Send {
    fn wants_records(&self) -> bool;
    fn verifies(&self) -> bool;
    fn change_types(&self) -> Option<Vec<String>> {
        None
    }
    fn review(&mut self, source: &Source<'_>, proposal: &Proposal<'_>) -> Verdict;
    fn preview(&mut self, _source: &Source<'_>, _proposal: &Proposal<'_>) {}
    fn misplaced(&mut self, source: &Source<'_>, change: &MisplacedWrite) -> Verdict;
    fn lookouts(&self) -> Vec<Arc<dyn WriteFilter>>;
    fn intercepts(&self) -> bool;
    fn intercept(&mut self, source: &Source<'_>, change: &HeldChange<'_>) -> Verdict;
    fn committed(&mut self, source: &Source<'_>, transaction: &Transaction);
    fn settled(&mut self, _source: &Source<'_>, _view: &View<'_>) {}
    fn revisit(&self, _source: &Source<'_>) -> Option<Instant> {
        None
    }
    fn notice(&mut self, source: &Source<'_>, notice: &Notice);
    fn volumes(&mut self, _volumes: &[VolumeStatus]) {}
}

impl Observer for Policies {
    fn wants_records(&self) -> bool {
        Policies::wants_records(self)
    }

    fn verifies(&self) -> bool {
        Policies::verifies(self)
    }

    fn change_types(&self) -> Option<Vec<String>> {
        Policies::change_types(self)
    }

    fn review(&mut self, source: &Source<'_>, proposal: &Proposal<'_>) -> Verdict {
        Policies::review(self, source, proposal)
    }

    fn preview(&mut self, source: &Source<'_>, proposal: &Proposal<'_>) {
        self.each(|policy| policy.preview(source, proposal));
    }

    fn misplaced(&mut self, source: &Source<'_>, change: &MisplacedWrite) -> Verdict {
        Policies::misplaced(self, source, change)
    }

    fn lookouts(&self) -> Vec<Arc<dyn WriteFilter>> {
        Policies::write_filters(self)
    }

    fn intercepts(&self) -> bool {
        Policies::intercepts(self)
    }

    fn intercept(&mut self, source: &Source<'_>, change: &HeldChange<'_>) -> Verdict {
        Policies::intercept(self, source, change)
    }

    fn committed(&mut self, source: &Source<'_>, transaction: &Transaction) {
        self.each(|policy| policy.committed(source, transaction));
    }

    fn settled(&mut self, source: &Source<'_>, view: &View<'_>) {
        self.each(|policy| policy.settled(source, view));
    }

    fn revisit(&self, source: &Source<'_>) -> Option<Instant> {
        Policies::revisit(self, source)
    }

    fn notice(&mut self, source: &Source<'_>, notice: &Notice) {
        self.each(|policy| policy.notice(source, notice));
    }

    fn volumes(&mut self, volumes: &[VolumeStatus]) {
        self.each(|policy| policy.volumes(volumes));
    }
}

/// An observer may have several filters and a policy only one, so each filter becomes a policy.
fn adapt(observer: Box<dyn Observer>) -> Policies {
    let filters = observer.lookouts().into_iter().map(FilterPolicy);
    filters.fold(
        Policies::default().with(ObserverPolicy(observer)),
        Policies::with,
    )
}

struct FilterPolicy(Arc<dyn WriteFilter>);

impl Policy for FilterPolicy {
    fn name(&self) -> &'static str {
        "observer"
    }

    fn lookout(&self) -> Option<Arc<dyn WriteFilter>> {
        Some(Arc::clone(&self.0))
    }
}

struct ObserverPolicy(Box<dyn Observer>);

impl Policy for ObserverPolicy {
    fn name(&self) -> &'static str {
        "observer"
    }

    fn wants_records(&self) -> bool {
        self.0.wants_records()
    }

    fn verifies(&self) -> bool {
        self.0.verifies()
    }

    fn change_types(&self) -> Option<Vec<String>> {
        self.0.change_types()
    }

    fn review(&mut self, source: &Source<'_>, proposal: &Proposal<'_>, judgement: &mut Judgement) {
        if self.0.review(source, proposal) == Verdict::Refuse {
            judgement.refuse();
        }
    }

    fn preview(&mut self, source: &Source<'_>, proposal: &Proposal<'_>) {
        self.0.preview(source, proposal);
    }

    fn misplaced(
        &mut self,
        source: &Source<'_>,
        change: &MisplacedWrite,
        judgement: &mut Judgement,
    ) {
        if self.0.misplaced(source, change) == Verdict::Refuse {
            judgement.refuse();
        }
    }

    fn intercepts(&self) -> bool {
        self.0.intercepts()
    }

    fn intercept(
        &mut self,
        source: &Source<'_>,
        change: &HeldChange<'_>,
        judgement: &mut Judgement,
    ) {
        if self.0.intercept(source, change) == Verdict::Refuse {
            judgement.refuse();
        }
    }

    fn committed(&mut self, source: &Source<'_>, transaction: &Transaction) {
        self.0.committed(source, transaction);
    }

    fn settled(&mut self, source: &Source<'_>, view: &View<'_>) {
        self.0.settled(source, view);
    }

    fn revisit(&self, source: &Source<'_>) -> Option<Instant> {
        self.0.revisit(source)
    }

    fn notice(&mut self, source: &Source<'_>, notice: &Notice) {
        self.0.notice(source, notice);
    }

    fn volumes(&mut self, volumes: &[VolumeStatus]) {
        self.0.volumes(volumes);
    }
}
