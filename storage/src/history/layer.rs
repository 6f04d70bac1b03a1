//! History as a storage layer: saves the needed blocks of each change, and then makes it.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, PoisonError, RwLockReadGuard};
use std::{io, mem};

use super::blocks::{gaps, runs, split};
use super::segment::{Content, Entry, REGION};
use super::staging::PAGE;
use super::{History, SincePoint, Tracking};
use crate::sync::lock;
use crate::write_back::check_unmarked;
use crate::{AlignedBytes, Buffers, Direction, Error, IoHint, RangeGuard, Route, Store, Transfer};
use crate::{clone_io_error, span, to_usize};

/// The most that one discard reads. Needed blocks beyond that are not discarded.
const MAX_DISCARD_SAVED: u64 = 64 << 20;

/// Whether a write is small and aligned enough to be staged.
fn is_stageable(bytes: &Range<u64>) -> bool {
    span(bytes) <= 64 << 10 && (bytes.start | bytes.end).is_multiple_of(PAGE)
}

impl Tracking {
    fn is_unsynced(&self, blocks: &Range<u32>) -> bool {
        (self.unsynced.iter()).any(|it| !it.is_empty() && it.range_cardinality(blocks.clone()) > 0)
    }

    fn note_change(&mut self, blocks: Range<u32>, now: u64) {
        self.written.insert_range(blocks);
        (self.last_change, self.is_dirty) = (now, true);
        if self.since_point == SincePoint::Unchanged {
            self.since_point = SincePoint::Written;
        }
    }

    /// `blocks`, followed by as many as were written just before them, up to `limit`. A sequential
    /// writer, such as a journal, then waits for one sync in many.
    fn with_save_ahead(&self, blocks: &Range<u32>, limit: u32) -> Range<u32> {
        let before = blocks.start.saturating_sub(limit)..blocks.start;
        if before.is_empty() || !self.written.contains(before.end - 1) {
            return blocks.clone();
        }
        let run = runs(&self.written, before).last().unwrap_or_default();
        blocks.start..blocks.end.saturating_add(run.end - run.start)
    }
}

/// A change whose needed blocks have been saved.
struct Prepared<'a> {
    blocks: Range<u32>,
    _range: RangeGuard,
    _changes: RwLockReadGuard<'a, ()>,
}

impl History {
    /// Reads the disk's current content, including the staged writes.
    pub(super) fn read(&self, into: &Buffers<'_>, offset: u64, hint: IoHint) -> io::Result<()> {
        if self.staging.is_empty() {
            return self.below.read(into, offset, hint);
        }
        // They are taken first, since they may be applied and released during the read.
        let staged = self.staging.pages_in(&(offset..offset + into.len() as u64));
        self.below.read(into, offset, hint)?;
        for page in staged {
            let skip = to_usize(offset.saturating_sub(page.offset));
            let at = to_usize(page.offset.saturating_sub(offset));
            into.scatter(at, &page.data[skip..]);
        }
        Ok(())
    }

    pub(super) fn next_data(&self, bytes: Range<u64>) -> io::Result<u64> {
        let staged = self.staging.first_in(&bytes).unwrap_or(bytes.end);
        let below = self.below.next_data(bytes.clone())?;
        Ok(below.min(staged).max(bytes.start))
    }

    /// Reads whole blocks. Bytes past the disk's end are zeros.
    fn read_blocks(&self, blocks: &Range<u32>) -> io::Result<AlignedBytes> {
        let (bytes, block) = (self.geometry.bytes(blocks), to_usize(self.geometry.block));
        let mut data = AlignedBytes::zeroed(blocks.len() * block, self.below.alignment());
        let into = Buffers::from_mut_slice(&mut data[..to_usize(span(&bytes))]);
        self.read(&into, bytes.start, IoHint::uncached())?;
        Ok(data)
    }

    /// Appends entries for `blocks`, which are then no longer needed.
    pub(super) fn append(
        &self,
        blocks: Range<u32>,
        mut entries: Vec<Entry>,
        data: &[u8],
    ) -> io::Result<()> {
        self.with_archive(|archive| {
            let budget = self.budget.load(Relaxed);
            if archive.is_open_segment_full(self.segment_size()) {
                archive.rotate()?;
                self.wake();
            }
            (entries.iter_mut()).for_each(|it| it.epoch = archive.catalog.last_point);
            let marked = entries.iter().filter(|it| it.is_marked());
            let marked: Vec<_> = marked.map(|it| it.block).collect();
            archive.open.append(entries, data)?;
            // After a kill, the next process would save a shredded file's blocks without marks.
            if !marked.is_empty() || data.is_empty() {
                archive.open.write_out()?;
            }
            self.is_over_budget.store(archive.size() > budget, Relaxed);
            let mut tracking = lock(&self.tracking);
            tracking.saved_marked.extend(marked);
            tracking.unsynced[0].insert_range(blocks.clone());
            tracking.unneeded.insert_range(blocks);
            Ok(())
        })
    }

    /// Saves needed blocks that lie within one chunk.
    fn save_run(&self, blocks: Range<u32>) -> io::Result<()> {
        let mut data = self.read_blocks(&blocks).map_err(|error| {
            self.fail(io::Error::other(format!(
                "the image cannot be read: {error}"
            )))
        })?;
        let marked: Vec<_> = lock(&self.tracking).marked.range(blocks.clone()).collect();
        let (size, mut entries, mut kept) = (to_usize(self.geometry.block), Vec::<Entry>::new(), 0);
        for (index, block) in blocks.clone().enumerate() {
            let old = &data[index * size..][..size];
            let content = if old.chunks(64).any(|it| it != [0; 64]) {
                let (crc, is_marked) = (crc32c::crc32c(old), marked.binary_search(&block).is_ok());
                data.copy_within(index * size..(index + 1) * size, kept);
                kept += size;
                Content::Data {
                    offset: 0,
                    crc,
                    is_marked,
                }
            } else if let Some(Content::Zeros { count }) =
                entries.last_mut().map(|it| &mut it.content)
            {
                *count += 1;
                continue;
            } else {
                Content::Zeros { count: 1 }
            };
            entries.push(Entry::new(block, content));
        }
        self.append(blocks, entries, &data[..kept])
    }

    /// Saves the needed ones of `blocks`, which the caller has locked. Stops once it has read
    /// `limit` bytes.
    pub(super) fn save(&self, blocks: Range<u32>, mut limit: u64) -> io::Result<()> {
        let geometry = self.geometry;
        let needed: Vec<_> = gaps(&lock(&self.tracking).unneeded, blocks).collect();
        for mut run in needed.into_iter().flat_map(|run| split(run, REGION)) {
            if run.len() > geometry.chunk() as usize {
                let bytes = geometry.bytes(&run);
                let data = self.next_data(bytes.clone()).unwrap_or(bytes.start);
                let hole = geometry.within(&(bytes.start..data));
                if !hole.is_empty() {
                    run.start = hole.end;
                    self.append(hole.clone(), vec![Entry::zeros(&hole)], &[])?;
                }
            }
            // The allocator keeps a freed buffer for each thread, so these are small.
            for chunk in split(run, geometry.chunk().div_ceil(8)) {
                if let Some(left) = limit.checked_sub(span(&geometry.bytes(&chunk))) {
                    limit = left;
                    self.save_run(chunk)?;
                }
            }
        }
        Ok(())
    }

    /// Locks `blocks`, and keeps a point from being taken.
    pub(super) fn lock_blocks(&self, blocks: &Range<u32>) -> (RangeGuard, RwLockReadGuard<'_, ()>) {
        let changes = self.changes.read().unwrap_or_else(PoisonError::into_inner);
        (self.ranges.lock(self.geometry.bytes(blocks)), changes)
    }

    /// Saves what a change to `bytes` would overwrite, reading at most `limit` bytes for that.
    fn prepare(&self, bytes: &Range<u64>, limit: u64) -> Prepared<'_> {
        if self.is_over_budget.load(Relaxed) {
            self.make_room();
        }
        // Staged writes must not outlast the lease under which they were made. And waiting for room
        // among them is quicker than a sync for this write alone.
        let may_stay = || self.has_lease() && self.staging.has_room();
        if !self.staging.is_empty() && !may_stay() {
            let _ = self.apply_staged();
        }
        let blocks = self.geometry.covering(bytes);
        let all = self.geometry.covering(&(0..self.geometry.size));
        let mut locked = lock(&self.tracking).with_save_ahead(&blocks, self.geometry.chunk());
        locked.end = locked.end.min(all.end);
        let (_range, _changes) = self.lock_blocks(&locked);
        if !lock(&self.tracking).unneeded.contains_range(blocks.clone()) {
            // If this fails, the history has been given up, or `ensure_lease` will fail too.
            let _ = self.save(locked, limit);
        }
        Prepared {
            blocks,
            _range,
            _changes,
        }
    }

    /// Makes a prepared change in the store below.
    fn change_below(
        &self,
        blocks: Range<u32>,
        change: impl FnOnce() -> io::Result<()>,
    ) -> io::Result<()> {
        if (self.staging.first_in(&self.geometry.bytes(&blocks))).is_some() {
            self.apply_staged()?;
        }
        if lock(&self.tracking).is_unsynced(&blocks) {
            self.sync_saved();
        }
        self.ensure_lease()?;
        lock(&self.tracking).note_change(blocks, self.host.now());
        let result = change();
        lock(&self.tracking).is_dirty = true;
        result
    }

    pub(super) fn write(&self, from: &Buffers<'_>, offset: u64, hint: IoHint) -> io::Result<()> {
        let prepared = self.prepare(&(offset..offset + from.len() as u64), u64::MAX);
        match self.try_stage(from, offset, hint, &prepared.blocks) {
            true => Ok(()),
            false => self.change_below(prepared.blocks.clone(), || {
                self.below.write(from, offset, hint)
            }),
        }
    }

    /// Stages a write that would otherwise have to wait for a sync.
    fn try_stage(
        &self,
        from: &Buffers<'_>,
        offset: u64,
        hint: IoHint,
        blocks: &Range<u32>,
    ) -> bool {
        let bytes = offset..offset + from.len() as u64;
        let would_wait =
            || lock(&self.tracking).is_unsynced(blocks) || self.staging.first_in(&bytes).is_some();
        let may_stage = is_stageable(&bytes) && self.staging.has_room() && would_wait();
        if !may_stage || self.ensure_lease().is_err() {
            return false;
        }
        let is_staged = self.staging.stage(from, offset, hint);
        if is_staged {
            lock(&self.tracking).note_change(blocks.clone(), self.host.now());
        }
        if self.staging.is_filling() {
            self.wake();
        }
        is_staged
    }

    /// Makes all saved blocks durable, or else gives the history up.
    pub(super) fn sync_saved(&self) {
        let _one_at_a_time = lock(&self.segment_sync);
        let open = self.with_archive(|archive| {
            archive.open.write_out()?;
            let unsynced = &mut lock(&self.tracking).unsynced;
            unsynced[1] = mem::take(&mut unsynced[0]);
            let open = &archive.open;
            Ok((!unsynced[1].is_empty()).then(|| (Arc::clone(&open.file), open.id, open.len)))
        });
        let Ok(Some((file, id, len))) = open else {
            return;
        };
        let synced = file.sync();
        let _ = self.with_archive(|archive| {
            synced?;
            archive.state.segment = (id, len);
            lock(&self.tracking).unsynced[1].clear();
            Ok(())
        });
    }

    /// Writes the staged pages to the store below. If that fails, they stay staged.
    pub(super) fn apply_staged(&self) -> io::Result<()> {
        if self.staging.is_empty() {
            return Ok(());
        }
        let _applying = lock(&self.applying);
        let pages = self.staging.pages_in(&(0..self.geometry.size));
        if pages.is_empty() {
            return Ok(());
        }
        self.sync_saved();
        for page in &pages {
            self.ensure_lease()?;
            (self.below).write(&Buffers::from_slice(&page.data), page.offset, page.hint)?;
        }
        lock(&self.tracking).is_dirty = true;
        // The staging file is the only other copy until qcow2's tables are stored.
        if self.below.has_dirty_tables() {
            self.sync_below()?;
        }
        self.staging.release(&pages)
    }

    /// Applies the staged writes ahead of a flush. An error here has lost nothing, so unlike that of
    /// a sync, it need not fail later flushes.
    pub(crate) fn prepare_flush(&self) -> io::Result<()> {
        match self.apply_staged() {
            Err(error) if lock(&self.sync_failure).is_none() => Err(error),
            _ => Ok(()),
        }
    }

    pub(super) fn sync_below(&self) -> io::Result<()> {
        let mut failure = lock(&self.sync_failure);
        if failure.is_none() {
            // A sync may write qcow2's tables, and sets the modification time on some servers.
            if mem::take(&mut lock(&self.tracking).is_dirty) || self.below.has_dirty_tables() {
                let _ = self.ensure_lease();
            }
            *failure = self.below.sync().err();
        }
        failure.as_ref().map(clone_io_error).map_or(Ok(()), Err)
    }

    pub(super) fn sync(&self) -> io::Result<()> {
        if self.read_only {
            return Ok(());
        }
        let mut tracking = lock(&self.tracking);
        if tracking.since_point == SincePoint::Written {
            tracking.since_point = SincePoint::Flushed;
            self.wake();
        }
        drop(tracking);
        self.apply_staged()?;
        self.sync_below()
    }

    /// A discard is advice. It is not followed for needed blocks if saving them would take long, or
    /// could cost a point.
    fn discard(&self, bytes: Range<u64>, hint: IoHint) -> io::Result<()> {
        let size = self.with_archive(|archive| Ok(archive.size()));
        let room = (self.budget.load(Relaxed) / 2).saturating_sub(size.unwrap_or(0));
        let prepared = self.prepare(&bytes, room.min(MAX_DISCARD_SAVED));
        let unneeded: Vec<_> =
            runs(&lock(&self.tracking).unneeded, prepared.blocks.clone()).collect();
        unneeded.into_iter().try_for_each(|run| {
            let part = self.geometry.bytes(&run);
            let part = part.start.max(bytes.start)..part.end.min(bytes.end);
            self.change_below(run, || self.below.discard(part.start, span(&part), hint))
        })
    }
}

/// The [`Store`] of a [`History`].
#[derive(Debug)]
pub(crate) struct HistoryLayer(pub(crate) Arc<History>);

impl Store for HistoryLayer {
    fn size(&self) -> u64 {
        self.0.geometry.size
    }

    fn read(&self, into: &Buffers<'_>, offset: u64, hint: IoHint) -> io::Result<()> {
        self.0.read(into, offset, hint)
    }

    fn write(&self, from: &Buffers<'_>, offset: u64, hint: IoHint) -> io::Result<()> {
        self.0.write(from, offset, hint)
    }

    fn sync(&self) -> io::Result<()> {
        self.0.sync()
    }

    fn zero(&self, offset: u64, len: u64, unmap: bool, hint: IoHint) -> io::Result<()> {
        // In parts, so that room can be made between them.
        let history = &self.0;
        let blocks = history.geometry.covering(&(offset..offset + len));
        let is_needed = !lock(&history.tracking)
            .unneeded
            .contains_range(blocks.clone());
        split(blocks, if is_needed { REGION } else { u32::MAX }).try_for_each(|part| {
            let part = history.geometry.bytes(&part);
            let part = part.start.max(offset)..part.end.min(offset + len);
            let prepared = history.prepare(&part, u64::MAX);
            let zero = || history.below.zero(part.start, span(&part), unmap, hint);
            history.change_below(prepared.blocks.clone(), zero)
        })
    }

    fn discard(&self, offset: u64, len: u64, hint: IoHint) -> io::Result<()> {
        self.0.discard(offset..offset + len, hint)
    }

    fn next_data(&self, bytes: Range<u64>) -> io::Result<u64> {
        self.0.next_data(bytes)
    }

    fn route(&self, transfer: &Transfer<'_>) -> Route<'_> {
        let history = &self.0;
        let bytes = transfer.offset..transfer.offset + transfer.buffers.len() as u64;
        if transfer.direction == Direction::Write {
            let (blocks, now) = (history.geometry.covering(&bytes), history.host.now());
            let mut tracking = lock(&history.tracking);
            let may_pass = tracking.pauses == 0
                && now < tracking.lease_end
                && tracking.unneeded.contains_range(blocks.clone())
                && !tracking.is_unsynced(&blocks);
            if !may_pass {
                drop(tracking);
                let is_staged = is_stageable(&bytes) && history.staging.has_room();
                return match history.below.route(transfer) {
                    Route::File { file, .. } if is_staged && !file.is_direct() => Route::PageCache,
                    Route::PageCache if is_staged => Route::PageCache,
                    _ => Route::Thread,
                };
            }
            tracking.note_change(blocks, now);
        }
        match history.staging.first_in(&bytes) {
            Some(_) => Route::Thread,
            None => history.below.route(transfer),
        }
    }

    fn below(&self) -> Option<&dyn Store> {
        Some(&*self.0.below)
    }

    fn inactivate(&self) {
        self.0.close();
    }

    fn activate(&self) -> Result<(), Error> {
        let history = &self.0;
        let stamp = history.host.stamp(false).map_err(Error::history)?;
        history.below.activate()?;
        let opened = check_unmarked(&*history.below, &history.image, false).and_then(|()| {
            history.wait_for_directory();
            history.open(stamp, false).map_err(Error::history)
        });
        opened.map(drop).inspect_err(|_| {
            history.below.inactivate();
            history.release(&mut lock(&history.phase));
        })
    }
}
