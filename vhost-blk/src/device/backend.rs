//! The messages that concern the whole device.

use std::fs::File;
use std::io;

use tracing::error;
use vhost::vhost_user::message::{
    VhostTransferStateDirection, VhostTransferStatePhase, VhostUserProtocolFeatures,
    VhostUserVirtioFeatures,
};
use vhost_user_backend::VhostUserBackend;
use virtio_bindings::virtio_blk::VIRTIO_BLK_F_FLUSH;
use vm_memory::GuestAddressSpace;
use vmm_sys_util::epoll::EventSet;

use super::vring::Vring;
use super::{Device, MAX_RING_SIZE, config};
use crate::SharedMemory;
use crate::dirty::DirtyLogBitmap;
use crate::sync::lock;

impl VhostUserBackend for Device {
    type Bitmap = DirtyLogBitmap;
    type Vring = Vring;

    fn num_queues(&self) -> usize {
        self.rings.len()
    }

    fn max_queue_size(&self) -> usize {
        MAX_RING_SIZE.into()
    }

    fn features(&self) -> u64 {
        self.announce_connected();
        config::features(&self.disk)
    }

    fn acked_features(&self, features: u64) {
        self.disk
            .set_write_through(features & 1 << VIRTIO_BLK_F_FLUSH == 0);
        let logs = features & VhostUserVirtioFeatures::LOG_ALL.bits() != 0;
        self.disk.dirty.set_on(logs);
    }

    fn protocol_features(&self) -> VhostUserProtocolFeatures {
        let mut features = VhostUserProtocolFeatures::MQ
            | VhostUserProtocolFeatures::REPLY_ACK
            | VhostUserProtocolFeatures::CONFIG
            | VhostUserProtocolFeatures::CONFIGURE_MEM_SLOTS
            | VhostUserProtocolFeatures::RESET_DEVICE
            | VhostUserProtocolFeatures::LOG_SHMFD;
        let is_offered = self.disk.settings.offers_device_state;
        features.set(VhostUserProtocolFeatures::DEVICE_STATE, is_offered);
        features
    }

    fn reset_device(&self) {
        self.reset();
        self.disk.set_write_through(true);
    }

    /// Nothing to do, since the library also tells each ring.
    fn set_event_idx(&self, _enabled: bool) {}

    fn get_config(&self, offset: u32, size: u32) -> Vec<u8> {
        config::read(&self.disk, offset, size)
    }

    fn update_memory(&self, memory: SharedMemory) -> io::Result<()> {
        self.share_memory(&memory.memory());
        Ok(())
    }

    /// The ring has been drained already.
    fn stop_vring(&self, _index: u32) -> io::Result<()> {
        lock(&self.state).is_stopping = true;
        Ok(())
    }

    fn set_device_state_fd(
        &self,
        direction: VhostTransferStateDirection,
        _: VhostTransferStatePhase,
        channel: File,
    ) -> io::Result<Option<File>> {
        match direction {
            // The VMM writes only after it has had its reply, so `load` does the reading.
            VhostTransferStateDirection::LOAD => lock(&self.state).incoming = Some(channel),
            VhostTransferStateDirection::SAVE => self
                .save(channel)
                .inspect_err(|error| error!("cannot save the device's state: {error}"))?,
        }
        Ok(None)
    }

    fn check_device_state(&self) -> io::Result<()> {
        self.load()
            .inspect_err(|error| error!("cannot load the device's state: {error}"))
    }

    /// None of the library's threads: they would all start at once, for at most 64 queues, and
    /// could neither poll nor act as standbys.
    fn queues_per_thread(&self) -> Vec<u64> {
        Vec::new()
    }

    fn handle_event(&self, _: u16, _: EventSet, _: &[Vring], _: usize) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }
}
