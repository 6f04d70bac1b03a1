//! The nodes between an inode and its blocks.

use std::ops::Range;

use blksight_spec::f2fs::{
    F2FS_NEW_ADDR, F2FS_NODE_COLD, F2FS_NODE_OFFSET_SHIFT, F2FS_NODE_WORDS, F2fsDirectNode,
    F2fsDoubleIndirectNode, F2fsIndirectNode, F2fsInode, F2fsNode, F2fsNodeFooter,
};
use blksight_spec::{Editor, View};

use super::inode::Room;
use super::place;
use super::tables::Owned;
use crate::plan::content::{Fill, Run};
use crate::{BLOCK, Result, fit, index, length, zeros};

/// The height of each node that an inode can point to. One of height zero has addresses.
pub(super) const TOP_HEIGHTS: [u32; 5] = [0, 0, 1, 1, 2];

/// The most blocks that Linux lets a file have. It does not count those that the inode maps.
pub(crate) const MAX_BLOCKS: u64 = 2 * reach(0) + 2 * reach(1) + reach(2);

/// How many blocks a node maps.
const fn reach(height: u32) -> u64 {
    F2FS_NODE_WORDS.pow(height + 1)
}

/// How many nodes a full subtree has.
fn size(height: u32) -> u64 {
    (0..=height).map(|level| F2FS_NODE_WORDS.pow(level)).sum()
}

pub(crate) struct Node {
    /// The position of its parent in the list, unless that is the inode.
    parent: Option<usize>,
    /// Which of its parent's pointers leads to it.
    slot: usize,
    height: u32,
    /// Its number in a file without holes, counted depth first.
    offset: u64,
    /// The first block of the file that it maps.
    first: u64,
}

/// The runs that meet some blocks of their file.
fn within<'a>(runs: &'a [Run], blocks: &Range<u64>) -> &'a [Run] {
    let runs = &runs[runs.partition_point(|run| run.end() <= blocks.start)..];
    &runs[..runs.partition_point(|run| run.logical < blocks.end)]
}

/// The nodes that it takes to map `runs`, depth first.
pub(crate) fn nodes(runs: &[Run], room: &Room) -> Vec<Node> {
    let mut nodes = Vec::new();
    descend(
        runs,
        None,
        (1, room.addresses),
        &mut TOP_HEIGHTS.into_iter(),
        &mut nodes,
    );
    nodes
}

fn descend(
    runs: &[Run],
    parent: Option<usize>,
    (mut offset, mut first): (u64, u64),
    heights: &mut dyn Iterator<Item = u32>,
    nodes: &mut Vec<Node>,
) {
    for (slot, height) in heights.enumerate() {
        let runs = within(runs, &(first..first + reach(height)));
        if !runs.is_empty() {
            nodes.push(Node {
                parent,
                slot,
                height,
                offset,
                first,
            });
            if let Some(below) = height.checked_sub(1) {
                let heights = &mut std::iter::repeat_n(below, index(F2FS_NODE_WORDS));
                descend(
                    runs,
                    Some(nodes.len() - 1),
                    (offset + 1, first),
                    heights,
                    nodes,
                );
            }
        }
        (offset, first) = (offset + size(height), first + reach(height));
    }
}

/// The mapping of one file.
pub(super) struct Tree<'a> {
    pub(super) runs: &'a [Run],
    pub(super) nodes: Vec<Node>,
    /// The id of the first of those.
    pub(super) first_nid: u64,
}

impl Tree<'_> {
    /// The addresses of some blocks of the file, up to the last that it has, for node `nid` to hold.
    pub(super) fn addresses(
        &self,
        nid: u64,
        blocks: Range<u64>,
        owned: &mut Vec<Owned>,
    ) -> Vec<u64> {
        let mut words = Vec::new();
        for run in within(self.runs, &blocks) {
            let part = run.logical.max(blocks.start)..run.end().min(blocks.end);
            let slot = part.start - blocks.start;
            words.resize(index(slot), 0);
            if run.fill == Fill::Reserved {
                words.resize(index(slot + length(&part)), F2FS_NEW_ADDR);
            } else {
                let address = run.address + (part.start - run.logical);
                let blocks = address..address + length(&part);
                words.extend(blocks.clone());
                owned.push(Owned { blocks, nid, slot });
            }
        }
        words
    }

    /// The ids that a node points to, or the inode.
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
        owned: &mut Vec<Owned>,
    ) -> Result<Vec<u8>> {
        let (node, nid) = (&self.nodes[position], self.first_nid + position as u64);
        let (words, ty) = match node.height {
            0 => (
                self.addresses(nid, node.first..node.first + reach(0), owned),
                F2fsDirectNode::TYPE,
            ),
            1 => (
                self.children(Some(position), index(F2FS_NODE_WORDS)),
                F2fsIndirectNode::TYPE,
            ),
            _ => (
                self.children(Some(position), index(F2FS_NODE_WORDS)),
                F2fsDoubleIndirectNode::TYPE,
            ),
        };
        let (mut block, at) = (zeros(BLOCK), place(nid, node.first));
        let mut editor = F2fsNode::edit(&mut block, at, inode.path());
        let ids = (nid, inode.node().place().id);
        footer(
            editor.set_words(&words)?.footer(),
            ids,
            node.offset,
            inode.is_directory(),
        )?;
        ty.parse(&block, at, inode.path())?.check()?;
        Ok(block)
    }
}

pub(super) fn footer<'a>(
    mut footer: Editor<'a, F2fsNodeFooter<'a>>,
    (nid, ino): (u64, u64),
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
