//! The cache as a storage layer.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::disk::{BLOCKS_PER_LOCK, covering};
use super::pending::Purpose;
use super::slots::BlockState;
use super::transfer::{PendingGuard, copy_overlap};
use super::{BLOCK, DiskCache, Replacement};
use crate::sync::wait_while;
use crate::{AlignedBytes, Buffers, Direction, IoHint, Route, Store, Transfer};
use crate::{prefetch, span, to_usize};

/// The most that is copied at once, however long the request.
const CHUNK: u64 = BLOCKS_PER_LOCK as u64 * BLOCK;
/// The most ranges of one disk that are waiting to be read ahead. More are skipped.
const MAX_READ_AHEADS: u32 = 16;

#[derive(Debug)]
pub(crate) struct CacheLayer {
    pub(crate) cache: Arc<DiskCache>,
    pub(crate) below: Box<dyn Store>,
}

impl Store for CacheLayer {
    fn size(&self) -> u64 {
        self.below.size()
    }

    fn read(&self, into: &Buffers<'_>, offset: u64, hint: IoHint) -> io::Result<()> {
        if !hint.is_uncached {
            chunks(offset, into.len()).try_for_each(|(at, bytes)| {
                self.read_chunk(&into.slice(at, to_usize(span(&bytes))), &bytes, hint)
            })
        } else if self.read_if_cached(into, offset, hint) {
            Ok(())
        } else {
            self.below.read(into, offset, hint)
        }
    }

    /// Writes to the store below, and then caches the whole blocks of what was written.
    fn write(&self, from: &Buffers<'_>, offset: u64, hint: IoHint) -> io::Result<()> {
        let Self { cache, below } = self;
        if hint.is_uncached || !cache.shared.table().admits(hint.cache_class) {
            let _pending = self.begin_uncached_change(offset, from.len() as u64);
            return below.write(from, offset, hint);
        }
        chunks(offset, from.len()).try_for_each(|(at, bytes)| {
            let mut data = AlignedBytes::zeroed(to_usize(span(&bytes)), below.alignment());
            from.gather(at, &mut data);

            let blocks = covering(&bytes);
            let index = |block| to_usize(block - blocks.start);
            let mut states = vec![BlockState::new(hint, true); index(blocks.end)];
            let pending = cache.begin_change(blocks.clone(), |block, mut old| {
                if hint.reclassifies {
                    old.class = hint.cache_class;
                }
                states[index(block)] = old;
            });
            below.write(&Buffers::from_slice(&data), bytes.start, hint)?;

            let first = bytes.start.div_ceil(BLOCK);
            let whole = data.get(to_usize(first * BLOCK - bytes.start)..);
            pending.insert(first, whole.unwrap_or(&[]), |block| states[index(block)]);
            Ok(())
        })
    }

    fn sync(&self) -> io::Result<()> {
        self.below.sync()
    }

    fn zero(&self, offset: u64, len: u64, unmap: bool, hint: IoHint) -> io::Result<()> {
        let _pending = self.begin_uncached_change(offset, len);
        self.below.zero(offset, len, unmap, hint)
    }

    fn discard(&self, offset: u64, len: u64, hint: IoHint) -> io::Result<()> {
        let _pending = self.begin_uncached_change(offset, len);
        self.below.discard(offset, len, hint)
    }

    fn next_data(&self, bytes: Range<u64>) -> io::Result<u64> {
        self.below.next_data(bytes)
    }

    /// A miss or a write never goes straight to the file, because the cache must see its result.
    fn route(&self, transfer: &Transfer<'_>) -> Route<'_> {
        match transfer.direction {
            Direction::Read if !transfer.hint.is_uncached => Route::Inline,
            _ => Route::Thread,
        }
    }

    fn try_inline(&self, it: &Transfer<'_>) -> bool {
        it.direction == Direction::Read && self.read_if_cached(it.buffers, it.offset, it.hint)
    }

    /// A hit takes five dependent CPU cache misses, and this overlaps those of different reads.
    fn prepare_inline(&self, offsets: &[u64]) {
        let shared = &self.cache.shared;
        let keys = offsets.iter().map(|offset| self.cache.key(offset / BLOCK));
        shared.table().slots.prefetch(keys, |slot| {
            prefetch(&shared.pins[slot as usize]);
            shared.backend.prefetch(slot);
        });
    }

    fn reserve_read_ahead(&self) -> bool {
        let one_more = |count| (count < MAX_READ_AHEADS).then_some(count + 1);
        let counter = &self.cache.reading_ahead;
        self.cache.shared.replacement != Replacement::Lru
            && counter.fetch_update(Relaxed, Relaxed, one_more).is_ok()
    }

    fn read_ahead(&self, offset: u64, len: u64, hint: IoHint) {
        let cache = &self.cache;
        let end = offset.saturating_add(len.min(CHUNK - BLOCK));
        let table = cache.shared.table();
        let missing = cache.missing(&table, covering(&(offset..end.min(self.size()))));
        let is_wanted = table.admits(hint.cache_class) && !missing.is_empty();
        drop(table);
        if is_wanted {
            let pending = cache.begin_transfer(missing.clone(), Purpose::ReadAhead);
            // If the guest does come to read it, it gets the error then.
            if let Ok(data) = self.fetch(&missing, hint) {
                pending.insert(missing.start, &data, |_| BlockState::new(hint, true));
            }
        }
        cache.reading_ahead.fetch_sub(1, Relaxed);
    }

    fn below(&self) -> Option<&dyn Store> {
        Some(&*self.below)
    }

    fn invalidate(&self) {
        self.cache.drop_range(0..self.size());
        self.below.invalidate();
    }
}

impl CacheLayer {
    /// Serves a read if all of it is cached. A guest's read is counted, and fails rather than wait
    /// for the cache's file. An [uncached](IoHint::is_uncached) read waits, and leaves no trace.
    fn read_if_cached(&self, into: &Buffers<'_>, offset: u64, hint: IoHint) -> bool {
        let shared = &self.cache.shared;
        let blocks = covering(&(offset..offset + into.len() as u64));
        if into.len() as u64 > CHUNK {
            return false;
        }
        let mut table = shared.table();
        let pinned = self.cache.pin(&table, blocks.clone());
        if pinned.blocks.len() as u64 != span(&blocks) {
            return false;
        }
        // Memory cannot fail, so its hits are counted at once, and the lock is taken only once.
        let is_memory = shared.backend.is_memory();
        if is_memory && !hint.is_uncached {
            pinned.record_hits(&mut table, offset, hint);
        }
        drop(table);
        let is_served = pinned.copy(0..usize::MAX, into, offset, hint.is_uncached);
        if is_served && !is_memory && !hint.is_uncached {
            pinned.record_hits(&mut shared.table(), offset, hint);
        }
        is_served
    }

    /// Serves part of a guest's read, and caches what was missing.
    fn read_chunk(&self, into: &Buffers<'_>, bytes: &Range<u64>, hint: IoHint) -> io::Result<()> {
        let (cache, shared) = (&self.cache, &self.cache.shared);
        let (blocks, offset) = (covering(bytes), bytes.start);
        let table = wait_while(&shared.read_ahead_ended, shared.table(), |table| {
            let pending = &table.disk(cache.id).pending;
            pending.any(&blocks, Purpose::ReadAhead)
        });
        let pinned = cache.pin(&table, blocks.clone());
        let is_admitted = table.admits(hint.cache_class);
        // One read of the image covers all missing blocks, and any cached ones between them.
        let mut missing = cache.missing(&table, blocks.clone());
        drop(table);
        let head = pinned.blocks.partition_point(|it| it.0 < missing.start);
        let tail = pinned.blocks.partition_point(|it| it.0 < missing.end);
        let copy = |part| pinned.copy(part, into, offset, true);
        if !(copy(0..head) && copy(tail..usize::MAX)) {
            missing = blocks.clone();
        }
        let mut table = shared.table();
        pinned.record_hits(&mut table, offset, hint);
        let reread = pinned.blocks.len() as u64 + span(&missing) - span(&blocks);
        table.count(cache.id, hint.cache_class.id, |it| {
            it.hits -= reread;
            it.misses += span(&missing);
        });
        drop((table, pinned));

        if missing.is_empty() {
            return Ok(());
        }
        if is_admitted {
            let pending = cache.begin_transfer(missing.clone(), Purpose::Read);
            // An error may be in a part of a block that was not asked for.
            if let Ok(data) = self.fetch(&missing, hint) {
                copy_overlap(into, offset, &data, missing.start * BLOCK);
                pending.insert(missing.start, &data, |_| BlockState::new(hint, false));
                return Ok(());
            }
        }
        self.below.read(into, offset, hint)
    }

    /// Reads whole blocks from the store below. Bytes past its end are zeros.
    fn fetch(&self, blocks: &Range<u64>, hint: IoHint) -> io::Result<AlignedBytes> {
        let (below, start, end) = (&self.below, blocks.start * BLOCK, blocks.end * BLOCK);
        let mut data = AlignedBytes::zeroed(to_usize(end - start), below.alignment());
        let into = &mut data[..to_usize(end.min(below.size()) - start)];
        below.read(&Buffers::from_mut_slice(into), start, hint)?;
        Ok(data)
    }

    /// Begins a change that leaves none of its range cached.
    fn begin_uncached_change(&self, offset: u64, len: u64) -> PendingGuard<'_> {
        let blocks = covering(&(offset..offset + len));
        self.cache.begin_change(blocks, |_, _| {})
    }
}

/// The parts of a transfer, each with its offset in the transfer's buffers.
fn chunks(offset: u64, len: usize) -> impl Iterator<Item = (usize, Range<u64>)> {
    let end = offset + len as u64;
    let starts = (offset - offset % BLOCK..end).step_by(to_usize(CHUNK));
    starts.map(move |start| {
        let bytes = start.max(offset)..end.min(start + CHUNK);
        (to_usize(bytes.start - offset), bytes)
    })
}
