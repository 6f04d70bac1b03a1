//! The driver's side of a split virtqueue.
//!
//! It kicks only when asked to and sleeps until it is interrupted, as a real driver does, so a lost
//! notification in either direction hangs a test.

use std::collections::HashMap;
use std::ops::Range;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::sync::atomic::{Ordering::SeqCst, fence};

use rustix::event::{PollFd, PollFlags, poll};
use vhost::VringConfigData;
use vm_memory::{Bytes, GuestAddress};
use vmm_sys_util::eventfd::{EFD_CLOEXEC, EFD_NONBLOCK, EventFd};

use super::{Answer, Guest, Request, Segment, TIMEOUT};

pub(crate) const NEXT: u16 = 1;
pub(crate) const WRITE: u16 = 2;
const INDIRECT: u16 = 4;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Descriptor {
    pub(crate) address: u64,
    pub(crate) len: u32,
    pub(crate) flags: u16,
    /// An index into the same chain. One beyond the chain is written as it is.
    pub(crate) next: u16,
}

impl Descriptor {
    pub(crate) fn chain(request: &Request) -> Vec<Self> {
        let count = request.segments.len() as u16;
        let link = |(segment, next): (&Segment, u16)| Self {
            address: segment.address,
            len: segment.len,
            flags: (WRITE * u16::from(segment.writable)) | (NEXT * u16::from(next < count)),
            next,
        };
        request.segments.iter().zip(1..).map(link).collect()
    }

    /// Puts a chain in a table of its own, and points at it.
    pub(crate) fn indirect(guest: &Guest, chain: &[Self]) -> Self {
        let table: Vec<u8> = chain.iter().flat_map(Self::bytes).collect();
        let address = guest.allocate(table.len());
        guest.put(address, &table);
        Self {
            address,
            len: table.len() as u32,
            flags: INDIRECT,
            next: 0,
        }
    }

    fn bytes(&self) -> Vec<u8> {
        let rest = u64::from(self.len) | u64::from(self.flags) << 32 | u64::from(self.next) << 48;
        [self.address.to_le_bytes(), rest.to_le_bytes()].concat()
    }
}

/// A request that has been offered, and whose answer has not been collected.
#[must_use]
pub(crate) struct Pending {
    slots: Vec<u16>,
    data: Segment,
}

pub(crate) struct Ring {
    guest: Guest,
    pub(crate) size: u16,
    table: u64,
    avail: u64,
    used: u64,
    event_idx: bool,
    pub(crate) kick: EventFd,
    pub(crate) call: EventFd,
    pub(crate) next_avail: u16,
    next_used: u16,
    free: Vec<u16>,
    answers: HashMap<u16, u32>,
}

impl Ring {
    pub(crate) fn new(guest: &Guest, size: u16, event_idx: bool) -> Self {
        let area = || guest.allocate(16 * usize::from(size));
        let event = || EventFd::new(EFD_NONBLOCK | EFD_CLOEXEC).unwrap();
        Self {
            guest: guest.clone(),
            size,
            table: area(),
            avail: area(),
            used: area(),
            event_idx,
            kick: event(),
            call: event(),
            next_avail: 0,
            next_used: 0,
            free: (0..size).collect(),
            answers: HashMap::new(),
        }
    }

    /// Resets the ring at the same addresses, as a rebooted guest may.
    pub(crate) fn clear(&mut self) {
        for area in [self.table, self.avail, self.used] {
            self.guest.put(area, &vec![0; 16 * usize::from(self.size)]);
        }
        (self.next_avail, self.next_used) = (0, 0);
        self.free = (0..self.size).collect();
        self.answers.clear();
    }

    pub(crate) fn addresses(&self) -> VringConfigData {
        VringConfigData {
            queue_max_size: self.size,
            queue_size: self.size,
            desc_table_addr: self.guest.host_address(self.table),
            avail_ring_addr: self.guest.host_address(self.avail),
            used_ring_addr: self.guest.host_address(self.used),
            ..VringConfigData::default()
        }
    }

    fn load(&self, address: u64) -> u16 {
        let value = self.guest.memory.load(GuestAddress(address), SeqCst);
        u16::from_le(value.unwrap())
    }

    fn store(&self, address: u64, value: u16) {
        let memory = &self.guest.memory;
        let stored = memory.store(value.to_le(), GuestAddress(address), SeqCst);
        stored.unwrap();
        fence(SeqCst);
    }

    pub(crate) fn used_area(&self) -> Range<u64> {
        self.used..self.used + 6 + 8 * u64::from(self.size)
    }

    pub(crate) fn used_index(&self) -> u16 {
        self.load(self.used + 2)
    }

    pub(crate) fn set_avail_index(&self, index: u16) {
        self.store(self.avail + 2, index);
    }

    /// Asks for an interrupt when the used ring's entry `index` is filled.
    pub(crate) fn set_used_event(&self, index: u16) {
        self.store(self.avail + 4 + 2 * u64::from(self.size), index);
    }

    pub(crate) fn set_no_interrupt(&self, on: bool) {
        self.store(self.avail, on.into());
    }

    pub(crate) fn take_interrupts(&self) -> u64 {
        self.call.read().unwrap_or(0)
    }

    pub(crate) fn offer_head(&mut self, head: u16) {
        let index = self.next_avail;
        self.store(self.avail + 4 + 2 * u64::from(index % self.size), head);
        self.next_avail = index.wrapping_add(1);
        self.set_avail_index(self.next_avail);
        let wants_kick = if self.event_idx {
            self.load(self.used + 4 + 8 * u64::from(self.size)) == index
        } else {
            self.load(self.used) & 1 == 0
        };
        if wants_kick {
            self.kick.write(1).unwrap();
        }
    }

    /// Offers any chain, and takes the answer from where `request` has it.
    pub(crate) fn offer_chain(&mut self, request: &Request, chain: &[Descriptor]) -> Pending {
        let slots = self.free.split_off(self.free.len() - chain.len());
        for (descriptor, &slot) in chain.iter().zip(&slots) {
            let next = slots.get(usize::from(descriptor.next));
            let placed = Descriptor {
                next: next.copied().unwrap_or(descriptor.next),
                ..*descriptor
            };
            let address = self.table + 16 * u64::from(slot);
            self.guest.put(address, &placed.bytes());
        }
        self.offer_head(slots[0]);
        let data = request.data;
        Pending { slots, data }
    }

    pub(crate) fn offer(&mut self, request: &Request) -> Pending {
        self.offer_chain(request, &Descriptor::chain(request))
    }

    pub(crate) fn offer_indirect(&mut self, request: &Request) -> Pending {
        let table = Descriptor::indirect(&self.guest, &Descriptor::chain(request));
        self.offer_chain(request, &[table])
    }

    pub(crate) fn is_answered(&mut self, pending: &Pending) -> bool {
        while self.next_used != self.used_index() {
            let entry = self.used + 4 + 8 * u64::from(self.next_used % self.size);
            let field = |at| u32::from_le(self.guest.memory.read_obj(GuestAddress(at)).unwrap());
            let (head, len) = (field(entry) as u16, field(entry + 4));
            let repeated = self.answers.insert(head, len).is_some() || self.free.contains(&head);
            assert!(!repeated, "chain {head} was answered twice");
            self.next_used = self.next_used.wrapping_add(1);
        }
        self.answers.contains_key(&pending.slots[0])
    }

    #[track_caller]
    pub(crate) fn wait(&mut self, pending: Pending) -> Answer {
        while !self.is_answered(&pending) {
            self.set_used_event(self.next_used);
            if self.next_used == self.used_index() {
                self.wait_for_interrupt();
            }
        }
        let Pending { slots, data } = pending;
        let len = self.answers.remove(&slots[0]).unwrap();
        self.free.extend(slots);
        let filled = if data.writable { data.len } else { 0 };
        Answer {
            status: self.guest.get(data.address + u64::from(data.len), 1)[0],
            len,
            data: self.guest.get(data.address, filled as usize),
        }
    }

    #[track_caller]
    fn wait_for_interrupt(&self) {
        // SAFETY: `self.call` owns the descriptor, and outlives this call.
        let call = unsafe { BorrowedFd::borrow_raw(self.call.as_raw_fd()) };
        let timeout = TIMEOUT.try_into().unwrap();
        let ready = poll(&mut [PollFd::new(&call, PollFlags::IN)], Some(&timeout));
        assert_ne!(ready, Ok(0), "no interrupt came");
        self.take_interrupts();
    }

    #[track_caller]
    pub(crate) fn run(&mut self, request: &Request) -> Answer {
        let pending = self.offer(request);
        self.wait(pending)
    }

    #[track_caller]
    pub(crate) fn status(&mut self, request: &Request) -> u8 {
        self.run(request).status
    }

    /// Reads, which must succeed.
    #[track_caller]
    pub(crate) fn read(&mut self, offset: u64, len: usize) -> Vec<u8> {
        let answer = self.run(&self.guest.read(offset, len));
        assert_eq!((answer.status, answer.len), (super::OK, len as u32 + 1));
        answer.data
    }

    /// Writes, which must succeed.
    #[track_caller]
    pub(crate) fn write(&mut self, offset: u64, data: &[u8]) {
        let answer = self.run(&self.guest.write(offset, data));
        assert_eq!((answer.status, answer.len), (super::OK, 1));
    }

    /// Shows that the ring is served, on the disk's first 4 KiB.
    #[track_caller]
    pub(crate) fn round_trip(&mut self) {
        let data = super::noise(self.guest.allocate(1), 4096);
        self.write(0, &data);
        super::assert_same(&self.read(0, data.len()), &data);
    }
}
