//! The facts of a whole state, and those of one transaction.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use blksight_spec::View;

use super::blocks::InodeBitmap;
use super::inode_diff::{self, Dirty, Version};
use super::{Blocks, FsBlock, audit, group_diff, types};
use crate::model::error::Result;
use crate::model::facts::Facts;
use crate::model::file::FileId;
use crate::model::map::BlockMap;
use crate::model::side::Side;
use crate::model::{HashSet, to_usize};
use blksight_spec::ext4::Ext4XattrBlock;

pub(super) fn scan(blocks: &Blocks<'_>, facts: &mut dyn Facts) -> Result<()> {
    let (geometry, is_audited) = (blocks.geometry, facts.evidence().is_some());
    blocks.state.claim_layout(Side::New, facts)?;
    if is_audited {
        facts.structure(None, Some(blocks.sb.node()))?;
        audit::orphan_list(None, blocks, facts);
        let table = 0..geometry.desc_blocks;
        group_diff::report(None, blocks, table, &BTreeSet::new(), facts)?;
    }
    let state = blocks.state;
    let inodes = state.groups.iter().map(|group| group.used_inodes.into());
    let parts = facts.scan_in_parallel(blocks.reader, inodes, |reader, groups, facts| {
        scan_inodes(&Blocks::new(state, reader)?, groups, facts)
    })?;
    let xattr_blocks: BTreeMap<_, _> = parts.into_iter().flatten().collect();
    xattr_blocks.into_iter().try_for_each(|(block, owner)| {
        facts.attribute_to(owner, |facts| {
            report_xattr_block(None, blocks, block, owner, facts).map(drop)
        })
    })
}

/// Returns the xattr blocks that remain to be audited, each with one of its owners.
fn scan_inodes(
    blocks: &Blocks<'_>,
    groups: Range<u64>,
    facts: &mut dyn Facts,
) -> Result<BTreeMap<FsBlock, FileId>> {
    let (geometry, is_audited) = (blocks.geometry, facts.evidence().is_some());
    let mut xattr_blocks = BTreeMap::new();
    for number in groups {
        let group = blocks.state.group(number)?;
        let bits = blocks.inode_bits(number)?;
        let last = changed_inodes(&InodeBitmap::NONE, &bits, geometry.inodes_per_group).next_back();
        let mut count = last.map_or(0, |last| last + 1);
        if is_audited {
            count = count.max(group.used_inodes.into());
        }
        let per_block = geometry.inodes_per_block;
        blocks.each(group.inode_table, count.div_ceil(per_block), |n, bytes| {
            let indexes = n * per_block..((n + 1) * per_block).min(count);
            for index in indexes.filter(|index| is_audited || bits.has(*index)) {
                let file = geometry.inode_number(number, index);
                let inode = blocks.inode_in(bytes, group.inode_table.plus(n), file)?;
                if !bits.has(index) {
                    audit::unused_inode(&inode, facts);
                    continue;
                }
                let inode = &inode;
                inode_diff::diff(None, Some(Version { blocks, inode }), &[], facts)?;
                if is_audited && inode.file_acl() != 0 {
                    xattr_blocks.insert(FsBlock(inode.file_acl()), FileId::plain(file));
                }
            }
            Ok(())
        })?;
    }
    Ok(xattr_blocks)
}

/// Returns whether the block's attributes changed. Most writes change only `h_refcount`.
fn report_xattr_block(
    old: Option<&Blocks<'_>>,
    new: &Blocks<'_>,
    block: FsBlock,
    owner: FileId,
    facts: &mut dyn Facts,
) -> Result<bool> {
    let before = old.map(|old| old.read(block)).transpose()?;
    let after = new.read(block)?;
    let parse = |bytes, path| Ext4XattrBlock::parse(bytes, block.place(0), path);
    let was = old.zip(before.as_ref());
    let was = was.map(|(old, it)| parse(it, old.sb.path())).transpose()?;
    let is = parse(&after, new.sb.path())?;
    facts.structure(was.as_ref().map(View::node), Some(is.node()))?;
    audit::xattr_block(new, owner, was.as_ref(), &is, facts)?;
    Ok(match was {
        Some(was) => was.xattrs()?.node().bytes() != is.xattrs()?.node().bytes(),
        None => false,
    })
}

/// The indexes, below `count`, of the inodes that are in use on one side only.
fn changed_inodes<'a>(
    old: &'a InodeBitmap,
    new: &'a InodeBitmap,
    count: u64,
) -> impl DoubleEndedIterator<Item = u64> + 'a {
    let byte = |bits: &InodeBitmap, at: u64| bits.bytes().get(to_usize(at)).copied().unwrap_or(0);
    let differs = old.bytes() != new.bytes();
    let len = if differs { count.div_ceil(8) } else { 0 };
    let bytes = (0..len).filter(move |at| byte(old, *at) != byte(new, *at));
    bytes
        .flat_map(|at| 8 * at..8 * at + 8)
        .filter(move |index| *index < count && old.has(*index) != new.has(*index))
}

/// The blocks that a transaction wrote, classified by their use before it.
#[derive(Default)]
pub(super) struct WrittenBlocks {
    /// By their number in the table.
    pub(super) descriptor_blocks: BTreeSet<u64>,
    /// The groups whose bitmaps or descriptors may differ.
    pub(super) groups: BTreeSet<u64>,
    /// The group, and the index of the block's first inode.
    table_blocks: Vec<(u64, u64)>,
    xattr_blocks: BTreeMap<FsBlock, Vec<FileId>>,
    inodes: BTreeMap<u64, Vec<Dirty>>,
    /// The files whose data was journalled.
    files: BTreeSet<FileId>,
    all: HashSet<FsBlock>,
}

impl WrittenBlocks {
    pub(super) fn classify(old: &Blocks<'_>, map: &BlockMap, blocks: HashSet<FsBlock>) -> Self {
        let (geometry, mut written) = (old.geometry, Self::default());
        for &block in &blocks {
            let data = map.data(geometry.span(block, 1));
            written.files.extend(data.map(|claim| claim.owner));
            for claim in map.structures(geometry.span(block, 1)) {
                let (ty, offset) = (claim.ty, claim.offset);
                if *ty == types::DESCRIPTORS {
                    written
                        .descriptor_blocks
                        .insert(offset / geometry.block_size);
                } else if *ty == types::INODE_BITMAP || *ty == types::BLOCK_BITMAP {
                    written.groups.insert(offset / geometry.block_size);
                } else if *ty == types::INODE_TABLE {
                    written.table_blocks.push(geometry.inode_at(offset));
                } else if *ty == types::XATTR {
                    written
                        .xattr_blocks
                        .entry(block)
                        .or_default()
                        .push(claim.owner);
                } else if claim.owner != FileId::NONE {
                    written
                        .inodes
                        .entry(claim.owner.inode)
                        .or_default()
                        .push(Dirty { ty, block, offset });
                }
            }
        }
        Self {
            all: blocks,
            ..written
        }
    }

    pub(super) fn report(
        mut self,
        old: &Blocks<'_>,
        new: &Blocks<'_>,
        facts: &mut dyn Facts,
    ) -> Result<()> {
        if old.geometry != new.geometry {
            old.state.claim_layout(Side::Old, facts)?;
            new.state.claim_layout(Side::New, facts)?;
        }
        if facts.wants_structures() {
            if !old.state.sb.is_same(&new.state.sb) {
                facts.structure(Some(old.sb.node()), Some(new.sb.node()))?;
            }
            let mut numbers = self.descriptor_blocks.clone();
            let per_block = new.geometry.descs_per_block;
            numbers.extend(self.groups.iter().map(|group| group / per_block));
            group_diff::report(Some(old), new, numbers, &self.groups, facts)?;
        }
        if facts.evidence().is_some() {
            audit::orphan_list(Some(old), new, facts);
            self.report_unused_inodes(old, new, facts)?;
        }
        self.files.iter().for_each(|file| facts.journal_data(*file));
        let mut gained = BTreeMap::new();
        self.find_inodes(old, new)?;
        for (&inode, dirty) in &self.inodes {
            let slots = (old.slot(inode)?, new.slot(inode)?);
            let was = slots.0.as_ref().map(|slot| old.inode(slot)).transpose()?;
            let is = slots.1.as_ref().map(|slot| new.inode(slot)).transpose()?;
            let versions = (
                was.as_ref().map(|inode| Version { blocks: old, inode }),
                is.as_ref().map(|inode| Version { blocks: new, inode }),
            );
            inode_diff::diff(versions.0, versions.1, dirty, facts)?;
            let [before, after] = [was, is].map(|inode| inode.map_or(0, |inode| inode.file_acl()));
            if after != 0 && after != before {
                gained.insert(FsBlock(after), FileId::plain(inode));
            }
        }
        for (&block, owners) in &self.xattr_blocks {
            gained.remove(&block);
            facts.attribute_to(owners[0], |facts| {
                if report_xattr_block(Some(old), new, block, owners[0], facts)? {
                    owners.iter().for_each(|owner| facts.touch(*owner));
                }
                Ok(())
            })?;
        }
        // A block that the transaction did not write is not new, so it is compared with itself.
        gained.into_iter().try_for_each(|(block, owner)| {
            let old = (!self.all.contains(&block)).then_some(old);
            facts.attribute_to(owner, |facts| {
                report_xattr_block(old, new, block, owner, facts).map(drop)
            })
        })
    }

    /// Adds the inodes that were allocated, freed or changed.
    fn find_inodes(&mut self, old: &Blocks<'_>, new: &Blocks<'_>) -> Result<()> {
        let geometry = new.geometry;
        for &group in &self.groups {
            let (was, is) = (old.inode_bits(group)?, new.inode_bits(group)?);
            for index in changed_inodes(&was, &is, geometry.inodes_per_group) {
                let inode = geometry.inode_number(group, index);
                self.inodes.entry(inode).or_default();
            }
        }
        for &(group, first) in &self.table_blocks {
            let bits = old.inode_bits(group)?;
            let indexes = first..(first + geometry.inodes_per_block).min(geometry.inodes_per_group);
            if !indexes.clone().any(|index| bits.has(index)) {
                continue;
            }
            let block = old.table_block(group, first)?;
            let was = old.read(block)?;
            let is = new.read(block)?;
            let size = to_usize(geometry.inode_size);
            for ((was, is), index) in was.chunks(size).zip(is.chunks(size)).zip(indexes) {
                if was != is && bits.has(index) {
                    self.inodes
                        .entry(geometry.inode_number(group, index))
                        .or_default();
                }
            }
        }
        Ok(())
    }

    /// Reports the inodes that were written although the bitmap shows them as free.
    fn report_unused_inodes(
        &self,
        old: &Blocks<'_>,
        new: &Blocks<'_>,
        facts: &mut dyn Facts,
    ) -> Result<()> {
        let geometry = new.geometry;
        for &(number, first) in &self.table_blocks {
            let (group, bits) = (new.state.group(number)?, new.inode_bits(number)?);
            let block = group.inode_table.plus(first / geometry.inodes_per_block);
            let was = old.read(block)?;
            let is = new.read(block)?;
            let size = to_usize(geometry.inode_size);
            let slots = was
                .chunks(size)
                .zip(is.chunks(size))
                .zip(first..group.used_inodes.into());
            for (_, index) in slots.filter(|((was, is), index)| was != is && !bits.has(*index)) {
                let inode = geometry.inode_number(number, index);
                audit::unused_inode(&new.inode_in(&is, block, inode)?, facts);
            }
        }
        Ok(())
    }
}
