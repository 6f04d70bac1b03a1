//! The VMM's side of the socket, and a whole mock VM for the tests that need nothing special.

use std::os::fd::{AsRawFd, BorrowedFd};
use std::path::Path;

use vhost::VhostBackend;
use vhost::vhost_user::message::{FrontendReq, VhostUserConfigFlags, VhostUserHeaderFlag};
use vhost::vhost_user::{Frontend, VhostUserFrontend, VhostUserProtocolFeatures};
use virtio_bindings::virtio_blk::VIRTIO_BLK_F_FLUSH;
use virtio_bindings::virtio_ring::VIRTIO_RING_F_EVENT_IDX;

use super::{Daemon, Guest, Ring};

pub(crate) const FLUSH: u64 = 1 << VIRTIO_BLK_F_FLUSH;
pub(crate) const EVENT_IDX: u64 = 1 << VIRTIO_RING_F_EVENT_IDX;
pub(crate) const PROTOCOL: u64 = 1 << 30;
pub(crate) const LOG_ALL: u64 = 1 << 26;
/// Linux takes every feature that this device offers to a driver.
pub(crate) const LINUX: u64 = !LOG_ALL;

pub(crate) struct Vmm {
    pub(crate) socket: Frontend,
    pub(crate) offered: u64,
}

impl Vmm {
    /// Connects with every protocol feature, and so has each message acknowledged.
    pub(crate) fn connect(daemon: &Daemon) -> Self {
        Self::connect_with(daemon, VhostUserProtocolFeatures::all())
    }

    pub(crate) fn connect_with(daemon: &Daemon, protocol: VhostUserProtocolFeatures) -> Self {
        Self::connect_to(&daemon.socket, protocol)
    }

    pub(crate) fn connect_to(socket: &Path, protocol: VhostUserProtocolFeatures) -> Self {
        let mut socket = Frontend::connect(socket, 256).unwrap();
        socket.set_owner().unwrap();
        let offered = socket.get_features().unwrap();
        let protocol = protocol & socket.get_protocol_features().unwrap();
        socket.set_protocol_features(protocol).unwrap();
        if protocol.contains(VhostUserProtocolFeatures::REPLY_ACK) {
            socket.set_hdr_flags(VhostUserHeaderFlag::NEED_REPLY);
        }
        Self { socket, offered }
    }

    pub(crate) fn config(&mut self, offset: u32, len: usize) -> Vec<u8> {
        let (flags, blank) = (VhostUserConfigFlags::WRITABLE, vec![0; len]);
        let reply = self.socket.get_config(offset, len as u32, flags, &blank);
        reply.unwrap().1
    }

    /// Passes on the features that a driver takes, and its memory.
    pub(crate) fn prepare(&self, features: u64, guest: &Guest) {
        self.socket.set_features(features & self.offered).unwrap();
        self.socket.set_mem_table(&guest.regions()).unwrap();
    }

    /// Starts a ring without enabling it.
    pub(crate) fn describe(&self, index: usize, ring: &Ring, base: u16) {
        let socket = &self.socket;
        socket.set_vring_num(index, ring.size).unwrap();
        socket.set_vring_base(index, base).unwrap();
        socket.set_vring_addr(index, &ring.addresses()).unwrap();
        socket.set_vring_kick(index, &ring.kick).unwrap();
        socket.set_vring_call(index, &ring.call).unwrap();
    }

    /// Gives a ring no kick descriptor, for which the front end has no call.
    pub(crate) fn ask_for_polling(&self, index: u64) {
        const VERSION: u32 = 1;
        const INVALID_FD: u64 = 1 << 8;
        let header = [FrontendReq::SET_VRING_KICK as u32, VERSION, 8].map(u32::to_ne_bytes);
        let message = [header.as_flattened(), &(index | INVALID_FD).to_ne_bytes()].concat();
        // SAFETY: `self.socket` owns the descriptor, and outlives this call.
        let socket = unsafe { BorrowedFd::borrow_raw(self.socket.as_raw_fd()) };
        assert_eq!(rustix::io::write(socket, &message), Ok(message.len()));
        // The reply shows that the message has been dealt with.
        self.socket.get_features().unwrap();
    }

    pub(crate) fn enable(&mut self, index: usize, enabled: bool) {
        self.socket.set_vring_enable(index, enabled).unwrap();
    }

    pub(crate) fn start(&mut self, index: usize, ring: &Ring, base: u16) {
        self.describe(index, ring, base);
        self.enable(index, true);
    }

    /// Stops a ring, and returns the base to resume it from.
    pub(crate) fn stop(&self, index: usize) -> u16 {
        self.socket.get_vring_base(index).unwrap() as u16
    }
}

/// A VM with one running ring.
pub(crate) struct Driver {
    pub(crate) vmm: Vmm,
    pub(crate) guest: Guest,
    pub(crate) ring: Ring,
}

impl Driver {
    pub(crate) fn boot(daemon: &Daemon) -> Self {
        Self::boot_with(daemon, LINUX)
    }

    pub(crate) fn boot_with(daemon: &Daemon, features: u64) -> Self {
        let (mut vmm, guest) = (Vmm::connect(daemon), Guest::new());
        let ring = Ring::new(&guest, 256, features & EVENT_IDX != 0);
        vmm.prepare(features, &guest);
        vmm.start(0, &ring, 0);
        Self { vmm, guest, ring }
    }

    pub(crate) fn add_ring(&mut self, index: usize) -> Ring {
        let ring = Ring::new(&self.guest, 128, true);
        self.vmm.start(index, &ring, 0);
        ring
    }
}
