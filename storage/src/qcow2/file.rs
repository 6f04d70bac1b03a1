//! One file of a chain, as imago sees it.
//!
//! Guest data does not come this way, so whatever imago writes is a table. It writes tables in a
//! safe order but never syncs between them, and the storage may reorder what is not synced. This
//! module makes each table durable in order, after the new clusters that it may point to.

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::{fmt, io};

use imago::Storage;
use imago::io_buffers::{IoVector, IoVectorMut};
use imago::storage::drivers::CommonStorageHelper;

use crate::flusher::Flusher;
use crate::sync::lock;
use crate::{Buffers, RawFile, Store, to_usize};

#[derive(Debug)]
pub(super) struct HostFile {
    pub(super) raw: RawFile,
    path: PathBuf,
    /// A sync that fails between two tables must fail the guest's next flush as well.
    flusher: Flusher,
    /// How many times new clusters have been filled, and how many of those times are durable.
    filled: AtomicU64,
    durable: AtomicU64,
    l1_table: Range<u64>,
    /// imago links a new L2 table into the L1 table before it has stored the new table's reference
    /// count. After a crash that cluster would be handed out again, so the link waits for a flush.
    l1_links: Mutex<Vec<(u64, Vec<u8>)>>,
    /// Links to refcount blocks that could not be written. imago goes on as if they had been.
    refcount_links: Mutex<Vec<(u64, Vec<u8>)>>,
    helper: CommonStorageHelper,
}

impl HostFile {
    pub(super) fn new(raw: RawFile, path: &Path, l1_table: Range<u64>) -> Self {
        Self {
            raw,
            path: path.to_owned(),
            flusher: Flusher::default(),
            filled: AtomicU64::new(0),
            durable: AtomicU64::new(0),
            l1_table,
            l1_links: Mutex::default(),
            refcount_links: Mutex::default(),
            helper: CommonStorageHelper::default(),
        }
    }

    /// Writes clusters that no table points to yet.
    pub(super) fn fill(&self, from: &Buffers<'_>, offset: u64) -> io::Result<()> {
        self.raw.write_at(from, offset)?;
        self.filled.fetch_add(1, SeqCst);
        Ok(())
    }

    fn write_deferred(&self, deferred: &Mutex<Vec<(u64, Vec<u8>)>>) -> io::Result<()> {
        let mut deferred = lock(deferred);
        if !deferred.is_empty() {
            self.write_tables(&deferred)?;
            deferred.clear();
        }
        Ok(())
    }

    fn write_tables(&self, writes: &[(u64, Vec<u8>)]) -> io::Result<()> {
        if self.durable.load(SeqCst) < self.filled.load(SeqCst) {
            self.sync()?;
        }
        for (offset, bytes) in writes {
            self.raw.write_at(&Buffers::from_slice(bytes), *offset)?;
        }
        self.sync()
    }
}

impl Storage for HostFile {
    fn size(&self) -> io::Result<u64> {
        Ok(self.raw.size())
    }

    unsafe fn pure_readv(&self, into: IoVectorMut<'_>, mut offset: u64) -> io::Result<()> {
        for mut piece in into.into_inner() {
            self.raw
                .read_at(&Buffers::from_mut_slice(&mut piece), offset)?;
            offset += piece.len() as u64;
        }
        Ok(())
    }

    unsafe fn pure_writev(&self, from: IoVector<'_>, offset: u64) -> io::Result<()> {
        let mut bytes = vec![0; to_usize(from.len())];
        from.copy_into_slice(&mut bytes);
        if self.l1_table.contains(&offset) {
            lock(&self.l1_links).push((offset, bytes));
            return Ok(());
        }
        // Only the refcount table is left to be written an entry at a time.
        if bytes.len() == size_of::<u64>() {
            lock(&self.refcount_links).push((offset, bytes));
            return self.write_deferred(&self.refcount_links);
        }
        self.write_deferred(&self.refcount_links)?;
        self.write_tables(&[(offset, bytes)])
    }

    /// imago calls this once it has written every other table.
    fn flush(&self) -> io::Result<()> {
        self.write_deferred(&self.l1_links)
    }

    fn sync(&self) -> io::Result<()> {
        let filled = self.filled.load(SeqCst);
        self.flusher.flush(|| self.raw.sync())?;
        self.durable.fetch_max(filled, SeqCst);
        Ok(())
    }

    unsafe fn invalidate_cache(&self) -> io::Result<()> {
        lock(&self.l1_links).clear();
        Ok(())
    }

    fn get_storage_helper(&self) -> &CommonStorageHelper {
        &self.helper
    }
}

impl fmt::Display for HostFile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.path.display().fmt(f)
    }
}
