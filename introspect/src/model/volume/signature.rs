//! Magic numbers at fixed offsets of a volume. Their names are those of `blkid`.

use blksight_spec::signatures::{
    BitlockerSignature, DRBD_ALIGNMENT, DrbdSignature, ExfatSignature, FatSignature,
    MD_0_90_ALIGNMENT, MD_0_90_GAP, MD_1_0_ALIGNMENT, MD_1_0_GAP, MD_1_2_LOCATION, MdSignature,
    NtfsSignature,
};
use blksight_spec::{Path, Place, Type, View};

use super::Reader;
use crate::model::error::Result;
use crate::model::span::Span;

pub(crate) const MD: &str = "linux_raid_member";

const SECTOR: u64 = 512;

/// The page sizes of the machines that run Linux.
pub(crate) const PAGE_SIZES: [u64; 3] = [4 << 10, 16 << 10, 64 << 10];

pub(crate) struct Signature {
    pub(crate) name: &'static str,
    pub(crate) ty: &'static Type,
    pub(crate) span: Span,
}

/// The signature that `$view` describes, at a byte of the volume.
macro_rules! signature {
    ($name:expr, $view:ident, $start:expr) => {
        Signature {
            name: $name,
            ty: $view::TYPE,
            span: Span::new($start, $view::FIXED_SIZE as u64),
        }
    };
}
pub(crate) use signature;

/// The file system whose boot sector starts the volume. Such a sector has the magic number of an MBR.
pub(crate) fn boot_sector(reader: &Reader<'_>) -> Result<Option<&'static str>> {
    let signatures = [
        signature!("BitLocker", BitlockerSignature, 0),
        signature!("ntfs", NtfsSignature, 0),
        signature!("exfat", ExfatSignature, 0),
        signature!("vfat", FatSignature, 0),
    ];
    first_match(reader, signatures)
}

/// The signatures of md and DRBD on a device of `size` bytes. Those at its end count only beyond the
/// first `used` bytes, where no file can contain a copy of one.
pub(crate) fn raid_signatures(size: u64, used: u64) -> impl Iterator<Item = Signature> {
    let near_end = |gap, alignment| size.saturating_sub(gap) / alignment * alignment;
    let drbd = near_end(DRBD_ALIGNMENT, DRBD_ALIGNMENT);
    let at_end = [
        signature!(MD, MdSignature, near_end(MD_1_0_GAP, MD_1_0_ALIGNMENT)),
        signature!(MD, MdSignature, near_end(MD_0_90_GAP, MD_0_90_ALIGNMENT)),
        signature!("drbd", DrbdSignature, drbd),
    ];
    let at_end = at_end.into_iter().filter(move |it| it.span.start >= used);
    std::iter::once(signature!(MD, MdSignature, MD_1_2_LOCATION)).chain(at_end)
}

pub(crate) fn first_match(
    reader: &Reader<'_>,
    signatures: impl IntoIterator<Item = Signature>,
) -> Result<Option<&'static str>> {
    for Signature { name, ty, span } in signatures {
        // The signatures in the first sector share one read.
        let span = match span.start == 0 && span.len <= SECTOR {
            true => Span::new(0, SECTOR),
            false => span,
        };
        let matches = reader.read_if_present(span)?.is_some_and(|bytes| {
            ty.parse(&bytes, Place::default(), Path::ROOT)
                .is_ok_and(|node| node.check_constraints().is_ok())
        });
        if matches {
            return Ok(Some(name));
        }
    }
    Ok(None)
}
