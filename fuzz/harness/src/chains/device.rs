//! A server in this process, and a VMM with one ring.

use std::fs::{self, File};
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use blksight_storage::{CacheHint, Image, ImageOptions};
use blksight_vhost_blk::{
    Decision, DeviceEvent, Engine, Held, Hook, Request, Server, ServerOptions,
};
use rustix::fs::{MemfdFlags, memfd_create};
use vhost::vhost_user::message::VhostUserHeaderFlag;
use vhost::vhost_user::{Frontend, VhostUserFrontend, VhostUserProtocolFeatures};
use vhost::{VhostBackend, VhostUserMemoryRegionInfo, VringConfigData};
use virtio_bindings::virtio_ring::VIRTIO_RING_F_EVENT_IDX;
use vm_memory::{Bytes, FileOffset, GuestAddress, GuestMemoryBackend, GuestMemoryMmap};
use vmm_sys_util::epoll::{ControlOperation, Epoll, EpollEvent, EventSet};
use vmm_sys_util::eventfd::{EFD_CLOEXEC, EFD_NONBLOCK, EventFd};

use super::layout::{DISK, END, Offer, REGIONS, RING, SIZE, USED};
use crate::input::to_usize;

pub(super) const SERIAL: &str = "twenty bytes exactly";

/// Longer than anything takes unless it is stuck.
const TIMEOUT: Duration = Duration::from_secs(60);
/// How long a ring that may never answer is given to take its requests. Nothing depends on it.
const SHORT_WAIT: Duration = Duration::from_millis(2);

#[derive(Clone, Copy, Debug)]
pub(super) struct Kind {
    pub(super) is_read_only: bool,
    /// Unaligned buffers then take a different code path.
    is_direct: bool,
    engine: Engine,
    has_event_index: bool,
}

const PLAIN: Kind = Kind {
    is_read_only: false,
    is_direct: false,
    engine: Engine::Auto,
    has_event_index: true,
};

pub(super) const KINDS: [Kind; 4] = [
    PLAIN,
    Kind {
        is_direct: true,
        ..PLAIN
    },
    Kind {
        engine: Engine::Threads,
        has_event_index: false,
        ..PLAIN
    },
    Kind {
        is_read_only: true,
        ..PLAIN
    },
];

pub(super) fn is_refused(offset: u64) -> bool {
    offset / 512 % 16 == 15
}

/// Passes, holds and refuses, by the sector.
struct SectorHook;

impl Hook for SectorHook {
    fn decide(&self, request: &Request<'_>) -> Decision {
        assert!(request.offset() + request.len() <= DISK);
        request.peek(request.offset() / 64, &mut [0; 600]);
        match request.offset() {
            offset if is_refused(offset) => Decision::Refuse,
            offset if offset / 512 % 4 == 1 => Decision::Hold,
            _ => Decision::Pass(CacheHint::default()),
        }
    }

    fn hold(&self, request: Held) {
        request.complete();
    }

    fn notify(&self, _: DeviceEvent) {}
}

pub(super) struct Device {
    pub(super) kind: Kind,
    image: Arc<Image>,
    socket: Frontend,
    memory: GuestMemoryMmap,
    kick: EventFd,
    call: EventFd,
    /// Waits for `call`.
    epoll: Epoll,
    /// Of both halves of the ring, between two offers.
    index: u16,
}

impl Device {
    pub(super) fn start(kind: Kind) -> Result<Self> {
        // The usual temporary directory may be a tmpfs, without direct I/O.
        std::fs::create_dir_all(blksight_vm_images::target_dir())?;
        let file = tempfile::NamedTempFile::new_in(blksight_vm_images::target_dir())?;
        let content = (0..=u8::MAX).cycle().step_by(7).take(to_usize(DISK));
        fs::write(&file, content.collect::<Vec<_>>())?;
        let (mut image, mut options) = (ImageOptions::default(), ServerOptions::default());
        (image.read_only, image.direct) = (kind.is_read_only, kind.is_direct);
        (options.engine, options.poll) = (kind.engine, Some(Duration::ZERO));
        (options.serial, options.queues) = (SERIAL.into(), Some(1));
        let (image, dir) = (
            Arc::new(Image::open(file.path(), &image)?),
            tempfile::tempdir()?,
        );
        let path = dir.path().join("socket");
        let server = Server::bind(
            &path,
            Arc::clone(&image),
            Some(Arc::new(SectorHook)),
            &options,
        )?;
        thread::spawn(move || server.run());

        let mut regions = Vec::new();
        for Range { start, end } in REGIONS {
            let file = File::from(memfd_create("guest", MemfdFlags::CLOEXEC)?);
            file.set_len(end - start)?;
            regions.push((
                GuestAddress(start),
                to_usize(end - start),
                Some(FileOffset::new(file, 0)),
            ));
        }
        let event = || EventFd::new(EFD_NONBLOCK | EFD_CLOEXEC);
        let mut device = Self {
            kind,
            image,
            socket: Frontend::connect(&path, 1)?,
            memory: GuestMemoryMmap::from_ranges_with_files(regions)?,
            kick: event()?,
            call: event()?,
            epoll: Epoll::new()?,
            index: 0,
        };
        let readable = EpollEvent::new(EventSet::IN, 0);
        device
            .epoll
            .ctl(ControlOperation::Add, device.call.as_raw_fd(), readable)?;
        device.negotiate()?;
        device.start_ring()?;
        Ok(device)
    }

    fn negotiate(&mut self) -> Result<()> {
        self.socket.set_owner()?;
        let unwanted = u64::from(!self.kind.has_event_index) << VIRTIO_RING_F_EVENT_IDX;
        let features = self.socket.get_features()? & !unwanted;
        let protocol = self.socket.get_protocol_features()? & VhostUserProtocolFeatures::REPLY_ACK;
        self.socket.set_protocol_features(protocol)?;
        self.socket.set_hdr_flags(VhostUserHeaderFlag::NEED_REPLY);
        self.socket.set_features(features)?;
        let regions = self
            .memory
            .iter()
            .map(VhostUserMemoryRegionInfo::from_guest_region);
        self.socket
            .set_mem_table(&regions.collect::<Result<Vec<_>, _>>()?)?;
        Ok(())
    }

    /// As a driver that has been reset does.
    fn start_ring(&mut self) -> Result<()> {
        self.index = 0;
        self.memory
            .write_slice(&vec![0; to_usize(RING.end)], GuestAddress(0))?;
        let base = self.memory.get_host_address(GuestAddress(0))? as u64;
        let addresses = VringConfigData {
            queue_max_size: SIZE,
            queue_size: SIZE,
            desc_table_addr: base,
            avail_ring_addr: base + RING.start,
            used_ring_addr: base + USED,
            ..VringConfigData::default()
        };
        self.socket.set_vring_num(0, SIZE)?;
        self.socket.set_vring_base(0, 0)?;
        self.socket.set_vring_addr(0, &addresses)?;
        self.socket.set_vring_kick(0, &self.kick)?;
        self.socket.set_vring_call(0, &self.call)?;
        Ok(self.socket.set_vring_enable(0, true)?)
    }

    pub(super) fn disk(&self) -> Vec<u8> {
        let mut bytes = vec![0; to_usize(DISK)];
        self.image
            .read_at(&mut bytes, 0)
            .expect("cannot read the disk");
        bytes
    }

    /// All of memory but the ring.
    fn areas() -> impl Iterator<Item = (GuestAddress, Range<usize>)> {
        let areas = [0..RING.start, RING.end..REGIONS[1].end, REGIONS[2].clone()];
        areas
            .into_iter()
            .map(|it| (GuestAddress(it.start), to_usize(it.start)..to_usize(it.end)))
    }

    /// In the form of [`Offer::memory`].
    pub(super) fn memory(&self) -> Vec<u8> {
        let mut bytes = vec![0; to_usize(END)];
        for (address, range) in Self::areas() {
            self.memory
                .read_slice(&mut bytes[range], address)
                .expect("it is mapped");
        }
        bytes
    }

    fn store(&self, address: u64, value: u16) {
        let stored = self
            .memory
            .store(value.to_le(), GuestAddress(address), SeqCst);
        stored.expect("it is mapped");
    }

    fn load(&self, address: u64) -> u16 {
        u16::from_le(
            self.memory
                .load(GuestAddress(address), SeqCst)
                .expect("it is mapped"),
        )
    }

    /// Returns the places in the ring that the requests took, if all were answered within `timeout`.
    /// It kicks only when asked to and sleeps until it is interrupted, as a driver does.
    fn exchange(&mut self, offer: &Offer, timeout: Duration) -> Option<Vec<u64>> {
        assert_eq!(
            self.load(USED + 2),
            self.index,
            "an earlier request was answered twice"
        );
        for (address, range) in Self::areas() {
            self.memory
                .write_slice(&offer.memory[range], address)
                .expect("it is mapped");
        }
        let (first, mut places) = (self.index, Vec::new());
        for head in &offer.heads {
            places.push(u64::from(self.index % SIZE));
            self.store(RING.start + 4 + 2 * u64::from(self.index % SIZE), *head);
            self.index = self.index.wrapping_add(1);
        }
        self.store(
            RING.start + 4 + 2 * u64::from(SIZE),
            self.index.wrapping_sub(1),
        );
        self.store(RING.start + 2, self.index.wrapping_add(offer.excess));
        let wants_kick = match self.kind.has_event_index {
            true => self.load(USED + 4 + 8 * u64::from(SIZE)) == first,
            false => self.load(USED) & 1 == 0,
        };
        if wants_kick {
            self.kick.write(1).expect("cannot kick");
        }
        let deadline = Instant::now() + timeout;
        while self.load(USED + 2) != self.index {
            let left = deadline.checked_duration_since(Instant::now())?.as_millis();
            let timeout = i32::try_from(left + 1).expect("it is short");
            // A signal only makes it look again.
            if let Ok(0) = self.epoll.wait(timeout, &mut [EpollEvent::default()]) {
                return None;
            }
            let _ = self.call.read();
        }
        Some(places)
    }

    /// The head and the length of each answer.
    pub(super) fn serve(&mut self, offer: &Offer) -> Vec<(u16, u32)> {
        let places = self
            .exchange(offer, TIMEOUT)
            .expect("a request was not answered");
        let answer = |place: u64| {
            let half = |n: u64| self.load(USED + 4 + 8 * place + 2 * n);
            (half(0), u32::from(half(2)) | u32::from(half(3)) << 16)
        };
        places.into_iter().map(answer).collect()
    }

    /// A guest that corrupts its ring need get no answer, but the device must still restart.
    pub(super) fn survive(&mut self, offer: &Offer) {
        self.exchange(offer, SHORT_WAIT);
        self.socket
            .get_vring_base(0)
            .expect("the ring does not stop");
        self.start_ring().expect("the ring does not start again");
    }
}
