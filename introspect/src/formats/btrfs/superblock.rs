//! The superblock, and which of its variants can be followed.

use std::sync::Arc;

use blksight_spec::btrfs::{
    BTRFS_FIRST_MIRROR_OFFSET, BTRFS_SECOND_MIRROR_OFFSET, BTRFS_SUPER_OFFSET, BTRFS_SUPER_SIZE,
    BtrfsCsumType, BtrfsIncompat, BtrfsSuperBlock, BtrfsSuperFlags,
};
use blksight_spec::{Path, View};

use super::types;
use crate::formats::helpers::place_at;
use crate::model::error::{Error, Result};
use crate::model::facts::Facts;
use crate::model::map::Claim;
use crate::model::side::Side;
use crate::model::span::Span;

/// The primary superblock. Linux mounts from no other, so writing it is the commit.
pub(super) const SUPERBLOCK: Span = Span {
    start: BTRFS_SUPER_OFFSET,
    len: BTRFS_SUPER_SIZE,
};

/// The mirrors, on a device that is large enough.
pub(super) const MIRRORS: [Span; 2] = [
    Span {
        start: BTRFS_FIRST_MIRROR_OFFSET,
        ..SUPERBLOCK
    },
    Span {
        start: BTRFS_SECOND_MIRROR_OFFSET,
        ..SUPERBLOCK
    },
];

/// Verifies nothing but the size.
pub(super) fn parse(bytes: &[u8]) -> Result<BtrfsSuperBlock<'_>> {
    let place = place_at(SUPERBLOCK.start, 0);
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
        Self::allowing(BtrfsSuperFlags::empty(), bytes)
    }

    /// Like [`new`](Self::new), but accepts the `METADUMP_V2` flag.
    pub(super) fn of_dump(bytes: &[u8]) -> Result<Self> {
        Self::allowing(BtrfsSuperFlags::METADUMP_V2, bytes)
    }

    fn allowing(flags: BtrfsSuperFlags, bytes: &[u8]) -> Result<Self> {
        let sb = parse(bytes)?;
        // A flipped bit must not pass for an unknown feature.
        sb.node().check_checksums()?;
        if let Some(what) = unsupported(&sb, flags) {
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

    /// Whether `other` is meant as a later commit. One of its two ids may have been damaged.
    pub(super) fn is_older_than(&self, other: &BtrfsSuperBlock<'_>) -> bool {
        let is_ours = |sb: BtrfsSuperBlock<'_>| {
            sb.fsid() == other.fsid() || sb.dev_item().fsid() == other.dev_item().fsid()
        };
        self.generation < other.generation() && other.has_magic() && self.view().is_ok_and(is_ours)
    }

    /// Fails if `next` changes a field that no driver can. Such damage would otherwise be mistaken for
    /// another file system, or for an unsupported one.
    pub(super) fn check_successor(&self, next: &BtrfsSuperBlock<'_>) -> Result<()> {
        let sb = self.view()?;
        if sb.csum_type() == next.csum_type() {
            next.node().check_checksums()?;
        }
        let set_by_mkfs =
            BtrfsIncompat::MIXED_BACKREF | BtrfsIncompat::MIXED_GROUPS | unsupported_features();
        let fixed = |sb: &BtrfsSuperBlock<'_>| {
            [
                ("sectorsize", sb.sectorsize().into()),
                ("nodesize", sb.nodesize().into()),
                ("csum_type", sb.csum_type().0),
                ("incompat_flags", (sb.incompat_flags() & set_by_mkfs).bits()),
                ("bytenr", sb.bytenr()),
                ("dev_item.devid", sb.dev_item().devid()),
            ]
        };
        let mut fields = fixed(&sb).into_iter().zip(fixed(next));
        if let Some(((name, old), (_, new))) = fields.find(|(old, new)| old != new) {
            return Err(Error::corrupt(format!(
                "the superblock's {name} goes from {old} to {new}"
            )));
        }
        if sb.num_devices() != next.num_devices() && sb.chunk_root() == next.chunk_root() {
            return Err(Error::corrupt(format!(
                "the superblock counts {} devices, and the chunk tree has gained none",
                next.num_devices()
            )));
        }
        // btrfstune can change the fsid. It keeps the metadata UUID, or sets `CHANGING_FSID` while it
        // rewrites the blocks.
        if sb.fsid() != next.fsid() && !next.flags().contains(BtrfsSuperFlags::CHANGING_FSID) {
            next.node().check_constraints()?;
            if sb.dev_item().fsid() != next.dev_item().fsid() {
                return Err(Error::corrupt("the superblock is of another file system"));
            }
        }
        Ok(())
    }

    /// The further copies that the device has room for.
    pub(super) fn mirrors(&self) -> impl Iterator<Item = Span> {
        MIRRORS
            .into_iter()
            .filter(|span| span.end() < self.device_size)
    }

    pub(super) fn claim_copies(&self, side: Side, facts: &mut dyn Facts) -> Result<()> {
        std::iter::once(SUPERBLOCK)
            .chain(self.mirrors())
            .try_for_each(|span| facts.claim(side, Claim::new(&types::SUPERBLOCK, span)))
    }
}

/// Whether `bytes` are an intact superblock that was made for that place.
pub(super) fn is_mirror(bytes: &[u8], place: Span) -> bool {
    parse(bytes).is_ok_and(|sb| {
        sb.has_magic() && sb.bytenr() == place.start && sb.node().check_checksums().is_ok()
    })
}

/// `btrfstune` sets one of these for as long as it converts the file system.
const CONVERSIONS: BtrfsSuperFlags = BtrfsSuperFlags::CHANGING_FSID
    .union(BtrfsSuperFlags::CHANGING_BG_TREE)
    .union(BtrfsSuperFlags::CHANGING_DATA_CSUM)
    .union(BtrfsSuperFlags::CHANGING_META_CSUM);

pub(super) fn is_being_converted(sb: &BtrfsSuperBlock<'_>) -> bool {
    sb.flags().intersects(CONVERSIONS)
}

fn unsupported_features() -> BtrfsIncompat {
    BtrfsIncompat::ZONED | BtrfsIncompat::EXTENT_TREE_V2 | BtrfsIncompat::RAID_STRIPE_TREE
}

fn unsupported(sb: &BtrfsSuperBlock<'_>, allowed: BtrfsSuperFlags) -> Option<String> {
    let understood = BtrfsIncompat::all() - unsupported_features();
    let features = sb.incompat_flags().bits() & !understood.bits();
    // A tool is halfway through a conversion, or the image contains only a dump of the metadata.
    let unfinished = (sb.flags() - allowed)
        & (BtrfsSuperFlags::METADUMP | BtrfsSuperFlags::METADUMP_V2 | CONVERSIONS);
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
