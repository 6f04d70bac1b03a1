//! The disk's contents, and the promises that hold whatever stores them.

pub(crate) mod flush;
mod handover;
mod writes;

use std::fmt::Debug;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex, Weak};

use tracing::warn;

use self::flush::Flusher;
pub use self::writes::WriteTicket;
use self::writes::Writes;
use crate::buffers::Buffers;
use crate::cache::Worth;
use crate::qcow2::handover::Reopening;
use crate::raw::handover::away;
use crate::{DiskCache, Error, Raw, SyncFailureFlag, Tenant, drop_page_cache, qcow2};

/// How a disk's contents are laid out in its file.
///
/// It is never guessed. A guest can write a qcow2 header to a raw disk, and name any file of the
/// host as its backing file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Format {
    /// Byte for byte.
    Raw,
    /// qcow2, version 2 or 3, on any chain of raw and qcow2 backing files. Those are only read, and
    /// are locked against writers.
    ///
    /// Changes to its tables are stored by [`Image::flush`]. If the process is killed, the image is
    /// sound, but writes since the last flush may be missing from it, unless it was opened with
    /// [`eager_tables`](ImageOptions::eager_tables).
    Qcow2,
}

/// How to open an [`Image`].
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct ImageOptions {
    /// Never write. Other readers are let in, and writers are kept out.
    pub read_only: bool,
    /// Bypass the host's page cache with `O_DIRECT`.
    pub direct: bool,
    /// Take no lock, so as to read an image that is in use. It needs `read_only`. The tables of a
    /// qcow2 image are cached, so its writer's later allocations may not show.
    pub unlocked: bool,
    /// The image's format. `None` means raw, except that a file which begins like a qcow2 image is
    /// refused.
    pub format: Option<Format>,
    /// Whose part of a cache to keep its blocks in. Nothing else may write to the image meanwhile.
    pub cache: Option<Tenant>,
    /// Another process may have it, for a VM that is to migrate here. It begins
    /// [away](Image::is_away), and a server takes the lock when the guest runs. It has no effect
    /// with `read_only`.
    pub incoming: bool,
    /// Store a qcow2 image's tables before a change to them returns. A guest that outlives the
    /// process needs this, since it takes its finished writes to be there.
    pub eager_tables: bool,
}

/// An image format. Every call blocks, and is given a range inside the image.
pub trait Store: Debug + Send + Sync {
    /// The size in bytes, a whole number of sectors.
    fn size(&self) -> u64;

    /// The alignment of offsets, lengths and memory that spares a copy: a power of two.
    fn alignment(&self) -> usize;

    fn read(&self, into: &Buffers<'_>, offset: u64) -> io::Result<()>;

    fn write(&self, from: &Buffers<'_>, offset: u64) -> io::Result<()>;

    /// Makes a range read as zeros, and frees its space if `unmap` allows and the store can.
    fn zero(&self, offset: u64, len: u64, unmap: bool) -> io::Result<()>;

    /// Frees a range's space if the store can.
    fn discard(&self, offset: u64, len: u64) -> io::Result<()>;

    /// Makes finished writes durable. Calls never overlap.
    fn sync(&self) -> io::Result<()>;

    /// The file whose offsets are the guest's, if there is one. Without it, every request goes to
    /// the thread pool.
    fn as_raw(&self) -> Option<&Raw>;

    /// Whether a finished change may need something that is only in this process's memory.
    fn has_unstored_tables(&self) -> bool {
        false
    }

    /// Lets another process write to it.
    fn leave(&self, _path: &Path, _options: &ImageOptions) {}

    /// Locks it again, and forgets what it held.
    fn arrive(&self, _path: &Path, _options: &ImageOptions) -> Result<(), Error> {
        Ok(())
    }
}

/// A file or a block device, locked for as long as this value lives.
///
/// The lock is the one that QEMU's programs take, so each keeps the other out. A block device that
/// is opened for writing is also claimed, so that the host cannot mount it.
#[derive(Debug)]
pub struct Image {
    path: PathBuf,
    read_only: bool,
    /// With which it is opened again after it has been away.
    options: ImageOptions,
    is_away: AtomicBool,
    store: Box<dyn Store>,
    cache: Option<Arc<DiskCache>>,
    is_device: bool,
    flusher: Flusher,
    /// Its server's, which tells a successor of a failed sync.
    record: Mutex<Option<Weak<dyn SyncFailureFlag>>>,
    writes: Arc<Writes>,
}

impl Image {
    /// Opens and locks an image.
    pub fn open(path: &Path, options: &ImageOptions) -> Result<Self, Error> {
        if options.unlocked && !options.read_only {
            return Err(Error::InvalidOption {
                option: "image options",
                reason: "only a read-only image can be opened without its lock".into(),
            });
        }
        let options = &ImageOptions {
            incoming: options.incoming && !options.read_only,
            ..options.clone()
        };
        let raw = Raw::open(path, options)?;
        let is_device = raw.is_device;
        let store: Box<dyn Store> = match options.format {
            Some(Format::Qcow2) => Box::new(Reopening::open(raw, path, options)?),
            None if begins_like_qcow2(&raw).map_err(|cause| Error::open(path, cause))? => {
                return Err(Error::FormatNeeded { path: path.into() });
            }
            None | Some(Format::Raw) => Box::new(raw),
        };
        Ok(Self {
            path: path.to_owned(),
            read_only: options.read_only,
            options: ImageOptions {
                incoming: false,
                ..options.clone()
            },
            is_away: options.incoming.into(),
            store,
            cache: options.cache.as_ref().map(DiskCache::new).map(Arc::new),
            is_device,
            flusher: Flusher::default(),
            record: Mutex::default(),
            writes: Arc::default(),
        })
    }

    /// The files that a qcow2 image rests on, nearest first. The list ends with the first that
    /// cannot be read.
    pub fn backing_files(path: &Path) -> Vec<PathBuf> {
        qcow2::backing_files(path)
    }

    /// The size in bytes. A file that ends within a 512-byte sector counts as padded with zeros.
    pub fn size(&self) -> u64 {
        self.store.size()
    }

    /// Its part of the cache, if it was opened with one.
    pub fn cache(&self) -> Option<&Arc<DiskCache>> {
        self.cache.as_ref()
    }

    /// Fills `buf` from `offset`. Neither needs any alignment.
    pub fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        self.check_range(offset, buf.len() as u64)?;
        let into = Buffers::from_mut_slice(buf);
        if self.cache().is_some_and(|cache| cache.peek(&into, offset)) {
            return Ok(());
        }
        self.store.read(&into, offset)
    }

    /// Has the host start to read a range of a raw, buffered image that is about to be needed.
    pub fn expect(&self, offset: u64, len: u64) {
        let raw = self.store.as_raw().filter(|raw| !raw.is_direct());
        if let Some((raw, len)) = raw.zip(std::num::NonZero::new(len)) {
            let _ = rustix::fs::fadvise(raw, offset, Some(len), rustix::fs::Advice::WillNeed);
        }
    }

    /// Writes all of `buf` at `offset`. Neither needs any alignment.
    pub fn write_at(&self, buf: &[u8], offset: u64) -> io::Result<()> {
        let _ticket = self.begin_own_write(offset, buf.len() as u64)?;
        self.write(&Buffers::from_slice(buf), offset, Worth::default())
    }

    /// Makes a range read as zeros, without freeing its space. It needs no alignment.
    pub fn zero(&self, offset: u64, len: u64) -> io::Result<()> {
        let _ticket = self.begin_own_write(offset, len)?;
        self.erase(offset, len, |store| store.zero(offset, len, false))
    }

    /// Like [`write_at`](Self::write_at), and leaves nothing of the range in the cache.
    pub fn overwrite(&self, buf: &[u8], offset: u64) -> io::Result<()> {
        let _ticket = self.begin_own_write(offset, buf.len() as u64)?;
        let write = |store: &dyn Store| store.write(&Buffers::from_slice(buf), offset);
        self.erase(offset, buf.len() as u64, write)
    }

    /// Frees a range's space if the storage can. It needs no alignment.
    pub fn discard(&self, offset: u64, len: u64) -> io::Result<()> {
        let _ticket = self.begin_own_write(offset, len)?;
        self.erase(offset, len, |store| store.discard(offset, len))
    }

    /// Whether it is a block device, whose lock other hosts do not see.
    pub fn is_device(&self) -> bool {
        self.is_device
    }

    /// Waits for every write, discard and write-zeroes that was passed by a call of
    /// [`Hook::decide`](crate::Hook::decide) which started before this call. Held requests do not
    /// count.
    ///
    /// So a hook can publish a new filter, call this, and know that nothing passed under the old
    /// one is still in flight. Later requests neither wait nor keep this waiting. It must not be
    /// called from `decide` or `hold`.
    pub fn drain_writes(&self) {
        self.writes.drain();
    }

    /// Counts a request as in flight for [`drain_writes`](Self::drain_writes).
    pub fn begin_write(&self) -> WriteTicket {
        self.writes.begin()
    }

    pub fn read(&self, into: &Buffers<'_>, offset: u64, worth: Worth) -> io::Result<()> {
        match &self.cache {
            Some(cache) => cache.read(self.store(), into, offset, worth),
            None => self.store.read(into, offset),
        }
    }

    pub fn write(&self, from: &Buffers<'_>, offset: u64, worth: Worth) -> io::Result<()> {
        let written = match &self.cache {
            Some(cache) => cache.write(self.store(), from, offset, worth),
            None => self.store.write(from, offset),
        };
        written.and(self.store_tables())
    }

    /// Has `erase` zero or discard a range.
    pub fn erase(
        &self,
        offset: u64,
        len: u64,
        erase: impl FnOnce(&dyn Store) -> io::Result<()>,
    ) -> io::Result<()> {
        let erased = match &self.cache {
            Some(cache) => cache.change(offset, len, || erase(self.store())),
            None => erase(self.store()),
        };
        erased.and(self.store_tables())
    }

    /// Changes that finish together share one flush. It follows a failed change too, which may have
    /// met a failed sync that the record has yet to hear of.
    fn store_tables(&self) -> io::Result<()> {
        match self.options.eager_tables && self.store.has_unstored_tables() {
            true => self.flush(),
            false => Ok(()),
        }
    }

    /// The VM has gone. It may be running on another host, where the lock on a device is not seen.
    pub fn vacated(&self) {
        if self.is_device {
            self.empty_cache();
        }
    }

    /// A VM is about to run. Another host may have written to a device since this one last read it.
    pub fn occupied(&self) {
        if let Some(raw) = self.store.as_raw().filter(|raw| raw.is_device)
            && let Err(error) = drop_page_cache(&self.path, &raw.file)
        {
            warn!("the host's page cache may be out of date: {error}");
        }
    }

    fn empty_cache(&self) {
        if let Some(cache) = &self.cache {
            cache.drop_range(0..self.size());
        }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn is_read_only(&self) -> bool {
        self.read_only
    }

    pub fn store(&self) -> &dyn Store {
        &*self.store
    }

    pub fn contains(&self, offset: u64, len: u64) -> bool {
        offset
            .checked_add(len)
            .is_some_and(|end| end <= self.size())
    }

    fn check_range(&self, offset: u64, len: u64) -> io::Result<()> {
        if self.contains(offset, len) {
            return Ok(());
        }
        let message = format!("{len} bytes at {offset} reach past the end of the image");
        Err(io::Error::new(ErrorKind::UnexpectedEof, message))
    }

    /// A hook that is late may come to write when the image is another process's.
    fn begin_own_write(&self, offset: u64, len: u64) -> io::Result<WriteTicket> {
        if self.read_only {
            let message = "the image is open read-only";
            return Err(io::Error::new(ErrorKind::ReadOnlyFilesystem, message));
        }
        self.check_range(offset, len)?;
        let ticket = self.begin_write();
        match self.is_away() {
            true => Err(away()),
            false => Ok(ticket),
        }
    }
}

fn begins_like_qcow2(raw: &Raw) -> io::Result<bool> {
    let mut start = [0; qcow2::MAGIC.len()];
    raw.read(&Buffers::from_mut_slice(&mut start), 0)?;
    Ok(start == qcow2::MAGIC)
}
