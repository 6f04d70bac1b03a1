//! The cache as a storage layer.

use std::io;
use std::sync::Arc;

use super::DiskCache;
use crate::{Buffers, Direction, IoHint, Route, Store, Transfer};

#[derive(Debug)]
pub(crate) struct CacheLayer {
    cache: Arc<DiskCache>,
    below: Box<dyn Store>,
}

impl CacheLayer {
    pub(crate) fn new(cache: Arc<DiskCache>, below: Box<dyn Store>) -> Self {
        Self { cache, below }
    }
}

impl Store for CacheLayer {
    fn size(&self) -> u64 {
        self.below.size()
    }

    fn read(&self, into: &Buffers<'_>, offset: u64, hint: IoHint) -> io::Result<()> {
        if !hint.is_uncached {
            self.cache.read(&*self.below, into, offset, hint)
        } else if self.cache.read_if_cached(into, offset, hint) {
            Ok(())
        } else {
            self.below.read(into, offset, hint)
        }
    }

    fn write(&self, from: &Buffers<'_>, offset: u64, hint: IoHint) -> io::Result<()> {
        self.cache.write(&*self.below, from, offset, hint)
    }

    fn sync(&self) -> io::Result<()> {
        self.below.sync()
    }

    fn zero(&self, offset: u64, len: u64, unmap: bool, hint: IoHint) -> io::Result<()> {
        let zero = || self.below.zero(offset, len, unmap, hint);
        self.cache.change(offset, len, zero)
    }

    fn discard(&self, offset: u64, len: u64, hint: IoHint) -> io::Result<()> {
        let discard = || self.below.discard(offset, len, hint);
        self.cache.change(offset, len, discard)
    }

    /// A miss or a write never goes straight to the file, because the cache must see its result.
    fn route(&self, transfer: &Transfer<'_>) -> Route<'_> {
        match transfer.direction {
            Direction::Read if !transfer.hint.is_uncached => Route::Inline,
            _ => Route::Thread,
        }
    }

    fn try_inline(&self, read: &Transfer<'_>) -> bool {
        read.direction == Direction::Read
            && (self.cache).read_if_cached(read.buffers, read.offset, read.hint)
    }

    fn prepare_inline(&self, offsets: &[u64]) {
        self.cache.prefetch(offsets.iter().copied());
    }

    fn reserve_read_ahead(&self) -> bool {
        self.cache.reserve_read_ahead()
    }

    fn read_ahead(&self, offset: u64, len: u64, hint: IoHint) {
        self.cache.read_ahead(&*self.below, offset, len, hint);
    }

    fn below(&self) -> Option<&dyn Store> {
        Some(&*self.below)
    }

    fn invalidate(&self) {
        self.cache.drop_range(0..self.size());
        self.below.invalidate();
    }
}
