//! Zeroing and discarding.
//!
//! A range that is empty already is left alone. mkfs discards whole disks, and marking all of one
//! would give it every L2 table.

use std::io;
use std::ops::Range;

use imago::Mapping;

use super::{Extent, Kind, Qcow2};
use crate::{AlignedBytes, Buffers, span, to_usize};

/// The most zeros that are written at once: a multiple of every cluster size.
const CHUNK: u64 = 2 << 20;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Clearing {
    Zero { unmap: bool },
    Discard,
}

impl Qcow2 {
    pub(super) fn clear(&self, mut range: Range<u64>, how: Clearing) -> io::Result<()> {
        let _clusters = self.lock_clusters(&range);
        while !range.is_empty() {
            let extent = self.extent(&range)?;
            range.start = extent.range.end;
            self.clear_extent(extent, how)?;
        }
        Ok(())
    }

    fn clear_extent(&self, Extent { range, kind }: Extent<'_>, how: Clearing) -> io::Result<()> {
        match (kind, how) {
            (Kind::Zeros | Kind::Zeroed, _) | (Kind::Backing, Clearing::Discard) => {}
            (Kind::Backing, _) if self.reads_as_zeros(&range)? => {}
            // The host gets its space back first, before these clusters can be reused.
            (Kind::Allocated(file, offset), Clearing::Zero { unmap }) => {
                file.raw.zero_at(offset, span(&range), unmap)?;
                if unmap {
                    self.unmap(&range, kind)?;
                }
            }
            (Kind::Allocated(file, offset), Clearing::Discard) => {
                file.raw.discard_at(offset, span(&range))?;
                self.unmap(&range, kind)?;
            }
            (Kind::CopyOnWrite, Clearing::Discard) => {
                self.unmap(&range, kind)?;
            }
            (Kind::Backing | Kind::CopyOnWrite, Clearing::Zero { .. }) => {
                let unmapped = self.unmap(&range, kind)?;
                self.write_zeros(range.start..unmapped.start)?;
                self.write_zeros(unmapped.end..range.end)?;
            }
        }
        Ok(())
    }

    pub(super) fn next_data(&self, mut range: Range<u64>) -> io::Result<u64> {
        while !range.is_empty() {
            match self.files.get_mapping(range.start, span(&range))? {
                (Mapping::Zero { .. }, len @ 1..) => range.start += len,
                _ => break,
            }
        }
        Ok(range.start)
    }

    fn reads_as_zeros(&self, range: &Range<u64>) -> io::Result<bool> {
        let (mapping, len) = self.files.get_mapping(range.start, span(range))?;
        Ok(matches!(mapping, Mapping::Zero { .. }) && len == span(range))
    }

    /// Frees the whole clusters of a range, and returns the part that now reads as zeros.
    fn unmap(&self, range: &Range<u64>, kind: Kind<'_>) -> io::Result<Range<u64>> {
        let cluster = self.header.cluster;
        let inner = range.start.next_multiple_of(cluster)..range.end - range.end % cluster;
        // Version 2 can only forget a cluster, and the backing file would then show through.
        let has_no_backing = self.header.backing.is_none();
        if inner.is_empty() || !(has_no_backing || self.header.has_zero_flag) {
            return Ok(range.end..range.end);
        }
        let _tables = self.change_tables(kind)?;
        let (files, len) = (&self.files, span(&inner));
        // SAFETY: the clusters are locked, so no transfer is using them.
        unsafe {
            if has_no_backing {
                files.discard_to_backing_unsafe(inner.start, len)
            } else {
                files.discard_to_zero_unsafe(inner.start, len)
            }
        }?;
        Ok(inner)
    }

    fn write_zeros(&self, mut range: Range<u64>) -> io::Result<()> {
        let zeros = AlignedBytes::zeroed(to_usize(span(&range).min(CHUNK)), self.alignment);
        while !range.is_empty() {
            let len = span(&range).min(CHUNK - range.start % CHUNK);
            self.write_locked(&Buffers::from_slice(&zeros[..to_usize(len)]), range.start)?;
            range.start += len;
        }
        Ok(())
    }
}
