//! Reads a ring by its addresses, for the times when no worker is taking from it in order.

use std::iter;
use std::sync::atomic::Ordering::Acquire;

use virtio_queue::QueueState;
use virtio_queue::desc::split::Descriptor;
use vm_memory::{Bytes, GuestAddress};

use crate::Memory;

/// Both halves begin with flags and an index.
const INDEX: u64 = 2;
const ENTRIES: u64 = 4;
const AVAIL_ENTRY: u64 = 2;
const USED_ENTRY: u64 = 8;
const DESCRIPTOR: u32 = 16;

/// Where a ring lies in guest memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Place {
    pub(crate) size: u16,
    pub(crate) table: u64,
    pub(crate) avail: u64,
    pub(crate) used: u64,
}

fn load_u16(memory: &Memory, base: u64, offset: u64) -> Option<u16> {
    let address = GuestAddress(base.checked_add(offset)?);
    memory.load(address, Acquire).map(u16::from_le).ok()
}

fn load_u32(memory: &Memory, base: u64, offset: u64) -> Option<u32> {
    let address = GuestAddress(base.checked_add(offset)?);
    memory.load(address, Acquire).map(u32::from_le).ok()
}

impl Place {
    pub(crate) fn of(ring: &QueueState) -> Self {
        Self {
            size: ring.size,
            table: ring.desc_table,
            avail: ring.avail_ring,
            used: ring.used_ring,
        }
    }

    pub(crate) fn avail_index(&self, memory: &Memory) -> Option<u16> {
        load_u16(memory, self.avail, INDEX)
    }

    pub(crate) fn used_index(&self, memory: &Memory) -> Option<u16> {
        load_u16(memory, self.used, INDEX)
    }

    /// The head in the available half's entry for `index`.
    pub(crate) fn offered_at(&self, index: u16, memory: &Memory) -> Option<u16> {
        let entry = u64::from(index.checked_rem(self.size)?);
        load_u16(memory, self.avail, ENTRIES + AVAIL_ENTRY * entry)
    }

    /// The head in the used half's entry for `index`.
    pub(crate) fn answered_at(&self, index: u16, memory: &Memory) -> Option<u32> {
        let entry = u64::from(index.checked_rem(self.size)?);
        load_u32(memory, self.used, ENTRIES + USED_ENTRY * entry)
    }

    /// Whether the last entry of the used half has been filled in. Drivers start with it zeroed,
    /// and the answer to a request never has a length of zero.
    pub(crate) fn has_wrapped(&self, memory: &Memory) -> bool {
        let last_len = USED_ENTRY * u64::from(self.size);
        load_u32(memory, self.used, last_len).is_some_and(|len| len != 0)
    }

    /// The bytes of the used half, with the index of the next kick at its end.
    pub(crate) fn used_len(&self) -> u64 {
        ENTRIES + USED_ENTRY * u64::from(self.size) + INDEX
    }

    /// The chain at `head`. One that loops or leads nowhere just ends.
    pub(crate) fn chain(&self, head: u16, memory: &Memory) -> impl Iterator<Item = Descriptor> {
        let (mut table, mut len, mut is_indirect) = (self.table, self.size, false);
        let (mut next, mut left, mut bytes) = (Some(head), len, 0u32);
        iter::from_fn(move || {
            loop {
                let index = next.take().filter(|&index| index < len)?;
                left = left.checked_sub(1)?;
                let address = table.checked_add((u32::from(index) * DESCRIPTOR).into())?;
                let descriptor: Descriptor = memory.read_obj(GuestAddress(address)).ok()?;
                if !descriptor.refers_to_indirect_table() {
                    bytes = bytes.checked_add(descriptor.len())?;
                    next = descriptor.has_next().then(|| descriptor.next());
                    return Some(descriptor);
                }
                if is_indirect || !descriptor.len().is_multiple_of(DESCRIPTOR) {
                    return None;
                }
                len = (descriptor.len() / DESCRIPTOR).try_into().ok()?;
                (table, is_indirect, next, left) = (descriptor.addr().0, true, Some(0), len);
            }
        })
    }
}
