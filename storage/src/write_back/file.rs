//! The layout of the log's file, in the [frames](crate::frame) that history uses too.
//!
//! | Offset | Contents |
//! |---|---|
//! | 0 | The header, and the [`Stamps`](super::lease::Stamps) |
//! | 4 KiB, 32 KiB | Two copies of the [`Checkpoint`], written and synced in this order |
//! | 64 KiB | The ring. A [`Record`] takes a sector, and its data follows, padded to sectors |
//!
//! A *position* counts the bytes that have been appended, so it tells one lap of the ring from
//! another. A record may wrap around the ring's end.

use std::ffi::OsString;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::{Arc, Mutex, OnceLock};

use serde::{Deserialize, Serialize};

use super::marker::{Marker, Witness};
use crate::frame::{self, Magic, damaged};
use crate::host::{HostFile, ReadAt};
use crate::sync::lock;
use crate::{SECTOR, span, to_usize};

pub(super) const MAGIC: &Magic = b"blksight-log";
const CHECKPOINTS: [u64; 2] = [4 << 10, 32 << 10];
const CHECKPOINT_ROOM: u64 = 28 << 10;
pub(super) const RING_START: u64 = 64 << 10;

/// The most data in one record.
pub(super) const MAX_RECORD: u64 = 256 << 10;
/// A record's data has a checksum for each part of this size.
pub(super) const CHUNK: u64 = 4096;

/// The image that a log belongs to. Its paths are absolute, and need not be UTF-8.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Owner {
    pub(super) image: OsString,
    pub(super) size: u64,
    /// Its history's directory and staging file.
    pub(super) history: Option<(OsString, Option<OsString>)>,
}

/// The place between two records.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Cursor {
    pub(super) position: u64,
    /// The tag of the record before it. A power cut can leave intact records behind a torn one. Each
    /// process makes its own tags, so those never come to follow a record of the next process.
    pub(super) tag: u64,
}

/// Where replay begins, and what it needs to know.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Checkpoint {
    pub(super) owner: Owner,
    /// The image may have this marker.
    pub(super) marker: Marker,
    /// The marker has been removed.
    pub(super) is_closed: bool,
    /// The disk's content of the marker's sector, unless a live record has a newer one.
    pub(super) displaced: Vec<u8>,
    pub(super) witnesses: Vec<Witness>,
    /// A secret that every record has, so that a guest's data cannot pass for one.
    pub(super) key: u64,
    /// The size of the ring.
    pub(super) capacity: u64,
    /// The start of the oldest live record.
    pub(super) tail: Cursor,
}

impl Checkpoint {
    /// `None` if the file has never been in use. Fails with [`ErrorKind::AlreadyExists`] if it is
    /// not a log.
    pub(super) fn read(file: &dyn HostFile) -> io::Result<Option<Self>> {
        let size = file.size()?;
        let mut start = vec![0; to_usize(size.min(SECTOR))];
        file.read_at(&mut start, 0)?;
        if size <= SECTOR && start.iter().all(|byte| *byte == 0) {
            return Ok(None);
        }
        if !start.starts_with(MAGIC) {
            let reason = "it is not a write-back log";
            return Err(io::Error::new(ErrorKind::AlreadyExists, reason));
        }
        frame::check_header(&&start[..], MAGIC)?;
        for at in CHECKPOINTS {
            let end = size.min(at + CHECKPOINT_ROOM);
            if let Some((checkpoint, _)) = frame::read::<Self>(file, at, end)? {
                return checkpoint.validated().map(Some);
            }
        }
        Ok(None)
    }

    fn validated(self) -> io::Result<Self> {
        let is_sector = |at: u64| at.is_multiple_of(SECTOR) && at < self.owner.size;
        let is_valid = (2 * MAX_RECORD..1 << 50).contains(&self.capacity)
            && (self.capacity..1 << 62).contains(&self.tail.position)
            && self.displaced.len() as u64 == SECTOR
            && self.witnesses.iter().all(|it| is_sector(it.offset));
        (is_valid.then_some(self)).ok_or_else(|| damaged("its checkpoint is invalid"))
    }
}

/// Describes one write.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Record {
    pub(super) key: u64,
    pub(super) start: Cursor,
    pub(super) tag: u64,
    /// The log was durable up to here. So a record that fails before it is damaged, and not torn.
    pub(super) synced: u64,
    /// Where the data belongs on the disk.
    pub(super) bytes: Range<u64>,
    /// The CRC-32C of each [`CHUNK`] of the data.
    pub(super) crcs: Vec<u32>,
}

impl Record {
    /// The room that a record with this much data takes.
    pub(super) fn room(len: u64) -> u64 {
        SECTOR + len.next_multiple_of(SECTOR)
    }

    /// The record in a sector of the ring, if it has one of this log.
    pub(super) fn parse(sector: &[u8], checkpoint: &Checkpoint) -> Option<Self> {
        let (record, _) = frame::read::<Self>(&sector, 0, SECTOR).ok()??;
        let Range { start, end } = record.bytes;
        let is_valid = record.key == checkpoint.key
            && start < end
            && end <= checkpoint.owner.size
            && end - start <= MAX_RECORD
            && record.crcs.len() as u64 == (end - start).div_ceil(CHUNK);
        is_valid.then_some(record)
    }

    pub(super) fn end(&self) -> Cursor {
        Cursor {
            position: self.start.position + Self::room(span(&self.bytes)),
            tag: self.tag,
        }
    }

    pub(super) fn chunks(&self) -> impl Iterator<Item = Chunk> {
        (0..).zip(&self.crcs).map(|(index, crc)| {
            let start = self.bytes.start + index * CHUNK;
            Chunk {
                position: self.start.position + SECTOR + index * CHUNK,
                bytes: start..self.bytes.end.min(start + CHUNK),
                crc: *crc,
            }
        })
    }
}

/// A part of a record's data that has a checksum of its own.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Chunk {
    pub(super) position: u64,
    pub(super) bytes: Range<u64>,
    crc: u32,
}

/// An open log. It remembers its first fault, after which no sync succeeds: the kernel may have
/// dropped pages that it could not write.
#[derive(Debug)]
pub(super) struct LogFile {
    pub(super) file: Arc<dyn HostFile>,
    pub(super) capacity: u64,
    failure: OnceLock<String>,
    /// Syncs must not overlap, or only one of them would hear of a fault.
    syncing: Mutex<()>,
}

impl LogFile {
    pub(super) fn new(file: Arc<dyn HostFile>, capacity: u64) -> Self {
        Self {
            file,
            capacity,
            failure: OnceLock::new(),
            syncing: Mutex::default(),
        }
    }

    /// Gives the file its header and its size. Writing all of it now spares each later sync from
    /// allocating. Returns whether the ring is all zeros.
    pub(super) fn allocate(&self, must_erase: bool) -> io::Result<bool> {
        let (old, new) = (self.file.size()?, RING_START + self.capacity);
        let mut header = frame::header(MAGIC);
        header.resize(to_usize(SECTOR), 0);
        if old <= SECTOR {
            self.write(&header, 0)?;
            self.sync()?;
        }
        let is_written = old != new || must_erase;
        if is_written {
            self.file.set_len(SECTOR)?;
            // A larger write would make the page cache use large folios, which are slower to sync.
            let zeros = vec![0; 16 << 10];
            for at in (RING_START..new).step_by(zeros.len()) {
                self.write(&zeros[..to_usize(new - at).min(zeros.len())], at)?;
            }
            self.sync()?;
        }
        Ok(is_written)
    }

    pub(super) fn failure(&self) -> Option<&str> {
        self.failure.get().map(String::as_str)
    }

    /// Takes the log out of use.
    pub(super) fn fail(&self, error: io::Error) -> io::Error {
        self.failure.get_or_init(|| error.to_string());
        error
    }

    pub(super) fn check(&self) -> io::Result<()> {
        (self.failure()).map_or(Ok(()), |reason| Err(io::Error::other(reason)))
    }

    pub(super) fn write(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        (self.file.write_at(bytes, offset)).map_err(|it| self.fail(it))
    }

    pub(super) fn sync(&self) -> io::Result<()> {
        let _syncing = lock(&self.syncing);
        self.file.sync().map_err(|it| self.fail(it))?;
        self.check()
    }

    /// When this returns, neither copy names an older tail, so the ring before it may be reused.
    pub(super) fn write_checkpoint(&self, checkpoint: &Checkpoint) -> io::Result<()> {
        let bytes = frame::encode(checkpoint)?;
        if bytes.len() as u64 > CHECKPOINT_ROOM {
            return Err(self.fail(io::Error::other("the paths are too long")));
        }
        (CHECKPOINTS.iter()).try_for_each(|at| self.write(&bytes, *at).and_then(|()| self.sync()))
    }

    /// Records that the image has lost its marker. If this fails, only that image can reuse the log,
    /// and only if it has no live record.
    pub(super) fn close(&self, mut checkpoint: Checkpoint) {
        checkpoint.is_closed = true;
        let _ = self.write_checkpoint(&checkpoint);
    }

    /// A position's offset in the file, and how many of `len` bytes lie before the ring's end.
    fn locate(&self, position: u64, len: usize) -> (u64, usize) {
        let at = position % self.capacity;
        (RING_START + at, len.min(to_usize(self.capacity - at)))
    }

    pub(super) fn write_ring(&self, bytes: &[u8], position: u64) -> io::Result<()> {
        let (offset, len) = self.locate(position, bytes.len());
        self.write(&bytes[..len], offset)?;
        match len < bytes.len() {
            true => self.write(&bytes[len..], RING_START),
            false => Ok(()),
        }
    }

    pub(super) fn read_ring(&self, buf: &mut [u8], position: u64) -> io::Result<()> {
        let (offset, len) = self.locate(position, buf.len());
        let (first, second) = buf.split_at_mut(len);
        self.file.read_at(first, offset)?;
        match second {
            [] => Ok(()),
            _ => self.file.read_at(second, RING_START),
        }
    }

    /// Fills `buf` with the part of a chunk that begins at the disk's `offset`.
    pub(super) fn read_chunk(&self, chunk: &Chunk, buf: &mut [u8], offset: u64) -> io::Result<()> {
        let data = &mut [0; to_usize(CHUNK)][..to_usize(span(&chunk.bytes))];
        self.read_ring(data, chunk.position)?;
        if crc32c::crc32c(data) != chunk.crc {
            return Err(damaged("a record has the wrong checksum"));
        }
        (&&*data).read_at(buf, offset - chunk.bytes.start)
    }
}
