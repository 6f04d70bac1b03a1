//! qcow2, with imago keeping the tables.
//!
//! imago maps guest ranges to the files, and allocates clusters. The data itself bypasses imago,
//! and moves without a copy unless a cluster is compressed or only partly written.

mod chain;
mod file;
mod handover;
mod header;
mod space;

use std::ops::Range;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex, MutexGuard};
use std::{fmt, io};

use imago::{Mapping, ShallowMapping};
use smallvec::SmallVec;

use self::chain::FileChain;
pub(crate) use self::chain::backing_files;
use self::file::HostFile;
pub(crate) use self::handover::Qcow2Store;
use self::header::Header;
pub(crate) use self::header::MAGIC;
use crate::range_lock::{RangeGuard, RangeLock};
use crate::sync::lock;
use crate::{AlignedBytes, Buffers, Error, ImageOptions, RawFile, Store, span, to_usize};

struct Qcow2 {
    files: FileChain,
    header: Header,
    alignment: usize,
    /// Ranges of the disk: shared while their clusters are used, and locked while those are
    /// allocated or freed. A cluster that is freed under a transfer may become a table.
    ranges: Arc<RangeLock>,
    /// Locked while a table changes, and while all are written out, so that they are written as one
    /// consistent snapshot.
    ///
    /// imago links a new refcount block at once, which is safe only if the block counts itself. It
    /// does if no earlier cluster is free, so none may be freed while a run of them is allocated.
    tables: Mutex<Tables>,
    /// Set before a table changes, so that a write into a cluster being allocated sees it.
    has_dirty_tables: AtomicBool,
}

#[derive(Default)]
struct Tables {
    /// A cluster may be free although a table on the disk still points to it.
    has_freed: bool,
}

/// A run of the disk that the top image stores in one way.
struct Extent<'a> {
    range: Range<u64>,
    kind: Kind<'a>,
}

#[derive(Clone, Copy)]
enum Kind<'a> {
    /// In the image's own file from this offset, where it may be overwritten.
    Allocated(&'a HostFile, u64),
    Zeros,
    /// Marked as zeros. Each cluster may still be allocated in the file.
    Zeroed,
    /// Read from the backing file.
    Backing,
    /// Compressed or shared: it has to be copied before it is changed.
    CopyOnWrite,
}

impl Qcow2 {
    fn open(raw: RawFile, path: &Path, options: &ImageOptions) -> Result<Self, Error> {
        let alignment = raw.alignment();
        let (files, header) = chain::open(raw, path, options)?;
        Ok(Self {
            files,
            header,
            alignment,
            ranges: Arc::default(),
            tables: Mutex::default(),
            has_dirty_tables: AtomicBool::new(false),
        })
    }

    /// The first extent of a range that is not empty.
    fn extent(&self, range: &Range<u64>) -> io::Result<Extent<'_>> {
        let (mapping, len) = self.files.get_shallow_mapping(range.start, span(range))?;
        let kind = match mapping {
            ShallowMapping::Raw {
                storage,
                offset,
                writable: true,
                ..
            } => Kind::Allocated(storage, offset),
            ShallowMapping::Zero { explicit: true, .. } => Kind::Zeroed,
            ShallowMapping::Zero { .. } => Kind::Zeros,
            ShallowMapping::Indirect { .. } => Kind::Backing,
            _ => Kind::CopyOnWrite,
        };
        let range = range.start..range.start + nonzero_len(len)?;
        Ok(Extent { range, kind })
    }

    fn lock_clusters(&self, range: &Range<u64>) -> RangeGuard {
        let cluster = self.header.cluster;
        let start = range.start - range.start % cluster;
        self.ranges.lock(start..range.end.next_multiple_of(cluster))
    }

    /// Locks the tables, to change clusters that are currently of this kind.
    fn change_tables(&self, kind: Kind<'_>) -> io::Result<MutexGuard<'_, Tables>> {
        let mut tables = lock(&self.tables);
        self.has_dirty_tables.store(true, SeqCst);
        match kind {
            Kind::Allocated(..) | Kind::CopyOnWrite => tables.has_freed = true,
            // These may need a new L2 table, which imago writes at once to the first free cluster.
            Kind::Zeros | Kind::Backing if tables.has_freed => self.write_tables(&mut tables)?,
            _ => {}
        }
        Ok(tables)
    }

    fn write_tables(&self, tables: &mut Tables) -> io::Result<()> {
        self.files.flush()?;
        tables.has_freed = false;
        Ok(())
    }

    fn read_locked(&self, into: &Buffers<'_>, offset: u64) -> io::Result<()> {
        let mut at = 0;
        while at < into.len() {
            let position = offset + at as u64;
            let (mapping, len) = self.files.get_mapping(position, (into.len() - at) as u64)?;
            let part = into.slice(at, to_usize(nonzero_len(len)?));
            match mapping {
                Mapping::Raw {
                    storage, offset, ..
                } => storage.raw.read_at(&part, offset)?,
                Mapping::Zero { .. } => part.fill_with_zeros(0),
                _ => {
                    let mut inflated = vec![0; part.len()];
                    self.files.read(&mut inflated[..], position)?;
                    part.scatter(0, &inflated);
                }
            }
            at += part.len();
        }
        Ok(())
    }

    /// Writes in place, or returns false without writing if any of the range is not allocated yet.
    fn write_in_place(&self, from: &Buffers<'_>, mut range: Range<u64>) -> io::Result<bool> {
        let _clusters = self.ranges.share(range.clone());
        let mut runs = SmallVec::<[_; 2]>::new();
        while !range.is_empty() {
            let extent = self.extent(&range)?;
            let Kind::Allocated(file, offset) = extent.kind else {
                return Ok(false);
            };
            runs.push((file, offset, to_usize(span(&extent.range))));
            range.start = extent.range.end;
        }
        let mut at = 0;
        for (file, offset, len) in runs {
            file.raw.write_at(&from.slice(at, len), offset)?;
            at += len;
        }
        Ok(true)
    }

    /// Writes anywhere, with the clusters locked by the caller.
    fn write_locked(&self, from: &Buffers<'_>, offset: u64) -> io::Result<()> {
        let cluster = self.header.cluster;
        let mut rest = offset..offset + from.len() as u64;
        while !rest.is_empty() {
            let Extent { range, kind } = self.extent(&rest)?;
            let part = |len| from.slice(to_usize(range.start - offset), to_usize(len));
            let (skip, mut len) = (range.start % cluster, span(&range));
            if let Kind::Allocated(file, host) = kind {
                file.raw.write_at(&part(len), host)?;
            } else if skip == 0 && len >= cluster {
                len -= len % cluster;
                self.allocate(&part(len), range.start, kind)?;
            } else {
                len = len.min(cluster - skip);
                self.allocate_merged(&part(len), range.start, kind)?;
            }
            rest.start += len;
        }
        Ok(())
    }

    /// Allocates a cluster for a write that covers only part of it. imago could copy the rest, but
    /// `HostFile` would mistake that write for a table, and sync it.
    fn allocate_merged(&self, from: &Buffers<'_>, offset: u64, kind: Kind<'_>) -> io::Result<()> {
        let skip = offset % self.header.cluster;
        let start = offset - skip;
        let len = self.header.cluster.min(self.header.size - start);
        let mut merged = AlignedBytes::zeroed(to_usize(len), self.alignment);
        self.read_locked(&Buffers::from_mut_slice(&mut merged), start)?;
        from.gather(0, &mut merged[to_usize(skip)..][..from.len()]);
        self.allocate(&Buffers::from_slice(&merged), start, kind)
    }

    /// Allocates and writes whole clusters.
    fn allocate(&self, from: &Buffers<'_>, offset: u64, kind: Kind<'_>) -> io::Result<()> {
        let _tables = self.change_tables(kind)?;
        // A run that continued from a preallocated cluster would skip earlier free clusters.
        let longest = match kind {
            Kind::Zeroed => self.header.cluster,
            _ => u64::MAX,
        };
        let mut at = 0;
        while at < from.len() {
            let (position, left) = (offset + at as u64, longest.min((from.len() - at) as u64));
            let host = self.files.prepare_data_mapping(position, left, true)?;
            let part = from.slice(at, to_usize(host.length()));
            host.storage().fill(&part, host.offset())?;
            self.files.commit_data_mapping(host)?;
            at += part.len();
        }
        Ok(())
    }

    fn read(&self, into: &Buffers<'_>, offset: u64) -> io::Result<()> {
        let _clusters = self.ranges.share(offset..offset + into.len() as u64);
        self.read_locked(into, offset)
    }

    fn write(&self, from: &Buffers<'_>, offset: u64) -> io::Result<()> {
        let range = offset..offset + from.len() as u64;
        if self.write_in_place(from, range.clone())? {
            return Ok(());
        }
        let _clusters = self.lock_clusters(&range);
        self.write_locked(from, offset)
    }

    fn sync(&self) -> io::Result<()> {
        // The bulk of the wait comes first, while clusters can still be allocated.
        self.files.sync()?;
        let mut tables = lock(&self.tables);
        self.write_tables(&mut tables)?;
        self.has_dirty_tables.store(false, SeqCst);
        Ok(())
    }
}

/// imago's `Debug` would print every table.
impl fmt::Debug for Qcow2 {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(&self.files, f)
    }
}

/// imago returns an empty mapping only past the end of the disk, where a loop over its mappings
/// would not end.
fn nonzero_len(len: u64) -> io::Result<u64> {
    match len {
        0 => Err(io::ErrorKind::UnexpectedEof.into()),
        len => Ok(len),
    }
}
