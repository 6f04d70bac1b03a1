//! Earlier names of public items, kept so that code written for them still compiles.

use crate::{DiskMap, DiskOffset, Extent, Files, Proposal, Relation, Result};

#[doc(hidden)]
#[deprecated(note = "use `Budget`")]
pub use crate::Budget as Restraint;
#[doc(hidden)]
#[deprecated(note = "use `ColumnType`")]
pub use crate::ColumnType as Sort;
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

// TEMPORARY
impl Files<'_> {
    #[doc(hidden)]
    #[deprecated(note = "use `split_by_owner_among`")]
    pub fn holders_among(
        &mut self,
        data: &Extent,
        is_wanted: impl FnMut(&mut Self, crate::FileId) -> Result<bool>,
    ) -> Result<Vec<Extent>> {
        self.split_by_owner_among(data, is_wanted)
    }
}
