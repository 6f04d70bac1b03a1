//! The facts of a whole state, and those of one checkpoint.
//!
//! Both start from the NAT, not from the root. The NAT lists every node with its inode, so no node
//! that is unchanged has to be read to reach one that is not.

use std::collections::BTreeMap;

use blksight_spec::f2fs::{F2fsInode, F2fsNatEntry};
use blksight_spec::{Node, View};

use super::Nodes;
use super::audit::Audit;
use super::file_diff::{self, Version};
use super::nodes::NodeInfo;
use super::tree::stat;
use crate::model::contract::Tree;
use crate::model::error::{Error, Result};
use crate::model::evidence::Evidence;
use crate::model::facts::Facts;
use crate::model::file::FileId;
use crate::model::side::Side;
use crate::model::to_usize;
use crate::model::volume::Bytes;

/// A scan keeps 16 bytes for each node. This many nodes would fill half a terabyte of disk.
const MAX_NODES: usize = 1 << 27;

pub(super) fn scan(nodes: &Nodes<'_>, facts: &mut dyn Facts) -> Result<()> {
    for claim in nodes.geometry.areas() {
        facts.claim(Side::New, claim)?;
    }
    let (mut all, mut audit) = (Vec::new(), Audit::new(nodes));
    nodes.state.nat.each(nodes.reader, |entry| {
        facts.attribute_to(FileId::NONE, |facts| {
            let node = nodes.node_info(&entry)?;
            if node.is_some() && facts.evidence().is_some() {
                let entry: F2fsNatEntry<'_> = entry.view(&nodes.sb)?;
                facts.one_structure(Side::New, entry.node())?;
            }
            all.extend(node);
            Ok(())
        })?;
        match all.len() {
            ..=MAX_NODES => Ok(()),
            _ => Err(Error::Limit(format!("there are over {MAX_NODES} nodes"))),
        }
    })?;
    all.sort_unstable_by_key(|node| node.block());
    for node in &all {
        facts.claim(Side::New, node.claim())?;
        audit.table_entry(Side::New, *node, facts)?;
    }
    let mut children: Vec<_> = all.extract_if(.., |node| !node.is_inode()).collect();
    children.sort_by_key(|node| node.inode());

    let (state, weights) = (nodes.state, all.iter().map(|_| 1));
    let counts = facts.scan_in_parallel(nodes.reader, weights, |reader, part, facts| {
        let inodes = &all[to_usize(part.start)..to_usize(part.end)];
        scan_inodes(&Nodes::new(state, reader)?, inodes, &children, facts)
    })?;
    audit.blocks += counts.into_iter().sum::<i128>();
    if facts.evidence().is_none() {
        return Ok(());
    }
    facts.touch(nodes.root());
    for child in children {
        audit.child(child, facts)?;
    }
    report_packs(None, nodes, facts)?;
    nodes
        .state
        .sit
        .each(nodes.reader, |entry| audit.segment(None, &entry, facts))?;
    audit.end(None, facts)
}

/// `children` are all non-inode nodes, sorted by inode. Returns the files' total block count.
fn scan_inodes(
    nodes: &Nodes<'_>,
    inodes: &[NodeInfo],
    children: &[NodeInfo],
    facts: &mut dyn Facts,
) -> Result<i128> {
    let mut audit = Audit::new(nodes);
    nodes.each(inodes, NodeInfo::block, |at, bytes| {
        let rest = &children[children.partition_point(|child| child.inode() < at.id())..];
        let own = &rest[..rest.partition_point(|child| child.inode() == at.id())];
        let file = FileId::plain(at.id());
        facts.touch(file);
        facts.attribute_to(file, |facts| {
            let inode = &nodes.inode_in(bytes, at.id())?;
            if let Some(inode_cache) = facts.evidence().and_then(Evidence::inode_cache) {
                inode_cache.inode(file, stat(inode, nodes.state.is_orphan(at.id())), None);
            }
            let version = Version { nodes, inode, at };
            file_diff::whole(Side::New, version, own, &mut audit, facts)
        })
    })?;
    Ok(audit.blocks)
}

/// The nodes below one inode that a checkpoint changed, by their id and then by side.
pub(super) type Changed = BTreeMap<u64, [Option<NodeInfo>; 2]>;

pub(super) fn commit(old: &Nodes<'_>, new: &Nodes<'_>, facts: &mut dyn Facts) -> Result<()> {
    let mut audit = Audit::new(new);
    if facts.wants_structures() {
        report_packs(Some(old), new, facts)?;
        for [was, is] in old.state.sit.changes(&new.state.sit, new.reader)? {
            audit.segment(Some(&was), &is, facts)?;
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
            (Side::Old, old.node_info(&was)?),
            (Side::New, new.node_info(&is)?),
        ] {
            let Some(node) = node else { continue };
            facts.claim(side, node.claim())?;
            audit.table_entry(side, node, facts)?;
            let changed = inodes.entry(node.inode()).or_default();
            if !node.is_inode() {
                changed.entry(node.id()).or_default()[side as usize] = Some(node);
            }
        }
    }

    for (number, changed) in inodes {
        facts.attribute_to(FileId::plain(number), |facts| {
            for child in changed.values().filter_map(|[_, is]| *is) {
                audit.child(child, facts)?;
            }
            let blocks = (old.inode_bytes(number)?, new.inode_bytes(number)?);
            let (was, is) = (inode_of(old, &blocks.0)?, inode_of(new, &blocks.1)?);
            let stats = [(old, &was), (new, &is)]
                .map(|(nodes, it)| stat(&it.as_ref()?.1, nodes.state.is_orphan(number)));
            facts.stats(FileId::plain(number), stats);
            let [was, is] = [(old, &was), (new, &is)].map(|(nodes, side)| {
                let &(at, ref inode) = side.as_ref()?;
                Some(Version { nodes, inode, at })
            });
            file_diff::diff(was, is, &changed, &mut audit, facts)
        })?;
    }
    audit.end(Some(old), facts)
}

fn inode_of<'a>(
    nodes: &'a Nodes<'_>,
    block: &'a Option<(NodeInfo, Bytes)>,
) -> Result<Option<(NodeInfo, F2fsInode<'a>)>> {
    let parse = |(at, bytes): &'a (NodeInfo, Bytes)| Ok((*at, nodes.inode_in(bytes, at.id())?));
    block.as_ref().map(parse).transpose()
}

/// Pairs the blocks of two packs by their type and their number among that type.
fn report_packs(old: Option<&Nodes<'_>>, new: &Nodes<'_>, facts: &mut dyn Facts) -> Result<()> {
    let was = old
        .map(|old| old.state.pack.checkpoint(&old.sb))
        .transpose()?;
    let is = new.state.pack.checkpoint(&new.sb)?;
    facts.structure(was.as_ref().map(View::node), Some(is.node()))?;
    let before = match old.zip(was.as_ref()) {
        Some((old, was)) => old.state.pack.parts(was)?,
        None => Vec::new(),
    };
    let sides = [before, new.state.pack.parts(&is)?];
    let mut pairs = BTreeMap::<_, [Option<Node<'_>>; 2]>::new();
    for (side, parts) in sides.into_iter().enumerate() {
        for part in parts {
            let key = (part.ty().name(), part.place().index);
            pairs.entry(key).or_default()[side] = Some(part);
        }
    }
    // The last block is a copy of the first.
    pairs.remove(&(is.node().ty().name(), 0));
    let mut changed = pairs
        .values()
        .filter(|[was, is]| was.map(|was| was.bytes()) != is.map(|is| is.bytes()));
    changed.try_for_each(|[was, is]| facts.structure(was.as_ref(), is.as_ref()))
}
