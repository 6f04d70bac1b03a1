//! A committed state, with the two indexes that its format lacks: the owner of each block, and the
//! names of each inode.

use std::sync::Arc;

use blksight_spec::Node;

use crate::model::contract::State;
use crate::model::error::{Error, Result};
use crate::model::facts::Facts;
use crate::model::file::{EntryRef, FileId};
use crate::model::map::{BlockMap, Claim, MapEdits};
use crate::model::namespace::NameIndex;
use crate::model::side::Side;
use crate::model::volume::Reader;

pub(crate) struct IndexedState {
    pub(crate) state: Arc<dyn State>,
    pub(crate) map: BlockMap,
    /// Empty if the format keeps back references of its own.
    pub(crate) names: NameIndex,
}

impl IndexedState {
    pub(crate) fn scan(state: Arc<dyn State>, reader: &Reader<'_>) -> Result<Self> {
        let wants_names = !state.has_back_references();
        Self::scan_with(state, reader, wants_names)
    }

    pub(crate) fn scan_with(
        state: Arc<dyn State>,
        reader: &Reader<'_>,
        wants_names: bool,
    ) -> Result<Self> {
        let claims = MapEdits::new(reader.size());
        let names = wants_names.then(NameIndex::default);
        let mut scan = Scan { claims, names };
        state.scan(reader, &mut scan)?;
        let mut names = scan.names.unwrap_or_default();
        names.shrink();
        let mut map = BlockMap::default();
        map.apply(scan.claims)?;
        Ok(Self { state, map, names })
    }

    /// Checks that the indexes, which were updated commit by commit, equal those of a `fresh` scan.
    pub(crate) fn compare(&self, fresh: &Self) -> Result<()> {
        let (ours, theirs) = (self.state.status(), fresh.state.status());
        let difference = if (ours.txn, ours.size) != (theirs.txn, theirs.size) {
            format!("the state is {ours:?}, where a scan finds {theirs:?}")
        } else if let Some((live, scanned)) = self.map.first_difference(&fresh.map) {
            format!("the block map has {live:?}, where a scan finds {scanned:?}")
        } else if let Some(entry) = self.names.first_difference(&fresh.names) {
            format!("the names and a scan disagree on {entry:?}")
        } else {
            return Ok(());
        };
        Err(Error::Internal(format!(
            "self-check after transaction {}: {difference}",
            ours.txn
        )))
    }
}

struct Scan {
    claims: MapEdits,
    names: Option<NameIndex>,
}

impl Facts for Scan {
    fn claim(&mut self, side: Side, claim: Claim) -> Result<()> {
        self.claims.push(side, claim)
    }

    fn entry(&mut self, _: Side, entry: EntryRef<'_>) {
        if let Some(names) = &mut self.names {
            names.insert(entry);
        }
    }

    fn touch(&mut self, _: FileId) {}

    fn wants_structures(&self) -> bool {
        false
    }

    fn structure(&mut self, _: Option<&Node<'_>>, _: Option<&Node<'_>>) -> Result<()> {
        Ok(())
    }
}
