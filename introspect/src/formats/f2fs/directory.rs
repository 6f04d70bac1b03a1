//! The entries of a directory, in its blocks or in its inode.

use blksight_spec::View;
use blksight_spec::f2fs::{
    F2FS_DOUBLING_LEVELS, F2FS_NAME_LEN, F2FS_SLOT_LEN, F2fsAdvise, F2fsDentries, F2fsDentryBlock,
    F2fsDirEntry, F2fsInode, F2fsInodeFlags,
};

use super::mapping::Run;
use super::{FsBlock, Nodes};
use crate::formats::helpers::place_at;
use crate::formats::name_hash::f2fs_name_hash;
use crate::model::error::{Error, Result};
use crate::model::file::{EntryRef, FileId};
use crate::model::to_usize;

/// `None` if hashing needs the encryption key, or the Unicode tables.
pub(super) fn hash(dir: &F2fsInode<'_>, name: &[u8]) -> Option<u32> {
    let is_dot = matches!(name, b"." | b"..");
    if !is_dot && dir.i_flags().contains(F2fsInodeFlags::CASEFOLD) {
        let is_plain = name.is_ascii() && !dir.i_advise().contains(F2fsAdvise::ENCRYPT);
        is_plain.then(|| f2fs_name_hash(&name.to_ascii_lowercase()))
    } else {
        Some(f2fs_name_hash(name))
    }
}

/// The number of buckets in a level of the directory's hash table, and the blocks in each bucket.
pub(super) fn level_shape(dir: &F2fsInode<'_>, level: u64) -> (u64, u64) {
    let buckets = 1 << (level + u64::from(dir.i_dir_level())).min(F2FS_DOUBLING_LEVELS - 1);
    (buckets, if level < F2FS_DOUBLING_LEVELS { 2 } else { 4 })
}

/// Visits the first slot of each name, with its entry and the name, including `.` and `..`.
pub(super) fn visit_slots<'a>(
    dir: FileId,
    list: &F2fsDentries<'a>,
    mut visit: impl FnMut(usize, &F2fsDirEntry<'_>, &'a [u8]),
) -> Result<()> {
    let (bitmap, entries, names) = (list.bitmap()?, list.entries()?, list.names()?);
    let (slot_len, mut next) = (to_usize(F2FS_SLOT_LEN), 0);
    for slot in 0..names.len() / slot_len {
        if slot < next || bitmap[slot / 8] >> (slot % 8) & 1 == 0 {
            continue;
        }
        // A driver skips a slot that is marked in the bitmap but has no name.
        let Some(entry) = entries.get(slot)?.filter(|entry| entry.name_len() > 0) else {
            continue;
        };
        let name = names[slot * slot_len..]
            .get(..entry.name_len().into())
            .filter(|name| name.len() <= to_usize(F2FS_NAME_LEN))
            .ok_or_else(|| {
                Error::corrupt(format!("a name in directory {} is too long", dir.inode))
            })?;
        next = slot + name.len().div_ceil(slot_len);
        visit(slot, &entry, name);
    }
    Ok(())
}

fn visit_list<'a>(
    dir: &F2fsInode<'_>,
    list: &F2fsDentries<'a>,
    visit: &mut dyn FnMut(EntryRef<'a>),
) -> Result<()> {
    let is_encrypted = dir.i_advise().contains(F2fsAdvise::ENCRYPT);
    let dir = FileId::plain(dir.node().place().id);
    visit_slots(dir, list, |_, entry, name| {
        let entry = EntryRef {
            file: FileId::plain(entry.ino().into()),
            dir,
            name,
            is_encrypted,
        };
        if entry.file != FileId::NONE && !entry.is_dot() {
            visit(entry);
        }
    })
}

pub(super) fn parse_block<'a>(
    dir: &'a F2fsInode<'_>,
    bytes: &'a [u8],
    (logical, block): (u64, FsBlock),
) -> Result<F2fsDentryBlock<'a>> {
    let place = place_at(block.0, logical);
    Ok(F2fsDentryBlock::parse(bytes, place, dir.path())?)
}

pub(super) fn visit_block<'a>(
    dir: &F2fsInode<'_>,
    block: &F2fsDentryBlock<'a>,
    visit: &mut dyn FnMut(EntryRef<'a>),
) -> Result<()> {
    visit_list(dir, &block.list()?, visit)
}

/// Does nothing unless the inode is a directory with inline entries.
pub(super) fn visit_inline<'a>(
    dir: &'a F2fsInode<'_>,
    visit: &mut dyn FnMut(EntryRef<'a>),
) -> Result<()> {
    dir.inline_dentries()?
        .map_or(Ok(()), |list| visit_list(dir, &list, visit))
}

/// The logical and physical address of each block in a directory's runs, in disk order.
pub(super) fn blocks_of(runs: &[Run]) -> Result<Vec<(u64, FsBlock)>> {
    let mut blocks = Vec::new();
    let mut runs = runs.to_vec();
    runs.sort_unstable_by_key(Run::first_block);
    for run in runs {
        if blocks
            .last()
            .is_some_and(|(_, last)| run.first_block() <= *last)
        {
            return Err(Error::corrupt("a directory has one block twice"));
        }
        blocks.extend(run.places());
    }
    Ok(blocks)
}

pub(super) fn each_block(
    nodes: &Nodes<'_>,
    dir: &F2fsInode<'_>,
    blocks: &[(u64, FsBlock)],
    mut visit: impl FnMut(F2fsDentryBlock<'_>) -> Result<()>,
) -> Result<()> {
    nodes.each(
        blocks,
        |(_, block)| block,
        |place, bytes| visit(parse_block(dir, bytes, place)?),
    )
}
