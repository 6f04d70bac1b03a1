//! The areas of the new file system, with the sizes that `mkfs.f2fs` gives them.

use std::ops::Range;

use blksight_spec::f2fs::{
    F2FS_NATS_PER_BLOCK, F2FS_PACKS, F2FS_SEGMENT_BLOCKS, F2FS_SITS_PER_BLOCK, F2fsCheckpoint,
};

use crate::issue::refusal;
use crate::{BLOCK, Result};

pub(crate) const SEGMENT: u64 = F2FS_SEGMENT_BLOCKS;

/// The offset of the checkpoint's checksum, which is at the end of its block.
pub(super) const CHECKSUM_AT: u64 = BLOCK - size_of::<u32>() as u64;

/// The bytes of version bitmap for each segment of the NAT or the SIT.
pub(super) const BITMAP_PER_SEGMENT: u64 = SEGMENT / 8;

/// With fewer segments, the logs and the reserve for garbage collection leave no space for files.
const MIN_SEGMENTS: u64 = 32;

pub(crate) struct Geometry {
    pub(crate) blocks: u64,
    /// The size of one copy of the SIT. `nat_segments` also counts one copy.
    pub(super) sit_segments: u64,
    pub(super) nat_segments: u64,
    pub(super) ssa_segments: u64,
    pub(crate) main_segments: u64,
    /// The number of blocks after the checkpoint that contain the SIT's version bitmap.
    pub(super) payload: u64,
    /// The number of segments that are kept free for garbage collection.
    pub(crate) reserved_segments: u64,
    /// The reserved segments, plus enough for garbage collection to find partly free ones.
    pub(super) overprovision_segments: u64,
}

impl Geometry {
    pub(crate) fn new(blocks: u64) -> Result<Self> {
        if blocks > u32::MAX.into() {
            let message = "it is larger than the 16 TiB that F2FS allows".into();
            return Err(refusal("size", message, "shrink it"));
        }
        if blocks < MIN_SEGMENTS * SEGMENT {
            let message = "it is smaller than the 64 MiB that F2FS needs".into();
            let help = "grow the volume and its file system";
            return Err(refusal("size", message, help));
        }
        let table = |entries: u64, per_block| entries.div_ceil(per_block).div_ceil(SEGMENT);
        let segments = blocks / SEGMENT - 1;
        let sit_segments = table(segments, F2FS_SITS_PER_BLOCK);
        let rest = segments - F2FS_PACKS - 2 * sit_segments;

        // The NAT's size is limited by its version bitmap, which must fit the checkpoint block.
        let bitmap_space = CHECKSUM_AT - F2fsCheckpoint::FIXED_SIZE as u64;
        let (payload, nat_bitmap) = match sit_segments * BITMAP_PER_SEGMENT {
            bitmap if bitmap > bitmap_space / 2 => (bitmap.div_ceil(BLOCK), bitmap_space),
            bitmap => (0, bitmap_space - bitmap),
        };
        let nat_segments =
            table(rest * SEGMENT, F2FS_NATS_PER_BLOCK).min(nat_bitmap / BITMAP_PER_SEGMENT);
        let rest = rest - 2 * nat_segments;
        let ssa_segments = table(rest + 1, 1);
        let main_segments = rest - ssa_segments;

        // If one block in n is overprovisioned, freeing a segment means collecting n segments,
        // which needs a reserve of 2n. This value of 2n minimises the sum of both costs.
        let gc_reserve = (2 * main_segments).isqrt();
        let reserved_segments = gc_reserve + 8;
        Ok(Self {
            blocks,
            sit_segments,
            nat_segments,
            ssa_segments,
            main_segments,
            payload,
            reserved_segments,
            overprovision_segments: reserved_segments
                + (main_segments - reserved_segments) * 2 / gc_reserve,
        })
    }

    pub(super) fn pack(&self, number: u64) -> u64 {
        (1 + number) * SEGMENT
    }

    pub(super) fn sit(&self) -> u64 {
        self.pack(F2FS_PACKS)
    }

    pub(super) fn nat(&self) -> u64 {
        self.sit() + 2 * self.sit_segments * SEGMENT
    }

    /// The address of the first copy of a NAT block. The two copies alternate by segment.
    pub(super) fn nat_block(&self, number: u64) -> u64 {
        self.nat() + number / SEGMENT * 2 * SEGMENT + number % SEGMENT
    }

    pub(crate) fn ssa(&self) -> u64 {
        self.nat() + 2 * self.nat_segments * SEGMENT
    }

    pub(crate) fn main(&self) -> Range<u64> {
        let start = self.ssa() + self.ssa_segments * SEGMENT;
        start..start + self.main_segments * SEGMENT
    }

    pub(crate) fn segment(&self, number: u64) -> Range<u64> {
        let start = self.main().start + number * SEGMENT;
        start..start + SEGMENT
    }

    /// Splits the part of `blocks` that is in the main area by segment, with each segment's number.
    pub(crate) fn by_segment(
        &self,
        blocks: &Range<u64>,
    ) -> impl Iterator<Item = (u64, Range<u64>)> {
        let main = self.main();
        let [start, end] = [blocks.start, blocks.end].map(|it| it.clamp(main.start, main.end));
        let numbers = (start - main.start) / SEGMENT..(end - main.start).div_ceil(SEGMENT);
        numbers.map(move |number| {
            let segment = self.segment(number);
            (number, start.max(segment.start)..end.min(segment.end))
        })
    }

    pub(crate) fn user_blocks(&self) -> u64 {
        (self.main_segments - self.overprovision_segments) * SEGMENT
    }

    pub(crate) fn node_ids(&self) -> u64 {
        self.nat_segments * SEGMENT * F2FS_NATS_PER_BLOCK
    }
}
