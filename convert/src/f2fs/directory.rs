//! Directories: a stack of hash tables, each with twice the buckets of the one before.

use std::collections::BTreeMap;

use blksight_introspect::{Inode, Kind, f2fs_name_hash};
use blksight_spec::f2fs::{
    F2FS_DOUBLING_LEVELS, F2FS_SLOT_LEN, F2fsDentries, F2fsDirEntry, F2fsFileType,
};
use blksight_spec::{Path, Place, View};

use super::inode::Room;
use super::span;
use crate::{Plan, Result, fit, index};

const BUCKET_BLOCKS: u64 = 2;

/// The number of names in a directory, the dots being the first two.
pub(super) fn names(dir: &Inode) -> usize {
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

/// How many slots all its names take.
pub(crate) fn slots(dir: &Inode) -> u64 {
    (0..names(dir))
        .map(|number| slots_of(name(dir, number)))
        .sum()
}

#[derive(Default)]
pub(crate) struct Block {
    slots: u64,
    pub(crate) names: Vec<usize>,
}

/// The blocks of a directory that is not inline.
pub(crate) struct Layout {
    pub(crate) blocks: BTreeMap<u64, Block>,
}

impl Layout {
    /// Each name goes into the first table whose bucket has room, which is where Linux would put it.
    /// A name that finds none lands past the largest file.
    pub(crate) fn of(dir: &Inode, room: &Room) -> Self {
        let mut blocks = BTreeMap::<u64, Block>::new();
        for number in 0..names(dir) {
            let name = name(dir, number);
            let (hash, slots) = (u64::from(f2fs_name_hash(name)), slots_of(name));
            let mut candidates = (0..F2FS_DOUBLING_LEVELS).flat_map(|level| {
                let bucket = (1 << level) - 1 + hash % (1 << level);
                bucket * BUCKET_BLOCKS..(bucket + 1) * BUCKET_BLOCKS
            });
            let has_room = |at: &u64| {
                blocks
                    .get(at)
                    .is_none_or(|it| it.slots + slots <= room.block_slots)
            };
            let logical = candidates.find(has_room).unwrap_or(u32::MAX.into());
            let block = blocks.entry(logical).or_default();
            block.slots += slots;
            block.names.push(number);
        }
        Self { blocks }
    }
}

/// How many tables a directory of so many blocks has.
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

/// Writes some names of inode number `dir` of the plan into `bytes`, which are zeros.
pub(crate) fn fill(
    bytes: &mut [u8],
    (plan, dir): (&Plan<'_>, usize),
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
        text[slot * index(F2FS_SLOT_LEN)..][..name.len()].copy_from_slice(name);
        for _ in 0..slots_of(name) {
            bitmap[slot / 8] |= 1 << (slot % 8);
            slot += 1;
        }
    }
    let mut list = F2fsDentries::edit(bytes, Place::default(), sb);
    Ok(list.set_bitmap(&bitmap)?.set_names(&text)?.finish()?)
}
