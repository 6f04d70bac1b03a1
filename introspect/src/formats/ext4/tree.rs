//! The files of a committed state.

use blksight_spec::ext4::{EXT4_ROOT_INODE, Ext4Inode};

use super::inventory::time;
use super::mapping::Items;
use super::{Blocks, FsBlock, audit, directory, types};
use crate::model::contract::{FileOwner, HomeBlocks, Tree};
use crate::model::error::Result;
use crate::model::evidence::{Relation, Rows, Term};
use crate::model::file::{EntryRef, FileFlags, FileId, FileLayout, Kind, Stat, Xattr};
use crate::model::map::Claim;
use crate::model::span::Span;

pub(super) fn stat(inode: &Ext4Inode<'_>) -> Option<Stat> {
    let mode = u32::from(inode.i_mode());
    Some(Stat {
        kind: Kind::of_mode(mode)?,
        mode: mode & Stat::PERMISSIONS,
        uid: inode.uid(),
        gid: inode.gid(),
        size: inode.size(),
        links: inode.i_links_count().into(),
        mtime: inode.mtime(),
        mtime_ns: inode.mtime_ns().try_into().unwrap_or(u32::MAX),
        flags: FileFlags::new(inode.i_flags().bits()),
        generation: inode.i_generation().into(),
        ctime: time(inode.i_ctime(), inode.i_ctime_extra()),
        atime_is_ctime: false,
    })
}

impl Tree for Blocks<'_> {
    fn root(&self) -> FileId {
        FileId::plain(EXT4_ROOT_INODE)
    }

    fn stat(&self, file: FileId) -> Result<Option<Stat>> {
        Ok(self
            .with_inode(file.inode, |inode| Ok(stat(inode)))?
            .flatten())
    }

    fn xattrs(&self, file: FileId) -> Result<Vec<Xattr>> {
        Ok(self
            .with_inode(file.inode, |inode| self.xattrs_of(inode))?
            .unwrap_or_default())
    }

    fn entries(&self, dir: FileId, visit: &mut dyn FnMut(EntryRef<'_>)) -> Result<()> {
        let Some(slot) = self.slot(dir.inode)? else {
            return Ok(());
        };
        let dir = self.inode(&slot)?;
        if !dir.is_directory() {
            return Ok(());
        }
        directory::visit_inline(&dir, visit)?;
        Items::all_runs(self, &dir)?.iter().try_for_each(|run| {
            directory::each_block(self, &dir, run, |block| {
                directory::visit_block(&dir, &block, &mut |entry| visit(entry))
            })
        })
    }

    fn layout(&self, file: FileId) -> Result<FileLayout> {
        let layout = self.with_inode(file.inode, |inode| self.layout_of(inode))?;
        Ok(layout.unwrap_or_default())
    }

    fn journal_copies(&self, span: Span) -> Vec<(Span, u64)> {
        let size = self.geometry.block_size;
        if self.state.journal.is_none() {
            return Vec::new();
        }
        let blocks = (span.start / size..span.end().div_ceil(size)).map(FsBlock);
        let copied = |block| {
            let sequence = self.state.journal_copy(block)?.sequence;
            Some((self.geometry.span(block, 1), sequence.into()))
        };
        blocks.filter_map(copied).collect()
    }

    fn home_blocks(&self, file: FileId) -> Result<Option<HomeBlocks<Span>>> {
        self.home_blocks_of(file.inode)
    }

    fn free(&self, span: Span) -> Result<Option<Vec<Span>>> {
        self.free_spans(span).map(Some)
    }

    fn allocation_unit(&self) -> u64 {
        let size = self.geometry.cluster_size;
        if size > self.geometry.block_size {
            size
        } else {
            1
        }
    }

    fn query(&self, relation: &Relation, inputs: &[Term<'_>], rows: Rows<'_>) -> Result<()> {
        audit::query(self, relation, inputs, rows)
    }

    fn owners_of(&self, claim: &Claim) -> Result<Vec<FileOwner>> {
        if *claim.ty != types::INODE_TABLE {
            return Ok(FileOwner::of(claim).into_iter().collect());
        }
        let (group, index) = self.geometry.inode_at(claim.offset);
        if index >= self.geometry.inodes_per_group || !self.inode_bits(group)?.has(index) {
            return Ok(Vec::new());
        }
        let file = FileId::plain(self.geometry.inode_number(group, index));
        Ok(vec![FileOwner { file, offset: None }])
    }
}
