//! A log that is in use: its live records, and the index that finds them.

use std::collections::VecDeque;
use std::io;
use std::ops::Range;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use rangemap::{RangeMap, RangeSet};

use super::file::{CHUNK, Checkpoint, Chunk, Cursor, LogFile, Record};
use super::lease::Lease;
use super::marker::{Marker, Progress, sector_at};
use crate::sync::lock;
use crate::{Buffers, SECTOR, frame, overlaps, span, to_usize};

/// Bytes of the disk, and the chunk that has their latest content.
pub(super) type Extent = (Range<u64>, Chunk);

/// The live records. Queue threads take its lock, so nothing blocks under it.
#[derive(Debug, Default)]
pub(super) struct Index {
    /// Every byte that some live record covers.
    chunks: RangeMap<u64, Chunk>,
    /// The end of each record, from the oldest.
    ends: VecDeque<Cursor>,
}

impl Index {
    pub(super) fn insert(&mut self, record: &Record) {
        (record.chunks()).for_each(|it| self.chunks.insert(it.bytes.clone(), it));
        self.ends.push_back(record.end());
    }

    fn older_than(&self, position: u64) -> Vec<Extent> {
        let older = self.chunks.iter().filter(|it| it.1.position < position);
        (older.map(|(bytes, chunk)| (bytes.clone(), chunk.clone()))).collect()
    }
}

#[derive(Debug)]
struct Appender {
    head: Cursor,
    /// A record's tag is this plus its position.
    salt: u64,
    /// The ring has no old data before this position.
    erased: u64,
}

#[derive(Debug)]
pub(super) struct Log {
    pub(super) file: LogFile,
    pub(super) marker: Marker,
    /// The offsets of the witnesses and of the marker, sorted.
    always_logged: Vec<u64>,
    key: u64,
    /// Locked for each batch of a write-back.
    pub(super) checkpoint: Mutex<Checkpoint>,
    /// Locked for a whole append, so that a kill leaves no gap before a completed write.
    appender: Mutex<Appender>,
    pub(super) lease: Mutex<Lease>,
    /// Locked by a flush, so that others can share its sync.
    flushing: Mutex<()>,
    index: Mutex<Index>,
    /// What was last written to the marker.
    pub(super) progress: Mutex<Progress>,
    /// What the image would have in the marker's sector.
    pub(super) displaced: Mutex<Vec<u8>>,
    /// Three positions, for threads that must not wait for a lock.
    tail: AtomicU64,
    synced: AtomicU64,
    head: AtomicU64,
    /// Since when a record has been waiting for a write-back.
    pub(super) dirty_since: Mutex<Option<u64>>,
    /// Why the last write-back in the background has failed.
    pub(super) drain_failure: Mutex<Option<String>>,
    /// The bytes that the [fallback](super::fallback) need not copy again when it is retried.
    pub(super) copied_after_failure: Mutex<RangeSet<u64>>,
}

impl Log {
    /// `index` has the records from the checkpoint's tail on.
    pub(super) fn new(
        file: LogFile,
        checkpoint: Checkpoint,
        index: Index,
        lease: Lease,
        salt: u64,
    ) -> Self {
        let head = index.ends.back().copied().unwrap_or(checkpoint.tail);
        let witnesses = checkpoint.witnesses.iter().map(|it| it.offset);
        let mut always_logged: Vec<_> = witnesses.chain([checkpoint.marker.offset]).collect();
        always_logged.sort_unstable();
        always_logged.dedup();
        Self {
            file,
            marker: checkpoint.marker.clone(),
            always_logged,
            key: checkpoint.key,
            appender: Mutex::new(Appender {
                head,
                salt,
                erased: 0,
            }),
            lease: lease.into(),
            flushing: Mutex::default(),
            dirty_since: Mutex::new((!index.ends.is_empty()).then_some(0)),
            drain_failure: Mutex::default(),
            copied_after_failure: Mutex::default(),
            index: index.into(),
            progress: Progress::at(checkpoint.tail.position).into(),
            displaced: checkpoint.displaced.clone().into(),
            tail: checkpoint.tail.position.into(),
            synced: checkpoint.tail.position.into(),
            head: head.position.into(),
            checkpoint: checkpoint.into(),
        }
    }

    pub(super) fn tail(&self) -> u64 {
        self.tail.load(SeqCst)
    }

    pub(super) fn synced(&self) -> u64 {
        self.synced.load(SeqCst)
    }

    pub(super) fn head(&self) -> u64 {
        self.head.load(SeqCst)
    }

    /// The bytes of the ring that live records take.
    pub(super) fn used(&self) -> u64 {
        let tail = self.tail();
        self.head() - tail
    }

    /// The marker's and the witnesses' sectors that overlap `bytes`, in order.
    pub(super) fn always_logged_in(&self, bytes: &Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let first = (self.always_logged).partition_point(|at| at + SECTOR <= bytes.start);
        let sectors = self.always_logged[first..].iter().copied().map(sector_at);
        sectors.take_while(move |it| overlaps(it, bytes))
    }

    /// The first of `bytes` that a live record covers.
    pub(super) fn first_in(&self, bytes: &Range<u64>) -> Option<u64> {
        let index = lock(&self.index);
        let (first, _) = index.chunks.overlapping(bytes).next()?;
        Some(first.start.max(bytes.start))
    }

    /// The parts of `bytes` that live records cover, in order.
    pub(super) fn extents_in(&self, bytes: &Range<u64>) -> Vec<Extent> {
        let clip = |it: &Range<u64>| it.start.max(bytes.start)..it.end.min(bytes.end);
        let index = lock(&self.index);
        let found = index.chunks.overlapping(bytes);
        found.map(|(it, chunk)| (clip(it), chunk.clone())).collect()
    }

    /// The end of the oldest records that fill `len` bytes, and what no later record has replaced of
    /// them. `None` if no record is live.
    pub(super) fn oldest(&self, len: u64) -> Option<(Cursor, Vec<Extent>)> {
        let (index, limit) = (lock(&self.index), self.tail().saturating_add(len));
        let last = index.ends.partition_point(|it| it.position < limit);
        let end = *index.ends.get(last).or(index.ends.back())?;
        Some((end, index.older_than(end.position)))
    }

    /// Frees the records before `tail`, which the checkpoint in the file has passed.
    pub(super) fn retire(&self, tail: Cursor) {
        let mut index = lock(&self.index);
        for (bytes, _) in index.older_than(tail.position) {
            index.chunks.remove(bytes);
        }
        let count = (index.ends).partition_point(|it| it.position <= tail.position);
        index.ends.drain(..count);
        self.tail.store(tail.position, SeqCst);
    }

    /// Appends one record. Returns false if there is no room for it.
    pub(super) fn append(&self, from: &Buffers<'_>, offset: u64) -> io::Result<bool> {
        let bytes = offset..offset + from.len() as u64;
        // The guest may change its buffers, so the checksums are of a private copy.
        let mut buffer = vec![0; to_usize(Record::room(span(&bytes)))];
        let data = &mut buffer[to_usize(SECTOR)..][..from.len()];
        from.gather(0, data);
        let crcs = data.chunks(to_usize(CHUNK)).map(crc32c::crc32c).collect();

        let mut appender = lock(&self.appender);
        self.file.check()?;
        if self.used() + buffer.len() as u64 > self.file.capacity {
            return Ok(false);
        }
        let record = Record {
            key: self.key,
            start: appender.head,
            tag: appender.salt.wrapping_add(appender.head.position),
            synced: self.synced(),
            bytes,
            crcs,
        };
        let header = frame::encode(&record)?;
        buffer[..header.len()].copy_from_slice(&header);
        self.file.write_ring(&buffer, record.start.position)?;
        appender.head = record.end();
        // A write-back that finds the record must also sync it.
        self.head.store(appender.head.position, SeqCst);
        lock(&self.index).insert(&record);
        Ok(true)
    }

    /// Makes the records durable that have been appended.
    pub(super) fn sync(&self) -> io::Result<()> {
        let (wanted, _flushing) = (self.head(), lock(&self.flushing));
        if self.synced() < wanted {
            let head = self.head();
            self.file.sync()?;
            self.synced.store(head, SeqCst);
        }
        Ok(())
    }

    /// Declares that the ring has only zeros.
    pub(super) fn assume_erased(&self) {
        lock(&self.appender).erased = self.tail();
    }

    /// Overwrites the retired records with zeros, durably.
    pub(super) fn erase_retired(&self) -> io::Result<()> {
        let (zeros, tail) = (vec![0; 256 << 10], self.tail());
        loop {
            let mut appender = lock(&self.appender);
            let start = (appender.erased).max(appender.head.position - self.file.capacity);
            if start >= tail {
                drop(appender);
                return self.file.sync();
            }
            let len = to_usize(tail - start).min(zeros.len());
            self.file.write_ring(&zeros[..len], start)?;
            appender.erased = start + len as u64;
        }
    }
}
