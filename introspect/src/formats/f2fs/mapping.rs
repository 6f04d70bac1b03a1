//! Maps a file's logical blocks to physical blocks, through its nodes.

use std::ops::Range;

use blksight_spec::f2fs::{
    F2FS_COMPRESS_ADDR, F2fsDirectNode, F2fsDoubleIndirectNode, F2fsIndirectNode, F2fsInode,
    F2fsNode, F2fsXattrNode,
};
use blksight_spec::{Ints, Node, Pointer, View};

use super::nodes::NodeInfo;
use super::{FsBlock, Nodes};
use crate::formats::helpers::{place_at, push_run};
use crate::model::error::{Error, Result};
use crate::model::ranges::Interval;

/// Logical blocks that are physically contiguous. The key is the physical minus the logical block, so a
/// block that has moved has another key.
pub(super) type Run = Interval<u64>;

/// Every logical block.
pub(super) const ALL_BLOCKS: Range<u64> = 0..u64::MAX;

impl Run {
    pub(super) fn first_block(&self) -> FsBlock {
        FsBlock(self.start.wrapping_add(self.key))
    }

    /// Each logical block, with its physical block.
    pub(super) fn places(self) -> impl Iterator<Item = (u64, FsBlock)> {
        (self.start..self.end).map(move |n| (n, FsBlock(n.wrapping_add(self.key))))
    }
}

/// Parses a node of `inode` as the type that its footer gives. The footer also says which part of the
/// file the node maps, so its parent need not be read.
pub(super) fn parse_child<'a>(
    inode: &'a F2fsInode<'a>,
    bytes: &'a [u8],
    id: u64,
) -> Result<Node<'a>> {
    let footer = F2fsNode::parse(bytes, place_at(id, 0), inode.path())?.footer();
    let first = (footer.constrained()?.directs_before())
        .saturating_mul(inode.node_addrs())
        .saturating_add(inode.inode_addrs());
    let (ty, index) = match footer.height() {
        _ if footer.is_xattr() => (F2fsXattrNode::TYPE, 0),
        0 => (F2fsDirectNode::TYPE, first),
        1 => (F2fsIndirectNode::TYPE, first),
        _ => (F2fsDoubleIndirectNode::TYPE, first),
    };
    let node = ty.parse(bytes, place_at(id, index), inode.path())?;
    node.check_constraints()?;
    Ok(node)
}

/// The addresses of blocks in `node`, which is `inode` or is below it, and the logical block of
/// the first.
pub(super) fn addresses<'a>(inode: &'a F2fsInode<'_>, node: &Node<'a>) -> Result<(u64, Ints<'a>)> {
    Ok(match F2fsDirectNode::cast(*node) {
        Some(direct) => (node.place().index, direct.addr()),
        None if node.ty().is_a(F2fsInode::TYPE) => (0, inode.i_addr()?),
        None => (0, Ints::default()),
    })
}

/// The pointers of `node` to the nodes below it.
pub(super) fn children(node: &Node<'_>) -> impl Iterator<Item = Pointer> {
    let pointers = (!node.ty().is_a(F2fsDirectNode::TYPE)).then(|| node.pointers());
    pointers
        .into_iter()
        .flatten()
        .filter(|pointer| pointer.space == "node")
}

impl Nodes<'_> {
    /// Adds the blocks whose addresses are in `node`, which is `inode` or is below it.
    pub(super) fn add_runs(
        &self,
        inode: &F2fsInode<'_>,
        node: &Node<'_>,
        runs: &mut Vec<Run>,
    ) -> Result<()> {
        let (first, addresses) = addresses(inode, node)?;
        let written = addresses
            .nonzero()
            .filter(|(_, address)| *address < F2FS_COMPRESS_ADDR);
        for (slot, address) in written {
            let logical = u32::try_from(first.saturating_add(slot)).map(u64::from);
            let (Ok(start), Some(_)) = (logical, self.geometry.main_block(address)) else {
                return Err(Error::corrupt(format!(
                    "node {} points to block {address}, which cannot be its own",
                    node.place().id
                )));
            };
            let (key, end) = (address.wrapping_sub(start), start + 1);
            push_run(runs, Run { key, start, end });
        }
        Ok(())
    }

    /// Visits the nodes below `parent`, which is `inode` or one of its nodes, that may map some of
    /// the logical `blocks`. Each must be where its footer says, so none is visited twice.
    pub(super) fn descend(
        &self,
        inode: &F2fsInode<'_>,
        parent: &Node<'_>,
        blocks: &Range<u64>,
        visit: &mut dyn FnMut(NodeInfo, &Node<'_>) -> Result<()>,
    ) -> Result<()> {
        for pointer in children(parent) {
            let end = match pointer.target == F2fsDoubleIndirectNode::TYPE {
                true => u64::MAX,
                false => pointer.container(1).place.index,
            };
            if pointer.first >= blocks.end || end <= blocks.start {
                continue;
            }
            let child = self.child(inode, pointer.address)?;
            let bytes = self.read(child.block())?;
            let place = pointer.container(0).place;
            let node = pointer.target.parse(&bytes, place, inode.path())?;
            node.check_constraints()?;
            visit(child, &node)?;
            self.descend(inode, &node, blocks, visit)?;
        }
        Ok(())
    }

    /// The runs of the nodes that map any of the logical `blocks`.
    pub(super) fn runs_around(
        &self,
        inode: &F2fsInode<'_>,
        blocks: &Range<u64>,
    ) -> Result<Vec<Run>> {
        let mut runs = Vec::new();
        self.add_runs(inode, inode.node(), &mut runs)?;
        self.descend(inode, inode.node(), blocks, &mut |_, node| {
            self.add_runs(inode, node, &mut runs)
        })?;
        Ok(runs)
    }
}
