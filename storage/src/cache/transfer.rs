//! Copies blocks out of the cache and into it, without the table's lock.

use std::iter;
use std::ops::Range;
use std::sync::atomic::Ordering;

use smallvec::SmallVec;

use super::backend::LoadError;
use super::pending::Purpose;
use super::slots::{BlockState, SlotId};
use super::table::Table;
use super::{BLOCK, BLOCK_LEN, DiskCache};
use crate::{Buffers, IoHint, to_usize};

/// The most slots that one thread has reserved at a time.
const RESERVATION: usize = 16;

/// Cached blocks, whose slots are not reused while this lives, even if the blocks are evicted.
pub(super) struct Pinned<'a> {
    cache: &'a DiskCache,
    pub(super) blocks: SmallVec<[(u64, SlotId); 8]>,
}

impl Pinned<'_> {
    /// Copies `part` of the blocks to `into`, and returns whether all were copied. Blocks that the
    /// backend has lost are evicted.
    pub(super) fn copy(&self, part: Range<usize>, into: &Buffers, offset: u64, wait: bool) -> bool {
        let shared = &self.cache.shared;
        let mut is_complete = true;
        for &(block, slot) in self.blocks.iter().take(part.end).skip(part.start) {
            let take = |bytes: &[u8]| copy_overlap(into, offset, bytes, block * BLOCK);
            // SAFETY: the slot is pinned.
            match unsafe { shared.backend.load(slot, wait, take) } {
                Ok(()) => {}
                Err(LoadError::WouldBlock) => return false,
                Err(LoadError::Lost) => {
                    is_complete = false;
                    let mut table = shared.table();
                    if table.slots.key(slot) == self.cache.key(block) {
                        table.remove(slot);
                    }
                }
            }
        }
        is_complete
    }

    /// Counts the blocks as hits, and as used if they are still cached.
    pub(super) fn record_hits(&self, table: &mut Table, offset: u64, hint: IoHint) {
        let hits = self.blocks.len() as u64;
        table.count(self.cache.id, hint.cache_class.id, |it| it.hits += hits);
        for &(block, slot) in &self.blocks {
            if table.slots.key(slot) == self.cache.key(block) {
                table.touch(slot, hint, block * BLOCK >= offset);
            }
        }
    }
}

impl Drop for Pinned<'_> {
    fn drop(&mut self) {
        for &(_, slot) in &self.blocks {
            self.cache.shared.pins[slot as usize].fetch_sub(1, Ordering::Release);
        }
    }
}

/// A transfer that is [pending](super::pending) until this is dropped.
#[must_use]
pub(super) struct PendingGuard<'a> {
    cache: &'a DiskCache,
    transfer_id: u64,
    purpose: Purpose,
}

impl Drop for PendingGuard<'_> {
    fn drop(&mut self) {
        let DiskCache { shared, id, .. } = self.cache;
        shared.table().disk(*id).pending.end(self.transfer_id);
        if self.purpose == Purpose::ReadAhead {
            shared.read_ahead_ended.notify_all();
        }
    }
}

/// Copies the overlap of `bytes`, which are at disk offset `start`, to `into`, which is at
/// `offset`.
pub(super) fn copy_overlap(into: &Buffers<'_>, offset: u64, bytes: &[u8], start: u64) {
    let skip = to_usize(offset.saturating_sub(start));
    into.scatter(to_usize(start.saturating_sub(offset)), &bytes[skip..]);
}

impl DiskCache {
    /// Evicts `blocks`, and keeps them out of the cache until the guard is dropped.
    pub(super) fn begin_change(
        &self,
        blocks: Range<u64>,
        mut on_evict: impl FnMut(u64, BlockState),
    ) -> PendingGuard<'_> {
        let guard = self.begin_transfer(blocks.clone(), Purpose::Change);
        self.each_cached(iter::once(blocks.clone()), |table, slot, block| {
            if blocks.contains(&block) {
                on_evict(block, table.remove(slot));
            }
        });
        guard
    }

    pub(super) fn begin_transfer(&self, blocks: Range<u64>, purpose: Purpose) -> PendingGuard<'_> {
        let mut table = self.shared.table();
        PendingGuard {
            cache: self,
            transfer_id: table.disk(self.id).pending.begin(blocks, purpose),
            purpose,
        }
    }

    /// From the first of `blocks` that is not cached to the last.
    pub(super) fn missing(&self, table: &Table, blocks: Range<u64>) -> Range<u64> {
        let end = blocks.end;
        let mut absent = blocks.filter(|&block| table.slots.find(self.key(block)).is_none());
        let first = absent.next();
        first.map_or(end..end, |it| it..absent.next_back().unwrap_or(it) + 1)
    }

    pub(super) fn pin(&self, table: &Table, blocks: Range<u64>) -> Pinned<'_> {
        let pin = |block| {
            let slot = table.slots.find(self.key(block))?;
            self.shared.pins[slot as usize].fetch_add(1, Ordering::Relaxed);
            Some((block, slot))
        };
        Pinned {
            cache: self,
            blocks: blocks.filter_map(pin).collect(),
        }
    }
}

impl PendingGuard<'_> {
    /// Caches the whole blocks of `data`, which begins at block `first`, unless the transfer is
    /// stale.
    pub(super) fn insert(&self, first: u64, data: &[u8], state: impl Fn(u64) -> BlockState) {
        let DiskCache { shared, id, .. } = self.cache;
        let is_pinned = |slot: SlotId| shared.pins[slot as usize].load(Ordering::Acquire) > 0;
        let mut blocks = (first..).zip(data.chunks_exact(BLOCK_LEN)).peekable();
        let mut table = shared.table();
        while blocks.peek().is_some() && table.disk(*id).pending.is_valid(self.transfer_id) {
            let mut batch = SmallVec::<[_; RESERVATION]>::new();
            for (block, bytes) in blocks.by_ref().take(RESERVATION) {
                if table.slots.find(self.cache.key(block)).is_none()
                    && let Some(slot) = table.reserve(*id, is_pinned)
                {
                    batch.push((block, bytes, slot, false));
                }
            }
            drop(table);
            for (_, bytes, slot, is_stored) in &mut batch {
                // SAFETY: the slot is reserved until `end_reservation` below.
                *is_stored = unsafe { shared.backend.store(*slot, bytes) };
            }
            table = shared.table();
            let is_valid = table.disk(*id).pending.is_valid(self.transfer_id);
            for (block, _, slot, is_stored) in batch {
                let state = (is_valid && is_stored).then(|| state(block));
                table.end_reservation(slot, self.cache.key(block), state);
            }
        }
    }
}
