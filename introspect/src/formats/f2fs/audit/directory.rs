//! Audits directory entries: file types, `.` and `..`, and whether a lookup would find them.

use blksight_spec::View;
use blksight_spec::f2fs::{
    F2FS_BLOCK_SIZE, F2FS_MAX_DIR_DEPTH, F2FS_SLOT_LEN, F2fsDentries, F2fsDentryBlock,
    F2fsFileType, F2fsInline,
};

use super::super::directory::{hash, level_shape, visit_slots};
use super::*;
use crate::model::evidence::common::{DOTS, ENTRY_KIND, NAME_REUSED};
use crate::model::file::Kind;
use crate::model::to_usize;

#[derive(Clone, Copy, PartialEq)]
struct Entry<'a> {
    slot: usize,
    hash: u32,
    file: FileId,
    ty: F2fsFileType,
    name: &'a [u8],
}

/// The hash level and bucket of a directory block.
struct Bucket {
    level: u64,
    number: u64,
    /// The number of buckets in its level.
    of: u64,
}

impl Bucket {
    const INLINE: Self = Self {
        level: 0,
        number: 0,
        of: 1,
    };

    fn around(mut block: u64, dir: &F2fsInode<'_>) -> Self {
        let mut level = 0;
        loop {
            let (of, size) = level_shape(dir, level);
            if block < of * size || level == F2FS_MAX_DIR_DEPTH {
                return Self {
                    level,
                    number: block / size,
                    of,
                };
            }
            (block, level) = (block - of * size, level + 1);
        }
    }
}

fn id_of(dir: &F2fsInode<'_>) -> FileId {
    FileId::plain(dir.node().place().id)
}

fn entries<'a>(dir: FileId, list: &F2fsDentries<'a>) -> Result<Vec<Entry<'a>>> {
    let mut entries = Vec::new();
    visit_slots(dir, list, |slot, entry, name| {
        let (hash, file) = (entry.hash_code(), FileId::plain(entry.ino().into()));
        entries.push(Entry {
            slot,
            hash,
            file,
            ty: entry.file_type(),
            name,
        });
    })?;
    Ok(entries)
}

fn kind(ty: F2fsFileType) -> &'static str {
    Kind::of_entry(ty.0).map_or("file of no known kind", Kind::name)
}

/// The first slot that the bitmap and the names disagree about.
fn wrong_slot(list: &F2fsDentries<'_>, entries: &[Entry<'_>]) -> Result<Option<u64>> {
    let mut marks = list.bitmap()?.to_vec();
    for Entry { slot, name, .. } in entries {
        let slots = *slot..slot + name.len().div_ceil(to_usize(F2FS_SLOT_LEN));
        slots.for_each(|slot| marks[slot / 8] ^= 1 << (slot % 8));
    }
    let wrong = crate::model::bits::runs(crate::model::bits::words(&marks), 0..list.slots());
    Ok(wrong.first().map(|run| run.start))
}

/// Returns whether the list has gained a name.
fn list(
    inode: &F2fsInode<'_>,
    (old, new): (Option<&F2fsDentries<'_>>, &F2fsDentries<'_>),
    (block, bucket): (u64, &Bucket),
    evidence: &mut Evidence,
) -> Result<bool> {
    let dir = id_of(inode);
    let was = old.map_or(Ok(Vec::new()), |old| entries(dir, old))?;
    let (is, mut has_gained) = (entries(dir, new)?, false);
    let is_fresh = |entry: &&Entry<'_>| {
        let found = was.binary_search_by_key(&entry.slot, |other| other.slot);
        !found.is_ok_and(|i| was[i] == **entry)
    };
    for entry in is.iter().filter(is_fresh) {
        has_gained = true;
        let name_hash = hash(inode, entry.name).unwrap_or(entry.hash);
        evidence.push(&ENTRY_KIND, row![dir, entry.file, kind(entry.ty)]);
        evidence.push(
            &F2FS_ENTRY,
            row![
                dir,
                entry.file,
                entry.hash,
                name_hash,
                bucket.number,
                bucket.of
            ],
        );
        // The rules themselves find duplicates among the new names.
        if was
            .iter()
            .any(|other| other.name == entry.name && other.slot != entry.slot && is.contains(other))
        {
            evidence.push(&NAME_REUSED, row![dir, entry.file]);
        }
    }
    if let Some(slot) = wrong_slot(new, &is)? {
        evidence.push(&F2FS_WRONG_SLOT, row![dir, block, slot]);
    }

    let dots = |entries: &[Entry<'_>]| {
        [&b"."[..], b".."].map(|name| {
            let entry = entries.iter().find(|entry| entry.name == name);
            entry.map_or(FileId::NONE, |entry| entry.file)
        })
    };
    if block == 0 && (old.is_none() || dots(&was) != dots(&is)) {
        // With this flag, fsck leaves missing `.` and `..` entries for the driver to add.
        let [dot, dot_dot] = match inode.i_inline().contains(F2fsInline::DOTS) {
            true => [dir, FileId::plain(inode.i_pino().into())],
            false => dots(&is),
        };
        evidence.push(&DOTS, row![dir, dot, dot_dot]);
    }
    Ok(has_gained)
}

/// A block of a directory that is new or has changed.
pub(in crate::formats::f2fs) fn directory_block(
    dir: &F2fsInode<'_>,
    old: Option<&F2fsDentryBlock<'_>>,
    new: &F2fsDentryBlock<'_>,
    facts: &mut dyn Facts,
) -> Result<()> {
    let Some(evidence) = facts.evidence() else {
        return Ok(());
    };
    let old = old.map(F2fsDentryBlock::list).transpose()?;
    let block = new.node().place().index;
    let bucket = Bucket::around(block, dir);
    let lists = (old.as_ref(), &new.list()?);
    if list(dir, lists, (block, &bucket), evidence)? {
        let end = (block + 1) * F2FS_BLOCK_SIZE;
        evidence.push(
            &F2FS_DIRECTORY_BLOCK,
            row![
                id_of(dir),
                end,
                dir.i_size(),
                bucket.level,
                dir.i_current_depth()
            ],
        );
    }
    Ok(())
}

/// Does nothing unless `new` is a directory that contains its entries in its inode.
pub(in crate::formats::f2fs) fn inline_directory(
    old: Option<&F2fsInode<'_>>,
    new: &F2fsInode<'_>,
    facts: &mut dyn Facts,
) -> Result<()> {
    if let Some(evidence) = facts.evidence().filter(|_| new.has_entries())
        && let Some(is) = new.inline_dentries()?
    {
        let was = old.map(F2fsInode::inline_dentries).transpose()?.flatten();
        list(new, (was.as_ref(), &is), (0, &Bucket::INLINE), evidence)?;
    }
    Ok(())
}
