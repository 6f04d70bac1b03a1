//! The files of a committed state.

use blksight_spec::f2fs::{
    F2FS_BLOCK_SIZE, F2FS_ROOT_INODE, F2fsAdvise, F2fsInline, F2fsInode, F2fsNode,
};
use blksight_spec::{Place, View};

use super::mapping::ALL_BLOCKS;
use super::{FsBlock, Nodes, audit, directory, types};
use crate::model::contract::{FileOwner, Tree};
use crate::model::error::Result;
use crate::model::evidence::{Relation, Rows, Term};
use crate::model::file::{EntryRef, FileFlags, FileId, FileLayout, Kind, Stat, Time, Xattr};
use crate::model::map::Claim;
use crate::model::span::Span;

/// `lsattr` shows three flags that are not kept with the others.
fn flags(inode: &F2fsInode<'_>) -> FileFlags {
    let (advise, inline) = (inode.i_advise(), inode.i_inline());
    let flag = |bit: u64, is_set: bool| if is_set { bit } else { 0 };
    FileFlags::new(
        inode.i_flags().bits()
            | flag(FileFlags::ENCRYPT, advise.contains(F2fsAdvise::ENCRYPT))
            | flag(FileFlags::VERITY, advise.contains(F2fsAdvise::VERITY))
            | flag(FileFlags::NOCOW, inline.contains(F2fsInline::PIN_FILE)),
    )
}

pub(super) fn stat(inode: &F2fsInode<'_>, is_orphan: bool) -> Option<Stat> {
    let mode = u32::from(inode.i_mode());
    Some(Stat {
        kind: Kind::of_mode(mode)?,
        mode: mode & Stat::PERMISSIONS,
        uid: inode.i_uid(),
        gid: inode.i_gid(),
        size: inode.i_size(),
        // A temporary file may be listed before its inode has been written without the link.
        links: if is_orphan { 0 } else { inode.i_links() },
        mtime: inode.i_mtime(),
        mtime_ns: inode.i_mtime_nsec(),
        flags: flags(inode),
        generation: inode.i_generation().into(),
        ctime: Time {
            seconds: inode.i_ctime(),
            nanoseconds: inode.i_ctime_nsec(),
        },
        atime_is_ctime: false,
    })
}

impl Tree for Nodes<'_> {
    fn root(&self) -> FileId {
        FileId::plain(F2FS_ROOT_INODE)
    }

    fn stat(&self, file: FileId) -> Result<Option<Stat>> {
        Ok(self
            .with_inode(file.inode, |inode| {
                Ok(stat(inode, self.state.is_orphan(file.inode)))
            })?
            .flatten())
    }

    fn xattrs(&self, file: FileId) -> Result<Vec<Xattr>> {
        Ok(self
            .with_inode(file.inode, |inode| self.xattrs_of(inode))?
            .unwrap_or_default())
    }

    fn entries(&self, dir: FileId, visit: &mut dyn FnMut(EntryRef<'_>)) -> Result<()> {
        let read = self.with_inode(dir.inode, |dir| {
            if !dir.has_entries() {
                return Ok(());
            }
            directory::visit_inline(dir, &mut |entry| visit(entry))?;
            let blocks = directory::blocks_of(&self.runs_around(dir, &ALL_BLOCKS)?)?;
            directory::each_block(self, dir, &blocks, |block| {
                directory::visit_block(dir, &block, &mut |entry| visit(entry))
            })
        });
        read.map(drop)
    }

    fn layout(&self, file: FileId) -> Result<FileLayout> {
        let layout = self.with_inode(file.inode, |inode| self.layout_of(inode, &ALL_BLOCKS))?;
        Ok(layout.unwrap_or_default())
    }

    fn free(&self, span: Span) -> Result<Option<Vec<Span>>> {
        self.free_in(span).map(Some)
    }

    fn query(&self, relation: &Relation, _: &[Term<'_>], rows: Rows<'_>) -> Result<()> {
        audit::query(self, relation, rows)
    }

    fn owners_of(&self, claim: &Claim) -> Result<Vec<FileOwner>> {
        if !types::is_node(claim.ty) {
            return Ok(FileOwner::of(claim).into_iter().collect());
        }
        let bytes = self.read(FsBlock(claim.span.start / F2FS_BLOCK_SIZE))?;
        let node = F2fsNode::parse(&bytes, Place::default(), self.sb.path())?;
        let file = FileId::plain(node.footer().ino().into());
        Ok(vec![FileOwner { file, offset: None }])
    }
}
