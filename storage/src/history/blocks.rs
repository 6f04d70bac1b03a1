//! Sets of a disk's blocks.

use std::io;
use std::iter::from_fn;
use std::ops::Range;

use roaring::RoaringBitmap;

use crate::frame::damaged;

/// How a disk is divided into the blocks that history saves.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Geometry {
    pub(super) size: u64,
    /// 4 KiB, unless the disk needs larger blocks to number them with 32 bits.
    pub(super) block: u64,
}

impl Geometry {
    pub(super) fn new(size: u64) -> Self {
        let block = size.div_ceil(u32::MAX.into()).next_power_of_two();
        Self {
            size,
            block: block.max(4096),
        }
    }

    fn number(self, block: u64) -> u32 {
        let block = block.min(self.size.div_ceil(self.block));
        block.try_into().unwrap_or(u32::MAX)
    }

    /// The blocks that contain any of `bytes`.
    #[inline]
    pub(super) fn covering(self, bytes: &Range<u64>) -> Range<u32> {
        let start = self.number(bytes.start / self.block);
        match bytes.is_empty() {
            true => start..start,
            false => start..self.number(bytes.end.div_ceil(self.block)),
        }
    }

    /// The blocks that lie wholly within `bytes`.
    pub(super) fn within(self, bytes: &Range<u64>) -> Range<u32> {
        let start = self.number(bytes.start.div_ceil(self.block));
        start..self.number(bytes.end / self.block).max(start)
    }

    /// The bytes of `blocks`. The disk's last block may be short.
    pub(super) fn bytes(self, blocks: &Range<u32>) -> Range<u64> {
        let byte = |block| (u64::from(block) * self.block).min(self.size);
        byte(blocks.start)..byte(blocks.end)
    }

    pub(super) fn all(self) -> RoaringBitmap {
        let mut all = RoaringBitmap::new();
        all.insert_range(self.covering(&(0..self.size)));
        all
    }

    /// How many blocks to move with one call: 1 MiB of them.
    pub(super) fn chunk(self) -> u32 {
        u32::try_from((1 << 20) / self.block).unwrap_or(1).max(1)
    }
}

/// The runs of consecutive blocks of `set` within `range`.
pub(super) fn runs(set: &RoaringBitmap, range: Range<u32>) -> impl Iterator<Item = Range<u32>> {
    let mut blocks = set.range(range);
    from_fn(move || blocks.next_range().map(|it| *it.start()..*it.end() + 1))
}

/// The runs within `range` that are not in `set`.
pub(super) fn gaps(set: &RoaringBitmap, range: Range<u32>) -> impl Iterator<Item = Range<u32>> {
    let Range { mut start, end } = range;
    let present = runs(set, range).chain(std::iter::once(end..end));
    let gaps = present.map(move |run| std::mem::replace(&mut start, run.end)..run.start);
    gaps.filter(|gap| !gap.is_empty())
}

/// Splits `range` at the multiples of `unit`.
pub(super) fn split(range: Range<u32>, unit: u32) -> impl Iterator<Item = Range<u32>> {
    let Range { mut start, end } = range;
    from_fn(move || {
        let next = (start - start % unit).saturating_add(unit).min(end);
        (start < end).then(|| std::mem::replace(&mut start, next)..next)
    })
}

/// The portable serialisation of Roaring bitmaps.
pub(super) fn encode(set: &RoaringBitmap) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(set.serialized_size());
    // Writing to a vector cannot fail.
    let _ = set.serialize_into(&mut bytes);
    bytes
}

pub(super) fn decode(bytes: &[u8]) -> io::Result<RoaringBitmap> {
    RoaringBitmap::deserialize_from(bytes).map_err(|_| damaged("a set of blocks is invalid"))
}

/// A set of one disk's blocks, which is edited by byte ranges.
#[derive(Clone, Debug)]
pub struct BlockSet {
    pub(super) geometry: Geometry,
    pub(super) blocks: RoaringBitmap,
}

impl BlockSet {
    /// The empty set, for a disk of `size` bytes.
    pub fn new(size: u64) -> Self {
        Self {
            geometry: Geometry::new(size),
            blocks: RoaringBitmap::new(),
        }
    }

    /// `bytes`, widened to whole blocks.
    pub fn widen(&self, bytes: &Range<u64>) -> Range<u64> {
        self.geometry.bytes(&self.geometry.covering(bytes))
    }

    /// Adds the blocks that lie wholly within `bytes`.
    pub fn insert_within(&mut self, bytes: &Range<u64>) {
        self.blocks.insert_range(self.geometry.within(bytes));
    }

    /// Removes the blocks that contain any of `bytes`.
    pub fn remove_covering(&mut self, bytes: &Range<u64>) {
        self.blocks.remove_range(self.geometry.covering(bytes));
    }

    /// Adds the blocks of `other`.
    pub fn add(&mut self, other: &Self) {
        self.blocks |= &other.blocks;
        self.blocks.optimize();
    }

    /// Removes the blocks of `other`.
    pub fn subtract(&mut self, other: &Self) {
        self.blocks -= &other.blocks;
    }

    /// Keeps only the blocks that `other` has too.
    pub fn intersect(&mut self, other: &Self) {
        self.blocks &= &other.blocks;
    }
}
