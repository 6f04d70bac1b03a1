//! The superblock.

use blksight_introspect::Inventory;
use blksight_spec::f2fs::{
    F2FS_LOG_BLOCK_SIZE, F2FS_MAGIC, F2FS_PACKS, F2FS_ROOT_INODE, F2fsFeature, F2fsSuperBlock,
};
use blksight_spec::{Path, Place, View};

use super::geometry::{Geometry, SEGMENT};
use crate::{Error, Options, Result, fit};

const CREATOR: &[u8] = concat!("blksight ", env!("CARGO_PKG_VERSION")).as_bytes();

pub(crate) fn view(bytes: &[u8]) -> Result<F2fsSuperBlock<'_>> {
    Ok(F2fsSuperBlock::parse(bytes, Place::default(), Path::ROOT)?)
}

fn features(source: &Inventory, options: &Options) -> F2fsFeature {
    let mut features = F2fsFeature::SB_CHECKSUM;
    let extra_attr = F2fsFeature::EXTRA_ATTR | F2fsFeature::INODE_CRTIME;
    features.set(extra_attr, options.extra_attr);
    // A kernel without quota support mounts this feature read-only, so set it only if needed.
    let has_projects = source.inodes.iter().any(|it| it.details.project != 0);
    features.set(F2fsFeature::PROJECT_QUOTA, has_projects);
    features
}

pub(crate) fn build(
    geometry: &Geometry,
    source: &Inventory,
    sector_size: u64,
    options: &Options,
) -> Result<Vec<u8>> {
    let uuid = u128::from_str_radix(&source.summary.uuid.replace('-', ""), 16)
        .map_err(|error| Error::Internal(format!("the UUID is invalid: {error}")))?;
    let label: Vec<_> = source.summary.label.encode_utf16().map(u64::from).collect();
    let (log_sector, main) = (sector_size.ilog2(), geometry.main());
    let mut bytes = vec![0; F2fsSuperBlock::FIXED_SIZE];
    F2fsSuperBlock::edit(&mut bytes, Place::default(), Path::ROOT)
        .set_magic(fit(F2FS_MAGIC)?)?
        // The release of f2fs-tools that writes this format.
        .set_major_ver(1)?
        .set_minor_ver(15)?
        .set_log_sectorsize(log_sector)?
        .set_log_sectors_per_block(fit(F2FS_LOG_BLOCK_SIZE - u64::from(log_sector))?)?
        .set_log_blocksize(fit(F2FS_LOG_BLOCK_SIZE)?)?
        .set_log_blocks_per_seg(SEGMENT.ilog2())?
        .set_segs_per_sec(1)?
        .set_secs_per_zone(1)?
        .set_checksum_offset(fit((F2fsSuperBlock::FIXED_SIZE - size_of::<u32>()) as u64)?)?
        .set_block_count(geometry.blocks)?
        .set_section_count(fit(geometry.main_segments)?)?
        .set_segment_count(fit((main.end - geometry.pack(0)) / SEGMENT)?)?
        .set_segment_count_ckpt(fit(F2FS_PACKS)?)?
        .set_segment_count_sit(fit(2 * geometry.sit_segments)?)?
        .set_segment_count_nat(fit(2 * geometry.nat_segments)?)?
        .set_segment_count_ssa(fit(geometry.ssa_segments)?)?
        .set_segment_count_main(fit(geometry.main_segments)?)?
        .set_segment0_blkaddr(fit(geometry.pack(0))?)?
        .set_cp_blkaddr(fit(geometry.pack(0))?)?
        .set_sit_blkaddr(fit(geometry.sit())?)?
        .set_nat_blkaddr(fit(geometry.nat())?)?
        .set_ssa_blkaddr(fit(geometry.ssa())?)?
        .set_main_blkaddr(fit(main.start)?)?
        .set_root_ino(fit(F2FS_ROOT_INODE)?)?
        .set_node_ino(1)?
        .set_meta_ino(2)?
        .set_uuid(&uuid.to_be_bytes())?
        .set_volume_name(&label)?
        .set_cp_payload(fit(geometry.payload)?)?
        .set_version(CREATOR)?
        .set_init_version(CREATOR)?
        .set_feature(features(source, options))?
        .finish()?;
    Ok(bytes)
}
