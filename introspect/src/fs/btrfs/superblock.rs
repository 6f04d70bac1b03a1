//! The superblock, and which of its variants can be followed.

use std::sync::Arc;

use blksight_spec::btrfs::{
    BTRFS_FIRST_MIRROR_OFFSET, BTRFS_SECOND_MIRROR_OFFSET, BTRFS_SUPER_OFFSET, BTRFS_SUPER_SIZE,
    BtrfsCsumType, BtrfsIncompat, BtrfsSuperBlock, BtrfsSuperFlags,
};
use blksight_spec::{Path, Place, View};

use super::types;
use crate::facts::{Facts, Side};
use crate::map::Claim;
use crate::volume::Span;
use crate::{Error, Result};

/// The first copy. Linux mounts from no other, so writing it is the commit.
pub(super) const SUPERBLOCK: Span = Span {
    start: BTRFS_SUPER_OFFSET,
    len: BTRFS_SUPER_SIZE,
};

/// Verifies nothing but the size.
pub(super) fn parse(bytes: &[u8]) -> Result<BtrfsSuperBlock<'_>> {
    let place = Place {
        id: SUPERBLOCK.start,
        index: 0,
    };
    Ok(BtrfsSuperBlock::parse(bytes, place, Path::ROOT)?)
}

/// A superblock that is intact, and of a file system that can be followed.
#[derive(Clone)]
pub(super) struct Superblock {
    bytes: Arc<[u8]>,
    pub(super) generation: u64,
    pub(super) device_size: u64,
}

impl Superblock {
    pub(super) fn new(bytes: &[u8]) -> Result<Self> {
        let sb = parse(bytes)?;
        // A flipped bit must not pass for an unknown feature.
        sb.node().check_checksums()?;
        if let Some(what) = unsupported(&sb) {
            return Err(Error::Unsupported(what));
        }
        sb.node().check_constraints()?;
        Ok(Self {
            bytes: bytes.into(),
            generation: sb.generation(),
            device_size: sb.dev_item().total_bytes(),
        })
    }

    pub(super) fn view(&self) -> Result<BtrfsSuperBlock<'_>> {
        parse(&self.bytes)
    }

    pub(super) fn has_bytes(&self, bytes: &[u8]) -> bool {
        *self.bytes == *bytes
    }

    /// Whether `other` is of this file system, with its blocks in the same form.
    pub(super) fn is_continued_by(&self, other: &BtrfsSuperBlock<'_>) -> bool {
        let form = |sb: &BtrfsSuperBlock<'_>| (sb.sectorsize(), sb.nodesize(), sb.csum_type());
        self.view().is_ok_and(|sb| {
            other.has_magic() && sb.fsid() == other.fsid() && form(&sb) == form(other)
        })
    }

    pub(super) fn is_older_than(&self, other: &BtrfsSuperBlock<'_>) -> bool {
        self.generation < other.generation() && self.is_continued_by(other)
    }

    /// Claims every copy that the device has room for.
    pub(super) fn claim_copies(&self, side: Side, facts: &mut dyn Facts) -> Result<()> {
        [
            BTRFS_SUPER_OFFSET,
            BTRFS_FIRST_MIRROR_OFFSET,
            BTRFS_SECOND_MIRROR_OFFSET,
        ]
        .into_iter()
        .map(|start| Span::new(start, BTRFS_SUPER_SIZE))
        .filter(|span| span.end() < self.device_size)
        .try_for_each(|span| facts.claim(side, Claim::new(&types::SUPERBLOCK, span)))
    }
}

fn unsupported(sb: &BtrfsSuperBlock<'_>) -> Option<String> {
    let understood = BtrfsIncompat::all()
        - BtrfsIncompat::ZONED
        - BtrfsIncompat::EXTENT_TREE_V2
        - BtrfsIncompat::RAID_STRIPE_TREE;
    let features = sb.incompat_flags().bits() & !understood.bits();
    // A tool is halfway through a conversion, or the image holds only a dump of the metadata.
    let unfinished = sb.flags()
        & (BtrfsSuperFlags::METADUMP
            | BtrfsSuperFlags::METADUMP_V2
            | BtrfsSuperFlags::CHANGING_FSID
            | BtrfsSuperFlags::CHANGING_BG_TREE
            | BtrfsSuperFlags::CHANGING_DATA_CSUM
            | BtrfsSuperFlags::CHANGING_META_CSUM);
    if features != 0 {
        let names = BtrfsIncompat::NAMES.describe(features).join(", ");
        Some(format!("the Btrfs feature {names}"))
    } else if !unfinished.is_empty() {
        let names = BtrfsSuperFlags::NAMES
            .describe(unfinished.bits())
            .join(", ");
        Some(format!("a Btrfs that is marked {names}"))
    } else if sb.csum_type() > BtrfsCsumType::BLAKE2B {
        Some(format!("the Btrfs checksum type {}", sb.csum_type().0))
    } else if sb.num_devices() > 1 {
        Some(format!("a Btrfs on {} devices", sb.num_devices()))
    } else {
        None
    }
}
