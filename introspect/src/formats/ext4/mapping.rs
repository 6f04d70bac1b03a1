//! Maps logical blocks to physical blocks, through extent trees and indirect blocks.
//!
//! Both are trees whose nodes list either further nodes or runs of content.

use std::ops::Range;

use blksight_spec::ext4::{
    EXT4_RESIZE_INODE, Ext4DoubleIndirect, Ext4ExtentBlock, Ext4ExtentNode, Ext4Inode,
    Ext4SingleIndirect, Ext4TripleIndirect,
};
use blksight_spec::{Node, Pointer, Type, View};

use super::{Blocks, FsBlock, types};
use crate::formats::helpers::push_run;
use crate::model::error::{Error, Result};
use crate::model::file::FileId;
use crate::model::map::{BlockType, Claim};
use crate::model::ranges::{Interval, normalise};
use crate::model::volume::Bytes;

/// A file with more nodes and runs has a tree that points to the same nodes repeatedly.
const MAX_ITEMS: usize = 1 << 24;

/// What the blocks of one run have in common.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct RunKey {
    /// The physical block minus the logical block.
    shift: u64,
    /// Allocated, but reading as zeros.
    pub(super) is_unwritten: bool,
}

/// Logical blocks that are physically contiguous.
pub(super) type Run = Interval<RunKey>;

impl Run {
    pub(super) fn new(logical: u64, first: FsBlock, blocks: u64, is_unwritten: bool) -> Self {
        Self {
            key: RunKey {
                shift: first.0.wrapping_sub(logical),
                is_unwritten,
            },
            start: logical,
            end: logical + blocks,
        }
    }

    pub(super) fn first(&self) -> FsBlock {
        FsBlock(self.start.wrapping_add(self.key.shift))
    }

    pub(super) fn blocks(&self) -> u64 {
        self.end - self.start
    }
}

/// An extent tree block or an indirect block.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Branch {
    /// 0 if it lists runs.
    pub(super) level: u16,
    pub(super) block: FsBlock,
    /// The first logical block of an indirect block. `None` for an extent tree block.
    indirect_from: Option<u64>,
}

const INDIRECT_TYPES: [&Type; 3] = [
    Ext4SingleIndirect::TYPE,
    Ext4DoubleIndirect::TYPE,
    Ext4TripleIndirect::TYPE,
];

impl Branch {
    pub(super) fn claim(&self, blocks: &Blocks<'_>, owner: FileId) -> Claim {
        let claim = |ty| Claim::new(ty, blocks.geometry.span(self.block, 1)).owned_by(owner);
        match self.indirect_from {
            _ if owner.inode == EXT4_RESIZE_INODE => claim(&types::RESIZE),
            Some(first) => claim(&types::INDIRECT[usize::from(self.level)])
                .at(first * blocks.geometry.block_size),
            None => claim(&types::EXTENT_TREE),
        }
    }

    /// The node that a block is claimed as, if it is one.
    pub(super) fn claimed(
        blocks: &Blocks<'_>,
        inode: &Ext4Inode<'_>,
        ty: &BlockType,
        block: FsBlock,
        offset: u64,
    ) -> Result<Option<Self>> {
        let (level, indirect_from) = if *ty == types::EXTENT_TREE {
            let bytes = blocks.read(block)?;
            let node = Ext4ExtentBlock::parse(&bytes, block.place(0), inode.path())?;
            (node.tree()?.header().eh_depth(), None)
        } else if let Some((level, _)) = (0..).zip(&types::INDIRECT).find(|(_, it)| *it == ty) {
            (level, Some(offset / blocks.geometry.block_size))
        } else {
            return Ok(None);
        };
        Ok(Some(Self {
            level,
            block,
            indirect_from,
        }))
    }

    pub(super) fn parse<'a>(&self, bytes: &'a [u8], inode: &'a Ext4Inode<'_>) -> Result<Node<'a>> {
        let ty = self.indirect_from.map_or(Ext4ExtentBlock::TYPE, |_| {
            INDIRECT_TYPES[usize::from(self.level)]
        });
        let place = self.block.place(self.indirect_from.unwrap_or(0));
        Ok(ty.parse(bytes, place, inode.path())?)
    }
}

/// The branches and runs that have been collected from the nodes of a tree.
#[derive(Debug, Default)]
pub(super) struct Items {
    pub(super) branches: Vec<Branch>,
    pub(super) runs: Vec<Run>,
    /// If set, branches that map none of these logical blocks are left out.
    wanted: Option<Range<u64>>,
}

impl Items {
    /// The runs of a whole file, in no order.
    pub(super) fn all_runs(blocks: &Blocks<'_>, inode: &Ext4Inode<'_>) -> Result<Vec<Run>> {
        let mut items = Self::default();
        items.descend(inode, |block| blocks.read(block))?;
        normalise(&mut items.runs);
        Ok(items.runs)
    }

    /// The runs that overlap `wanted`, in no order. Only the nodes above them are read.
    pub(super) fn runs_within(
        blocks: &Blocks<'_>,
        inode: &Ext4Inode<'_>,
        wanted: Range<u64>,
    ) -> Result<Vec<Run>> {
        let mut items = Self {
            wanted: Some(wanted.clone()),
            ..Self::default()
        };
        items.descend(inode, |block| blocks.read(block))?;
        items
            .runs
            .retain(|run| run.start < wanted.end && run.end > wanted.start);
        Ok(items.runs)
    }

    /// Adds every node and run of the file. `read` supplies the blocks of its tree.
    pub(super) fn descend(
        &mut self,
        inode: &Ext4Inode<'_>,
        mut read: impl FnMut(FsBlock) -> Result<Bytes>,
    ) -> Result<()> {
        self.add_root(inode)?;
        while let Some(level) = self.highest_level() {
            for branch in self.take_level(level) {
                self.add_branch(&branch, &branch.parse(&read(branch.block)?, inode)?)?;
            }
        }
        Ok(())
    }

    fn wants(&self, logical: Range<u64>) -> bool {
        self.wanted
            .as_ref()
            .is_none_or(|wanted| logical.start < wanted.end && logical.end > wanted.start)
    }

    pub(super) fn highest_level(&self) -> Option<u16> {
        self.branches.iter().map(|branch| branch.level).max()
    }

    /// Removes the branches of one level, and returns them sorted.
    pub(super) fn take_level(&mut self, level: u16) -> Vec<Branch> {
        let mut branches: Vec<_> = self
            .branches
            .extract_if(.., |branch| branch.level == level)
            .collect();
        branches.sort_unstable();
        branches.dedup();
        branches
    }

    pub(super) fn add_root(&mut self, inode: &Ext4Inode<'_>) -> Result<()> {
        if let Some(root) = inode.extent_root()? {
            self.add_extent_node(root)?;
        } else if let Some(root) = inode.indirect_root()? {
            root.node()
                .pointers()
                .for_each(|pointer| self.add_indirect(&pointer));
        }
        Ok(())
    }

    pub(super) fn add_branch(&mut self, branch: &Branch, node: &Node<'_>) -> Result<()> {
        if let Some(block) = Ext4ExtentBlock::cast(*node) {
            let tree = block.tree()?;
            if tree.header().eh_depth() != branch.level {
                return Err(Error::corrupt(format!(
                    "extent block {} is not one level below its parent",
                    branch.block.0
                )));
            }
            self.add_extent_node(tree)?;
        } else {
            node.pointers()
                .for_each(|pointer| self.add_indirect(&pointer));
        }
        if self.branches.len() + self.runs.len() > MAX_ITEMS {
            return Err(Error::Limit(format!("a file has over {MAX_ITEMS} extents")));
        }
        Ok(())
    }

    fn add_extent_node(&mut self, node: Ext4ExtentNode<'_>) -> Result<()> {
        let node = node.constrained()?;
        let Some(level) = node.header().eh_depth().checked_sub(1) else {
            for extent in node.extents()? {
                let extent = extent?.constrained()?;
                self.runs.push(Run::new(
                    extent.ee_block().into(),
                    FsBlock(extent.start()),
                    extent.len(),
                    extent.is_unwritten(),
                ));
            }
            return Ok(());
        };
        let mut indexes = node.indexes()?.peekable();
        while let Some(index) = indexes.next().transpose()? {
            let next = indexes.peek().and_then(|next| next.as_ref().ok());
            if self.wants(
                index.ei_block().into()..next.map_or(u64::MAX, |next| next.ei_block().into()),
            ) {
                self.branches.push(Branch {
                    level,
                    block: FsBlock(index.leaf()),
                    indirect_from: None,
                });
            }
        }
        Ok(())
    }

    fn add_indirect(&mut self, pointer: &Pointer) {
        let block = FsBlock(pointer.address);
        match (0..)
            .zip(INDIRECT_TYPES)
            .find(|(_, ty)| pointer.target.is_a(ty))
        {
            Some((level, _)) => {
                let reach = (pointer.size / size_of::<u32>() as u64).pow(u32::from(level) + 1);
                if self.wants(pointer.first..pointer.first + reach) {
                    self.branches.push(Branch {
                        level,
                        block,
                        indirect_from: Some(pointer.first),
                    });
                }
            }
            None => push_run(&mut self.runs, Run::new(pointer.first, block, 1, false)),
        }
    }
}
