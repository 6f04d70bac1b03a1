//! Formats that are recognised but not interpreted. The names are those of `blkid`.

use blksight_spec::View;
use blksight_spec::signatures::{
    HibernationSignature, ISO9660_LOCATION, Iso9660Signature, LuksSignature, MdSignature,
    SquashfsSignature, SwapSignature, XfsSignature, ZFS_LOCATION, ZfsSignature,
};

use crate::model::error::Result;
use crate::model::span::Span;
use crate::model::volume::signature::{
    MD, PAGE_SIZES, Signature, boot_sector, first_match, raid_signatures, signature,
};
use crate::model::volume::{LVM_MEMBER, Reader, is_physical_volume};

/// The signature in the first sector. The `mkfs` of every interpreted format clears that sector and
/// stores no file in it, so this signature is newer than any superblock further in.
pub(super) fn in_first_sector(reader: &Reader<'_>) -> Result<Option<&'static str>> {
    let signatures = [
        signature!(MD, MdSignature, 0),
        signature!("crypto_LUKS", LuksSignature, 0),
        signature!("xfs", XfsSignature, 0),
        signature!("squashfs", SquashfsSignature, 0),
    ];
    match first_match(reader, signatures)? {
        None => boot_sector(reader),
        found => Ok(found),
    }
}

/// A signature past the first sector. An interpreted format may store file data at these offsets, so
/// call this only for a volume that has no such format.
pub(super) fn beyond_first_sector(reader: &Reader<'_>) -> Result<Option<&'static str>> {
    if is_physical_volume(reader)? {
        return Ok(Some(LVM_MEMBER));
    }
    let signatures = [
        signature!("iso9660", Iso9660Signature, ISO9660_LOCATION),
        signature!("zfs_member", ZfsSignature, ZFS_LOCATION),
    ];
    let swap = PAGE_SIZES.into_iter().flat_map(|page| {
        let start = page - SwapSignature::FIXED_SIZE as u64;
        [
            signature!("swap", SwapSignature, start),
            signature!("swsuspend", HibernationSignature, start),
        ]
    });
    // `mkswap` writes one page and leaves the rest unchanged, so its signature is the newest.
    let members = raid_signatures(reader.size(), 0);
    first_match(reader, swap.chain(members).chain(signatures))
}
