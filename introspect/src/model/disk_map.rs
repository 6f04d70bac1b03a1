//! The block map in terms of disk offsets, as policies see it.

use std::ops::Range;
use std::sync::Arc;

use crate::model::device::DiskOffset;
use crate::model::file::FileId;
use crate::model::map::{BlockMap, BlockType, Claim};
use crate::model::side::Side;
use crate::model::volume::Volume;

/// A contiguous range of the disk that has one use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Extent {
    /// The offset on the disk.
    pub start: DiskOffset,
    /// The length in bytes.
    pub len: u64,
    /// The type of the blocks.
    pub ty: &'static BlockType,
    /// The owner. Data that files may share has none here: use
    /// [`Files::split_by_owner`](crate::Files::split_by_owner).
    pub file: Option<FileId>,
    /// The offset in the file, if the extent is file content.
    pub offset: u64,
}

impl Extent {
    /// The extent as a range of the disk.
    pub fn bytes(&self) -> Range<u64> {
        self.start.0..self.start.0 + self.len
    }

    /// The part of the extent that is within `bytes` of the disk, if any.
    pub fn within(&self, bytes: Range<u64>) -> Option<Self> {
        let start = bytes.start.max(self.start.0);
        let end = bytes.end.min(self.bytes().end);
        (start < end).then(|| Self {
            start: DiskOffset(start),
            len: end - start,
            offset: self.offset.wrapping_add(start - self.start.0),
            ..*self
        })
    }

    pub(crate) fn of(claim: Claim, volume: &Volume) -> impl Iterator<Item = Self> {
        volume.locate(claim.span).map(move |part| Self {
            start: part.disk,
            len: part.span.len,
            ty: claim.ty,
            file: claim.owner.some(),
            offset: (claim.offset).wrapping_add(part.span.start - claim.span.start),
        })
    }
}

/// The net difference between two block maps. Bytes that changed their use are in both lists.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct MapChanges {
    /// The extents that only the earlier map has.
    pub lost: Vec<Extent>,
    /// The extents that only the later map has.
    pub gained: Vec<Extent>,
}

/// The block map of one committed state. It never changes and never reads the disk, so any thread
/// may keep one, and it shares its memory with the maps before and after it.
#[derive(Clone, Debug)]
pub struct DiskMap {
    pub(crate) volume: Arc<Volume>,
    pub(crate) map: BlockMap,
}

impl DiskMap {
    /// The extents in a range of the disk, each clipped to it, in no order. Free space has no extents.
    pub fn extents(&self, offset: DiskOffset, len: u64) -> impl Iterator<Item = Extent> {
        let parts = self.volume.segments_in(offset, len);
        let claims = parts.flat_map(|part| self.map.claims(part.span));
        claims.flat_map(|claim| Extent::of(claim, &self.volume))
    }

    /// A fast path for the usual result of [`extents`](Self::extents): the whole range is one extent of
    /// file data. It may return `None` even in that case, so fall back on `extents`.
    #[inline]
    pub fn single_data_extent(&self, offset: DiskOffset, len: u64) -> Option<Extent> {
        let part = self.volume.segments_in(offset, len).next()?;
        let claim = self.map.single_data_extent(part.span)?;
        (claim.span.len == len).then_some(Extent {
            start: offset,
            len,
            ty: claim.ty,
            file: claim.owner.some(),
            offset: claim.offset,
        })
    }

    /// The changes since an earlier map of the volume, or since an empty map. Between commits, the cost
    /// is proportional to the change.
    pub fn changes_since(&self, earlier: Option<&Self>) -> MapChanges {
        let (nothing, mut changes) = (BlockMap::default(), MapChanges::default());
        let (volume, map) = earlier.map_or((&self.volume, &nothing), |it| (&it.volume, &it.map));
        map.differences(&self.map, &mut |side, claim| match side {
            Side::Old => changes.lost.extend(Extent::of(claim, volume)),
            Side::New => changes.gained.extend(Extent::of(claim, &self.volume)),
        });
        changes
    }
}
