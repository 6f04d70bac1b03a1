//! Reads and changes of an image, through the cache.

#![expect(
    clippy::cast_possible_truncation,
    reason = "every length here is that of a buffer"
)]

use std::ops::Range;
use std::sync::atomic::Ordering;
use std::{io, iter};

use smallvec::SmallVec;

use super::backend::LoadError;
use super::disk::{BLOCKS_PER_LOCK, covering};
use super::pending::Purpose;
use super::slots::{BlockState, Segment, SlotId};
use super::table::Table;
use super::{BLOCK, BLOCK_LEN, DiskCache, Replacement, Shared};
use crate::buffers::prefetch;
use crate::buffers::{AlignedBytes, Buffers};
use crate::sync::wait_while;
use crate::{IoHint, Store};

/// The most that is copied at once, however long the request.
const CHUNK: u64 = BLOCKS_PER_LOCK as u64 * BLOCK;
/// The most slots that one thread has reserved at a time.
const RESERVATION: usize = 16;
/// The most ranges of one disk that are waiting to be read ahead. More are skipped.
const MAX_READ_AHEADS: u32 = 16;

/// Cached blocks, whose slots are not reused while this lives, even if the blocks are evicted.
struct Pinned<'a> {
    shared: &'a Shared,
    blocks: SmallVec<[(u64, SlotId); 8]>,
}

impl Drop for Pinned<'_> {
    fn drop(&mut self) {
        for &(_, slot) in &self.blocks {
            self.shared.pins[slot as usize].fetch_sub(1, Ordering::Release);
        }
    }
}

/// A transfer that is [pending](super::pending) until this is dropped.
struct PendingGuard<'a> {
    cache: &'a DiskCache,
    number: u64,
    purpose: Purpose,
}

impl Drop for PendingGuard<'_> {
    fn drop(&mut self) {
        let DiskCache { shared, id, .. } = self.cache;
        shared.table().disk(*id).pending.end(self.number);
        if self.purpose == Purpose::ReadAhead {
            shared.read_ahead_ended.notify_all();
        }
    }
}

/// The parts of a transfer, each with its offset in the transfer's buffers.
fn chunks(offset: u64, len: usize) -> impl Iterator<Item = (usize, Range<u64>)> {
    let end = offset + len as u64;
    let starts = (offset - offset % BLOCK..end).step_by(CHUNK as usize);
    starts.map(move |start| {
        let bytes = start.max(offset)..end.min(start + CHUNK);
        ((bytes.start - offset) as usize, bytes)
    })
}

/// Copies the overlap of `bytes`, which are at disk offset `start`, to `into`, which is at
/// `offset`.
fn copy_overlap(into: &Buffers<'_>, offset: u64, bytes: &[u8], start: u64) {
    let skip = offset.saturating_sub(start) as usize;
    into.scatter(start.saturating_sub(offset) as usize, &bytes[skip..]);
}

fn new_block_state(hint: IoHint, is_unread: bool) -> BlockState {
    BlockState {
        class: hint.cache_class,
        segment: match hint.is_scan {
            true => Segment::Scanned,
            false => Segment::Probation,
        },
        is_unread,
    }
}

impl DiskCache {
    /// Prefetches for a batch of reads. A hit takes five dependent CPU cache misses, and this
    /// overlaps those of different reads.
    pub(super) fn prefetch(&self, offsets: impl Iterator<Item = u64> + Clone) {
        let keys = offsets.map(|offset| self.key(offset / BLOCK));
        self.shared.table().slots.prefetch(keys, |slot| {
            prefetch(&self.shared.pins[slot as usize]);
            self.shared.backend.prefetch(slot);
        });
    }

    /// Serves a read if all of it is cached. A guest's read is counted, and fails rather than wait
    /// for the cache's file. An [uncached](IoHint::is_uncached) read waits, and leaves no trace.
    pub(super) fn read_if_cached(&self, into: &Buffers<'_>, offset: u64, hint: IoHint) -> bool {
        let blocks = covering(&(offset..offset + into.len() as u64));
        if into.len() as u64 > CHUNK {
            return false;
        }
        let mut table = self.shared.table();
        let pinned = self.pin(&table, blocks.clone());
        if pinned.blocks.len() as u64 != blocks.end - blocks.start {
            return false;
        }
        // Memory cannot fail, so its hits are counted at once, and the lock is taken only once.
        let is_memory = self.shared.backend.is_memory();
        if is_memory && !hint.is_uncached {
            self.record_hits(&mut table, &pinned.blocks, offset, hint);
        }
        drop(table);
        let is_served = self.copy(&pinned, 0..usize::MAX, into, offset, hint.is_uncached);
        if is_served && !is_memory && !hint.is_uncached {
            self.record_hits(&mut self.shared.table(), &pinned.blocks, offset, hint);
        }
        is_served
    }

    /// Serves a guest's read, and caches what was missing.
    pub(super) fn read(
        &self,
        store: &dyn Store,
        into: &Buffers<'_>,
        offset: u64,
        hint: IoHint,
    ) -> io::Result<()> {
        chunks(offset, into.len()).try_for_each(|(at, bytes)| {
            let into = into.slice(at, (bytes.end - bytes.start) as usize);
            self.read_chunk(store, &into, &bytes, hint)
        })
    }

    fn read_chunk(
        &self,
        store: &dyn Store,
        into: &Buffers<'_>,
        bytes: &Range<u64>,
        hint: IoHint,
    ) -> io::Result<()> {
        let (blocks, offset) = (covering(bytes), bytes.start);
        let is_being_read_ahead = |table: &mut Table| {
            let pending = &table.disk(self.id).pending;
            pending.any(&blocks, Purpose::ReadAhead)
        };
        let table = wait_while(
            &self.shared.read_ahead_ended,
            self.shared.table(),
            is_being_read_ahead,
        );
        let (pinned, is_admitted) = (
            self.pin(&table, blocks.clone()),
            table.admits(hint.cache_class),
        );
        // One read of the image covers all missing blocks, and any cached ones between them.
        let mut missing = self.missing(&table, blocks.clone());
        drop(table);
        let head = pinned.blocks.partition_point(|it| it.0 < missing.start);
        let tail = pinned.blocks.partition_point(|it| it.0 < missing.end);
        if !(self.copy(&pinned, 0..head, into, offset, true)
            && self.copy(&pinned, tail..usize::MAX, into, offset, true))
        {
            missing = blocks.clone();
        }
        let mut table = self.shared.table();
        let misses = missing.end - missing.start;
        self.record_hits(&mut table, &pinned.blocks, offset, hint);
        let reread = pinned.blocks.len() as u64 + misses - (blocks.end - blocks.start);
        table.count(self.id, hint.cache_class.id, |it| {
            it.hits -= reread;
            it.misses += misses;
        });
        drop((table, pinned));

        if missing.is_empty() {
            Ok(())
        } else if is_admitted {
            let guard = self.begin_transfer(missing.clone(), Purpose::Read);
            let Ok(data) = fetch(store, &missing, hint) else {
                // The error may be in a part of a block that was not asked for.
                return store.read(into, offset, hint);
            };
            copy_overlap(into, offset, &data, missing.start * BLOCK);
            guard.insert(missing.start, &data, |_| new_block_state(hint, false));
            Ok(())
        } else {
            store.read(into, offset, hint)
        }
    }

    /// Whether [`read_ahead`](Self::read_ahead) may be called once more. If so, it must be.
    pub(super) fn reserve_read_ahead(&self) -> bool {
        let one_more = |count| (count < MAX_READ_AHEADS).then_some(count + 1);
        let counter = &self.reading_ahead;
        self.shared.replacement != Replacement::Lru
            && (counter.fetch_update(Ordering::Relaxed, Ordering::Relaxed, one_more)).is_ok()
    }

    pub(super) fn read_ahead(&self, store: &dyn Store, offset: u64, len: u64, hint: IoHint) {
        let end = offset.saturating_add(len.min(CHUNK - BLOCK));
        let table = self.shared.table();
        let missing = self.missing(&table, covering(&(offset..end.min(store.size()))));
        let is_wanted = table.admits(hint.cache_class) && !missing.is_empty();
        drop(table);
        if is_wanted {
            let guard = self.begin_transfer(missing.clone(), Purpose::ReadAhead);
            // If the guest does come to read it, it gets the error then.
            if let Ok(data) = fetch(store, &missing, hint) {
                guard.insert(missing.start, &data, |_| new_block_state(hint, true));
            }
        }
        self.reading_ahead.fetch_sub(1, Ordering::Relaxed);
    }

    /// Writes to the image, and then caches the whole blocks of what was written.
    pub(super) fn write(
        &self,
        store: &dyn Store,
        from: &Buffers<'_>,
        offset: u64,
        hint: IoHint,
    ) -> io::Result<()> {
        if hint.is_uncached || !self.shared.table().admits(hint.cache_class) {
            return self.change(offset, from.len() as u64, || {
                store.write(from, offset, hint)
            });
        }
        chunks(offset, from.len()).try_for_each(|(at, bytes)| {
            let len = (bytes.end - bytes.start) as usize;
            let mut data = AlignedBytes::zeroed(len, store.alignment());
            from.gather(at, &mut data);

            let blocks = covering(&bytes);
            let mut states =
                vec![new_block_state(hint, true); (blocks.end - blocks.start) as usize];
            let guard = self.begin_change(blocks.clone(), |block, old| {
                let class = if hint.reclassifies {
                    hint.cache_class
                } else {
                    old.class
                };
                states[(block - blocks.start) as usize] = BlockState { class, ..old };
            });
            store.write(&Buffers::from_slice(&data), bytes.start, hint)?;

            let first = bytes.start.div_ceil(BLOCK);
            let whole = data.get((first * BLOCK - bytes.start) as usize..);
            guard.insert(first, whole.unwrap_or_default(), |block| {
                states[(block - blocks.start) as usize]
            });
            Ok(())
        })
    }

    /// Changes a range of the image in a way that leaves none of it cached.
    pub(super) fn change(
        &self,
        offset: u64,
        len: u64,
        change: impl FnOnce() -> io::Result<()>,
    ) -> io::Result<()> {
        let _guard = self.begin_change(covering(&(offset..offset + len)), |_, _| {});
        change()
    }

    fn begin_change(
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

    fn begin_transfer(&self, blocks: Range<u64>, purpose: Purpose) -> PendingGuard<'_> {
        let mut table = self.shared.table();
        PendingGuard {
            cache: self,
            number: table.disk(self.id).pending.begin(blocks, purpose),
            purpose,
        }
    }

    /// From the first of `blocks` that is not cached to the last.
    fn missing(&self, table: &Table, blocks: Range<u64>) -> Range<u64> {
        let end = blocks.end;
        let mut absent = blocks.filter(|&block| table.slots.find(self.key(block)).is_none());
        let first = absent.next();
        first.map_or(end..end, |it| it..absent.next_back().unwrap_or(it) + 1)
    }

    fn pin(&self, table: &Table, blocks: Range<u64>) -> Pinned<'_> {
        let pin = |block| {
            let slot = table.slots.find(self.key(block))?;
            self.shared.pins[slot as usize].fetch_add(1, Ordering::Relaxed);
            Some((block, slot))
        };
        Pinned {
            shared: &self.shared,
            blocks: blocks.filter_map(pin).collect(),
        }
    }

    /// Copies `part` of the pinned blocks to `into`, and returns whether all were copied. Blocks
    /// that the backend has lost are evicted.
    fn copy(
        &self,
        pinned: &Pinned<'_>,
        part: Range<usize>,
        into: &Buffers<'_>,
        offset: u64,
        may_block: bool,
    ) -> bool {
        let mut is_complete = true;
        for &(block, slot) in pinned.blocks.iter().take(part.end).skip(part.start) {
            let take = |bytes: &[u8]| copy_overlap(into, offset, bytes, block * BLOCK);
            // SAFETY: the slot is pinned by `pinned`.
            match unsafe { self.shared.backend.load(slot, may_block, take) } {
                Ok(()) => {}
                Err(LoadError::WouldBlock) => return false,
                Err(LoadError::Lost) => {
                    is_complete = false;
                    let mut table = self.shared.table();
                    if table.slots.key(slot) == self.key(block) {
                        table.remove(slot);
                    }
                }
            }
        }
        is_complete
    }

    /// Counts pinned blocks as hits, and as used if they are still cached.
    fn record_hits(&self, table: &mut Table, found: &[(u64, SlotId)], offset: u64, hint: IoHint) {
        table.count(self.id, hint.cache_class.id, |it| {
            it.hits += found.len() as u64
        });
        for &(block, slot) in found {
            if table.slots.key(slot) == self.key(block) {
                table.touch(slot, hint, block * BLOCK >= offset);
            }
        }
    }
}

/// Reads whole blocks. Bytes past the image's end are zeros.
fn fetch(store: &dyn Store, blocks: &Range<u64>, hint: IoHint) -> io::Result<AlignedBytes> {
    let (start, end) = (blocks.start * BLOCK, blocks.end * BLOCK);
    let mut data = AlignedBytes::zeroed((end - start) as usize, store.alignment());
    let stored = &mut data[..(end.min(store.size()) - start) as usize];
    store.read(&Buffers::from_mut_slice(stored), start, hint)?;
    Ok(data)
}

impl PendingGuard<'_> {
    /// Caches the whole blocks of `data`, which begins at block `first`, unless the transfer is
    /// stale.
    fn insert(&self, first: u64, data: &[u8], state: impl Fn(u64) -> BlockState) {
        let DiskCache { shared, id, .. } = self.cache;
        let is_pinned = |slot: SlotId| shared.pins[slot as usize].load(Ordering::Acquire) > 0;
        let mut blocks = (first..).zip(data.chunks_exact(BLOCK_LEN)).peekable();
        let mut table = shared.table();
        while blocks.peek().is_some() && table.disk(*id).pending.is_valid(self.number) {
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
            let is_valid = table.disk(*id).pending.is_valid(self.number);
            for (block, _, slot, is_stored) in batch {
                let state = (is_valid && is_stored).then(|| state(block));
                table.end_reservation(slot, self.cache.key(block), state);
            }
        }
    }
}
