//! Freed blocks that a reader which does not replay the journal, such as GRUB, can still reach.
//!
//! A commit removes a block from a file in the journal first. The file's inode and extent tree at
//! their home locations (outside the journal) point at the block until they are checkpointed. The
//! journal's tail does not show when that is: it lags on an idle volume, and passes blocks that
//! were logged again.

use std::collections::{HashMap, HashSet};
use std::ops::Range;

use blksight_introspect::{FileId, HomeBlocks, RangeMap, RangeSet};
use smallvec::SmallVec;

/// The bytes that commits have removed from each file.
pub(super) type RemovedBlocks = HashMap<FileId, Vec<Range<u64>>>;

#[derive(Default)]
pub(super) struct HomeReferences {
    /// The removed bytes that each file's home metadata still points at.
    files: RemovedBlocks,
    /// How many of those entries cover each byte.
    counts: RangeMap<usize>,
    /// The home metadata read for each file, and the files whose metadata was written since.
    read_from: RangeMap<SmallVec<[FileId; 1]>>,
    outdated: HashSet<FileId>,
}

impl HomeReferences {
    pub(super) fn overlaps(&self, bytes: &Range<u64>) -> bool {
        self.counts.overlaps(bytes)
    }

    /// The parts of `bytes` that no home metadata points at.
    pub(super) fn unreferenced(&self, bytes: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        self.counts.gaps(bytes)
    }

    pub(super) fn note_write(&mut self, bytes: Range<u64>) {
        let files = self.read_from.remove(bytes).into_iter();
        self.outdated.extend(files.flat_map(|(_, files)| files));
    }

    pub(super) fn outdate_all(&mut self) {
        self.outdated.extend(self.files.keys());
    }

    /// Adds to `lost` all that must be looked up again and passed to [`update`](Self::update).
    pub(super) fn add_outdated(&mut self, lost: &mut RemovedBlocks) {
        for file in self.outdated.drain() {
            lost.entry(file).or_default();
        }
        for (file, bytes) in lost {
            bytes.extend(self.files.get(file).into_iter().flatten().cloned());
        }
    }

    /// Replaces a file's references by the `lost` bytes that its `home` metadata points at.
    pub(super) fn update(&mut self, file: FileId, lost: Vec<Range<u64>>, home: Option<HomeBlocks>) {
        for bytes in self.files.remove(&file).into_iter().flatten() {
            self.count(bytes, |count| count - 1);
        }
        let home = home.unwrap_or_default();
        let lost = lost.into_iter().filter(|_| !home.blocks.is_empty());
        let mut candidates: RangeSet = lost.collect();
        let kept = home.blocks.into_iter().flat_map(|it| candidates.remove(it));
        let kept: Vec<_> = kept.map(|(bytes, ())| bytes).collect();
        if kept.is_empty() {
            if self.files.is_empty() {
                self.read_from = RangeMap::default();
            }
            return;
        }
        for bytes in &kept {
            self.count(bytes.clone(), |count| count + 1);
        }
        self.files.insert(file, kept);
        for bytes in home.read_from {
            for (part, files) in self.read_from.parts(bytes) {
                let mut files = files.unwrap_or_default();
                files.extend((!files.contains(&file)).then_some(file));
                self.read_from.insert(part, files);
            }
        }
    }

    fn count(&mut self, bytes: Range<u64>, change: fn(usize) -> usize) {
        for (part, count) in self.counts.parts(bytes) {
            match change(count.unwrap_or(0)) {
                0 => self.counts.remove(part),
                count => self.counts.insert(part, count),
            };
        }
    }
}
