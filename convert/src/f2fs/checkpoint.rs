//! The checkpoint packs of a file system that was unmounted cleanly, with all its logs empty.

use blksight_spec::View;
use blksight_spec::f2fs::{
    F2FS_DATA_LOGS, F2FS_LOGS, F2FS_PACKS, F2FS_ROOT_INODE, F2fsCheckpoint, F2fsCheckpointFlags,
    F2fsLogSummary, F2fsSummaryType, F2fsSuperBlock,
};

use super::geometry::{BITMAP_PER_SEGMENT, CHECKSUM_AT, Geometry};
use super::place;
use crate::stage::Stager;
use crate::{BLOCK, Result, fit, to_usize, zeros};

pub(super) fn pack_blocks(geometry: &Geometry) -> u64 {
    1 + geometry.payload + F2FS_LOGS + 1
}

/// The checkpoint version. It depends on the UUID, so that recovery does not mistake a node of an
/// earlier F2FS on this volume for an fsynced one. It is odd, as the first pack's always is.
pub(super) fn version(sb: &F2fsSuperBlock<'_>) -> u32 {
    crc32c::crc32c(sb.uuid()) >> 2 | 3
}

/// Writes both packs. `used` is the number of segments that have valid blocks.
pub(super) fn write(used: u64, out: &mut Stager<'_>) -> Result<()> {
    let (plan, geometry, sb) = (out.plan, &out.plan.geometry, out.sb);
    let (data_logs, node_logs) = plan.logs.split_at(to_usize(F2FS_DATA_LOGS));
    let (mut head, unused) = (zeros(BLOCK), [u32::MAX.into(); 8]);
    F2fsCheckpoint::edit(&mut head, place(0, 0), sb.path())
        .set_user_block_count(geometry.user_blocks())?
        .set_valid_block_count(plan.valid_blocks())?
        .set_rsvd_segment_count(fit(geometry.reserved_segments)?)?
        .set_overprov_segment_count(fit(geometry.overprovision_segments)?)?
        .set_free_segment_count(fit(geometry.main_segments - used - F2FS_LOGS)?)?
        .set_cur_node_segno(&unused)?
        .set_cur_node_segno(node_logs)?
        .set_cur_data_segno(&unused)?
        .set_cur_data_segno(data_logs)?
        .set_ckpt_flags(F2fsCheckpointFlags::UMOUNT)?
        .set_cp_pack_total_block_count(fit(pack_blocks(geometry))?)?
        .set_cp_pack_start_sum(fit(1 + geometry.payload)?)?
        .set_valid_node_count(fit(plan.nodes())?)?
        .set_valid_inode_count(fit(plan.files.len() as u64)?)?
        .set_next_free_nid(fit(F2FS_ROOT_INODE + plan.nodes())?)?
        .set_sit_ver_bitmap_bytesize(fit(geometry.sit_segments * BITMAP_PER_SEGMENT)?)?
        .set_nat_ver_bitmap_bytesize(fit(geometry.nat_segments * BITMAP_PER_SEGMENT)?)?
        .set_checksum_offset(fit(CHECKSUM_AT)?)?;
    for number in 0..F2FS_PACKS {
        F2fsCheckpoint::edit(&mut head, place(0, 0), sb.path())
            .set_checkpoint_ver(u64::from(version(sb)) - number)?
            .finish()?;
        let cp = F2fsCheckpoint::parse(&head, place(0, 0), sb.path())?;
        let mut pack = [head.clone(), zeros(geometry.payload * BLOCK)].concat();
        for log in 0..F2FS_LOGS {
            let mut summary = zeros(BLOCK);
            let at = place(1 + geometry.payload + log, log);
            let entry_type = match log < F2FS_DATA_LOGS {
                true => F2fsSummaryType::DATA,
                false => F2fsSummaryType::NODE,
            };
            let mut editor = F2fsLogSummary::edit(&mut summary, at, cp.path());
            editor.set_entry_type(entry_type)?.finish()?;
            pack.extend(summary);
        }
        pack.extend(&head);
        out.put(geometry.pack(number), &pack)?;
    }
    Ok(())
}
