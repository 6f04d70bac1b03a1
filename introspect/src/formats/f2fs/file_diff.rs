//! Reports the differences between two versions of a file.

use std::collections::BTreeMap;

use blksight_spec::f2fs::{F2FS_BLOCK_SIZE, F2fsAdvise, F2fsInode, F2fsInodeFlags};
use blksight_spec::{Node, View};

use super::audit::{self, Audit, FileNode};
use super::diff::Changed;
use super::mapping::{ALL_BLOCKS, Run, parse_child};
use super::nodes::NodeInfo;
use super::{FsBlock, Nodes, directory, types};
use crate::formats::helpers::runs_minus;
use crate::model::error::Result;
use crate::model::facts::Facts;
use crate::model::file::FileId;
use crate::model::map::{BlockType, Claim, DATA};
use crate::model::ranges::normalise;
use crate::model::side::Side;

/// An inode in one state.
#[derive(Clone, Copy)]
pub(super) struct Version<'a> {
    pub(super) nodes: &'a Nodes<'a>,
    pub(super) inode: &'a F2fsInode<'a>,
    pub(super) at: NodeInfo,
}

impl<'a> Version<'a> {
    /// One of this file's nodes.
    fn with_node(self, at: NodeInfo, node: &'a Node<'a>) -> FileNode<'a> {
        FileNode {
            inode: self.inode,
            at,
            node,
        }
    }

    fn own_node(self) -> FileNode<'a> {
        self.with_node(self.at, self.inode.node())
    }

    pub(super) fn file(&self) -> FileId {
        FileId::plain(self.inode.node().place().id)
    }

    fn content_type(&self) -> &'static BlockType {
        let quota = &self.nodes.geometry.quota_inodes;
        if self.inode.is_directory() {
            &types::DIRECTORY
        } else if quota.contains(&self.file().inode) {
            &types::QUOTA
        } else {
            &DATA
        }
    }

    /// If this differs between two versions, their nodes cannot be compared with each other.
    fn shape(&self) -> impl PartialEq {
        (
            self.inode.i_generation(),
            self.content_type(),
            self.inode.has_entries(),
            self.inode.inode_addrs(),
            self.inode.node_addrs(),
            self.inode.i_advise().contains(F2fsAdvise::ENCRYPT),
            self.inode.i_flags().contains(F2fsInodeFlags::CASEFOLD) && self.inode.is_directory(),
        )
    }

    fn claim(&self, side: Side, runs: &[Run], facts: &mut dyn Facts) -> Result<()> {
        runs.iter().try_for_each(|run| {
            let span = run.first_block().span(run.end - run.start);
            let claim = Claim::new(self.content_type(), span).owned_by(self.file());
            facts.claim(side, claim.at(run.start * F2FS_BLOCK_SIZE))
        })
    }

    /// Reports the entries of blocks that only this side has.
    fn report_blocks(
        &self,
        side: Side,
        blocks: &[(u64, FsBlock)],
        facts: &mut dyn Facts,
    ) -> Result<()> {
        directory::each_block(self.nodes, self.inode, blocks, |block| {
            facts.one_structure(side, block.node())?;
            if side == Side::New {
                audit::directory_block(self.inode, None, &block, facts)?;
            }
            directory::visit_block(self.inode, &block, &mut |entry| facts.entry(side, entry))
        })
    }
}

/// Reports a file that only one side has. `children` are all the nodes below its inode.
pub(super) fn whole(
    side: Side,
    version: Version<'_>,
    children: &[NodeInfo],
    audit: &mut Audit<'_>,
    facts: &mut dyn Facts,
) -> Result<()> {
    facts.one_structure(side, version.inode.node())?;
    audit.begin_file();
    content(side, version, children, audit, facts)?;
    let [old, new] = only(side, version);
    audit.end_file(old, new, facts)
}

fn only<T>(side: Side, value: T) -> [Option<T>; 2] {
    match side {
        Side::Old => [Some(value), None],
        Side::New => [None, Some(value)],
    }
}

fn content(
    side: Side,
    version @ Version { nodes, inode, .. }: Version<'_>,
    children: &[NodeInfo],
    audit: &mut Audit<'_>,
    facts: &mut dyn Facts,
) -> Result<()> {
    let mut runs = Vec::new();
    nodes.add_runs(inode, inode.node(), &mut runs)?;
    audit.node(only(side, version.own_node()), facts)?;
    nodes.each(children, NodeInfo::block, |child, bytes| {
        let node = parse_child(inode, bytes, child.id())?;
        facts.one_structure(side, &node)?;
        nodes.add_runs(inode, &node, &mut runs)?;
        audit.node(only(side, version.with_node(child, &node)), facts)
    })?;
    if side == Side::New {
        audit::extent(None, version, (&[], &runs), facts)?;
        audit::inline_directory(None, inode, facts)?;
    }
    version.claim(side, &runs, facts)?;
    if inode.has_entries() {
        directory::visit_inline(inode, &mut |entry| facts.entry(side, entry))?;
        version.report_blocks(side, &directory::blocks_of(&runs)?, facts)?;
    }
    Ok(())
}

/// Reads only the nodes that `changed`, and the directory blocks whose addresses did.
pub(super) fn diff(
    old: Option<Version<'_>>,
    new: Option<Version<'_>>,
    changed: &Changed,
    audit: &mut Audit<'_>,
    facts: &mut dyn Facts,
) -> Result<()> {
    let Some(either) = new.or(old) else {
        return Ok(());
    };
    facts.touch(either.file());
    let children = |side: Side| -> Vec<_> {
        let nodes = changed.values();
        nodes.filter_map(|sides| sides[side as usize]).collect()
    };
    let (Some(old), Some(new)) = (old, new) else {
        let side = if new.is_some() { Side::New } else { Side::Old };
        return whole(side, either, &children(side), audit, facts);
    };
    if old.inode.node().bytes() != new.inode.node().bytes() {
        facts.structure(Some(old.inode.node()), Some(new.inode.node()))?;
    }
    if old.shape() != new.shape() || old.inode.inline_data()? != new.inode.inline_data()? {
        facts.remap(new.file());
    }
    audit.begin_file();
    if old.shape() == new.shape() {
        diff_content(old, new, changed, audit, facts)?;
        return audit.end_file(Some(old), Some(new), facts);
    }
    for (side, version @ Version { nodes, inode, .. }) in [(Side::Old, old), (Side::New, new)] {
        let mut all = children(side);
        nodes.descend(inode, inode.node(), &ALL_BLOCKS, &mut |child, _| {
            all.push(child);
            Ok(())
        })?;
        all.sort_unstable_by_key(|child| (child.block(), child.id()));
        all.dedup();
        content(side, version, &all, audit, facts)?;
    }
    audit.end_file(Some(old), Some(new), facts)
}

fn diff_content(
    old: Version<'_>,
    new: Version<'_>,
    changed: &Changed,
    audit: &mut Audit<'_>,
    facts: &mut dyn Facts,
) -> Result<()> {
    let (mut was, mut is) = (Vec::new(), Vec::new());
    old.nodes.add_runs(old.inode, old.inode.node(), &mut was)?;
    new.nodes.add_runs(new.inode, new.inode.node(), &mut is)?;
    audit.node([Some(old.own_node()), Some(new.own_node())], facts)?;
    for (&id, sides) in changed {
        let read = |node: Option<NodeInfo>| node.map(|node| new.nodes.read(node.block()));
        let bytes = [read(sides[0]).transpose()?, read(sides[1]).transpose()?];
        let before = bytes[0].as_ref().map(|it| parse_child(old.inode, it, id));
        let after = bytes[1].as_ref().map(|it| parse_child(new.inode, it, id));
        let (before, after) = (before.transpose()?, after.transpose()?);
        facts.structure(before.as_ref(), after.as_ref())?;
        let mut nodes = [None; 2];
        if let (Some(at), Some(node)) = (sides[0], &before) {
            old.nodes.add_runs(old.inode, node, &mut was)?;
            nodes[0] = Some(old.with_node(at, node));
        }
        if let (Some(at), Some(node)) = (sides[1], &after) {
            new.nodes.add_runs(new.inode, node, &mut is)?;
            nodes[1] = Some(new.with_node(at, node));
        }
        audit.node(nodes, facts)?;
    }

    normalise(&mut was);
    normalise(&mut is);
    let (lost, gained) = (runs_minus(&was, &is), runs_minus(&is, &was));
    if was != is {
        facts.remap(new.file());
    }
    old.claim(Side::Old, &lost, facts)?;
    new.claim(Side::New, &gained, facts)?;
    audit::extent(Some(old), new, (&lost, &is), facts)?;
    audit::inline_directory(Some(old.inode), new.inode, facts)?;
    match new.inode.has_entries() {
        true => diff_entries((old, &lost), (new, &gained), facts),
        false => Ok(()),
    }
}

/// A directory's block is never changed in place, so its entries differ only if it has moved.
fn diff_entries(
    (old, lost): (Version<'_>, &[Run]),
    (new, gained): (Version<'_>, &[Run]),
    facts: &mut dyn Facts,
) -> Result<()> {
    let (mut was, mut is) = (Vec::new(), Vec::new());
    directory::visit_inline(old.inode, &mut |entry| was.push(entry))?;
    directory::visit_inline(new.inode, &mut |entry| is.push(entry))?;
    facts.changed_entries(&was, &is);

    let mut lost: BTreeMap<_, _> = directory::blocks_of(lost)?.into_iter().collect();
    let mut added = Vec::new();
    for (logical, block) in directory::blocks_of(gained)? {
        let Some(old_block) = lost.remove(&logical) else {
            added.push((logical, block));
            continue;
        };
        let bytes = (old.nodes.read(old_block)?, new.nodes.read(block)?);
        let before = directory::parse_block(old.inode, &bytes.0, (logical, old_block))?;
        let after = directory::parse_block(new.inode, &bytes.1, (logical, block))?;
        facts.structure(Some(before.node()), Some(after.node()))?;
        audit::directory_block(new.inode, Some(&before), &after, facts)?;
        let (mut was, mut is) = (Vec::new(), Vec::new());
        directory::visit_block(old.inode, &before, &mut |entry| was.push(entry))?;
        directory::visit_block(new.inode, &after, &mut |entry| is.push(entry))?;
        facts.changed_entries(&was, &is);
    }
    old.report_blocks(Side::Old, &Vec::from_iter(lost), facts)?;
    new.report_blocks(Side::New, &added, facts)
}
