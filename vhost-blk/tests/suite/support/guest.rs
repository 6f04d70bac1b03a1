//! A guest's memory, and the requests that are laid out in it.

use std::fs::File;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use rustix::fs::{MemfdFlags, memfd_create};
use vhost::VhostUserMemoryRegionInfo;
use virtio_bindings::virtio_blk::{
    VIRTIO_BLK_T_DISCARD, VIRTIO_BLK_T_FLUSH, VIRTIO_BLK_T_IN, VIRTIO_BLK_T_OUT,
    VIRTIO_BLK_T_WRITE_ZEROES,
};
use vm_memory::{Bytes, FileOffset, GuestAddress, GuestMemoryBackend, GuestMemoryMmap};

pub(crate) const OK: u8 = 0;
pub(crate) const IOERR: u8 = 1;
pub(crate) const UNSUPP: u8 = 2;

const PAGE: u64 = 4096;
const HEADER: u32 = 16;

/// Two adjacent regions. Memory is handed out from the first, and never taken back.
#[derive(Clone)]
pub(crate) struct Guest {
    pub(super) memory: GuestMemoryMmap,
    next: Arc<AtomicU64>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Segment {
    pub(crate) address: u64,
    pub(crate) len: u32,
    pub(crate) writable: bool,
}

/// A header, data and a status that are contiguous, and the segments that present them.
#[derive(Clone, Debug)]
pub(crate) struct Request {
    pub(crate) segments: Vec<Segment>,
    pub(super) data: Segment,
}

#[derive(Debug)]
pub(crate) struct Answer {
    pub(crate) status: u8,
    /// How many bytes the device says it wrote.
    pub(crate) len: u32,
    /// The data buffer, if the device was to fill it.
    pub(crate) data: Vec<u8>,
}

impl Guest {
    pub(crate) const SECOND_REGION: u64 = 256 << 20;
    pub(crate) const END: u64 = 2 * Self::SECOND_REGION;
    /// What fills the bytes that the device is to write.
    pub(crate) const UNTOUCHED: u8 = 0xee;

    pub(crate) fn new() -> Self {
        let regions = [0, Self::SECOND_REGION].map(|start| {
            let file = File::from(memfd_create("guest", MemfdFlags::CLOEXEC).unwrap());
            file.set_len(Self::SECOND_REGION).unwrap();
            let file = Some(FileOffset::new(file, 0));
            (GuestAddress(start), Self::SECOND_REGION as usize, file)
        });
        Self {
            memory: GuestMemoryMmap::from_ranges_with_files(regions).unwrap(),
            next: Arc::new(AtomicU64::new(PAGE)),
        }
    }

    pub(crate) fn regions(&self) -> Vec<VhostUserMemoryRegionInfo> {
        let regions = self.memory.iter();
        regions
            .map(|region| VhostUserMemoryRegionInfo::from_guest_region(region).unwrap())
            .collect()
    }

    pub(super) fn host_address(&self, address: u64) -> u64 {
        self.memory.get_host_address(GuestAddress(address)).unwrap() as u64
    }

    /// Whole pages of zeros.
    pub(crate) fn allocate(&self, len: usize) -> u64 {
        let len = (len as u64).next_multiple_of(PAGE);
        self.next.fetch_add(len, Ordering::Relaxed)
    }

    pub(crate) fn put(&self, address: u64, bytes: &[u8]) {
        let address = GuestAddress(address);
        self.memory.write_slice(bytes, address).unwrap();
    }

    pub(crate) fn get(&self, address: u64, len: usize) -> Vec<u8> {
        let (mut bytes, address) = (vec![0; len], GuestAddress(address));
        self.memory.read_slice(&mut bytes, address).unwrap();
        bytes
    }

    /// A request whose data begins at `address`.
    pub(crate) fn request_at(
        &self,
        address: u64,
        kind: u32,
        sector: u64,
        data: &[u8],
        writable: bool,
    ) -> Request {
        let segment = |address, len, writable| Segment {
            address,
            len,
            writable,
        };
        let header = segment(address - u64::from(HEADER), HEADER, false);
        let status = segment(address + data.len() as u64, 1, true);
        let fields = [u64::from(kind).to_le_bytes(), sector.to_le_bytes()];
        let bytes = [fields.as_flattened(), data, &[Self::UNTOUCHED]];
        self.put(header.address, &bytes.concat());

        let data = segment(address, data.len() as u32, writable);
        let mut segments = vec![header, data, status];
        segments.retain(|segment| segment.len > 0);
        Request { segments, data }
    }

    /// A request whose data is aligned to a page.
    pub(crate) fn request(&self, kind: u32, sector: u64, data: &[u8], writable: bool) -> Request {
        let address = self.allocate(PAGE as usize + data.len() + 1) + PAGE;
        self.request_at(address, kind, sector, data, writable)
    }

    pub(crate) fn read(&self, offset: u64, len: usize) -> Request {
        let data = vec![Self::UNTOUCHED; len];
        self.request(VIRTIO_BLK_T_IN, offset / 512, &data, true)
    }

    pub(crate) fn write(&self, offset: u64, data: &[u8]) -> Request {
        self.request(VIRTIO_BLK_T_OUT, offset / 512, data, false)
    }

    pub(crate) fn flush(&self) -> Request {
        self.request(VIRTIO_BLK_T_FLUSH, 0, &[], false)
    }

    pub(crate) fn discard(&self, offset: u64, len: usize) -> Request {
        self.request(VIRTIO_BLK_T_DISCARD, 0, &Self::range(offset, len, 0), false)
    }

    pub(crate) fn write_zeroes(&self, offset: u64, len: usize, unmap: bool) -> Request {
        let range = Self::range(offset, len, unmap.into());
        self.request(VIRTIO_BLK_T_WRITE_ZEROES, 0, &range, false)
    }

    /// The data of a discard or a write-zeroes.
    pub(crate) fn range(offset: u64, len: usize, flags: u32) -> Vec<u8> {
        let sectors = (len / 512) as u32;
        let sector = (offset / 512).to_le_bytes();
        [&sector[..], &sectors.to_le_bytes(), &flags.to_le_bytes()].concat()
    }
}

impl Request {
    pub(crate) fn data_address(&self) -> u64 {
        self.data.address
    }

    /// Presents the same bytes in segments of these sizes, over and over, with no regard for where
    /// the header ends or the status begins.
    pub(crate) fn cut(mut self, sizes: &[u32]) -> Self {
        let mut sizes = sizes.iter().cycle();
        let mut address = self.segments[0].address;
        let whole = std::mem::take(&mut self.segments);
        for writable in [false, true] {
            let stream = whole.iter().filter(|it| it.writable == writable);
            let mut left: u32 = stream.map(|segment| segment.len).sum();
            while left > 0 {
                let len = left.min(*sizes.next().unwrap());
                self.segments.push(Segment {
                    address,
                    len,
                    writable,
                });
                address += u64::from(len);
                left -= len;
            }
        }
        self
    }
}
