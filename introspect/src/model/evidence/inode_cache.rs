//! The inodes of a whole state, noted as the scan passes them, so that no rule has to read one again.

use std::cell::Cell;

use crate::model::file::{Entry, FileId, Kind, Stat};
use crate::model::to_usize;

/// What the rules can read of a [`Stat`].
#[derive(Clone, Copy)]
pub(crate) struct Attributes {
    pub(crate) kind: Kind,
    pub(crate) mode: u32,
    pub(crate) uid: u32,
    pub(crate) gid: u32,
    pub(crate) size: u64,
    pub(crate) links: u32,
}

impl From<Stat> for Attributes {
    fn from(stat: Stat) -> Self {
        Self {
            kind: stat.kind,
            mode: stat.mode,
            uid: stat.uid,
            gid: stat.gid,
            size: stat.size,
            links: stat.links,
        }
    }
}

/// A file that was touched or named. Whatever is `None` here has to be asked of the tree.
#[derive(Clone, Copy)]
pub(crate) struct CachedInode {
    pub(crate) file: FileId,
    pub(crate) attributes: Option<Attributes>,
    /// How many entries name it.
    pub(crate) names: Option<u32>,
}

impl CachedInode {
    fn unknown(file: FileId) -> Self {
        Self {
            file,
            attributes: None,
            names: None,
        }
    }
}

/// Where the last search of a list that is sorted by file ended.
#[derive(Default)]
pub(crate) struct SearchHint(Cell<usize>);

impl SearchHint {
    /// The items from the first of `file` on. Inodes tend to be numbered without gaps, so the
    /// distance from the last one is tried first.
    #[inline]
    pub(crate) fn seek<'a, T>(
        &self,
        sorted: &'a [T],
        file_of: impl Fn(&T) -> FileId,
        file: FileId,
    ) -> &'a [T] {
        let at = |i: usize| sorted.get(i).map(&file_of);
        let last = self.0.get();
        let distance = at(last).map_or(0, |last| file.inode.wrapping_sub(last.inode));
        let guess = to_usize(distance.wrapping_add(last as u64));
        let first = match at(guess) == Some(file) && at(guess.wrapping_sub(1)) != Some(file) {
            true => guess,
            false => sorted.partition_point(|item| file_of(item) < file),
        };
        self.0.set(first);
        &sorted[first..]
    }
}

#[derive(Default)]
pub(crate) struct InodeCache {
    /// In order, once it is [closed](Self::close).
    pub(crate) files: Vec<CachedInode>,
}

impl InodeCache {
    pub(crate) fn touch(&mut self, file: FileId) {
        if self.files.last().is_none_or(|last| last.file != file) {
            self.files.push(CachedInode::unknown(file));
        }
    }

    /// `stat` is what the tree would say of `file`, and `names` how many of its names have passed,
    /// if the format is going to tell them all.
    pub(crate) fn inode(&mut self, file: FileId, stat: Option<Stat>, names: Option<u32>) {
        self.files.pop_if(|last| last.file == file);
        self.files.push(CachedInode {
            file,
            attributes: stat.map(Attributes::from),
            names,
        });
    }

    /// The latest inode has so many more back references, or some that cannot be read.
    pub(crate) fn back_references(&mut self, file: FileId, count: Option<u32>) {
        if let Some(last) = self.files.last_mut().filter(|last| last.file == file) {
            // Two may be the same, which only the names themselves can show.
            let sum = last.names.zip(count).map(|(a, b)| a.saturating_add(b));
            last.names = sum.filter(|sum| *sum <= 1);
        }
    }

    /// Adds the files that only the sorted `entries` name. With `are_names`, it counts those.
    pub(crate) fn close(&mut self, entries: &[Entry], are_names: bool) {
        self.sort();
        let (mut rest, mut strangers) = (entries, Vec::new());
        for counted in &mut self.files {
            let mut names = 0;
            while let [entry, later @ ..] = rest
                && entry.file <= counted.file
            {
                match entry.file == counted.file {
                    true => names += u32::from(later.first() != Some(entry)),
                    false => strangers.push(CachedInode::unknown(entry.file)),
                }
                rest = later;
            }
            if are_names {
                counted.names = Some(names);
            }
        }
        strangers.extend(rest.iter().map(|entry| CachedInode::unknown(entry.file)));
        if !strangers.is_empty() {
            self.files.append(&mut strangers);
            self.sort();
        }
    }

    /// Of a file that was met twice, one meeting may be with an item that the tree does not lead to.
    fn sort(&mut self) {
        self.files.sort_by_key(|counted| counted.file);
        self.files.dedup_by(|next, first| {
            let is_same = next.file == first.file;
            if is_same {
                *first = CachedInode::unknown(first.file);
            }
            is_same
        });
    }

    pub(crate) fn attributes(&self, file: FileId, finger: &SearchHint) -> Option<Attributes> {
        let rest = finger.seek(&self.files, |counted| counted.file, file);
        rest.first().filter(|it| it.file == file)?.attributes
    }
}
