//! The committed state of an attached volume, for a policy that acts on the blocks of files.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use crate::model::bounds::Bounds;
use crate::model::budget::attempt;
use crate::model::contract::HomeBlocks;
use crate::model::device::{Device, DiskOffset};
use crate::model::disk_map::DiskMap;
use crate::model::error::Result;
use crate::model::file::FileId;
use crate::model::file_query::Files;
use crate::model::indexed::IndexedState;
use crate::model::namespace::Namespace;
use crate::model::proposal::{Proposal, examine};
use crate::model::span::Span;
use crate::model::volume::{Reader, Volume};

/// Identifies a committed state, and relates it to the other states of its volume.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct StateInfo<'a> {
    /// The file system's UUID.
    pub uuid: &'a str,
    /// The file system's own number for the last commit.
    pub txn: u64,
    /// Identifies the scan that the state derives from. Every commit between two states with the
    /// same value was followed.
    pub scan: u64,
    /// How many commits of the volume have been followed.
    pub commits: u64,
    /// How many earlier commits recovery can fall back on, if the last cannot be read.
    pub fallbacks: u64,
    /// Whether the driver may write to a block for its next owner before the commit that frees it.
    /// The commit after that one then shows the new owner.
    pub reuses_early: bool,
    /// Whether the file system is marked as cleanly unmounted.
    pub is_clean: bool,
    /// Whether writes to the volume are blocked, because a commit was refused.
    pub is_fenced: bool,
    /// Whether the partition table or LVM no longer lists the volume as it was. It is followed
    /// until those writes pause, though it may have a snapshot by now.
    pub is_in_doubt: bool,
}

/// The state that is on the disk now. Nothing is read until a method is called.
pub struct View<'a> {
    pub(crate) device: &'a dyn Device,
    pub(crate) volume: &'a Arc<Volume>,
    pub(crate) indexed: &'a IndexedState,
    pub(crate) state_info: StateInfo<'a>,
}

impl View<'_> {
    /// Identifies the state.
    pub fn state_info(&self) -> StateInfo<'_> {
        self.state_info
    }

    /// False if the file system overwrites its metadata in place.
    pub fn has_commits(&self) -> bool {
        self.indexed.state.status().has_commits
    }

    /// Where the file system is on the disk.
    pub fn bounds(&self) -> Bounds {
        Bounds::new(self.volume, self.indexed.state.status().size)
    }

    /// blkid's type, if `bounds` are on a member of an md RAID or of DRBD. It waits for the writes
    /// that are in flight.
    pub fn raid_member_type(&self, bounds: &Bounds) -> Result<Option<&'static str>> {
        self.device.drain_writes();
        bounds.raid_member_type(self.device)
    }

    /// Gives `judge` the whole state, as if one commit had made it from nothing. Past `limit`, or
    /// the disk's limit on memory, this fails and the volume is still followed.
    pub fn examine<T>(&self, limit: Duration, judge: impl FnOnce(&Proposal<'_>) -> T) -> Result<T> {
        attempt(limit, || {
            let reader = Reader::new(self.device, self.volume);
            examine(&*self.indexed.state, &reader, self.volume, 1, judge)
        })
    }

    /// False only if recovery would find no fsync log.
    pub fn may_have_log(&self) -> Result<bool> {
        let reader = Reader::new(self.device, self.volume);
        (self.indexed.state.fsync_log()).map_or(Ok(false), |log| log.may_exist(&reader))
    }

    /// The free parts of some ranges of the disk, each widened to whole clusters. A part is free if
    /// nothing claims it, and the format's allocation maps agree.
    pub fn free(&self, bytes: impl IntoIterator<Item = Range<u64>>) -> Result<Vec<Range<u64>>> {
        let reader = Reader::new(self.device, self.volume);
        let (tree, mut free) = (self.indexed.state.tree(&reader)?, Vec::new());
        let unit = tree.allocation_unit();
        let parts = |it: Range<u64>| {
            self.volume
                .segments_in(DiskOffset(it.start), it.end - it.start)
        };
        for part in bytes.into_iter().flat_map(parts) {
            let start = part.span.start - part.span.start % unit;
            let span = Span::new(start, part.span.end().next_multiple_of(unit) - start);
            let span = span.within(Span::new(0, self.indexed.state.status().size));
            let Some(span) = span.and_then(|span| span.within(tree.allocatable())) else {
                continue;
            };
            let spans = tree.free(span)?.unwrap_or_else(|| vec![span]);
            for span in spans {
                let mut claimed: Vec<_> = self.indexed.map.claims(span).map(|it| it.span).collect();
                claimed.sort_unstable();
                let mut start = span.start;
                for claim in claimed.into_iter().chain([Span::new(span.end(), 0)]) {
                    let gap = Span::new(start, claim.start.saturating_sub(start));
                    free.extend(self.volume.disk_ranges(gap));
                    start = start.max(claim.end());
                }
            }
        }
        Ok(free)
    }

    /// Those `files` whose inodes or mappings have yet to be checkpointed from a journal. It
    /// costs in proportion to their extents.
    pub fn home_blocks(
        &self,
        files: impl IntoIterator<Item = FileId>,
    ) -> Result<Vec<(FileId, HomeBlocks)>> {
        let reader = Reader::new(self.device, self.volume);
        let (tree, mut found) = (self.indexed.state.tree(&reader)?, Vec::new());
        let locate = |spans: Vec<Span>| {
            let spans = spans.into_iter();
            spans.flat_map(|it| self.volume.disk_ranges(it)).collect()
        };
        for file in files {
            if let Some(home) = tree.home_blocks(file)? {
                let (blocks, read_from) = (locate(home.blocks), locate(home.read_from));
                found.push((file, HomeBlocks { blocks, read_from }));
            }
        }
        Ok(found)
    }

    /// The state's block map.
    pub fn map(&self) -> DiskMap {
        DiskMap {
            volume: Arc::clone(self.volume),
            map: self.indexed.map.clone(),
        }
    }

    /// Lets `ask` query the state's files, which reads the disk.
    pub fn files<T>(&self, ask: impl FnOnce(&mut Files<'_>) -> T) -> Result<T> {
        let reader = Reader::new(self.device, self.volume);
        let tree = self.indexed.state.tree(&reader)?;
        let names = Namespace::new(&*tree, &self.indexed.names);
        Ok(ask(&mut Files::new(self.volume, names)))
    }
}
