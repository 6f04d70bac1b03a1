//! Presents a whole state as a step from an empty one.

use super::{NewState, Proposal};
use crate::model::contract::State;
use crate::model::device::Device;
use crate::model::error::Result;
use crate::model::evidence::{Evidence, Scope};
use crate::model::facts::{Delta, FileDelta, run_both};
use crate::model::map::BlockMap;
use crate::model::namespace::NameIndex;
use crate::model::ranges::normalise;
use crate::model::volume::{Reader, Volume};

/// The result of a scan, which threads can share.
pub(super) struct FullScan<'a> {
    state: &'a dyn State,
    volume: &'a Volume,
    evidence: Evidence,
    files: FileDelta,
    map: BlockMap,
    device: &'a dyn Device,
}

impl FullScan<'_> {
    pub(super) fn reader(&self) -> Reader<'_> {
        Reader::new(self.device, self.volume)
    }

    pub(super) fn propose<T>(
        &self,
        reader: &Reader<'_>,
        is_parallel: bool,
        judge: impl FnOnce(&Proposal<'_>) -> T,
    ) -> Result<T> {
        let (tree, number) = (self.state.tree(reader)?, self.state.status().txn);
        let (no_names, no_map) = (NameIndex::default(), BlockMap::default());
        let new_state = NewState {
            tree: &*tree,
            map: &self.map,
            files: &self.files,
            operations: &[],
        };
        let mut proposal =
            Proposal::without_relations(Scope::Image, number, self.volume, &self.evidence, None);
        proposal.full_scan = is_parallel.then_some(self);
        let proposal = proposal.with_new_state(&new_state, (&no_names, &no_map));
        Ok(judge(&proposal))
    }
}

/// Scans a state with up to `threads` threads, and passes it to `judge` as a proposal.
pub(crate) fn examine<T>(
    state: &dyn State,
    reader: &Reader<'_>,
    volume: &Volume,
    threads: usize,
    judge: impl FnOnce(&Proposal<'_>) -> T,
) -> Result<T> {
    let mut delta = Delta::new(volume.size(), false);
    (delta.evidence, delta.threads) = (Some(Evidence::new(Scope::Image)), threads);
    let scanned = state.scan(reader, &mut delta);
    let mut files = delta.files;
    let mut evidence = (delta.evidence).unwrap_or_else(|| Evidence::new(Scope::Image));
    match scanned {
        Err(error) if error.is_damage() => {
            evidence.abandon(&error);
            let number = state.status().txn;
            let proposal =
                Proposal::without_relations(Scope::Image, number, volume, &evidence, None);
            return Ok(judge(&proposal));
        }
        other => other?,
    }
    let (mut map, mut claims) = (BlockMap::default(), Some(delta.claims));
    let sort_names = || {
        // Each thread has sorted its own, and the stable sort only merges those.
        files.added.sort();
        if let Some(inode_cache) = &mut evidence.inode_cache {
            inode_cache.close(&files.added, !state.has_back_references());
        }
    };
    let sort_claims = || {
        evidence.claims.iter_mut().for_each(normalise);
        claims.take().map_or(Ok(()), |claims| map.apply(claims))
    };
    run_both(threads > 1, sort_names, sort_claims).1?;
    let full_scan = FullScan {
        state,
        volume,
        evidence,
        files,
        map,
        device: reader.device(),
    };
    full_scan.propose(reader, threads > 1, judge)
}
