//! The order of extents, within a node and across the levels of a tree.

use blksight_spec::ext4::{Ext4ExtentBlock, Ext4ExtentNode};
use blksight_spec::{Node, View};

use super::super::FsBlock;
use super::*;

/// An extent or an index entry. Of the latter, only the first logical block is known.
#[derive(Clone, Copy, PartialEq)]
struct Entry {
    first: u64,
    last: u64,
    child: Option<FsBlock>,
}

fn entries(node: &Ext4ExtentNode<'_>) -> Result<Vec<Entry>> {
    let mut entries = Vec::new();
    for index in node.indexes()? {
        let (index, first) = index.map(|index| (index, index.ei_block().into()))?;
        entries.push(Entry {
            first,
            last: first,
            child: Some(FsBlock(index.leaf())),
        });
    }
    for extent in node.extents()? {
        let (extent, first) = extent.map(|extent| (extent, u64::from(extent.ee_block())))?;
        entries.push(Entry {
            first,
            last: first + extent.len().saturating_sub(1),
            child: None,
        });
    }
    Ok(entries)
}

fn child_entries(Version { blocks, inode }: Version<'_>, child: FsBlock) -> Result<Vec<Entry>> {
    let bytes = blocks.read(child)?;
    entries(&Ext4ExtentBlock::parse(&bytes, child.place(0), inode.path())?.tree()?)
}

/// The last logical block that entry `i` may map, in a node that may map up to `high`.
fn limit(entries: &[Entry], i: usize, high: u64) -> u64 {
    entries
        .get(i + 1)
        .map_or(high, |next| next.first.saturating_sub(1))
}

fn report_bounds(
    version: Version<'_>,
    block: FsBlock,
    entries: &[Entry],
    (low, high): (u64, u64),
    evidence: &mut Evidence,
) {
    if let (Some(first), Some(last)) = (entries.first(), entries.last()) {
        let file = version.file();
        evidence.push(
            &EXT4_EXTENT_NODE,
            row![file, block.0, first.first, last.last, low, high],
        );
    }
}

/// A node that is new or has changed, and may map logical blocks up to `high`.
pub(super) fn node(
    version: Version<'_>,
    old: Option<&Ext4ExtentNode<'_>>,
    new: &Ext4ExtentNode<'_>,
    high: u64,
    evidence: &mut Evidence,
) -> Result<()> {
    let header = new.header();
    if header.eh_depth() == 0 && header.eh_entries() <= 1 {
        return Ok(());
    }
    let was = old.map(entries).transpose()?.unwrap_or_default();
    let is = entries(new)?;
    if was == is {
        return Ok(());
    }
    // A changed entry also changes the upper bound of the one before it.
    let [_, changed] = changed_ranges(&was, &is);
    for i in changed.start.saturating_sub(1)..changed.end {
        if let Some(next) = is.get(i + 1) {
            evidence.push(
                &EXT4_EXTENT_ORDER,
                row![version.file(), is[i].last, next.first],
            );
        }
        if let Some(child) = is[i].child {
            let bounds = (is[i].first, limit(&is, i, high));
            let below = child_entries(version, child)?;
            report_bounds(version, child, &below, bounds, evidence);
        }
    }
    Ok(())
}

/// A block of an inode's mapping that is new or has changed.
pub(in crate::formats::ext4) fn branch(
    version: Version<'_>,
    old: Option<&Node<'_>>,
    new: &Node<'_>,
    facts: &mut dyn Facts,
) -> Result<()> {
    let (Some(evidence), Some(block)) = (facts.evidence(), Ext4ExtentBlock::cast(*new)) else {
        return Ok(());
    };
    let tree = block.tree()?;
    let old = old.and_then(|old| Ext4ExtentBlock::cast(*old));
    let own = entries(&tree)?;
    let (Some(first), Some(root)) = (own.first(), version.inode.extent_root()?) else {
        return Ok(());
    };
    // Find the node's bounds as a lookup of its first block would, from the root down.
    let (mut above, mut bounds) = (entries(&root)?, (0, u32::MAX.into()));
    for depth in (tree.header().eh_depth()..root.header().eh_depth()).rev() {
        let is_parent = depth == tree.header().eh_depth();
        let is_ours = |entry: &Entry| is_parent && entry.child == Some(FsBlock(new.place().id));
        let after = above.partition_point(|entry| entry.first <= first.first);
        let i = above
            .iter()
            .position(is_ours)
            .unwrap_or(after.saturating_sub(1));
        let Some(child) = above.get(i).and_then(|entry| entry.child) else {
            break;
        };
        bounds = (above[i].first, limit(&above, i, bounds.1));
        if !is_parent {
            above = child_entries(version, child)?;
        }
    }
    report_bounds(version, FsBlock(new.place().id), &own, bounds, evidence);
    let before = old.as_ref().map(|old| old.tree()).transpose()?;
    node(version, before.as_ref(), &tree, bounds.1, evidence)
}
