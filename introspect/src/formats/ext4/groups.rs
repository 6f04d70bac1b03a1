//! Block groups: their descriptors, and the blocks that their metadata occupies.

use blksight_spec::View;
use blksight_spec::ext4::{Ext4GroupBlock, Ext4GroupDesc};

use super::geometry::{Geometry, SUPERBLOCK};
use super::{Blocks, Ext4, FsBlock, types};
use crate::model::error::{Error, Result};
use crate::model::facts::Facts;
use crate::model::map::{BlockType, Claim};
use crate::model::side::Side;
use crate::model::span::Span;
use crate::model::to_usize;
use crate::model::volume::Reader;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Group {
    pub(super) block_bitmap: FsBlock,
    pub(super) inode_bitmap: FsBlock,
    pub(super) inode_table: FsBlock,
    pub(super) has_block_bitmap: bool,
    pub(super) has_inodes: bool,
    /// How many of its inodes have ever been used.
    pub(super) used_inodes: u32,
}

impl Group {
    fn new(desc: &Ext4GroupDesc<'_>, inodes: u32) -> Self {
        Self {
            block_bitmap: FsBlock(desc.block_bitmap()),
            inode_bitmap: FsBlock(desc.inode_bitmap()),
            inode_table: FsBlock(desc.inode_table()),
            has_block_bitmap: desc.has_block_bitmap(),
            has_inodes: desc.has_inodes(),
            used_inodes: if desc.has_inodes() {
                inodes.saturating_sub(desc.itable_unused())
            } else {
                0
            },
        }
    }

    pub(super) fn places(&self) -> [FsBlock; 3] {
        [self.block_bitmap, self.inode_bitmap, self.inode_table]
    }
}

impl Blocks<'_> {
    /// Calls `work` with block `number` of the descriptor table.
    pub(super) fn with_descriptors<T>(
        &self,
        number: u64,
        work: impl FnOnce(Ext4GroupBlock<'_>) -> Result<T>,
    ) -> Result<T> {
        let block = self.geometry.descriptor_block(number);
        let bytes = self.read(block)?;
        let place = block.place(number * self.geometry.descs_per_block);
        work(Ext4GroupBlock::parse(&bytes, place, self.sb.path())?)
    }

    pub(super) fn read_groups(&self, number: u64) -> Result<Vec<Group>> {
        self.with_descriptors(number, |block| {
            block
                .items()?
                .map(|desc| Ok(Group::new(&desc?, self.sb.s_inodes_per_group())))
                .collect()
        })
    }
}

impl Ext4 {
    pub(super) fn group(&self, number: u64) -> Result<&Group> {
        self.groups
            .get(to_usize(number))
            .ok_or_else(|| Error::corrupt(format!("there is no group {number}")))
    }

    /// Reads the descriptors of at least the first `count` groups.
    pub(super) fn load_groups(&mut self, reader: &Reader<'_>, count: u64) -> Result<()> {
        let blocks = Blocks::new(self, reader)?;
        let mut groups = imbl::Vector::new();
        for number in 0..count.div_ceil(blocks.geometry.descs_per_block) {
            groups.extend(blocks.read_groups(number)?);
        }
        self.groups = groups;
        Ok(())
    }

    /// Whether the block at `offset` of a claim is initialised. Lazy initialisation zeroes the others
    /// in the background, bypassing the journal.
    pub(super) fn is_in_use(&self, ty: &BlockType, offset: u64) -> bool {
        let geometry = &self.sb.geometry;
        if *ty == types::INODE_TABLE {
            let (group, index) = geometry.inode_at(offset - offset % geometry.block_size);
            self.group(group)
                .is_ok_and(|group| index < group.used_inodes.into())
        } else if *ty == types::INODE_BITMAP {
            self.group(offset / geometry.block_size)
                .is_ok_and(|group| group.has_inodes)
        } else if *ty == types::BLOCK_BITMAP {
            self.group(offset / geometry.block_size)
                .is_ok_and(|group| group.has_block_bitmap)
        } else {
            true
        }
    }

    /// Reports the claims that belong to no inode.
    pub(super) fn claim_layout(&self, side: Side, facts: &mut dyn Facts) -> Result<()> {
        let geometry = &self.sb.geometry;
        let mut claim = |claim| facts.claim(side, claim);
        claim(Claim::new(&types::BOOT, Span::new(0, SUPERBLOCK.start)))?;
        if let Some(block) = geometry.mmp {
            claim(Claim::new(&types::MMP, geometry.span(block, 1)))?;
        }
        (0..geometry.groups).try_for_each(|number| claim_gdt(geometry, number, &mut claim))?;
        let parts = [
            (&types::BLOCK_BITMAP, 1),
            (&types::INODE_BITMAP, 1),
            (&types::INODE_TABLE, geometry.inode_table_blocks),
        ];
        // With flex_bg those of one type are adjacent, and their claims merge if reported in a row.
        for (part, (ty, blocks)) in parts.into_iter().enumerate() {
            for (number, group) in (0..).zip(&self.groups) {
                let span = geometry.span(group.places()[part], blocks);
                claim(Claim::new(ty, span).at(number * span.len))?;
            }
        }
        Ok(())
    }
}

/// Claims the superblock copy and the descriptor blocks at the start of a group.
pub(super) fn claim_gdt(
    geometry: &Geometry,
    group: u64,
    claim: &mut dyn FnMut(Claim) -> Result<()>,
) -> Result<()> {
    let descriptors = |is_primary: bool, number: u64, blocks: u64| {
        let span = geometry.span(geometry.after_superblock(group), blocks);
        match is_primary {
            true => Claim::new(&types::DESCRIPTORS, span).at(number * geometry.block_size),
            false => Claim::new(&types::BACKUP_DESCRIPTORS, span),
        }
    };
    let meta_group = group / geometry.descs_per_block;
    let member = group % geometry.descs_per_block;
    let is_in_meta_group = meta_group >= geometry.leading_desc_blocks;
    if is_in_meta_group && [0, 1, geometry.descs_per_block - 1].contains(&member) {
        claim(descriptors(member == 0, meta_group, 1))?;
    }
    if !geometry.has_superblock(group) {
        return Ok(());
    }
    let block = geometry.span(geometry.superblock_of(group), 1);
    let start = block.start.max(SUPERBLOCK.start);
    claim(Claim::new(
        &types::SUPERBLOCK,
        Span::new(start, block.end() - start),
    ))?;
    if !is_in_meta_group {
        claim(descriptors(group == 0, 0, geometry.leading_desc_blocks))?;
        let ty = match group {
            0 => &types::RESERVED_DESCRIPTORS,
            _ => &types::BACKUP_RESERVED,
        };
        let first = geometry
            .after_superblock(group)
            .plus(geometry.leading_desc_blocks);
        let span = geometry.span(first, geometry.reserved_desc_blocks);
        claim(Claim::new(ty, span))?;
    }
    Ok(())
}
