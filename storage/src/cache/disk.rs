//! One disk's part of a cache, and the calls that act on ranges of it.

use std::fmt;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicU32;

use super::slots::{Key, SlotId};
use super::table::Table;
use super::{BLOCK, CacheCounters, Shared, Tenant};
use crate::{CacheClass, overlaps, span};

/// The most blocks that are visited before the lock is released.
pub(super) const BLOCKS_PER_LOCK: usize = 512;

/// One image's part of a cache. Dropping it evicts the image's blocks.
pub struct DiskCache {
    pub(super) shared: Arc<Shared>,
    pub(super) id: u32,
    /// How many ranges are being read ahead, or waiting to be.
    pub(super) reading_ahead: AtomicU32,
}

/// The blocks that some bytes touch.
pub(super) fn covering(bytes: &Range<u64>) -> Range<u64> {
    let first = bytes.start / BLOCK;
    if bytes.is_empty() {
        return first..first;
    }
    first..bytes.end.div_ceil(BLOCK)
}

impl DiskCache {
    pub(crate) fn new(tenant: &Tenant) -> Self {
        Self {
            shared: Arc::clone(&tenant.shared),
            id: tenant.shared.table().open_disk(tenant.index),
            reading_ahead: AtomicU32::new(0),
        }
    }

    /// What the cache has done for this disk.
    pub fn counters(&self) -> CacheCounters {
        self.shared.table().disk(self.id).counters
    }

    /// Gives each range's class to the cached blocks that it touches. The ranges are in order, and
    /// do not overlap. However long they are, it costs at most one pass over the cache.
    pub fn reclassify(&self, ranges: &[(Range<u64>, CacheClass)]) {
        let class_of = |blocks: &Range<u64>| {
            let first = ranges.partition_point(|(bytes, _)| covering(bytes).end <= blocks.start);
            let (bytes, class) = ranges.get(first)?;
            overlaps(&covering(bytes), blocks).then_some(*class)
        };
        // A pending fill was given its class before this call, so it must not be cached.
        let mut table = self.shared.table();
        let pending = &mut table.disk(self.id).pending;
        pending.mark_stale(|blocks| class_of(blocks).is_some());
        drop(table);

        let blocks = ranges.iter().map(|(bytes, _)| covering(bytes));
        self.each_cached(blocks, |table, slot, block| {
            if let Some(class) = class_of(&(block..block + 1)) {
                table.reclassify(slot, class);
            }
        });
    }

    /// Drops the blocks that a range of bytes touches.
    pub(crate) fn drop_range(&self, bytes: Range<u64>) {
        self.reclassify(&[(bytes, CacheClass::DROPPED)]);
    }

    pub(super) fn key(&self, block: u64) -> Key {
        let disk = self.id;
        Key { disk, block }
    }

    /// Visits the disk's cached blocks in `ranges`, and all its others too if that is less work.
    pub(super) fn each_cached(
        &self,
        ranges: impl Iterator<Item = Range<u64>> + Clone,
        mut visit: impl FnMut(&mut Table, SlotId, u64),
    ) {
        let mut table = self.shared.table();
        let (is_empty, slots) = (table.disk(self.id).counters.bytes == 0, table.slots.used());
        drop(table);
        if is_empty {
            return;
        }
        let lengths = ranges.clone().map(|blocks| span(&blocks));
        if lengths.fold(0, u64::saturating_add) <= slots.into() {
            self.visit_in_batches(ranges.flatten(), |table, block| {
                if let Some(slot) = table.slots.find(self.key(block)) {
                    visit(table, slot, block);
                }
            });
        } else {
            self.visit_in_batches(0..slots, |table, slot| {
                let key = table.slots.key(slot);
                if key.disk == self.id {
                    visit(table, slot, key.block);
                }
            });
        }
    }

    fn visit_in_batches<T>(
        &self,
        items: impl Iterator<Item = T>,
        mut visit: impl FnMut(&mut Table, T),
    ) {
        let mut items = items.peekable();
        while items.peek().is_some() {
            let mut table = self.shared.table();
            let batch = items.by_ref().take(BLOCKS_PER_LOCK);
            batch.for_each(|item| visit(&mut table, item));
        }
    }
}

impl Drop for DiskCache {
    fn drop(&mut self) {
        self.drop_range(0..u64::MAX);
        self.shared.table().disk(self.id).is_open = false;
    }
}

impl fmt::Debug for DiskCache {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("DiskCache").field(&self.id).finish()
    }
}
