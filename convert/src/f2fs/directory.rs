//! Directories: levels of hash tables, each with twice as many buckets as the one before.

use std::collections::BTreeMap;

use blksight_introspect::{Inode, Kind, f2fs_name_hash};
use blksight_spec::f2fs::{
    F2FS_DOUBLING_LEVELS, F2FS_SLOT_LEN, F2fsDentries, F2fsDirEntry, F2fsFileType,
};
use blksight_spec::{Path, Place, View};

use super::inode::InodeLimits;
use super::span;
use crate::{Plan, Result, fit, to_usize};

const BUCKET_BLOCKS: u64 = 2;

/// The number of names in a directory. `.` and `..` are the first two.
pub(super) fn name_count(dir: &Inode) -> usize {
    2 + dir.entries.len()
}

fn name(dir: &Inode, number: usize) -> &[u8] {
    match number {
        0 => b".",
        1 => b"..",
        _ => &dir.entries[number - 2].0,
    }
}

fn slots_of(name: &[u8]) -> u64 {
    (name.len() as u64).div_ceil(F2FS_SLOT_LEN)
}

/// The number of dentry slots that the directory's names need.
pub(crate) fn slots(dir: &Inode) -> u64 {
    let names = (0..name_count(dir)).map(|number| name(dir, number));
    names.map(slots_of).sum()
}

/// One dentry block.
#[derive(Default)]
pub(crate) struct Block {
    slots: u64,
    /// The numbers of the names in the block.
    pub(crate) names: Vec<usize>,
}

/// The blocks of a directory that is not inline, by logical block number.
///
/// As in Linux, each name goes into the first level whose bucket has room. A name that fits no level
/// gets a block past the largest file size, which makes the plan refuse the directory.
pub(crate) fn layout(dir: &Inode, limits: &InodeLimits) -> BTreeMap<u64, Block> {
    let mut blocks = BTreeMap::<u64, Block>::new();
    for number in 0..name_count(dir) {
        let name = name(dir, number);
        let (hash, slots) = (u64::from(f2fs_name_hash(name)), slots_of(name));
        let mut candidates = (0..F2FS_DOUBLING_LEVELS).flat_map(|level| {
            let bucket = (1 << level) - 1 + hash % (1 << level);
            bucket * BUCKET_BLOCKS..(bucket + 1) * BUCKET_BLOCKS
        });
        let fits = |block: &Block| block.slots + slots <= limits.block_slots;
        let found = candidates.find(|logical| blocks.get(logical).is_none_or(fits));
        let block = blocks.entry(found.unwrap_or(u32::MAX.into())).or_default();
        block.slots += slots;
        block.names.push(number);
    }
    blocks
}

/// The number of hash levels in a directory of `blocks` blocks.
pub(super) fn levels(blocks: u64) -> u32 {
    blocks.div_ceil(BUCKET_BLOCKS).max(1).ilog2() + 1
}

fn file_type(kind: Kind) -> F2fsFileType {
    match kind {
        Kind::File => F2fsFileType::REGULAR,
        Kind::Dir => F2fsFileType::DIRECTORY,
        Kind::Symlink => F2fsFileType::SYMLINK,
        Kind::Fifo => F2fsFileType::FIFO,
        Kind::Socket => F2fsFileType::SOCKET,
        Kind::Char => F2fsFileType::CHAR_DEVICE,
        Kind::Block => F2fsFileType::BLOCK_DEVICE,
        _ => F2fsFileType::UNKNOWN,
    }
}

/// Writes the names `numbers` of the plan's directory `dir` into the zeroed dentry area `bytes`.
pub(crate) fn fill(
    bytes: &mut [u8],
    plan: &Plan<'_>,
    dir: usize,
    numbers: impl IntoIterator<Item = usize>,
    sb: Path<'_>,
) -> Result<()> {
    let (blank, inode) = (bytes.to_vec(), &plan.source.inodes[dir]);
    let list = F2fsDentries::parse(&blank, Place::default(), sb)?;
    let (mut bitmap, mut text, mut slot) = (list.bitmap()?.to_vec(), list.names()?.to_vec(), 0);
    for number in numbers {
        let name = name(inode, number);
        let file = match number {
            0 => dir,
            1 => inode.parent,
            _ => inode.entries[number - 2].1,
        };
        let entry = &mut bytes[span(list.entries()?.get(slot)?)];
        F2fsDirEntry::edit(entry, Place::default(), list.path())
            .set_hash_code(f2fs_name_hash(name))?
            .set_ino(fit(plan.files[file].nid)?)?
            .set_name_len(fit(name.len() as u64)?)?
            .set_file_type(file_type(plan.source.inodes[file].stat.kind))?;
        text[slot * to_usize(F2FS_SLOT_LEN)..][..name.len()].copy_from_slice(name);
        for _ in 0..slots_of(name) {
            bitmap[slot / 8] |= 1 << (slot % 8);
            slot += 1;
        }
    }
    let mut list = F2fsDentries::edit(bytes, Place::default(), sb);
    Ok(list.set_bitmap(&bitmap)?.set_names(&text)?.finish()?)
}
