//! The entries of a directory, in its blocks or in its inode.

use blksight_spec::View;
use blksight_spec::ext4::{Ext4DirBlock, Ext4DirEntries, Ext4Inode, Ext4InodeFlags};

use super::mapping::Run;
use super::{Blocks, FsBlock, xattr};
use crate::model::error::Result;
use crate::model::file::{EntryRef, FileId};

fn visit_list<'a>(
    dir: &Ext4Inode<'_>,
    list: Ext4DirEntries<'a>,
    visit: &mut dyn FnMut(EntryRef<'a>),
) -> Result<()> {
    let is_encrypted = dir.i_flags().contains(Ext4InodeFlags::ENCRYPT);
    let dir = FileId::plain(dir.node().place().index);
    for entry in list.entries()? {
        let entry = entry?;
        let entry = EntryRef {
            file: FileId::plain(entry.inode().into()),
            dir,
            name: entry.name()?,
            is_encrypted,
        };
        if entry.file == FileId::NONE || entry.is_dot() {
            continue;
        }
        // Such a name cannot be part of a path. Other faults of an entry are left to verification.
        if entry.name.is_empty() || !is_encrypted && entry.name.contains(&b'/') {
            list.check()?;
        }
        visit(entry);
    }
    Ok(())
}

pub(super) fn parse_block<'a>(
    dir: &'a Ext4Inode<'_>,
    bytes: &'a [u8],
    block: FsBlock,
    logical: u64,
) -> Result<Ext4DirBlock<'a>> {
    let place = block.place(logical);
    Ok(Ext4DirBlock::parse(bytes, place, dir.path())?)
}

pub(super) fn visit_block<'a>(
    dir: &Ext4Inode<'_>,
    block: &Ext4DirBlock<'a>,
    visit: &mut dyn FnMut(EntryRef<'a>),
) -> Result<()> {
    visit_list(dir, block.list()?, visit)
}

/// Visits the directory blocks of a run, unless it is unwritten.
pub(super) fn each_block(
    blocks: &Blocks<'_>,
    dir: &Ext4Inode<'_>,
    run: &Run,
    mut visit: impl FnMut(Ext4DirBlock<'_>) -> Result<()>,
) -> Result<()> {
    if run.key.is_unwritten {
        return Ok(());
    }
    blocks.each(run.first(), run.blocks(), |n, bytes| {
        visit(parse_block(dir, bytes, run.first().plus(n), run.start + n)?)
    })
}

/// Does nothing unless the inode is a directory with inline data.
pub(super) fn visit_inline(dir: &Ext4Inode<'_>, visit: &mut dyn FnMut(EntryRef<'_>)) -> Result<()> {
    let Some(inline) = dir.inline_dir()? else {
        return Ok(());
    };
    visit_list(dir, inline.list()?, &mut |entry| visit(entry))?;
    xattr::with_inline_data(dir, |rest| {
        let list = Ext4DirEntries::parse(rest, dir.node().place(), dir.path())?;
        visit_list(dir, list, &mut |entry| visit(entry))
    })
}
