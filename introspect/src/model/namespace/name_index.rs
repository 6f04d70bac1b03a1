//! The names of each inode, for formats that store only the other direction.

use std::collections::BTreeSet;

use crate::model::HashMap;
use crate::model::file::{Entry, EntryRef, FileId};

/// Adjacent inodes share a page, so that a name takes little more memory than its length.
const INODES_PER_PAGE: u64 = 32;
const ENCRYPTED: u8 = 0x80;
/// The inode's slot in the page, the length of the name, and the directory's inode.
const HEADER: usize = 1 + 2 + 8;

/// An entry and its directory must be in the same subvolume.
#[derive(Debug, Default)]
pub(crate) struct NameIndex {
    /// Concatenated records, keyed by the first inode of their page.
    pages: HashMap<FileId, Vec<u8>>,
}

fn page_of(file: FileId) -> FileId {
    FileId {
        inode: file.inode - file.inode % INODES_PER_PAGE,
        ..file
    }
}

fn encode(entry: EntryRef<'_>, page: &mut Vec<u8>) {
    let slot = (entry.file.inode % INODES_PER_PAGE) as u8;
    let len = u16::try_from(entry.name.len()).unwrap_or(u16::MAX);
    page.push(slot | if entry.is_encrypted { ENCRYPTED } else { 0 });
    page.extend_from_slice(&len.to_le_bytes());
    page.extend_from_slice(&entry.dir.inode.to_le_bytes());
    page.extend_from_slice(&entry.name[..len.into()]);
}

fn decode(first: FileId, mut page: &[u8]) -> impl Iterator<Item = EntryRef<'_>> {
    let sibling = move |inode| FileId::plain(inode).in_subvolume_of(first);
    std::iter::from_fn(move || {
        let (&[slot, low, high, dir @ ..], rest) = page.split_first_chunk::<HEADER>()?;
        let name;
        (name, page) = rest.split_at(u16::from_le_bytes([low, high]).into());
        Some(EntryRef {
            file: sibling(first.inode + u64::from(slot & !ENCRYPTED)),
            dir: sibling(u64::from_le_bytes(dir)),
            name,
            is_encrypted: slot & ENCRYPTED != 0,
        })
    })
}

impl NameIndex {
    pub(crate) fn insert(&mut self, entry: EntryRef<'_>) {
        encode(entry, self.pages.entry(page_of(entry.file)).or_default());
    }

    /// Frees the spare capacity that a scan's many insertions left.
    pub(crate) fn shrink(&mut self) {
        self.pages.values_mut().for_each(Vec::shrink_to_fit);
    }

    /// `removed` is sorted.
    pub(crate) fn apply(&mut self, removed: &[Entry], added: &[Entry]) {
        for removed in removed.chunk_by(|a, b| page_of(a.file) == page_of(b.file)) {
            let first = page_of(removed[0].file);
            let old = self.pages.remove(&first).unwrap_or_default();
            for entry in decode(first, &old) {
                let found = removed.binary_search_by(|gone| gone.as_ref().cmp(&entry));
                if found.is_err() {
                    self.insert(entry);
                }
            }
        }
        added.iter().for_each(|entry| self.insert(entry.as_ref()));
    }

    pub(crate) fn names(&self, file: FileId) -> Vec<Entry> {
        self.page(page_of(file))
            .filter(|entry| entry.file == file)
            .map(Entry::from)
            .collect()
    }

    fn page(&self, first: FileId) -> impl Iterator<Item = EntryRef<'_>> {
        decode(first, self.pages.get(&first).map_or(&[], Vec::as_slice))
    }

    /// An entry that only one of the two has.
    pub(crate) fn first_difference(&self, other: &Self) -> Option<Entry> {
        let mut pages = self.pages.keys().chain(other.pages.keys());
        pages.find_map(|&first| {
            let [ours, theirs] = [self, other].map(|index| BTreeSet::from_iter(index.page(first)));
            Some(Entry::from(*ours.symmetric_difference(&theirs).next()?))
        })
    }
}
