//! The superblock, and the layout that it defines.

use std::ops::Range;
use std::sync::Arc;

use blksight_spec::f2fs::{
    F2FS_BLOCK_SIZE, F2FS_LOG_BLOCK_SIZE, F2FS_SEGMENT_BLOCKS, F2fsFeature, F2fsSuperBlock,
};
use blksight_spec::{Path, Place, View};

use super::types;
use crate::model::error::{Error, Result};
use crate::model::map::Claim;
use crate::model::span::Span;
use crate::model::volume::{Bytes, Reader};

/// The two copies.
pub(super) const SUPERBLOCKS: [Span; 2] = [superblock_in(0), superblock_in(1)];

const fn superblock_in(block: u64) -> Span {
    Span {
        start: block * F2FS_BLOCK_SIZE + F2fsSuperBlock::LOCATION,
        len: F2fsSuperBlock::FIXED_SIZE as u64,
    }
}

/// A block of the file system. Every address on the disk has 32 bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct FsBlock(pub(super) u64);

impl FsBlock {
    pub(super) fn plus(self, blocks: u64) -> Self {
        Self(self.0 + blocks)
    }

    /// The bytes of `blocks` blocks, starting at this one.
    pub(super) fn span(self, blocks: u64) -> Span {
        Span::new(self.0 * F2FS_BLOCK_SIZE, blocks * F2FS_BLOCK_SIZE)
    }

    /// Of `blocks` blocks starting at this one, the indexes of those that `span` overlaps.
    pub(super) fn overlap(self, blocks: u64, span: Span) -> Range<u64> {
        span.within(self.span(blocks)).map_or(0..0, |part| {
            part.start / F2FS_BLOCK_SIZE - self.0..part.end().div_ceil(F2FS_BLOCK_SIZE) - self.0
        })
    }
}

pub(super) fn parse(bytes: &[u8]) -> Result<F2fsSuperBlock<'_>> {
    Ok(F2fsSuperBlock::parse(bytes, Place::default(), Path::ROOT)?)
}

/// The copy that a driver would mount with, or else the first.
pub(super) fn best_copy(reader: &Reader<'_>) -> Result<Bytes> {
    for span in SUPERBLOCKS {
        if let Some(bytes) = reader.read_if_present(span)?
            && parse(&bytes)?.check().is_ok()
        {
            return Ok(bytes);
        }
    }
    reader.read(SUPERBLOCKS[0])
}

fn check_supported(sb: &F2fsSuperBlock<'_>) -> Result<()> {
    // The format does not say which features a reader may ignore.
    let unknown = sb.feature().difference(F2fsFeature::all()).bits();
    let first_device = sb.devs()?.next().transpose()?;
    let what = if sb.feature().contains(F2fsFeature::BLKZONED) {
        "F2FS on a zoned device".into()
    } else if first_device.is_some_and(|device| !device.path().starts_with(&[0])) {
        "F2FS on several devices".into()
    } else if unknown != 0 {
        format!("the unknown F2FS feature {unknown:#x}")
    } else if (F2FS_LOG_BLOCK_SIZE + 1..=16).contains(&sb.log_blocksize().into()) {
        format!("F2FS with blocks of {} bytes", 1 << sb.log_blocksize())
    } else {
        return Ok(());
    };
    Err(Error::Unsupported(what))
}

/// A superblock that has passed its checks.
#[derive(Clone)]
pub(super) struct Superblock {
    bytes: Arc<[u8]>,
    pub(super) geometry: Geometry,
}

impl Superblock {
    pub(super) fn read(reader: &Reader<'_>) -> Result<Self> {
        Self::new(&best_copy(reader)?)
    }

    pub(super) fn new(bytes: &[u8]) -> Result<Self> {
        let sb = parse(bytes)?;
        check_supported(&sb)?;
        sb.check()?;
        Ok(Self {
            geometry: Geometry::new(&sb),
            bytes: bytes.into(),
        })
    }

    pub(super) fn view(&self) -> Result<F2fsSuperBlock<'_>> {
        parse(&self.bytes)
    }

    pub(super) fn is_same(&self, other: &Self) -> bool {
        self.bytes == other.bytes
    }
}

/// The superblock fields that determine where structures are and how to read them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Geometry {
    /// In bytes.
    pub(super) size: u64,
    pub(super) packs: [FsBlock; 2],
    pub(super) sit: FsBlock,
    pub(super) nat: FsBlock,
    pub(super) ssa: FsBlock,
    pub(super) main: FsBlock,
    pub(super) main_blocks: u64,
    pub(super) node_ids: u64,
    /// Zero where there is none.
    pub(super) quota_inodes: [u64; 3],
    payload_blocks: u32,
    features: F2fsFeature,
    uuid: [u8; 16],
}

impl Geometry {
    fn new(sb: &F2fsSuperBlock<'_>) -> Self {
        let block = |address: u32| FsBlock(address.into());
        let (first_pack, main) = (block(sb.cp_blkaddr()), block(sb.main_blkaddr()));
        let has_quota = sb.feature().contains(F2fsFeature::QUOTA_INO);
        let quota_inode = |i| sb.qf_ino().get(i).filter(|_| has_quota).unwrap_or(0);
        Self {
            size: sb.block_count().saturating_mul(F2FS_BLOCK_SIZE),
            packs: [first_pack, first_pack.plus(F2FS_SEGMENT_BLOCKS)],
            sit: block(sb.sit_blkaddr()),
            nat: block(sb.nat_blkaddr()),
            ssa: block(sb.ssa_blkaddr()),
            main,
            main_blocks: sb.main_end() - main.0,
            node_ids: sb.node_ids(),
            quota_inodes: std::array::from_fn(quota_inode),
            payload_blocks: sb.cp_payload(),
            features: sb.feature(),
            uuid: sb.uuid().try_into().unwrap_or_default(),
        }
    }

    /// Whether only the end of the main area differs, which is all that a driver can move.
    pub(super) fn has_areas_of(&self, other: &Self) -> bool {
        let resized = Self {
            size: other.size,
            main_blocks: other.main_blocks,
            ..*self
        };
        resized == *other
    }

    pub(super) fn main_span(&self) -> Span {
        self.main.span(self.main_blocks)
    }

    pub(super) fn segments(&self) -> u64 {
        self.main_blocks / F2FS_SEGMENT_BLOCKS
    }

    /// The first block of a segment of the main area.
    pub(super) fn segment(&self, number: u64) -> FsBlock {
        self.main.plus(number * F2FS_SEGMENT_BLOCKS)
    }

    /// The segments of the main area that `span` overlaps.
    pub(super) fn segments_in(&self, span: Span) -> Range<u64> {
        let blocks = self.main.overlap(self.main_blocks, span);
        blocks.start / F2FS_SEGMENT_BLOCKS..blocks.end.div_ceil(F2FS_SEGMENT_BLOCKS)
    }

    /// Whether this is a read-only image, which has two logs and no summaries.
    pub(super) fn is_read_only(&self) -> bool {
        self.features.contains(F2fsFeature::RO)
    }

    /// How many blocks of the SSA describe a segment.
    pub(super) fn summary_blocks(&self) -> u64 {
        if self.is_read_only() {
            0
        } else {
            self.segments()
        }
    }

    /// The block at an address that came from the disk, if that is in the main area.
    pub(super) fn main_block(&self, address: u64) -> Option<FsBlock> {
        (self.main.0..self.main.0 + self.main_blocks)
            .contains(&address)
            .then_some(FsBlock(address))
    }

    /// The claims on everything before the main area.
    pub(super) fn areas(&self) -> [Claim; 5] {
        [
            (&types::SUPERBLOCK, FsBlock(0), FsBlock(2)),
            (&types::CHECKPOINT, self.packs[0], self.sit),
            (&types::SIT, self.sit, self.nat),
            (&types::NAT, self.nat, self.ssa),
            (&types::SSA, self.ssa, self.main),
        ]
        .map(|(ty, start, end)| Claim::new(ty, start.span(end.0 - start.0)))
    }
}
