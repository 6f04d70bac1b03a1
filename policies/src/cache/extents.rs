//! Data extents, indexed by file and by disk offset. Both indexes are persistent maps.

use std::ops::{Range, RangeInclusive};

use blksight_introspect::{Extent, FileId, RangeMap};
use imbl::OrdMap;

/// Longer extents are split, which bounds the search for the entries that contain a file offset.
const MAX_ENTRY_LEN: u64 = 16 << 20;

/// Extent lengths, keyed by file, file offset and disk offset. Two entries may cover the same part
/// of a file: as two copies, or as a partly overwritten extent and its replacement.
#[derive(Clone, Default)]
pub(super) struct ByFile(OrdMap<(FileId, u64, u64), u64>);

impl ByFile {
    pub(super) fn insert(&mut self, extent: &Extent) {
        let Some(file) = extent.file else { return };
        let (mut offset, mut bytes) = (extent.offset, extent.bytes());
        // A file that grows a block at a time would otherwise take an entry for each.
        if let Some((&(owner, before, start), &len)) = self.0.get_prev(&(file, offset, 0))
            && (owner, before.wrapping_add(len), start + len) == (file, offset, bytes.start)
        {
            (offset, bytes.start) = (before, start);
        }
        while !bytes.is_empty() {
            let len = MAX_ENTRY_LEN.min(bytes.end - bytes.start);
            self.0.insert((file, offset, bytes.start), len);
            (offset, bytes.start) = (offset.wrapping_add(len), bytes.start + len);
        }
    }

    pub(super) fn remove(&mut self, extent: &Extent) {
        let Some(file) = extent.file else { return };
        let (mut offset, mut bytes) = (extent.offset, extent.bytes());
        while !bytes.is_empty() {
            let contains = |&(before, start, len): &(u64, u64, u64)| {
                let skip = offset.wrapping_sub(before);
                skip < len && start + skip == bytes.start
            };
            // Btrfs can place the start of an extent before that of its file, so offsets wrap.
            let from = offset.wrapping_sub(MAX_ENTRY_LEN);
            let wrapped = (from > offset).then(|| self.starting(file, from..=u64::MAX));
            let near = self.starting(file, offset.saturating_sub(MAX_ENTRY_LEN)..=offset);
            let wrapped = wrapped.into_iter().flatten();
            let found = near.rev().chain(wrapped).find(contains);
            let Some((before, start, len)) = found else {
                return;
            };
            match bytes.start - start {
                0 => self.0.remove(&(file, before, start)),
                head => self.0.insert((file, before, start), head),
            };
            let end = bytes.end.min(start + len);
            (offset, bytes.start) = (offset.wrapping_add(end - bytes.start), end);
            if end < start + len {
                self.0.insert((file, offset, end), start + len - end);
            }
        }
    }

    /// The file offset, disk offset and length of each extent that starts within `offsets`.
    fn starting(
        &self,
        file: FileId,
        offsets: RangeInclusive<u64>,
    ) -> impl DoubleEndedIterator<Item = (u64, u64, u64)> {
        let keys = (file, *offsets.start(), 0)..=(file, *offsets.end(), u64::MAX);
        let entries = self.0.range(keys);
        entries.map(|(&(_, offset, start), &len)| (offset, start, len))
    }

    /// The first file with extents, starting from `file`.
    pub(super) fn next_file(&self, file: FileId) -> Option<FileId> {
        self.0.get_next(&(file, 0, 0)).map(|(key, _)| key.0)
    }

    /// The disk ranges of a whole file.
    pub(super) fn all(&self, file: FileId) -> impl Iterator<Item = Range<u64>> {
        let extents = self.starting(file, 0..=u64::MAX);
        extents.map(|(_, start, len)| start..start + len)
    }

    /// The disk ranges of `part` of a file, in file order, each with the file offset of its end.
    pub(super) fn locate(
        &self,
        file: FileId,
        part: Range<u64>,
    ) -> impl Iterator<Item = (Range<u64>, u64)> {
        let first = self.starting(file, 0..=part.start).next_back();
        let extents = self.starting(file, first.map_or(part.start, |it| it.0)..=part.end);
        let mut next = part.start;
        extents.filter_map(move |(offset, start, len)| {
            let (from, to) = (offset.max(next), offset.saturating_add(len).min(part.end));
            (from < to).then(|| {
                next = to;
                (start + (from - offset)..start + (to - offset), to)
            })
        })
    }
}

/// Disjoint extents, keyed by disk offset. Each range has the whole extent that it was part of.
#[derive(Clone, Default)]
pub(super) struct ByDiskOffset(RangeMap<Extent>);

impl ByDiskOffset {
    pub(super) fn insert(&mut self, extent: Extent) {
        self.0.insert(extent.bytes(), extent);
    }

    /// The first extent that starts at `start` or later.
    pub(super) fn next(&self, start: u64) -> Option<Extent> {
        let mut later = self.0.overlapping(start..u64::MAX);
        let (bytes, extent) = later.find(|(bytes, _)| bytes.start >= start)?;
        extent.within(bytes)
    }

    /// The extents that overlap `bytes`, clipped to it.
    pub(super) fn within(&self, bytes: Range<u64>) -> impl Iterator<Item = Extent> {
        let parts = self.0.within(bytes);
        parts.filter_map(|(part, extent)| extent.within(part))
    }

    /// Removes `bytes`, and returns the removed parts.
    pub(super) fn remove(&mut self, bytes: Range<u64>) -> Vec<Extent> {
        let parts = self.0.remove(bytes).into_iter();
        parts.filter_map(|(part, it)| it.within(part)).collect()
    }
}
