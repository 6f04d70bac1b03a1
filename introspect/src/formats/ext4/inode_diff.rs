//! Reports the differences between two versions of an inode.

use blksight_spec::View;
use blksight_spec::ext4::{Ext4Inode, Ext4InodeFlags};

use super::mapping::{Branch, Items, Run};
use super::{Blocks, FsBlock, audit, directory, tree, types};
use crate::formats::helpers::{only_in, runs_minus};
use crate::model::error::Result;
use crate::model::evidence::Evidence;
use crate::model::facts::Facts;
use crate::model::file::FileId;
use crate::model::map::{BlockType, Claim, DATA};
use crate::model::ranges::{normalise, subtract};
use crate::model::side::Side;

/// An inode in one state.
#[derive(Clone, Copy)]
pub(super) struct Version<'a> {
    pub(super) blocks: &'a Blocks<'a>,
    pub(super) inode: &'a Ext4Inode<'a>,
}

/// A block that an inode owned before a transaction, and that the transaction wrote.
#[derive(Clone, Copy)]
pub(super) struct Dirty {
    pub(super) ty: &'static BlockType,
    pub(super) block: FsBlock,
    pub(super) offset: u64,
}

impl Version<'_> {
    pub(super) fn number(&self) -> u64 {
        self.inode.node().place().index
    }

    pub(super) fn file(&self) -> FileId {
        FileId::plain(self.number())
    }

    pub(super) fn content_type(&self) -> &'static BlockType {
        let (special, number) = (&self.blocks.geometry.special, Some(self.number()));
        if self.inode.is_directory() {
            &types::DIRECTORY
        } else if special.journal == number {
            &types::JOURNAL
        } else if special.orphan_file == number {
            &types::ORPHAN_FILE
        } else if special.quota.contains(&number) {
            &types::QUOTA
        } else if self.inode.i_flags().contains(Ext4InodeFlags::EA_INODE) {
            &types::XATTR_VALUE
        } else {
            &DATA
        }
    }

    /// If this differs between two versions, their blocks cannot be compared with each other.
    pub(super) fn shape(&self) -> impl PartialEq {
        let of_names = Ext4InodeFlags::ENCRYPT | Ext4InodeFlags::INDEX | Ext4InodeFlags::CASEFOLD;
        let flags = self.inode.i_flags() & (Ext4InodeFlags::EXTENTS | of_names);
        (
            self.inode.i_generation(),
            self.content_type(),
            self.inode.maps_blocks(),
            flags.bits(),
        )
    }
}

/// Reads only the nodes and directory blocks that were added or removed, or are `dirty`.
pub(super) fn diff(
    old: Option<Version<'_>>,
    new: Option<Version<'_>>,
    dirty: &[Dirty],
    facts: &mut dyn Facts,
) -> Result<()> {
    let Some(either) = new.or(old) else {
        return Ok(());
    };
    let file = either.file();
    facts.touch(file);
    if let Some(inode_cache) = facts.evidence().and_then(Evidence::inode_cache) {
        inode_cache.inode(file, tree::stat(either.inode), None);
    }
    facts.attribute_to(file, |facts| {
        facts.structure(
            old.map(|old| old.inode.node()),
            new.map(|new| new.inode.node()),
        )?;
        if let (Some(old), Some(new)) = (old, new)
            && (old.inode.is_inline() || old.shape() != new.shape())
        {
            facts.remap(file);
        }
        let mut differ = Differ { file, facts };
        differ.xattr_block(old, new)?;
        match (old, new) {
            (Some(old), Some(new)) if old.shape() == new.shape() => {
                differ.content(Some(old), Some(new), dirty)?
            }
            (None, _) => differ.content(None, new, &[])?,
            _ => {
                differ.content(old, None, &[])?;
                differ.content(None, new, &[])?;
            }
        }
        audit::inode(old, new, facts)
    })
}

struct Differ<'f> {
    file: FileId,
    facts: &'f mut dyn Facts,
}

impl Differ<'_> {
    fn xattr_block(&mut self, old: Option<Version<'_>>, new: Option<Version<'_>>) -> Result<()> {
        let block =
            |version: Option<Version<'_>>| version.map_or(0, |version| version.inode.file_acl());
        if block(old) == block(new) {
            return Ok(());
        }
        for (side, version) in [(Side::Old, old), (Side::New, new)] {
            if let (Some(version), block @ 1..) = (version, block(version)) {
                let span = version.blocks.geometry.span(FsBlock(block), 1);
                self.facts
                    .claim(side, Claim::new(&types::XATTR, span).owned_by(self.file))?;
            }
        }
        Ok(())
    }

    fn content(
        &mut self,
        old: Option<Version<'_>>,
        new: Option<Version<'_>>,
        dirty: &[Dirty],
    ) -> Result<()> {
        let (mut was, mut is, mut changed) = (Items::default(), Items::default(), Items::default());
        for (side, version, items) in [(Side::Old, old, &mut was), (Side::New, new, &mut is)] {
            let Some(Version { inode, .. }) = version else {
                continue;
            };
            items.add_root(inode)?;
            directory::visit_inline(inode, &mut |entry| self.facts.entry(side, entry))?;
        }
        if let Some(Version { blocks, inode }) = old {
            for &Dirty { ty, block, offset } in dirty {
                changed
                    .branches
                    .extend(Branch::claimed(blocks, inode, ty, block, offset)?);
                let logical = offset / blocks.geometry.block_size;
                changed
                    .runs
                    .extend((*ty == types::DIRECTORY).then(|| Run::new(logical, block, 1, false)));
                if let Some(new) = new.filter(|_| *ty == types::ORPHAN_FILE) {
                    audit::orphan_block(new, block, logical, self.facts)?;
                }
            }
        }

        // A node that both sides point to is the same in both, unless it is dirty. A dirty node is
        // still in the new tree unless the pointer to it was removed.
        while let Some(level) = [&was, &is, &changed]
            .into_iter()
            .filter_map(Items::highest_level)
            .max()
        {
            let (old_nodes, new_nodes) = (was.take_level(level), is.take_level(level));
            let (lost, gained) = (
                only_in(&old_nodes, &new_nodes),
                only_in(&new_nodes, &old_nodes),
            );
            for (side, version, items, branches) in [
                (Side::Old, old, &mut was, &lost),
                (Side::New, new, &mut is, &gained),
            ] {
                let Some(version) = version else { continue };
                branches
                    .iter()
                    .try_for_each(|branch| self.report_branch(side, version, branch, items))?;
            }
            if let (Some(old), Some(new)) = (old, new) {
                for branch in only_in(&changed.take_level(level), &lost) {
                    let bytes = (
                        old.blocks.read(branch.block)?,
                        new.blocks.read(branch.block)?,
                    );
                    let nodes = (
                        branch.parse(&bytes.0, old.inode)?,
                        branch.parse(&bytes.1, new.inode)?,
                    );
                    self.facts.structure(Some(&nodes.0), Some(&nodes.1))?;
                    was.add_branch(&branch, &nodes.0)?;
                    is.add_branch(&branch, &nodes.1)?;
                    audit::branch(new, Some(&nodes.0), &nodes.1, self.facts)?;
                }
            }
        }

        [&mut was, &mut is, &mut changed]
            .into_iter()
            .for_each(|items| normalise(&mut items.runs));
        if old.and(new).is_some() && was.runs != is.runs {
            self.facts.remap(self.file);
        }
        let lost = self.report_runs(Side::Old, old, &was.runs, &is.runs)?;
        self.report_runs(Side::New, new, &is.runs, &was.runs)?;
        if let (Some(old), Some(new)) = (old, new) {
            for run in runs_minus(&changed.runs, &lost) {
                self.directory_blocks(old, new, &run)?;
            }
        }
        Ok(())
    }

    /// Reports a node that only one side has.
    fn report_branch(
        &mut self,
        side: Side,
        version: Version<'_>,
        branch: &Branch,
        items: &mut Items,
    ) -> Result<()> {
        self.facts
            .claim(side, branch.claim(version.blocks, self.file))?;
        let bytes = version.blocks.read(branch.block)?;
        let node = branch.parse(&bytes, version.inode)?;
        self.facts.one_structure(side, &node)?;
        items.add_branch(branch, &node)?;
        match side {
            Side::Old => Ok(()),
            Side::New => audit::branch(version, None, &node, self.facts),
        }
    }

    /// Reports the runs that only one side has, and returns those of a directory.
    fn report_runs(
        &mut self,
        side: Side,
        version: Option<Version<'_>>,
        runs: &[Run],
        other: &[Run],
    ) -> Result<Vec<Run>> {
        let Some(version @ Version { blocks, inode }) = version.filter(|_| !runs.is_empty()) else {
            return Ok(Vec::new());
        };
        let (ty, mut of_directory) = (version.content_type(), Vec::new());
        let mut result = Ok(());
        subtract(runs, other, |run| {
            let claim = Claim::new(ty, blocks.geometry.run_span(&run)).owned_by(self.file);
            let offset = run.start * blocks.geometry.block_size;
            if result.is_ok() {
                result = self.facts.claim(side, claim.at(offset));
            }
            of_directory.extend((*ty == types::DIRECTORY).then_some(run));
        });
        result?;
        if side == Side::New && other.is_empty() && *ty == types::ORPHAN_FILE {
            for run in runs {
                for n in 0..run.blocks() {
                    audit::orphan_block(version, run.first().plus(n), run.start + n, self.facts)?;
                }
            }
        }
        for run in &of_directory {
            directory::each_block(blocks, inode, run, |block| {
                self.facts.one_structure(side, block.node())?;
                directory::visit_block(inode, &block, &mut |entry| self.facts.entry(side, entry))?;
                match side {
                    Side::Old => Ok(()),
                    Side::New => audit::directory_block(version, None, &block, self.facts),
                }
            })?;
        }
        Ok(of_directory)
    }

    /// Reports what changed in blocks that a directory has on both sides.
    fn directory_blocks(&mut self, old: Version<'_>, new: Version<'_>, run: &Run) -> Result<()> {
        for n in 0..run.blocks() {
            let (block, logical) = (run.first().plus(n), run.start + n);
            let bytes = (old.blocks.read(block)?, new.blocks.read(block)?);
            let before = directory::parse_block(old.inode, &bytes.0, block, logical)?;
            let after = directory::parse_block(new.inode, &bytes.1, block, logical)?;
            self.facts
                .structure(Some(before.node()), Some(after.node()))?;
            let (mut was, mut is) = (Vec::new(), Vec::new());
            directory::visit_block(old.inode, &before, &mut |entry| was.push(entry))?;
            directory::visit_block(new.inode, &after, &mut |entry| is.push(entry))?;
            self.facts.changed_entries(&was, &is);
            audit::directory_block(new, Some(&before), &after, self.facts)?;
        }
        Ok(())
    }
}
