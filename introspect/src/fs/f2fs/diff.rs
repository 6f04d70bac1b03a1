//! The facts of a whole state, and those of one checkpoint.
//!
//! Both start from the NAT, and not from the root. It lists every node with its inode, so no node
//! that is unchanged has to be read to reach one that is not.

use std::collections::BTreeMap;

use blksight_spec::f2fs::{F2fsNatEntry, F2fsSitEntry};
use blksight_spec::{Node, View};

use super::Nodes;
use super::file_diff::{self, Version};
use super::nodes::Located;
use crate::facts::{Facts, Side};
use crate::{Error, Result};

/// At 12 bytes each, this is what a scan may hold. They would fill half a terabyte.
const MAX_NODES: usize = 1 << 27;

pub(super) fn scan(nodes: &Nodes<'_>, facts: &mut dyn Facts) -> Result<()> {
    for claim in nodes.geometry.areas() {
        facts.claim(Side::New, claim)?;
    }
    let mut all = Vec::new();
    nodes.state.nat.each(nodes.reader, |entry| {
        all.extend(nodes.located(&entry)?);
        match all.len() {
            ..=MAX_NODES => Ok(()),
            _ => Err(Error::Limit(format!("there are over {MAX_NODES} nodes"))),
        }
    })?;
    all.sort_unstable_by_key(|node| node.block());
    all.iter()
        .try_for_each(|node| facts.claim(Side::New, node.claim()))?;
    let mut children: Vec<_> = all.extract_if(.., |node| !node.is_inode()).collect();
    children.sort_by_key(|node| node.inode());

    nodes.each(&all, Located::block, |node, bytes| {
        let rest = &children[children.partition_point(|child| child.inode() < node.id())..];
        let own = &rest[..rest.partition_point(|child| child.inode() == node.id())];
        let inode = nodes.inode_in(bytes, node.id())?;
        let version = Version {
            nodes,
            inode: &inode,
        };
        file_diff::whole(Side::New, version, own, facts)
    })
}

/// The nodes below one inode that a checkpoint changed, by their id and then by side.
pub(super) type Changed = BTreeMap<u64, [Option<Located>; 2]>;

pub(super) fn commit(old: &Nodes<'_>, new: &Nodes<'_>, facts: &mut dyn Facts) -> Result<()> {
    if facts.wants_structures() {
        tell_packs(old, new, facts)?;
        for [was, is] in old.state.sit.changes(&new.state.sit, new.reader)? {
            let (was, is): (F2fsSitEntry<'_>, F2fsSitEntry<'_>) =
                (was.view(&old.sb)?, is.view(&new.sb)?);
            facts.structure(Some(was.node()), Some(is.node()))?;
        }
    }

    let mut inodes = BTreeMap::<u64, Changed>::new();
    for [was, is] in old.state.nat.changes(&new.state.nat, new.reader)? {
        if facts.wants_structures() {
            let (was, is): (F2fsNatEntry<'_>, F2fsNatEntry<'_>) =
                (was.view(&old.sb)?, is.view(&new.sb)?);
            facts.structure(Some(was.node()), Some(is.node()))?;
        }
        // An id may pass from one file to another within a checkpoint.
        for (side, node) in [
            (Side::Old, old.located(&was)?),
            (Side::New, new.located(&is)?),
        ] {
            let Some(node) = node else { continue };
            facts.claim(side, node.claim())?;
            let changed = inodes.entry(node.inode()).or_default();
            if !node.is_inode() {
                changed.entry(node.id()).or_default()[side as usize] = Some(node);
            }
        }
    }

    for (number, changed) in inodes {
        let bytes = (old.inode_bytes(number)?, new.inode_bytes(number)?);
        let was = bytes.0.as_ref().map(|bytes| old.inode_in(bytes, number));
        let is = bytes.1.as_ref().map(|bytes| new.inode_in(bytes, number));
        let (was, is) = (was.transpose()?, is.transpose()?);
        file_diff::diff(
            was.as_ref().map(|inode| Version { nodes: old, inode }),
            is.as_ref().map(|inode| Version { nodes: new, inode }),
            &changed,
            facts,
        )?;
    }
    Ok(())
}

/// Pairs the blocks of two packs by their type and their number among that type.
fn tell_packs(old: &Nodes<'_>, new: &Nodes<'_>, facts: &mut dyn Facts) -> Result<()> {
    let (was, is) = (&old.state.pack, &new.state.pack);
    let checkpoints = (was.checkpoint(&old.sb)?, is.checkpoint(&new.sb)?);
    facts.structure(Some(checkpoints.0.node()), Some(checkpoints.1.node()))?;
    let mut pairs = BTreeMap::<_, [Option<Node<'_>>; 2]>::new();
    for (side, parts) in [was.parts(&checkpoints.0)?, is.parts(&checkpoints.1)?]
        .into_iter()
        .enumerate()
    {
        for part in parts {
            let key = (part.ty().name(), part.place().index);
            pairs.entry(key).or_default()[side] = Some(part);
        }
    }
    // The last block is a copy of the first.
    pairs.remove(&(checkpoints.0.node().ty().name(), 0));
    let mut changed = pairs
        .values()
        .filter(|[was, is]| was.map(|was| was.bytes()) != is.map(|is| is.bytes()));
    changed.try_for_each(|[was, is]| facts.structure(was.as_ref(), is.as_ref()))
}
