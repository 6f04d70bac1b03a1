//! The inodes of a whole state, cached during the scan so that no rule has to read one again.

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

/// A file that was touched or named. A field that is `None` must be read from the tree.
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

/// The position at which the last search of a list ended. The list is sorted by file.
#[derive(Default)]
pub(crate) struct SearchHint(Cell<usize>);

impl SearchHint {
    /// The items from the first one for `file` onwards. Inodes tend to be numbered without gaps, so the
    /// position is first guessed from the previous search.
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
    /// Sorted after [`close`](Self::close).
    pub(crate) files: Vec<CachedInode>,
}

impl InodeCache {
    pub(crate) fn touch(&mut self, file: FileId) {
        if self.files.last().is_none_or(|last| last.file != file) {
            self.files.push(CachedInode::unknown(file));
        }
    }

    /// Records an inode. `stat` is what the tree would return for `file`. `names` is the number of its
    /// names seen so far, if the format is going to report them all.
    pub(crate) fn inode(&mut self, file: FileId, stat: Option<Stat>, names: Option<u32>) {
        self.files.pop_if(|last| last.file == file);
        self.files.push(CachedInode {
            file,
            attributes: stat.map(Attributes::from),
            names,
        });
    }

    /// Adds `count` back references to the latest inode. `None` means that some cannot be read.
    pub(crate) fn back_references(&mut self, file: FileId, count: Option<u32>) {
        if let Some(last) = self.files.last_mut().filter(|last| last.file == file) {
            // Two references may be duplicates, which only their names can show.
            let sum = last.names.zip(count).map(|(a, b)| a.saturating_add(b));
            last.names = sum.filter(|sum| *sum <= 1);
        }
    }

    /// Adds the files that appear only in the sorted `entries`. With `counts_names`, also counts each
    /// file's entries.
    pub(crate) fn close(&mut self, entries: &[Entry], counts_names: bool) {
        self.sort();
        let (mut rest, mut only_named) = (entries, Vec::new());
        for cached in &mut self.files {
            let mut names = 0;
            while let [entry, later @ ..] = rest
                && entry.file <= cached.file
            {
                match entry.file == cached.file {
                    true => names += u32::from(later.first() != Some(entry)),
                    false => only_named.push(CachedInode::unknown(entry.file)),
                }
                rest = later;
            }
            if counts_names {
                cached.names = Some(names);
            }
        }
        only_named.extend(rest.iter().map(|entry| CachedInode::unknown(entry.file)));
        if !only_named.is_empty() {
            self.files.append(&mut only_named);
            self.sort();
        }
    }

    /// A file that was recorded twice becomes unknown: one record may be of an item that lookups never
    /// reach.
    fn sort(&mut self) {
        self.files.sort_by_key(|cached| cached.file);
        self.files.dedup_by(|next, first| {
            let is_same = next.file == first.file;
            if is_same {
                *first = CachedInode::unknown(first.file);
            }
            is_same
        });
    }

    pub(crate) fn attributes(&self, file: FileId, hint: &SearchHint) -> Option<Attributes> {
        let rest = hint.seek(&self.files, |cached| cached.file, file);
        rest.first().filter(|it| it.file == file)?.attributes
    }
}
