//! Keeps what the daemon itself has read from an image that has no page cache.
//!
//! The interpreter reads much the same metadata for each commit, while the guest waits. On slow
//! storage those reads would take longer than the flushes that the log has saved.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use crate::cache::CacheLayer;
use crate::{Buffers, Cache, CacheOptions, DiskCache, Error, IoHint, Route, Store, Transfer};

const SIZE: u64 = 16 << 20;

/// A cache for exactly the reads that the guest's cache leaves out.
#[derive(Debug)]
pub(crate) struct ReadCache(CacheLayer);

impl ReadCache {
    pub(crate) fn over(below: Box<dyn Store>) -> Result<Self, Error> {
        let options = CacheOptions {
            size: SIZE,
            ..CacheOptions::default()
        };
        let cache = Arc::new(DiskCache::new(&Cache::new(&options)?.tenant("")));
        Ok(Self(CacheLayer { cache, below }))
    }
}

impl Store for ReadCache {
    fn size(&self) -> u64 {
        self.0.size()
    }

    fn read(&self, into: &Buffers<'_>, offset: u64, hint: IoHint) -> io::Result<()> {
        match hint.is_uncached {
            true => self.0.read(into, offset, IoHint::default()),
            false => self.0.below.read(into, offset, hint),
        }
    }

    fn write(&self, from: &Buffers<'_>, offset: u64, _: IoHint) -> io::Result<()> {
        self.0.write(from, offset, IoHint::uncached())
    }

    fn sync(&self) -> io::Result<()> {
        self.0.sync().inspect_err(|_| self.0.invalidate())
    }

    fn zero(&self, offset: u64, len: u64, unmap: bool, hint: IoHint) -> io::Result<()> {
        self.0.zero(offset, len, unmap, hint)
    }

    fn discard(&self, offset: u64, len: u64, hint: IoHint) -> io::Result<()> {
        self.0.discard(offset, len, hint)
    }

    fn next_data(&self, bytes: Range<u64>) -> io::Result<u64> {
        self.0.next_data(bytes)
    }

    /// The log above routes no write to the file.
    fn route(&self, transfer: &Transfer<'_>) -> Route<'_> {
        self.0.below.route(transfer)
    }

    fn below(&self) -> Option<&dyn Store> {
        Some(&self.0)
    }

    /// The log reads the marker before the image has dropped its caches.
    fn activate(&self) -> Result<(), Error> {
        self.0.activate().inspect(|()| self.0.invalidate())
    }
}
