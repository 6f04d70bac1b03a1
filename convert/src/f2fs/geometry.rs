//! The areas of the result. They have the sizes that `mkfs.f2fs` gives them.

use std::ops::Range;

use blksight_spec::f2fs::{
    F2FS_NATS_PER_BLOCK, F2FS_PACKS, F2FS_SEGMENT_BLOCKS, F2FS_SITS_PER_BLOCK, F2fsCheckpoint,
};

use crate::issue::refusal;
use crate::{BLOCK, Result};

pub(crate) const SEGMENT: u64 = F2FS_SEGMENT_BLOCKS;

/// The checkpoint's checksum ends its block.
pub(super) const CHECKSUM_AT: u64 = BLOCK - size_of::<u32>() as u64;

/// The bytes of a version bitmap that stand for one segment of its table.
pub(super) const BITMAP_PER_SEGMENT: u64 = SEGMENT / 8;

/// In fewer, the logs and the cleaner's reserve leave no room for a file.
const LEAST_SEGMENTS: u64 = 32;

pub(crate) struct Geometry {
    pub(crate) blocks: u64,
    /// These two count one copy.
    pub(super) sit_segments: u64,
    pub(super) nat_segments: u64,
    pub(super) ssa_segments: u64,
    pub(crate) main_segments: u64,
    /// The blocks after the checkpoint that hold the SIT's version bitmap.
    pub(super) payload: u64,
    /// How many segments the cleaner keeps free.
    pub(crate) reserved_segments: u64,
    /// Those, and as many more as let it find segments that are partly free.
    pub(super) overprovided_segments: u64,
}

impl Geometry {
    pub(crate) fn new(blocks: u64) -> Result<Self> {
        if blocks > u32::MAX.into() {
            let message = "it is larger than the 16 TiB that F2FS allows".into();
            return Err(refusal("size", message, "shrink it"));
        }
        if blocks < LEAST_SEGMENTS * SEGMENT {
            let message = "it is smaller than the 64 MiB that F2FS needs".into();
            return Err(refusal(
                "size",
                message,
                "grow the volume and its file system",
            ));
        }
        let table = |entries: u64, per_block| entries.div_ceil(per_block).div_ceil(SEGMENT);
        let segments = blocks / SEGMENT - 1;
        let sit_segments = table(segments, F2FS_SITS_PER_BLOCK);
        let rest = segments - F2FS_PACKS - 2 * sit_segments;

        // The NAT can only be as large as its bitmap, which lies in the checkpoint's own block.
        let room = CHECKSUM_AT - F2fsCheckpoint::FIXED_SIZE as u64;
        let (payload, room) = match sit_segments * BITMAP_PER_SEGMENT {
            bitmap if bitmap > room / 2 => (bitmap.div_ceil(BLOCK), room),
            bitmap => (0, room - bitmap),
        };
        let nat_segments =
            table(rest * SEGMENT, F2FS_NATS_PER_BLOCK).min(room / BITMAP_PER_SEGMENT);
        let rest = rest - 2 * nat_segments;
        let ssa_segments = table(rest + 1, 1);
        let main_segments = rest - ssa_segments;

        // If one block in n is held back, freeing a segment takes cleaning n, and that writes 2n.
        // The sum of both costs is least at this 2n.
        let cleaning = (2 * main_segments).isqrt();
        let reserved_segments = cleaning + 8;
        Ok(Self {
            blocks,
            sit_segments,
            nat_segments,
            ssa_segments,
            main_segments,
            payload,
            reserved_segments,
            overprovided_segments: reserved_segments
                + (main_segments - reserved_segments) * 2 / cleaning,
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

    /// The first copy of a block of the NAT. The copies take turns by segment.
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

    /// The parts of `blocks` that lie in the main area, each after the number of its segment.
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
        (self.main_segments - self.overprovided_segments) * SEGMENT
    }

    pub(crate) fn node_ids(&self) -> u64 {
        self.nat_segments * SEGMENT * F2FS_NATS_PER_BLOCK
    }
}
