//! What the device tells the driver about itself (virtio 1.2, sections 5.2.3 and 5.2.4).

use std::mem::offset_of;

use vhost::vhost_user::message::{VHOST_USER_CONFIG_OFFSET, VhostUserVirtioFeatures};
use virtio_bindings::virtio_blk::{
    VIRTIO_BLK_F_BLK_SIZE, VIRTIO_BLK_F_DISCARD, VIRTIO_BLK_F_FLUSH, VIRTIO_BLK_F_MQ,
    VIRTIO_BLK_F_RO, VIRTIO_BLK_F_SEG_MAX, VIRTIO_BLK_F_SIZE_MAX, VIRTIO_BLK_F_TOPOLOGY,
    VIRTIO_BLK_F_WRITE_ZEROES, virtio_blk_config,
};
use virtio_bindings::virtio_config::VIRTIO_F_VERSION_1;
use virtio_bindings::virtio_ring::{VIRTIO_RING_F_EVENT_IDX, VIRTIO_RING_F_INDIRECT_DESC};

use crate::SECTOR;
use crate::disk::Disk;
use crate::settings::HOLD_BUDGET;

/// With its header and status, the longest request fits QEMU's default ring of 128 even without
/// indirect descriptors. The driver reads this before we learn the ring's size.
const SEG_MAX: u32 = 126;
const SIZE_MAX: u32 = 512 << 10;
const _: () = assert!(
    SEG_MAX as u64 * SIZE_MAX as u64 <= HOLD_BUDGET,
    "any write within the limits can be held"
);

/// 1 GiB. A pause waits for a discard or a write-zeroes, and the latter may have to be written out.
const MAX_RANGE_SECTORS: u32 = 1 << 21;

/// CONFIG_WCE is left out: a driver then takes FLUSH to mean a write-back cache, and there is no
/// cache mode that a reconnect could forget.
pub(super) fn features(disk: &Disk) -> u64 {
    let always = [
        VIRTIO_F_VERSION_1,
        VIRTIO_RING_F_EVENT_IDX,
        VIRTIO_RING_F_INDIRECT_DESC,
        VIRTIO_BLK_F_SIZE_MAX,
        VIRTIO_BLK_F_SEG_MAX,
        VIRTIO_BLK_F_BLK_SIZE,
        VIRTIO_BLK_F_TOPOLOGY,
        VIRTIO_BLK_F_FLUSH,
        VIRTIO_BLK_F_MQ,
    ];
    let access: &[u32] = if disk.image.is_read_only() {
        &[VIRTIO_BLK_F_RO]
    } else {
        &[VIRTIO_BLK_F_DISCARD, VIRTIO_BLK_F_WRITE_ZEROES]
    };
    let protocol = VhostUserVirtioFeatures::PROTOCOL_FEATURES | VhostUserVirtioFeatures::LOG_ALL;
    let bits = always.iter().chain(access);
    bits.fold(protocol.bits(), |features, bit| features | 1 << bit)
}

/// Exactly `size` bytes of the configuration space, with zeros for fields that we do not know.
pub(super) fn read(disk: &Disk, offset: u32, size: u32) -> Vec<u8> {
    // Cloud Hypervisor before v51 counts from where a virtio-mmio device has its configuration.
    let offset = offset
        .checked_sub(VHOST_USER_CONFIG_OFFSET)
        .unwrap_or(offset);
    let mut bytes: Vec<u8> = space(disk).into_iter().skip(offset as usize).collect();
    bytes.resize(size as usize, 0);
    bytes
}

fn space(disk: &Disk) -> [u8; size_of::<virtio_blk_config>()] {
    let mut space = [0; size_of::<virtio_blk_config>()];
    macro_rules! set {
        ($field:ident: $type:ty = $value:expr) => {
            space[offset_of!(virtio_blk_config, $field)..][..size_of::<$type>()]
                .copy_from_slice(&<$type>::to_le_bytes($value))
        };
    }

    let block = disk.settings.sector_size;
    // Steers the guest away from writes that would need a read first.
    let physical = disk.image.store().alignment() / block as usize;
    let physical = u16::try_from(physical.max(1)).unwrap_or(1);
    let [exponent, ..] = physical.ilog2().to_le_bytes();

    set!(capacity: u64 = disk.image.size() / SECTOR);
    set!(size_max: u32 = SIZE_MAX);
    set!(seg_max: u32 = SEG_MAX);
    set!(blk_size: u32 = block);
    set!(physical_block_exp: u8 = exponent);
    set!(min_io_size: u16 = physical);
    set!(wce: u8 = 1);
    set!(num_queues: u16 = disk.settings.queues);
    set!(max_discard_sectors: u32 = MAX_RANGE_SECTORS);
    set!(max_discard_seg: u32 = 1);
    set!(discard_sector_alignment: u32 = block / 512);
    set!(max_write_zeroes_sectors: u32 = MAX_RANGE_SECTORS);
    set!(max_write_zeroes_seg: u32 = 1);
    set!(write_zeroes_may_unmap: u8 = 1);
    space
}
