//! A checkpoint pack.

use std::sync::Arc;

use blksight_spec::f2fs::{
    F2FS_BLOCK_SIZE, F2FS_SEGMENT_BLOCKS, F2fsCheckpoint, F2fsCheckpointFlags, F2fsCompactSummary,
    F2fsLogSummary, F2fsOrphanBlock, F2fsSuperBlock,
};
use blksight_spec::{Node, Place, View};

use super::table::{Journal, Table};
use super::{FsBlock, Superblock};
use crate::formats::helpers::place_at;
use crate::model::error::{Error, Result};
use crate::model::span::Span;
use crate::model::to_usize;
use crate::model::volume::Reader;

/// A pack whose first and last blocks agree, as a driver requires of one that it mounts.
#[derive(Clone)]
pub(super) struct Pack {
    pub(super) start: FsBlock,
    bytes: Arc<[u8]>,
    pub(super) version: u64,
    pub(super) is_umount: bool,
    /// `user_block_count`: the size of the main area, without the overprovisioned blocks.
    pub(super) user_blocks: u64,
    /// The `cp_ver` in the footer of each node written between this checkpoint and the next.
    pub(super) stamp: u64,
}

/// The checkpoint in `bytes`, which are block `position` of a pack, if its checksum is right.
pub(super) fn checkpoint_in<'a>(
    bytes: &'a [u8],
    position: u64,
    sb: &'a F2fsSuperBlock<'a>,
) -> Option<F2fsCheckpoint<'a>> {
    let place = place_at(position, 0);
    let checkpoint = F2fsCheckpoint::parse(bytes, place, sb.path()).ok()?;
    let is_valid = to_usize(checkpoint.checksum_offset().into()) >= F2fsCheckpoint::FIXED_SIZE
        && checkpoint.node().check_checksums().is_ok();
    is_valid.then_some(checkpoint)
}

/// Versions start at a random number, and may wrap.
pub(super) fn is_later(version: u64, than: u64) -> bool {
    version.wrapping_sub(than).cast_signed() > 0
}

impl Pack {
    /// `None` if the pack is incomplete, or was never written.
    pub(super) fn read(
        reader: &Reader<'_>,
        sb: &Superblock,
        start: FsBlock,
    ) -> Result<Option<Self>> {
        let (sb, first) = (sb.view()?, reader.read(start.span(1))?);
        let Some(head) = checkpoint_in(&first, 0, &sb) else {
            return Ok(None);
        };
        let blocks = u64::from(head.cp_pack_total_block_count());
        if !(3..=F2FS_SEGMENT_BLOCKS).contains(&blocks) {
            return Ok(None);
        }
        let last = reader.read(start.plus(blocks - 1).span(1))?;
        let version = head.checkpoint_ver();
        if checkpoint_in(&last, blocks - 1, &sb).is_none_or(|last| last.checkpoint_ver() != version)
        {
            return Ok(None);
        }
        Ok(Some(Self {
            stamp: head.node_stamp(),
            start,
            bytes: Arc::from(&*reader.read(start.span(blocks))?),
            version,
            is_umount: head.ckpt_flags().contains(F2fsCheckpointFlags::UMOUNT),
            user_blocks: head.user_block_count(),
        }))
    }

    pub(super) fn span(&self) -> Span {
        Span::new(self.start.span(1).start, self.bytes.len() as u64)
    }

    pub(super) fn blocks(&self) -> u64 {
        self.bytes.len() as u64 / F2FS_BLOCK_SIZE
    }

    pub(super) fn last_block(&self) -> FsBlock {
        self.start.plus(self.blocks() - 1)
    }

    /// Whether a driver would choose this pack over the `other`. The first wins a tie.
    pub(super) fn supersedes(&self, other: &Self) -> bool {
        is_later(self.version, other.version)
            || (self.version == other.version && self.start < other.start)
    }

    pub(super) fn checkpoint<'a>(
        &'a self,
        sb: &'a F2fsSuperBlock<'a>,
    ) -> Result<F2fsCheckpoint<'a>> {
        Ok(F2fsCheckpoint::parse(
            &self.bytes,
            Place::default(),
            sb.path(),
        )?)
    }

    fn bytes_at(&self, start: u64, len: u64) -> Result<&[u8]> {
        let rest = self.bytes.get(to_usize(start)..);
        rest.and_then(|rest| rest.get(..to_usize(len)))
            .ok_or_else(|| Error::corrupt("a checkpoint points beyond its pack"))
    }

    /// The blocks after the first: the payload, orphans, summaries, and the checkpoint's copy.
    pub(super) fn parts<'a>(&'a self, checkpoint: &'a F2fsCheckpoint<'a>) -> Result<Vec<Node<'a>>> {
        let mut parts = Vec::new();
        for pointer in checkpoint.node().pointers() {
            for place in (0..pointer.count).map(|n| pointer.container(n).place) {
                let bytes =
                    self.bytes_at(place.id.saturating_mul(F2FS_BLOCK_SIZE), F2FS_BLOCK_SIZE)?;
                parts.push(pointer.target.parse(bytes, place, checkpoint.path())?);
            }
        }
        Ok(parts)
    }

    /// The inodes that the next mount would free, in order.
    pub(super) fn orphans(&self, superblock: &Superblock) -> Result<Vec<u64>> {
        let (sb, mut orphans) = (superblock.view()?, Vec::new());
        let checkpoint = self.checkpoint(&sb)?;
        for part in self.parts(&checkpoint)? {
            if let Some(block) = F2fsOrphanBlock::cast(part) {
                let count = to_usize(block.entry_count().into());
                orphans.extend(block.ino().iter().take(count));
            }
        }
        orphans.sort_unstable();
        Ok(orphans)
    }

    /// The NAT and the SIT as of this pack.
    pub(super) fn tables(&self, superblock: &Superblock) -> Result<(Table, Table)> {
        let (sb, geometry) = (superblock.view()?, &superblock.geometry);
        let checkpoint = self.checkpoint(&sb)?.constrained()?;
        let (mut nats, mut sits) = (Journal::default(), Journal::default());
        for part in self.parts(&checkpoint)? {
            let (nat, sit) = match (F2fsCompactSummary::cast(part), F2fsLogSummary::cast(part)) {
                (Some(block), _) => (block.nat_journal()?, block.sit_journal()?),
                (_, Some(block)) => (block.nat_journal()?, block.sit_journal()?),
                _ => continue,
            };
            if let Some(journal) = nat {
                for entry in journal.entries()? {
                    for entry in entry?.ne()? {
                        nats.add(entry?.node());
                    }
                }
            }
            if let Some(journal) = sit {
                for entry in journal.entries()? {
                    for entry in entry?.se()? {
                        sits.add(entry?.node());
                    }
                }
            }
        }
        let nat_versions = self.bytes_at(
            checkpoint.nat_bitmap_at(),
            checkpoint.nat_ver_bitmap_bytesize().into(),
        )?;
        let sit_versions = self.bytes_at(
            checkpoint.sit_bitmap_at(),
            checkpoint.sit_ver_bitmap_bytesize().into(),
        )?;
        Ok((
            Table::nat(geometry.nat, &sb, nat_versions, nats),
            Table::sit(geometry.sit, &sb, sit_versions, sits),
        ))
    }
}
