//! The facts of a whole state, and those of one transaction.

use std::collections::{BTreeMap, BTreeSet};

use blksight_spec::ext4::{Ext4BlockBitmap, Ext4GroupDesc, Ext4InodeBitmap};
use blksight_spec::{Node, Pointer, View};

use super::blocks::InodeBits;
use super::inode_diff::{self, Dirty, Version};
use super::{Blocks, FsBlock, types};
use crate::facts::{Facts, Side};
use crate::map::BlockMap;
use crate::{FileId, HashSet, Result, to_usize};

pub(super) fn scan(blocks: &Blocks<'_>, facts: &mut dyn Facts) -> Result<()> {
    let geometry = blocks.geometry;
    blocks.state.claim_layout(Side::New, facts)?;
    for (number, group) in (0..).zip(&blocks.state.groups) {
        let bits = blocks.inode_bits(number)?;
        let Some(last) = differing(&InodeBits::NONE, &bits, geometry.inodes_per_group).next_back()
        else {
            continue;
        };
        blocks.each(
            group.inode_table,
            last / geometry.inodes_per_block + 1,
            |n, bytes| {
                let indexes = n * geometry.inodes_per_block
                    ..((n + 1) * geometry.inodes_per_block).min(last + 1);
                indexes
                    .filter(|index| bits.has(*index))
                    .try_for_each(|index| {
                        let inode = blocks.inode_in(
                            bytes,
                            group.inode_table.plus(n),
                            geometry.inode_number(number, index),
                        )?;
                        inode_diff::diff(
                            None,
                            Some(Version {
                                blocks,
                                inode: &inode,
                            }),
                            &[],
                            facts,
                        )
                    })
            },
        )?;
    }
    Ok(())
}

/// The indexes, below `count`, of the inodes that are in use on one side only.
fn differing<'a>(
    old: &'a InodeBits,
    new: &'a InodeBits,
    count: u64,
) -> impl DoubleEndedIterator<Item = u64> + 'a {
    let byte = |bits: &InodeBits, at: u64| bits.bytes().get(to_usize(at)).copied().unwrap_or(0);
    let bytes = if old.bytes() == new.bytes() {
        0
    } else {
        count.div_ceil(8)
    };
    let bytes = (0..bytes).filter(move |at| byte(old, *at) != byte(new, *at));
    bytes
        .flat_map(|at| 8 * at..8 * at + 8)
        .filter(move |index| *index < count && old.has(*index) != new.has(*index))
}

/// The blocks that a transaction wrote, sorted by what they were before it.
#[derive(Default)]
pub(super) struct Written {
    /// By their number in the table.
    pub(super) descriptor_blocks: BTreeSet<u64>,
    /// Those whose bitmaps or descriptors may differ.
    pub(super) groups: BTreeSet<u64>,
    /// The group, and the index of the block's first inode.
    table_blocks: Vec<(u64, u64)>,
    xattr_blocks: BTreeMap<FsBlock, Vec<FileId>>,
    inodes: BTreeMap<u64, Vec<Dirty>>,
    all: HashSet<FsBlock>,
}

impl Written {
    pub(super) fn sort(old: &Blocks<'_>, map: &BlockMap, blocks: HashSet<FsBlock>) -> Self {
        let (geometry, mut written) = (old.geometry, Self::default());
        for &block in &blocks {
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

    pub(super) fn tell(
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
            facts.structure(Some(old.sb.node()), Some(new.sb.node()))?;
            self.tell_groups(old, new, facts)?;
        }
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
            // A block that the inode points to for the first time may be new, or may be shared.
            let block = FsBlock(is.map_or(0, |inode| inode.file_acl()));
            if block.0 != 0 && self.all.contains(&block) {
                self.xattr_blocks.entry(block).or_default();
            }
        }
        self.tell_xattr_blocks(old, new, facts)
    }

    /// Adds the inodes that were allocated, freed or changed.
    fn find_inodes(&mut self, old: &Blocks<'_>, new: &Blocks<'_>) -> Result<()> {
        let geometry = new.geometry;
        for &group in &self.groups {
            for index in differing(
                &old.inode_bits(group)?,
                &new.inode_bits(group)?,
                geometry.inodes_per_group,
            ) {
                self.inodes
                    .entry(geometry.inode_number(group, index))
                    .or_default();
            }
        }
        for &(group, first) in &self.table_blocks {
            let bits = old.inode_bits(group)?;
            let mut indexes =
                first..(first + geometry.inodes_per_block).min(geometry.inodes_per_group);
            if !indexes.clone().any(|index| bits.has(index)) {
                continue;
            }
            let block = old
                .state
                .group(group)?
                .inode_table
                .plus(first / geometry.inodes_per_block);
            let (was, is, size) = (
                old.read(block)?,
                new.read(block)?,
                to_usize(geometry.inode_size),
            );
            for ((was, is), index) in was.chunks(size).zip(is.chunks(size)).zip(&mut indexes) {
                if was != is && bits.has(index) {
                    self.inodes
                        .entry(geometry.inode_number(group, index))
                        .or_default();
                }
            }
        }
        Ok(())
    }

    fn tell_xattr_blocks(
        &self,
        old: &Blocks<'_>,
        new: &Blocks<'_>,
        facts: &mut dyn Facts,
    ) -> Result<()> {
        for (&block, owners) in &self.xattr_blocks {
            let bytes = (
                (!owners.is_empty()).then(|| old.read(block)).transpose()?,
                new.read(block)?,
            );
            let was = bytes
                .0
                .as_ref()
                .map(|bytes| old.parse_xattr_block(bytes, block))
                .transpose()?;
            let is = new.parse_xattr_block(&bytes.1, block)?;
            facts.structure(was.as_ref().map(View::node), Some(is.node()))?;
            // Most changes to a shared block are to its count of owners.
            if let Some(was) = was
                && was.xattrs()?.node().bytes() != is.xattrs()?.node().bytes()
            {
                owners.iter().for_each(|owner| facts.touch(*owner));
            }
        }
        Ok(())
    }

    fn tell_groups(&self, old: &Blocks<'_>, new: &Blocks<'_>, facts: &mut dyn Facts) -> Result<()> {
        let per_block = new.geometry.descs_per_block;
        let numbers = self
            .groups
            .iter()
            .map(|group| group / per_block)
            .chain(self.descriptor_blocks.iter().copied());
        for number in numbers.collect::<BTreeSet<_>>() {
            new.with_descriptors(number, |after| {
                let mut tell =
                    |before: &mut dyn Iterator<Item = blksight_spec::Result<Ext4GroupDesc<'_>>>| {
                        after.items()?.try_for_each(|is| {
                            self.tell_group((old, before.next().transpose()?), (new, is?), facts)
                        })
                    };
                match number < old.geometry.desc_blocks {
                    true => old.with_descriptors(number, |before| tell(&mut before.items()?)),
                    false => tell(&mut std::iter::empty()),
                }
            })?;
        }
        Ok(())
    }

    fn tell_group(
        &self,
        (old, was): (&Blocks<'_>, Option<Ext4GroupDesc<'_>>),
        (new, is): (&Blocks<'_>, Ext4GroupDesc<'_>),
        facts: &mut dyn Facts,
    ) -> Result<()> {
        if was.is_none_or(|was| was.node().bytes() != is.node().bytes()) {
            facts.structure(was.as_ref().map(View::node), Some(is.node()))?;
        }
        for ty in [Ext4BlockBitmap::TYPE, Ext4InodeBitmap::TYPE] {
            let bitmap = |desc: &Node<'_>| {
                desc.pointers()
                    .find(|pointer: &Pointer| pointer.target.is_a(ty))
            };
            let Some(pointer) =
                bitmap(is.node()).filter(|pointer| self.all.contains(&FsBlock(pointer.address)))
            else {
                continue;
            };
            let (block, place) = (FsBlock(pointer.address), pointer.container(0).place);
            let was = was.filter(|was| bitmap(was.node()).is_some());
            let bytes = (was.map(|_| old.read(block)).transpose()?, new.read(block)?);
            let before = was
                .as_ref()
                .zip(bytes.0.as_ref())
                .map(|(was, bytes)| ty.parse(bytes, place, was.path()))
                .transpose()?;
            facts.structure(
                before.as_ref(),
                Some(&ty.parse(&bytes.1, place, is.path())?),
            )?;
        }
        Ok(())
    }
}
