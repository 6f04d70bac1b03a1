//! Reads and changes of an image, by way of the cache.

#![expect(
    clippy::cast_possible_truncation,
    reason = "every length here is that of a buffer"
)]

use std::ops::Range;
use std::sync::atomic::Ordering;
use std::{io, iter};

use smallvec::SmallVec;

use super::backend::Unread;
use super::disk::{STRIDE, covering};
use super::pending::Purpose;
use super::slots::{Segment, SlotId, Standing};
use super::table::Table;
use super::{BLOCK, BLOCK_LEN, DiskCache, Replacement, Shared};
use crate::buffers::prefetch;
use crate::buffers::{AlignedBytes, Buffers};
use crate::sync::wait_while;
use crate::{IoHint, Store};

/// The most that is copied at once, however long the request.
const CHUNK: u64 = STRIDE as u64 * BLOCK;
/// The most slots that one thread has reserved at a time.
const RESERVATION: usize = 16;
/// The most ranges of one disk that are waiting to be read ahead. More are passed over.
const MAX_READ_AHEADS: u32 = 16;

/// Cached blocks, whose slots are not reused while this lives, even if the blocks leave.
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

/// A transfer that is [in the air](super::pending) until this is dropped.
struct Flight<'a> {
    cache: &'a DiskCache,
    number: u64,
    purpose: Purpose,
}

impl Drop for Flight<'_> {
    fn drop(&mut self) {
        let DiskCache { shared, id, .. } = self.cache;
        shared.table().disk(*id).flights.land(self.number);
        if self.purpose == Purpose::ReadAhead {
            shared.read_ahead_landed.notify_all();
        }
    }
}

/// The parts of a transfer, each with its place in the transfer's buffers.
fn chunks(offset: u64, len: usize) -> impl Iterator<Item = (usize, Range<u64>)> {
    let end = offset + len as u64;
    let starts = (offset - offset % BLOCK..end).step_by(CHUNK as usize);
    starts.map(move |start| {
        let bytes = start.max(offset)..end.min(start + CHUNK);
        ((bytes.start - offset) as usize, bytes)
    })
}

/// Gives `into`, which stands for the bytes from `offset`, its part of those from `start`.
fn deliver(into: &Buffers<'_>, offset: u64, bytes: &[u8], start: u64) {
    let skip = offset.saturating_sub(start) as usize;
    into.scatter(start.saturating_sub(offset) as usize, &bytes[skip..]);
}

fn newcomer(hint: IoHint, is_unread: bool) -> Standing {
    Standing {
        class: hint.cache_class,
        segment: match hint.is_scan {
            true => Segment::Scanned,
            false => Segment::Probation,
        },
        is_unread,
    }
}

impl DiskCache {
    /// Reads at these offsets are about to be made. A hit is a chain of five misses of the
    /// processor's own cache, and this lets the chains run side by side.
    pub(super) fn prefetch(&self, offsets: impl Iterator<Item = u64> + Clone) {
        let keys = offsets.map(|offset| self.key(offset / BLOCK));
        self.shared.table().slots.prefetch(keys, |slot| {
            prefetch(&self.shared.pins[slot as usize]);
            self.shared.medium.prefetch(slot);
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
        let is_memory = self.shared.medium.is_memory();
        if is_memory && !hint.is_uncached {
            self.note_read(&mut table, &pinned.blocks, offset, hint);
        }
        drop(table);
        let is_served = self.copy(&pinned, 0..usize::MAX, into, offset, hint.is_uncached);
        if is_served && !is_memory && !hint.is_uncached {
            self.note_read(&mut self.shared.table(), &pinned.blocks, offset, hint);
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
        let is_coming = |table: &mut Table| {
            let flights = &table.disk(self.id).flights;
            flights.any(&blocks, Purpose::ReadAhead)
        };
        let table = wait_while(
            &self.shared.read_ahead_landed,
            self.shared.table(),
            is_coming,
        );
        let (pinned, is_admitted) = (
            self.pin(&table, blocks.clone()),
            table.admits(hint.cache_class),
        );
        // One read of the image takes in all that is missing, and whatever lies between.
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
        self.note_read(&mut table, &pinned.blocks, offset, hint);
        let surplus = pinned.blocks.len() as u64 + misses - (blocks.end - blocks.start);
        table.count(self.id, hint.cache_class.id, |it| {
            it.hits -= surplus;
            it.misses += misses;
        });
        drop((table, pinned));

        if missing.is_empty() {
            Ok(())
        } else if is_admitted {
            let flight = self.take_off(missing.clone(), Purpose::Read);
            let Ok(data) = fetch(store, &missing, hint) else {
                // The fault may lie in a part of a block that was not asked for.
                return store.read(into, offset, hint);
            };
            deliver(into, offset, &data, missing.start * BLOCK);
            flight.keep(missing.start, &data, |_| newcomer(hint, false));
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
            let flight = self.take_off(missing.clone(), Purpose::ReadAhead);
            // If the guest does come to read it, it will hear of the failure then.
            if let Ok(data) = fetch(store, &missing, hint) {
                flight.keep(missing.start, &data, |_| newcomer(hint, true));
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
            let mut standings = vec![newcomer(hint, true); (blocks.end - blocks.start) as usize];
            let flight = self.begin_change(blocks.clone(), |block, old| {
                let class = if hint.reclassifies {
                    hint.cache_class
                } else {
                    old.class
                };
                standings[(block - blocks.start) as usize] = Standing { class, ..old };
            });
            store.write(&Buffers::from_slice(&data), bytes.start, hint)?;

            let first = bytes.start.div_ceil(BLOCK);
            let whole = data.get((first * BLOCK - bytes.start) as usize..);
            flight.keep(first, whole.unwrap_or_default(), |block| {
                standings[(block - blocks.start) as usize]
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
        let _flight = self.begin_change(covering(&(offset..offset + len)), |_, _| {});
        change()
    }

    fn begin_change(&self, blocks: Range<u64>, mut was: impl FnMut(u64, Standing)) -> Flight<'_> {
        let flight = self.take_off(blocks.clone(), Purpose::Change);
        self.each_cached(iter::once(blocks.clone()), |table, slot, block| {
            if blocks.contains(&block) {
                was(block, table.remove(slot));
            }
        });
        flight
    }

    fn take_off(&self, blocks: Range<u64>, purpose: Purpose) -> Flight<'_> {
        let mut table = self.shared.table();
        Flight {
            cache: self,
            number: table.disk(self.id).flights.take_off(blocks, purpose),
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

    /// Delivers `part` of the pinned blocks, and says whether it could. Those that the medium has
    /// lost are dropped.
    fn copy(
        &self,
        pinned: &Pinned<'_>,
        part: Range<usize>,
        into: &Buffers<'_>,
        offset: u64,
        may_block: bool,
    ) -> bool {
        let mut is_whole = true;
        for &(block, slot) in pinned.blocks.iter().take(part.end).skip(part.start) {
            let take = |bytes: &[u8]| deliver(into, offset, bytes, block * BLOCK);
            // SAFETY: `pinned` holds the slot.
            match unsafe { self.shared.medium.load(slot, may_block, take) } {
                Ok(()) => {}
                Err(Unread::WouldBlock) => return false,
                Err(Unread::Lost) => {
                    is_whole = false;
                    let mut table = self.shared.table();
                    if table.slots.key(slot) == self.key(block) {
                        table.remove(slot);
                    }
                }
            }
        }
        is_whole
    }

    /// Counts pinned blocks as hits, and as used if they are still cached.
    fn note_read(&self, table: &mut Table, found: &[(u64, SlotId)], offset: u64, hint: IoHint) {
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

/// Reads whole blocks. What lies past the image's end is zeros.
fn fetch(store: &dyn Store, blocks: &Range<u64>, hint: IoHint) -> io::Result<AlignedBytes> {
    let (start, end) = (blocks.start * BLOCK, blocks.end * BLOCK);
    let mut data = AlignedBytes::zeroed((end - start) as usize, store.alignment());
    let stored = &mut data[..(end.min(store.size()) - start) as usize];
    store.read(&Buffers::from_mut_slice(stored), start, hint)?;
    Ok(data)
}

impl Flight<'_> {
    /// Caches the whole blocks of `data`, which begins at block `first`, unless it is spoiled.
    fn keep(&self, first: u64, data: &[u8], standing: impl Fn(u64) -> Standing) {
        let DiskCache { shared, id, .. } = self.cache;
        let is_pinned = |slot: SlotId| shared.pins[slot as usize].load(Ordering::Acquire) > 0;
        let mut blocks = (first..).zip(data.chunks_exact(BLOCK_LEN)).peekable();
        let mut table = shared.table();
        while blocks.peek().is_some() && table.disk(*id).flights.is_sound(self.number) {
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
                // SAFETY: the slot is reserved until it is settled below.
                *is_stored = unsafe { shared.medium.store(*slot, bytes) };
            }
            table = shared.table();
            let is_sound = table.disk(*id).flights.is_sound(self.number);
            for (block, _, slot, is_stored) in batch {
                let standing = (is_sound && is_stored).then(|| standing(block));
                table.settle(slot, self.cache.key(block), standing);
            }
        }
    }
}
