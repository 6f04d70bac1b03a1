//! The direct and indirect nodes that map a file's blocks.

use std::ops::Range;

use blksight_spec::f2fs::{
    F2FS_NEW_ADDR, F2FS_NODE_COLD, F2FS_NODE_OFFSET_SHIFT, F2FS_NODE_WORDS, F2fsDirectNode,
    F2fsDoubleIndirectNode, F2fsIndirectNode, F2fsInode, F2fsNode, F2fsNodeFooter,
};
use blksight_spec::{Editor, View};

use super::inode::InodeLimits;
use super::place;
use super::tables::OwnedBlocks;
use crate::plan::content::{Origin, Run};
use crate::{BLOCK, Result, fit, length, to_usize, zeros};

/// The height of each node that an inode points to. A direct node has height zero.
pub(super) const TOP_HEIGHTS: [u32; 5] = [0, 0, 1, 1, 2];

/// Linux's limit on the blocks of a file. Linux leaves out those that the inode itself maps.
pub(crate) const MAX_BLOCKS: u64 = 2 * blocks_mapped(0) + 2 * blocks_mapped(1) + blocks_mapped(2);

/// The number of blocks that a node of this height maps.
const fn blocks_mapped(height: u32) -> u64 {
    F2FS_NODE_WORDS.pow(height + 1)
}

/// The number of nodes in a full subtree of this height.
fn subtree_nodes(height: u32) -> u64 {
    (0..=height).map(|level| F2FS_NODE_WORDS.pow(level)).sum()
}

pub(crate) struct Node {
    /// The index of the parent in the list of nodes, or `None` if the parent is the inode.
    parent: Option<usize>,
    /// The index of the parent's pointer to this node.
    slot: usize,
    height: u32,
    /// The node's number in a file without holes, counted depth first.
    offset: u64,
    /// The first logical block that the node maps.
    first: u64,
}

/// The runs that overlap a range of logical blocks.
fn overlapping<'a>(runs: &'a [Run], blocks: &Range<u64>) -> &'a [Run] {
    let runs = &runs[runs.partition_point(|run| run.end() <= blocks.start)..];
    &runs[..runs.partition_point(|run| run.logical < blocks.end)]
}

/// The nodes needed to map `runs`, in depth-first order.
pub(crate) fn nodes(runs: &[Run], limits: &InodeLimits) -> Vec<Node> {
    let mut nodes = Vec::new();
    let heights = &mut TOP_HEIGHTS.into_iter();
    collect_nodes(runs, None, 1, limits.addresses, heights, &mut nodes);
    nodes
}

fn collect_nodes(
    runs: &[Run],
    parent: Option<usize>,
    mut offset: u64,
    mut first: u64,
    heights: &mut dyn Iterator<Item = u32>,
    nodes: &mut Vec<Node>,
) {
    for (slot, height) in heights.enumerate() {
        let runs = overlapping(runs, &(first..first + blocks_mapped(height)));
        if !runs.is_empty() {
            nodes.push(Node {
                parent,
                slot,
                height,
                offset,
                first,
            });
            if let Some(below) = height.checked_sub(1) {
                let heights = &mut std::iter::repeat_n(below, to_usize(F2FS_NODE_WORDS));
                let parent = Some(nodes.len() - 1);
                collect_nodes(runs, parent, offset + 1, first, heights, nodes);
            }
        }
        offset += subtree_nodes(height);
        first += blocks_mapped(height);
    }
}

/// The mapping of one file.
pub(super) struct Tree<'a> {
    pub(super) runs: &'a [Run],
    pub(super) nodes: Vec<Node>,
    /// The node id of `nodes[0]`. The others follow in order.
    pub(super) first_nid: u64,
}

impl Tree<'_> {
    /// The address array of node `nid`, which maps the logical `blocks`. It omits a trailing hole.
    pub(super) fn addresses(
        &self,
        nid: u64,
        blocks: Range<u64>,
        owned: &mut Vec<OwnedBlocks>,
    ) -> Vec<u64> {
        let mut words = Vec::new();
        for run in overlapping(self.runs, &blocks) {
            let part = run.logical.max(blocks.start)..run.end().min(blocks.end);
            let slot = part.start - blocks.start;
            words.resize(to_usize(slot), 0);
            if run.origin == Origin::Reserved {
                words.resize(to_usize(slot + length(&part)), F2FS_NEW_ADDR);
            } else {
                let address = run.address + (part.start - run.logical);
                let blocks = address..address + length(&part);
                words.extend(blocks.clone());
                owned.push(OwnedBlocks { blocks, nid, slot });
            }
        }
        words
    }

    /// The node ids that `parent` points to. `None` means the inode.
    pub(super) fn children(&self, parent: Option<usize>, slots: usize) -> Vec<u64> {
        let mut words = vec![0; slots];
        for (nid, node) in (self.first_nid..).zip(&self.nodes) {
            if node.parent == parent {
                words[node.slot] = nid;
            }
        }
        words
    }

    pub(super) fn build(
        &self,
        position: usize,
        inode: &F2fsInode<'_>,
        owned: &mut Vec<OwnedBlocks>,
    ) -> Result<Vec<u8>> {
        let (node, nid) = (&self.nodes[position], self.first_nid + position as u64);
        let words = match node.height {
            0 => self.addresses(nid, node.first..node.first + blocks_mapped(0), owned),
            _ => self.children(Some(position), to_usize(F2FS_NODE_WORDS)),
        };
        let ty = match node.height {
            0 => F2fsDirectNode::TYPE,
            1 => F2fsIndirectNode::TYPE,
            _ => F2fsDoubleIndirectNode::TYPE,
        };
        let (mut block, at) = (zeros(BLOCK), place(nid, node.first));
        let mut editor = F2fsNode::edit(&mut block, at, inode.path());
        let (ino, is_directory) = (inode.node().place().id, inode.is_directory());
        editor.set_words(&words)?;
        set_footer(editor.footer(), nid, ino, node.offset, is_directory)?;
        ty.parse(&block, at, inode.path())?.check()?;
        Ok(block)
    }
}

pub(super) fn set_footer<'a>(
    mut footer: Editor<'a, F2fsNodeFooter<'a>>,
    nid: u64,
    ino: u64,
    offset: u64,
    is_directory: bool,
) -> Result<()> {
    let cold = if is_directory { 0 } else { F2FS_NODE_COLD };
    footer
        .set_nid(fit(nid)?)?
        .set_ino(fit(ino)?)?
        .set_flag(fit(offset << F2FS_NODE_OFFSET_SHIFT | cold)?)?;
    Ok(())
}
