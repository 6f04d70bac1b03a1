//! The log as a storage layer: decides where each write goes, and reads from both places.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use super::WriteBack;
use super::file::{CHUNK, MAX_RECORD};
use super::log::Log;
use super::marker::{may_have_marker, sector_at};
use crate::sync::lock;
use crate::{Buffers, Direction, Error, IoClass, IoHint, Route, SECTOR, Store, Transfer};
use crate::{overlaps, span, to_usize};

/// The longest write of data that is logged.
const SMALL_WRITE: u64 = 256 << 10;
/// After this much data without a flush, the guest is not waiting for one, and data is not logged.
const MAX_UNFLUSHED_DATA: u64 = 1 << 20;

fn is_metadata(hint: IoHint) -> bool {
    matches!(hint.io_class, IoClass::Metadata | IoClass::Journal)
}

impl WriteBack {
    /// Whether a write goes to the log. It does not block.
    pub(super) fn admits(&self, log: &Log, bytes: &Range<u64>, hint: IoHint) -> bool {
        let (len, capacity) = (span(bytes), log.file.capacity);
        if self.options.ignores_classes || log.always_logged_in(bytes).next().is_some() {
            return true;
        }
        // Each pass of a shred has to reach the image.
        if hint.is_uncached {
            return false;
        }
        let should_log = match is_metadata(hint) {
            _ if self.is_image_fast.load(SeqCst) && self.bypassed.delay_flush() => false,
            true => log.used() + len < capacity,
            // The last quarter is kept for metadata.
            false => {
                len <= SMALL_WRITE
                    && self.unflushed_data.load(SeqCst) < MAX_UNFLUSHED_DATA.min(capacity / 4)
                    && log.used() + len < capacity / 4 * 3
            }
        };
        // A write over a live record could bypass the log only after that record's write-back.
        should_log || log.first_in(bytes).is_some()
    }

    /// Logs a write. If the log is full, this thread writes some of it back.
    fn append(&self, log: &Log, from: &Buffers<'_>, offset: u64) -> io::Result<()> {
        if self.needs_new_stamp.load(SeqCst) {
            let _checkpoint = lock(&log.checkpoint);
            let progress = *lock(&log.progress);
            self.write_marker(log, progress)?;
            self.needs_new_stamp.store(false, SeqCst);
        }
        for at in (0..from.len()).step_by(to_usize(MAX_RECORD)) {
            let (part, mut tail) = (from.slice(at, to_usize(MAX_RECORD)), log.tail());
            while !log.append(&part, offset + at as u64)? {
                self.drain_to(log, tail + 1)?;
                tail = log.tail();
            }
        }
        self.logged_bytes.fetch_add(from.len() as u64, SeqCst);
        self.note_append(log);
        Ok(())
    }

    fn append_zeros(&self, log: &Log, bytes: &Range<u64>) -> io::Result<()> {
        let zeros = vec![0; to_usize(span(bytes))];
        self.append(log, &Buffers::from_slice(&zeros), bytes.start)
    }

    /// Retires the records that overlap `bytes`, and returns the parts that may bypass the log.
    fn retire_overlapping(
        &self,
        log: Option<&Log>,
        bytes: &Range<u64>,
    ) -> io::Result<Vec<Range<u64>>> {
        let (mut parts, mut at) = (Vec::new(), bytes.start);
        if let Some(log) = log {
            let newest = log.extents_in(bytes).iter().map(|it| it.1.position).max();
            newest.map_or(Ok(()), |it| self.drain_to(log, it))?;
            for sector in log.always_logged_in(bytes) {
                parts.push(at..sector.start);
                at = sector.end;
            }
        }
        parts.push(at..bytes.end);
        parts.retain(|it| !it.is_empty());
        Ok(parts)
    }

    /// Runs `change` with `bytes` locked.
    fn change(
        &self,
        bytes: &Range<u64>,
        change: impl Fn(Option<&Log>) -> io::Result<()>,
    ) -> io::Result<()> {
        if bytes.is_empty() {
            return Ok(());
        }
        self.with_log(|log| {
            let _range = self.ranges.lock(bytes.clone());
            change(log)
        })
    }

    fn write(&self, from: &Buffers<'_>, offset: u64, hint: IoHint) -> io::Result<()> {
        let bytes = offset..offset + from.len() as u64;
        self.change(&bytes, |log| match log {
            Some(log) if self.admits(log, &bytes, hint) => self.append(log, from, offset),
            _ => {
                // Any other write that overlaps a live record has been admitted.
                if hint.is_uncached {
                    self.retire_overlapping(log, &bytes)?;
                }
                self.bypass_log(log, hint, || self.below.write(from, offset, hint))
            }
        })?;
        if !is_metadata(hint) {
            self.unflushed_data.fetch_add(span(&bytes), SeqCst);
        }
        Ok(())
    }

    fn zero(&self, bytes: Range<u64>, unmap: bool, hint: IoHint) -> io::Result<()> {
        self.change(&bytes, |log| {
            if let Some(log) = log {
                if !unmap && span(&bytes) <= SMALL_WRITE && self.admits(log, &bytes, hint) {
                    return self.append_zeros(log, &bytes);
                }
                for sector in log.always_logged_in(&bytes) {
                    let part = sector.start.max(bytes.start)..sector.end.min(bytes.end);
                    self.append_zeros(log, &part)?;
                }
            }
            self.retire_overlapping(log, &bytes)?
                .iter()
                .try_for_each(|part| {
                    self.bypass_log(log, hint, || {
                        self.below.zero(part.start, span(part), unmap, hint)
                    })
                })
        })
    }

    fn discard(&self, bytes: Range<u64>, hint: IoHint) -> io::Result<()> {
        self.change(&bytes, |log| {
            let discarded = self
                .retire_overlapping(log, &bytes)?
                .iter()
                .try_for_each(|part| {
                    self.change_image(log, || self.below.discard(part.start, span(part), hint))
                });
            // A guest does not need a discard to be durable. A point does, and so do qcow2's tables.
            match self.owner.history.is_some() || self.below.has_dirty_tables() || log.is_none() {
                true => self.bypass_log(log, hint, || discarded),
                false => discarded,
            }
        })
    }

    /// Returns false if a record was retired meanwhile, so that its room may have been reused.
    fn read_with(
        &self,
        log: &Log,
        into: &Buffers<'_>,
        offset: u64,
        hint: IoHint,
    ) -> io::Result<bool> {
        let bytes = offset..offset + into.len() as u64;
        // They are taken first, since they may be written back and retired during the read.
        let extents = log.extents_in(&bytes);
        if extents.iter().map(|it| span(&it.0)).sum::<u64>() < span(&bytes) {
            self.below.read(into, offset, hint)?;
            let marker = sector_at(log.marker.offset);
            if overlaps(&marker, &bytes) {
                let skip = to_usize(offset.saturating_sub(marker.start));
                let at = to_usize(marker.start.saturating_sub(offset));
                into.scatter(at, &lock(&log.displaced)[skip..]);
            }
        }
        let mut buffer = [0; to_usize(CHUNK)];
        for (part, chunk) in extents {
            let data = &mut buffer[..to_usize(span(&part))];
            let result = log.file.read_chunk(&chunk, data, part.start);
            if chunk.position < log.tail() {
                return Ok(false);
            }
            result.map_err(|error| log.file.fail(error))?;
            into.scatter(to_usize(part.start - offset), data);
        }
        Ok(true)
    }

    fn read(&self, into: &Buffers<'_>, offset: u64, hint: IoHint) -> io::Result<()> {
        loop {
            let transitions = self.transitions.load(SeqCst);
            let result = match self.log().filter(|_| into.len() > 0) {
                Some(log) => self.read_with(&log, into, offset, hint),
                None => self.below.read(into, offset, hint).map(|()| true),
            };
            if self.transitions.load(SeqCst) == transitions
                && result.inspect_err(|_| self.wakeup.wake())?
            {
                return Ok(());
            }
        }
    }
}

/// The [`Store`] of a [`WriteBack`].
#[derive(Debug)]
pub(crate) struct WriteBackLayer(pub(crate) Arc<WriteBack>);

impl Store for WriteBackLayer {
    fn size(&self) -> u64 {
        self.0.owner.size
    }

    fn read(&self, into: &Buffers<'_>, offset: u64, hint: IoHint) -> io::Result<()> {
        self.0.read(into, offset, hint)
    }

    fn write(&self, from: &Buffers<'_>, offset: u64, hint: IoHint) -> io::Result<()> {
        self.0.write(from, offset, hint)
    }

    fn sync(&self) -> io::Result<()> {
        self.0.unflushed_data.store(0, SeqCst);
        self.0.flush()
    }

    fn zero(&self, offset: u64, len: u64, unmap: bool, hint: IoHint) -> io::Result<()> {
        self.0.zero(offset..offset + len, unmap, hint)
    }

    fn discard(&self, offset: u64, len: u64, hint: IoHint) -> io::Result<()> {
        self.0.discard(offset..offset + len, hint)
    }

    fn next_data(&self, bytes: Range<u64>) -> io::Result<u64> {
        let logged = self.0.log().and_then(|log| log.first_in(&bytes));
        let below = self.0.below.next_data(bytes.clone())?;
        Ok(logged.map_or(below, |it| it.min(below)))
    }

    fn route(&self, transfer: &Transfer<'_>) -> Route<'_> {
        let (this, len) = (&self.0, transfer.buffers.len() as u64);
        let bytes = transfer.offset..transfer.offset + len.max(SECTOR);
        let below = this.below.route(transfer);
        if transfer.direction == Direction::Read {
            let is_logged = || this.log().is_some_and(|it| it.first_in(&bytes).is_some());
            return if may_have_marker(&bytes) || is_logged() {
                Route::Thread
            } else {
                below
            };
        }
        // The layer must hear when a write ends, so none is routed to the file.
        let is_buffered = matches!(below, Route::File { file, .. } if !file.is_direct());
        let is_admitted = || (this.log()).is_some_and(|it| this.admits(&it, &bytes, transfer.hint));
        match is_buffered && !this.is_contended() || is_admitted() {
            true => Route::PageCache,
            false => Route::Thread,
        }
    }

    fn below(&self) -> Option<&dyn Store> {
        Some(&*self.0.below)
    }

    /// The tables that a write-back has changed do not count, since the log still has its records.
    fn has_dirty_tables(&self) -> bool {
        self.0.bypassed.may_be_unsynced() && self.0.below.has_dirty_tables()
    }

    fn require_new_stamp(&self) {
        self.0.needs_new_stamp.store(true, SeqCst);
    }

    fn inactivate(&self) {
        self.0.release();
        self.0.below.inactivate();
    }

    fn activate(&self) -> Result<(), Error> {
        let this = &self.0;
        let stamp = this
            .host
            .stamp(false)
            .map_err(|it| Error::open(this.owner.image.as_ref(), it))?;
        this.below.activate()?;
        (this.open(stamp, false)).inspect_err(|_| this.below.inactivate())
    }
}
