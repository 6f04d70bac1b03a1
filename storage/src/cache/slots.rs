//! The cache's slots, the hash table that finds them, and the LRU lists that order them.
//!
//! Everything is allocated once and linked by index, so nothing is ever rehashed under the lock.

use std::hash::{BuildHasher, RandomState};

use crate::{CacheClass, IoHint, prefetch};

pub(super) type SlotId = u32;

const NONE: SlotId = SlotId::MAX;

/// A block of a disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Key {
    pub(super) disk: u32,
    pub(super) block: u64,
}

/// A block's segment in the segmented LRU.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Segment {
    Scanned,
    Probation,
    /// The block has been read again while it was cached.
    Protected,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct BlockState {
    pub(super) class: CacheClass,
    pub(super) segment: Segment,
    /// The block was written or read ahead, so its first hit is no sign of reuse.
    pub(super) is_unread: bool,
}

impl BlockState {
    pub(super) fn new(hint: IoHint, is_unread: bool) -> Self {
        Self {
            class: hint.cache_class,
            segment: match hint.is_scan {
                true => Segment::Scanned,
                false => Segment::Probation,
            },
            is_unread,
        }
    }
}

struct Slot {
    block: u64,
    /// `NONE` unless the slot is in the hash table.
    disk: u32,
    next_in_bucket: SlotId,
    newer: SlotId,
    older: SlotId,
    state: BlockState,
}

/// Slots in order of use.
#[derive(Clone, Copy)]
pub(super) struct List {
    newest: SlotId,
    oldest: SlotId,
    pub(super) len: u64,
}

impl Default for List {
    fn default() -> Self {
        Self {
            newest: NONE,
            oldest: NONE,
            len: 0,
        }
    }
}

impl List {
    pub(super) fn oldest(&self) -> Option<SlotId> {
        (self.len > 0).then_some(self.oldest)
    }
}

pub(super) struct Slots {
    slots: Vec<Slot>,
    capacity: u32,
    buckets: Vec<SlotId>,
    /// Guests choose the keys, and must not be able to choose their buckets.
    seeds: [u64; 2],
}

impl Slots {
    pub(super) fn new(capacity: u32) -> Self {
        let random = RandomState::new();
        Self {
            slots: Vec::with_capacity(capacity as usize),
            capacity,
            buckets: vec![NONE; (capacity as usize).next_power_of_two()],
            seeds: [random.hash_one(0), random.hash_one(1) | 1],
        }
    }

    /// How many slots have ever been used.
    #[expect(clippy::cast_possible_truncation, reason = "at most the capacity")]
    pub(super) fn used(&self) -> u32 {
        self.slots.len() as u32
    }

    /// A slot that has never been used.
    pub(super) fn take_unused(&mut self) -> Option<SlotId> {
        let id = self.used();
        (id < self.capacity).then(|| {
            self.slots.push(Slot {
                block: 0,
                disk: NONE,
                next_in_bucket: NONE,
                newer: NONE,
                older: NONE,
                state: BlockState::new(IoHint::default(), false),
            });
            id
        })
    }

    fn at(&mut self, id: SlotId) -> &mut Slot {
        &mut self.slots[id as usize]
    }

    #[expect(clippy::cast_possible_truncation, reason = "it folds a product")]
    fn bucket(&self, key: Key) -> usize {
        let fold = |value: u64| {
            let product = u128::from(value ^ self.seeds[0]) * u128::from(self.seeds[1]);
            product as u64 ^ (product >> 64) as u64
        };
        fold(fold(key.block) ^ u64::from(key.disk)) as usize & (self.buckets.len() - 1)
    }

    pub(super) fn key(&self, id: SlotId) -> Key {
        let Slot { disk, block, .. } = self.slots[id as usize];
        Key { disk, block }
    }

    pub(super) fn state(&mut self, id: SlotId) -> &mut BlockState {
        &mut self.at(id).state
    }

    pub(super) fn find(&self, key: Key) -> Option<SlotId> {
        let mut id = self.buckets[self.bucket(key)];
        while id != NONE && self.key(id) != key {
            id = self.slots[id as usize].next_in_bucket;
        }
        (id != NONE).then_some(id)
    }

    /// Prefetches the memory that a lookup and an LRU update of these keys will touch, and calls
    /// `found` with each slot. Every step is taken for all keys before the next, so their waits
    /// overlap.
    pub(super) fn prefetch(&self, keys: impl Iterator<Item = Key> + Clone, found: impl Fn(SlotId)) {
        let slot = |id: SlotId| prefetch(self.slots.as_ptr().wrapping_add(id as usize));
        let buckets = keys.clone().map(|key| &self.buckets[self.bucket(key)]);
        buckets.clone().for_each(|bucket| prefetch(bucket));
        buckets.for_each(|&first| slot(first));
        for id in keys.filter_map(|key| self.find(key)) {
            let Slot { newer, older, .. } = self.slots[id as usize];
            slot(newer);
            slot(older);
            found(id);
        }
    }

    /// Adds a slot to the hash table under `key`.
    pub(super) fn hash(&mut self, id: SlotId, key: Key) {
        let bucket = self.bucket(key);
        let next = std::mem::replace(&mut self.buckets[bucket], id);
        let slot = self.at(id);
        (slot.disk, slot.block, slot.next_in_bucket) = (key.disk, key.block, next);
    }

    pub(super) fn unhash(&mut self, id: SlotId) {
        let (bucket, next) = (self.bucket(self.key(id)), self.at(id).next_in_bucket);
        self.at(id).disk = NONE;
        let mut before = self.buckets[bucket];
        if before == id {
            self.buckets[bucket] = next;
            return;
        }
        while self.at(before).next_in_bucket != id {
            before = self.at(before).next_in_bucket;
        }
        self.at(before).next_in_bucket = next;
    }

    /// Adds a slot to a list as its newest.
    pub(super) fn push(&mut self, list: &mut List, id: SlotId) {
        let slot = self.at(id);
        (slot.newer, slot.older) = (NONE, list.newest);
        match list.newest {
            NONE => list.oldest = id,
            newest => self.at(newest).newer = id,
        }
        list.newest = id;
        list.len += 1;
    }

    pub(super) fn remove(&mut self, list: &mut List, id: SlotId) {
        let Slot { newer, older, .. } = *self.at(id);
        match newer {
            NONE => list.newest = older,
            newer => self.at(newer).older = older,
        }
        match older {
            NONE => list.oldest = newer,
            older => self.at(older).newer = newer,
        }
        list.len -= 1;
    }
}
