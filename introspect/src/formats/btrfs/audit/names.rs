//! Audits the three records of a name: `DIR_ITEM`, `DIR_INDEX` and `INODE_REF`.

use blksight_spec::btrfs::{BTRFS_TOP_DIR, BtrfsDirItem, BtrfsKeyType};
use smallvec::SmallVec;

use super::balance::Balance;
use super::*;
use crate::formats::btrfs::files::each_reference;
use crate::formats::btrfs::roots::{entry_ref, top_dir};
use crate::model::evidence::common::{ENTRY_KIND, NAME_REUSED};
use crate::model::file::{Entry, EntryRef, FileId, Kind};

#[derive(PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Name {
    file: FileId,
    dir: FileId,
    bytes: SmallVec<[u8; 24]>,
}

impl Name {
    pub(super) fn new(file: FileId, dir: FileId, bytes: &[u8]) -> Self {
        let bytes = SmallVec::from_slice(bytes);
        Self { file, dir, bytes }
    }

    /// Like [`report`](Self::report), for a name at a directory index.
    pub(super) fn report_at(
        &self,
        index: u64,
        items: [&'static str; 2],
        excess: i128,
        to: &mut Evidence,
    ) {
        self.report(format!("at index {index}"), items, excess, to);
    }

    /// Reports that the first of `items` has this name and the second lacks it, or the reverse if
    /// `excess` is negative.
    fn report(
        &self,
        detail: String,
        items: [&'static str; 2],
        excess: i128,
        evidence: &mut Evidence,
    ) {
        let entry = Entry::from(entry_ref(self.file, self.dir, &self.bytes));
        let has = items[usize::from(excess < 0)];
        let lacks = items[usize::from(excess > 0)];
        let name = entry.name.to_string();
        let row = row![self.file, self.dir, name, detail, has, lacks];
        evidence.push(&BTRFS_HALF_NAME, row);
    }
}

fn kind(entry: &BtrfsDirItem<'_>) -> &'static str {
    Kind::of_entry(entry.r#type().0).map_or("unknown", Kind::name)
}

#[derive(Default)]
pub(super) struct Names {
    /// `DIR_INDEX` minus `DIR_ITEM`, with the kind of file.
    hashed: Balance<(Name, &'static str)>,
    /// `DIR_INDEX` minus `INODE_REF` and `INODE_EXTREF`, with the index.
    referred: Balance<(Name, u64)>,
}

impl Names {
    /// Adds an item of `owner`. Returns the bytes that it adds to the size of a directory.
    pub(super) fn item(
        &mut self,
        owner: FileId,
        side: Side,
        item: &Item<'_>,
        evidence: &mut Evidence,
    ) -> Result<u64> {
        let view = item.view()?;
        each_reference(&view, |inode, bytes, index| {
            // The top directory names itself, and has no entry to match.
            if (owner.inode, inode, bytes, index) != (BTRFS_TOP_DIR, BTRFS_TOP_DIR, b"..", 0) {
                let name = Name::new(owner, FileId { inode, ..owner }, bytes);
                self.referred.add((name, index), -sign(side));
            }
        })?;
        if let Some(list) = view.body_as_dir_items()? {
            let mut names = SmallVec::<[_; 1]>::new();
            for entry in list.entries()? {
                names.push(self.entry(owner, side, item, &entry?, evidence)?);
            }
            names.sort_unstable_by_key(|entry| entry.name);
            for pair in names
                .windows(2)
                .filter(|pair| side == Side::New && pair[0].name == pair[1].name)
            {
                evidence.push(&NAME_REUSED, row![owner, pair[1].file]);
            }
            return Ok(names.iter().map(|entry| entry.name.len() as u64).sum());
        }
        Ok(0)
    }

    fn entry<'e>(
        &mut self,
        dir: FileId,
        side: Side,
        item: &Item<'_>,
        entry: &BtrfsDirItem<'e>,
        evidence: &mut Evidence,
    ) -> Result<EntryRef<'e>> {
        let inode = entry.location().objectid();
        let file = match entry.is_subvolume() {
            true => top_dir(inode),
            false => FileId { inode, ..dir },
        };
        let found = entry_ref(file, dir, entry.name()?);
        let name = || Name::new(file, dir, found.name);
        if item.key.kind == BtrfsKeyType::DIR_ITEM {
            self.hashed.add((name(), kind(entry)), -sign(side));
            return Ok(found);
        }
        self.hashed.add((name(), kind(entry)), sign(side));
        // The root tree has the third record of a subvolume's name.
        if !entry.is_subvolume() {
            self.referred.add((name(), item.key.offset), sign(side));
        }
        if side == Side::New {
            evidence.push(&ENTRY_KIND, row![dir, file, kind(entry)]);
        }
        Ok(found)
    }

    pub(super) fn finish(self, evidence: &mut Evidence) {
        for ((name, kind), excess) in self.hashed.nonzero() {
            name.report(
                format!("as a {kind}"),
                ["DIR_INDEX", "DIR_ITEM"],
                excess,
                evidence,
            );
        }
        for ((name, index), excess) in self.referred.nonzero() {
            name.report_at(index, ["DIR_INDEX", "INODE_REF"], excess, evidence);
        }
    }
}
