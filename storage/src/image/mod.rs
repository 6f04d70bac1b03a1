//! An open disk: its stack of stores, and the guarantees that are the same for every stack.

mod flush;
mod handover;
mod layers;
mod writes;

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex, Weak};

pub use self::flush::SyncFailureFlag;
pub use self::layers::Layers;
pub use self::writes::WriteTicket;
use self::writes::Writes;
use crate::cache::CacheLayer;
use crate::error::inactive_error;
use crate::flusher::Flusher;
use crate::history::History;
use crate::qcow2::{self, Qcow2Store};
use crate::{Buffers, DiskCache, Error, Format, ImageOptions, IoHint, RawFile, Store, WriteBack};

/// An open disk. Its file or block device is locked for as long as this value lives.
///
/// The lock is the one that QEMU's programs take, so each keeps the other out. A block device that
/// is opened for writing is also claimed, so that the host cannot mount it.
#[derive(Debug)]
pub struct Image {
    path: PathBuf,
    size: u64,
    read_only: bool,
    eager_tables: bool,
    is_device: bool,
    is_inactive: AtomicBool,
    /// The top of the stack.
    store: Box<dyn Store>,
    /// Only for [`Self::cache`]. Requests reach the cache through `store`.
    cache: Option<Arc<DiskCache>>,
    /// Likewise for [`Self::history`] and [`Self::write_back`].
    history: Option<Arc<History>>,
    write_back: Option<Arc<WriteBack>>,
    /// A killed process had completed writes that could not be applied.
    has_dropped_writes: AtomicBool,
    flusher: Flusher,
    failure_flag: Mutex<Option<Weak<dyn SyncFailureFlag>>>,
    writes: Arc<Writes>,
}

impl Image {
    /// Opens and locks an image.
    pub fn open(path: &Path, options: &ImageOptions) -> Result<Self, Error> {
        Self::open_layered(path, options, |store| store)
    }

    /// Like [`open`](Self::open), with the layers that `add_layers` puts over the image's format,
    /// its log and its history. The cache goes on top of them.
    pub fn open_layered(
        path: &Path,
        options: &ImageOptions,
        add_layers: impl FnOnce(Box<dyn Store>) -> Box<dyn Store>,
    ) -> Result<Self, Error> {
        if options.unlocked && !options.read_only {
            let reason = "only a read-only image can be opened without its lock";
            return Err(Error::invalid_option("image options", reason));
        }
        let options = &ImageOptions {
            incoming: options.incoming && !options.read_only,
            ..options.clone()
        };
        let raw = RawFile::open(path, options)?;
        let is_device = raw.is_device;
        // Opening a qcow2 image may write to it.
        let layers = Layers::local(path, options)?;
        let store: Box<dyn Store> = match options.format {
            Some(Format::Qcow2) => Box::new(Qcow2Store::open(raw, path, options)?),
            None if begins_like_qcow2(&raw).map_err(|cause| Error::open(path, cause))? => {
                return Err(Error::FormatNeeded { path: path.into() });
            }
            None | Some(Format::Raw) => Box::new(raw),
        };
        let image = Self::with_layers(path, store, add_layers, options, layers)?;
        Ok(Self { is_device, ..image })
    }

    /// An image over any store. It opens no file and starts no thread, and `name` is only for
    /// messages. Of the options, `read_only`, `cache`, `incoming` and `eager_tables` apply.
    pub fn from_store(name: &Path, mut store: Box<dyn Store>, options: &ImageOptions) -> Self {
        let cache = options.cache.as_ref().map(DiskCache::new).map(Arc::new);
        if let Some(cache) = cache.clone() {
            let below = store;
            store = Box::new(CacheLayer { cache, below });
        }
        Self {
            path: name.to_owned(),
            size: store.size(),
            read_only: options.read_only,
            eager_tables: options.eager_tables,
            is_device: false,
            is_inactive: (options.incoming && !options.read_only).into(),
            store,
            cache,
            history: None,
            write_back: None,
            has_dropped_writes: false.into(),
            flusher: Flusher::default(),
            failure_flag: Mutex::default(),
            writes: Arc::default(),
        }
    }

    /// The backing files of a qcow2 image, nearest first. The list ends with the first that cannot
    /// be read.
    pub fn backing_files(path: &Path) -> Vec<PathBuf> {
        qcow2::backing_files(path)
    }

    /// The path that the image was opened by.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The size in bytes. A file that ends within a 512-byte sector counts as padded with zeros.
    #[inline]
    pub fn size(&self) -> u64 {
        self.size
    }

    /// Whether the image was opened read-only.
    #[inline]
    pub fn is_read_only(&self) -> bool {
        self.read_only
    }

    /// Whether the image is a block device, whose lock other hosts do not see.
    pub fn is_device(&self) -> bool {
        self.is_device
    }

    /// The image's part of the cache, if it was opened with one.
    pub fn cache(&self) -> Option<&Arc<DiskCache>> {
        self.cache.as_ref()
    }

    /// The top of the stack, for a device that validates its own requests. Blocking changes go
    /// through [`modify`](Self::modify), and syncs through [`flush`](Self::flush).
    #[inline]
    pub fn store(&self) -> &dyn Store {
        &*self.store
    }

    /// Has `change` write, zero or discard a range. Then, with
    /// [`eager_tables`](ImageOptions::eager_tables), flushes any tables that it has changed.
    pub fn modify(&self, change: impl FnOnce(&dyn Store) -> io::Result<()>) -> io::Result<()> {
        let changed = change(self.store());
        // After a failed change too: it may have hit a failed sync that is not yet in the flag.
        match self.eager_tables && self.store.has_dirty_tables() {
            true => changed.and(self.flush()),
            false => changed,
        }
    }

    /// Like [`modify`](Self::modify) for a write, on a thread that can wait. With a write-back log,
    /// it may also sync the write, so that no flush has to. `ticket` is dropped before that.
    pub fn write_on_thread(
        &self,
        from: &Buffers<'_>,
        offset: u64,
        mut hint: IoHint,
        ticket: Option<WriteTicket>,
    ) -> io::Result<()> {
        let bytes = offset..offset + from.len() as u64;
        let log = (self.write_back.as_ref()).filter(|it| it.wants_sync(&bytes, hint));
        hint.is_synced_by_sender = log.is_some();
        let written = self.modify(|store| store.write(from, offset, hint));
        drop(ticket);
        written.and(log.map_or(Ok(()), |it| it.sync_bypassed()))
    }

    /// Fills `buf` from `offset`, and leaves the cache as it is. Neither needs any alignment.
    pub fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        self.check_range(offset, buf.len() as u64)?;
        let into = Buffers::from_mut_slice(buf);
        self.store.read(&into, offset, IoHint::uncached())
    }

    /// Starts to load a range of a raw, buffered image into the host's page cache.
    pub fn prefetch(&self, offset: u64, len: u64) {
        let raw = self.store.raw_file().filter(|raw| !raw.is_direct());
        if let Some((raw, len)) = raw.zip(std::num::NonZero::new(len)) {
            let _ = rustix::fs::fadvise(raw, offset, Some(len), rustix::fs::Advice::WillNeed);
        }
    }

    /// Writes all of `buf` at `offset`. Neither needs any alignment.
    pub fn write_at(&self, buf: &[u8], offset: u64) -> io::Result<()> {
        self.write_hinted(buf, offset, IoHint::default())
    }

    /// Like [`write_at`](Self::write_at), and leaves nothing of the range in the cache.
    pub fn write_uncached(&self, buf: &[u8], offset: u64) -> io::Result<()> {
        self.write_hinted(buf, offset, IoHint::uncached())
    }

    fn write_hinted(&self, buf: &[u8], offset: u64, hint: IoHint) -> io::Result<()> {
        let _ticket = self.begin_host_write(offset, buf.len() as u64)?;
        self.modify(|store| store.write(&Buffers::from_slice(buf), offset, hint))
    }

    /// Makes a range read as zeros, without freeing its space. It needs no alignment.
    pub fn zero(&self, offset: u64, len: u64) -> io::Result<()> {
        let _ticket = self.begin_host_write(offset, len)?;
        self.modify(|store| store.zero(offset, len, false, IoHint::default()))
    }

    /// Frees a range's space if the storage can. It needs no alignment.
    pub fn discard(&self, offset: u64, len: u64) -> io::Result<()> {
        let _ticket = self.begin_host_write(offset, len)?;
        self.modify(|store| store.discard(offset, len, IoHint::default()))
    }

    /// Waits for every write whose [`WriteTicket`] was taken before this call. A device takes one
    /// before it calls its hook's `decide` for a write, discard or write-zeroes, and drops it if
    /// the request is held.
    ///
    /// So a hook can publish a new filter, call this, and know that nothing passed under the old
    /// one is still in flight. Later requests neither wait nor keep this waiting. It must not be
    /// called from `decide` or `hold`.
    pub fn drain_writes(&self) {
        self.writes.drain();
    }

    /// Counts a request as in flight for [`drain_writes`](Self::drain_writes).
    #[inline]
    pub fn begin_write(&self) -> WriteTicket {
        self.writes.begin()
    }

    /// Whether a range is inside the image.
    #[inline]
    pub fn contains(&self, offset: u64, len: u64) -> bool {
        offset.checked_add(len).is_some_and(|end| end <= self.size)
    }

    fn check_range(&self, offset: u64, len: u64) -> io::Result<()> {
        if self.contains(offset, len) {
            return Ok(());
        }
        let message = format!("{len} bytes at {offset} reach past the end of the image");
        Err(io::Error::new(ErrorKind::UnexpectedEof, message))
    }

    /// Checks a write of the host's own. A slow hook may attempt one after a handover.
    fn begin_host_write(&self, offset: u64, len: u64) -> io::Result<WriteTicket> {
        if self.read_only {
            let message = "the image is open read-only";
            return Err(io::Error::new(ErrorKind::ReadOnlyFilesystem, message));
        }
        self.check_range(offset, len)?;
        let ticket = self.begin_write();
        match self.is_inactive() {
            true => Err(inactive_error()),
            false => Ok(ticket),
        }
    }
}

fn begins_like_qcow2(raw: &RawFile) -> io::Result<bool> {
    let mut start = [0; qcow2::MAGIC.len()];
    raw.read_at(&Buffers::from_mut_slice(&mut start), 0)?;
    Ok(start == qcow2::MAGIC)
}
