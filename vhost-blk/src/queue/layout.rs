//! The layout of a split ring in guest memory (virtio 1.2, section 2.7).

use std::iter;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU16, AtomicU32};

use blksight_storage::prefetch;
use smallvec::SmallVec;
use virtio_bindings::virtio_ring::VRING_AVAIL_F_NO_INTERRUPT;
use virtio_queue::QueueState;
use virtio_queue::desc::split::Descriptor;

use crate::Memory;
use crate::memory::{atomic, locate, read};

/// Both rings begin with flags and an index.
const INDEX: u64 = 2;
const ENTRIES: u64 = 4;
const AVAIL_ENTRY: u64 = 2;
const USED_ENTRY: u64 = 8;
const DESCRIPTOR: u32 = 16;

/// A ring's size and its addresses in guest memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct VringAddrs {
    pub(crate) size: u16,
    pub(crate) table: u64,
    pub(crate) avail: u64,
    pub(crate) used: u64,
}

#[inline]
fn load_u16(memory: &Memory, base: u64, offset: u64) -> Option<u16> {
    let word = atomic::<AtomicU16>(memory, base.checked_add(offset)?)?;
    Some(u16::from_le(word.load(Acquire)))
}

fn load_u32(memory: &Memory, base: u64, offset: u64) -> Option<u32> {
    let word = atomic::<AtomicU32>(memory, base.checked_add(offset)?)?;
    Some(u32::from_le(word.load(Acquire)))
}

impl VringAddrs {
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

    /// The head in the available ring's entry for `index`.
    pub(crate) fn avail_entry(&self, index: u16, memory: &Memory) -> Option<u16> {
        let entry = u64::from(index.checked_rem(self.size)?);
        load_u16(memory, self.avail, ENTRIES + AVAIL_ENTRY * entry)
    }

    /// The head in the used ring's entry for `index`.
    pub(crate) fn used_entry(&self, index: u16, memory: &Memory) -> Option<u32> {
        let entry = u64::from(index.checked_rem(self.size)?);
        load_u32(memory, self.used, ENTRIES + USED_ENTRY * entry)
    }

    /// Fills in the used ring's entry for `index`.
    pub(crate) fn set_used(&self, index: u16, head: u16, len: u32, memory: &Memory) -> Option<()> {
        let entry = index.checked_rem(self.size).filter(|_| head < self.size)?;
        let entry = ENTRIES + USED_ENTRY * u64::from(entry);
        for (at, value) in [(entry, head.into()), (entry + 4, len)] {
            atomic::<AtomicU32>(memory, self.used.checked_add(at)?)?.store(value.to_le(), Relaxed);
        }
        Some(())
    }

    /// Publishes the used entries before `index`.
    pub(crate) fn set_used_index(&self, index: u16, memory: &Memory) {
        if let Some(word) = atomic::<AtomicU16>(memory, self.used.wrapping_add(INDEX)) {
            word.store(index.to_le(), Release);
        }
    }

    /// Whether the answers from `old` up to `new` include the one that the guest waits for.
    pub(crate) fn needs_event(&self, old: u16, new: u16, memory: &Memory) -> bool {
        let after_entries = ENTRIES + AVAIL_ENTRY * u64::from(self.size);
        load_u16(memory, self.avail, after_entries)
            .is_none_or(|event| event.wrapping_sub(old) < new.wrapping_sub(old))
    }

    /// The flag of a driver without EVENT_IDX.
    pub(crate) fn allows_interrupts(&self, memory: &Memory) -> bool {
        load_u16(memory, self.avail, 0)
            .is_none_or(|flags| u32::from(flags) & VRING_AVAIL_F_NO_INTERRUPT == 0)
    }

    /// Prefetches the start of `count` requests from `first`. The guest's core has those cache
    /// lines, and waiting for them all at once takes little longer than waiting for one.
    pub(crate) fn prefetch(&self, first: u16, count: u16, memory: &Memory) {
        let fetch = |address| locate(memory, address, 1).inspect(|&host| prefetch(host));
        let entry = |index: u16| {
            let address = (self.table).checked_add((u32::from(index) * DESCRIPTOR).into())?;
            fetch(address).map(|_| address)
        };
        let heads = (0..count).filter_map(|nth| self.avail_entry(first.wrapping_add(nth), memory));
        let mut entries: SmallVec<[_; 16]> = heads.filter_map(entry).collect();
        // The header or an indirect table, and then the data. That leaves only the status.
        for _ in 0..2 {
            entries.retain(|address| {
                let next = read::<Descriptor>(memory, *address).and_then(|descriptor| {
                    fetch(descriptor.addr().0);
                    entry(descriptor.has_next().then(|| descriptor.next())?)
                });
                next.map(|next| *address = next).is_some()
            });
        }
    }

    /// Whether the last entry of the used ring has been filled in. Drivers start with it zeroed,
    /// and the answer to a request never has a length of zero.
    pub(crate) fn has_wrapped(&self, memory: &Memory) -> bool {
        let last_len = USED_ENTRY * u64::from(self.size);
        load_u32(memory, self.used, last_len).is_some_and(|len| len != 0)
    }

    /// The bytes of the used ring, with the index of the next kick at its end.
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
                let descriptor: Descriptor = read(memory, address)?;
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
