//! The interface between storage layers.

use std::fmt::Debug;
use std::io;
use std::ops::Range;

use crate::{Buffers, Error, IoHint, RawFile};

/// A disk's contents: an image format, or a layer over another store.
///
/// Only the first four methods are required. A layer also implements [`below`](Self::below), which
/// passes on the calls that concern the whole store. Requests are never passed on by default, so
/// none can bypass a layer by accident.
///
/// Every range is inside the store. Any method may block, unless it says otherwise.
pub trait Store: Debug + Send + Sync {
    /// The size in bytes: a multiple of 512 that never changes.
    fn size(&self) -> u64;

    /// Fills `into` from `offset`.
    fn read(&self, into: &Buffers<'_>, offset: u64, hint: IoHint) -> io::Result<()>;

    /// Writes all of `from` at `offset`.
    fn write(&self, from: &Buffers<'_>, offset: u64, hint: IoHint) -> io::Result<()>;

    /// Makes finished writes durable. Calls never overlap.
    fn sync(&self) -> io::Result<()>;

    /// Makes a range read as zeros, and may free its space if `_unmap` allows. By default it
    /// [writes](Self::write) zeros.
    fn zero(&self, offset: u64, len: u64, _unmap: bool, hint: IoHint) -> io::Result<()> {
        static ZEROS: [u8; 64 << 10] = [0; _];
        (0..len).step_by(ZEROS.len()).try_for_each(|done| {
            let left = usize::try_from(len - done).unwrap_or(usize::MAX);
            let zeros = Buffers::from_slice(&ZEROS[..left.min(ZEROS.len())]);
            self.write(&zeros, offset + done, hint)
        })
    }

    /// Frees a range's space if the store can. By default it does nothing.
    fn discard(&self, _offset: u64, _len: u64, _hint: IoHint) -> io::Result<()> {
        Ok(())
    }

    /// The first of `bytes` that may not be zero, or else their end. By default it is the first.
    fn next_data(&self, bytes: Range<u64>) -> io::Result<u64> {
        Ok(bytes.start)
    }

    /// Says how a transfer can be made. It must not block. A layer with no work to do for the
    /// transfer returns the route of the store below.
    fn route(&self, _transfer: &Transfer<'_>) -> Route<'_> {
        Route::Thread
    }

    /// Makes a transfer whose route is [`Route::Inline`], without blocking. If it returns false,
    /// the caller repeats the transfer with [`read`](Self::read) or [`write`](Self::write).
    fn try_inline(&self, _transfer: &Transfer<'_>) -> bool {
        false
    }

    /// Warms the CPU's caches for a batch of inline transfers at these offsets. It must not block.
    fn prepare_inline(&self, _offsets: &[u64]) {}

    /// Whether the store wants one more call of [`read_ahead`](Self::read_ahead). If so, that call
    /// must follow. It must not block.
    fn reserve_read_ahead(&self) -> bool {
        false
    }

    /// Loads a range that a guest is expected to read. The range may reach past the store's end.
    fn read_ahead(&self, _offset: u64, _len: u64, _hint: IoHint) {}

    /// The store under this one, if this one is a layer.
    fn below(&self) -> Option<&dyn Store> {
        None
    }

    /// The alignment of offsets, lengths and memory that avoids a copy: a power of two.
    fn alignment(&self) -> usize {
        self.below().map_or(1, Store::alignment)
    }

    /// The raw image at the bottom of the stack, if there is one.
    fn raw_file(&self) -> Option<&RawFile> {
        self.below()?.raw_file()
    }

    /// Whether a finished change may depend on tables that are only in this process's memory.
    fn has_dirty_tables(&self) -> bool {
        self.below().is_some_and(Store::has_dirty_tables)
    }

    /// Asks a layer that keeps writes from the image to change the image's modification time before
    /// it completes the next. It must not block.
    #[doc(hidden)]
    fn require_new_stamp(&self) {
        self.below().inspect(|below| below.require_new_stamp());
    }

    /// Drops cached copies of the disk's data, because the storage may no longer match them.
    fn invalidate(&self) {
        self.below().inspect(|below| below.invalidate());
    }

    /// Releases the image's lock, so that another process can write to it. It follows a sync.
    fn inactivate(&self) {
        self.below().inspect(|below| below.inactivate());
    }

    /// Takes the image's lock again, and reloads whatever the other process may have changed.
    fn activate(&self) -> Result<(), Error> {
        self.below().map_or(Ok(()), Store::activate)
    }
}

/// Which way a [`Transfer`] moves data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// From the store to the buffers.
    Read,
    /// From the buffers to the store.
    Write,
}

/// A read or a write that a thread would like to make without blocking.
#[derive(Clone, Copy, Debug)]
pub struct Transfer<'a> {
    /// Whether it reads or writes.
    pub direction: Direction,
    /// The memory to fill or to write.
    pub buffers: &'a Buffers<'a>,
    /// Its first byte on the disk.
    pub offset: u64,
    /// What is known about its blocks.
    pub hint: IoHint,
}

/// How a [`Transfer`] can be made. [`Store::read`] and [`Store::write`] work on every route, and
/// callers fall back to them, so a layer may see one transfer twice.
#[derive(Clone, Copy, Debug)]
pub enum Route<'a> {
    /// A layer can probably answer at once: call [`Store::try_inline`].
    Inline,
    /// The transfer is plain file I/O. The caller may do it itself, and no layer hears the result.
    File {
        /// The file to read or write.
        file: &'a RawFile,
        /// The transfer's first byte in that file.
        offset: u64,
    },
    /// A layer has work to do, which seldom needs more than the host's page cache. A caller that
    /// can afford a rare wait may call the store itself.
    PageCache,
    /// The transfer may block, so it needs a thread that can wait.
    Thread,
}
