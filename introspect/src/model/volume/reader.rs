//! Reads one volume for the length of one operation.

use std::cell::{Cell, RefCell};
use std::sync::Arc;

use super::Volume;
use crate::model::device::Device;
use crate::model::error::{Error, Result};
use crate::model::ranges::RangeSet;
use crate::model::span::Span;
use crate::model::{HashMap, budget, to_usize};

/// The cache is cleared when it reaches this size.
const CACHE_BYTES: usize = 8 << 20;

/// No format has a larger structure. The limit keeps a field on the disk from causing a huge read.
const LARGEST_READ: u64 = 16 << 20;

/// Bytes that were read, shared with the reader's cache.
pub(crate) type Bytes = Arc<[u8]>;

/// A reader caches what it reads, so it must not outlive the state that it reads.
pub(crate) struct Reader<'a> {
    device: &'a dyn Device,
    volume: &'a Volume,
    cache: RefCell<HashMap<Span, Bytes>>,
    cached_bytes: Cell<usize>,
}

impl<'a> Reader<'a> {
    pub(crate) fn new(device: &'a dyn Device, volume: &'a Volume) -> Self {
        Self {
            device,
            volume,
            cache: RefCell::default(),
            cached_bytes: Cell::new(0),
        }
    }

    /// Switches to a device that differs only in `changed`, and keeps the rest of the cache.
    pub(crate) fn with_device(mut self, device: &'a dyn Device, changed: Span) -> Self {
        self.cache
            .get_mut()
            .retain(|span, _| !span.overlaps(changed));
        Self { device, ..self }
    }

    /// Makes readers of the same volume, on any thread.
    pub(crate) fn factory(&self) -> impl Fn() -> Reader<'a> + Sync + use<'a> {
        let (device, volume) = (self.device, self.volume);
        move || Reader::new(device, volume)
    }

    pub(crate) fn device(&self) -> &'a dyn Device {
        self.device
    }

    pub(crate) fn size(&self) -> u64 {
        self.volume.size()
    }

    pub(crate) fn is_whole_disk(&self) -> bool {
        self.size() == self.device.size()
    }

    /// The type, such as `lvm_thin`, that keeps the volume from being read as a file system.
    pub(crate) fn unreadable_as(&self) -> Option<&'static str> {
        self.volume.unreadable_as
    }

    /// Reads a structure that may be needed again.
    pub(crate) fn read(&self, span: Span) -> Result<Bytes> {
        if let Some(bytes) = self.cache.borrow().get(&span) {
            return Ok(Arc::clone(bytes));
        }
        let bytes = self.read_once(span)?;
        let mut cache = self.cache.borrow_mut();
        if self.cached_bytes.get() > CACHE_BYTES {
            cache.clear();
            self.cached_bytes.set(0);
        }
        self.cached_bytes.update(|total| total + bytes.len());
        cache.insert(span, Arc::clone(&bytes));
        Ok(bytes)
    }

    /// Reads a structure without caching it.
    pub(crate) fn read_once(&self, span: Span) -> Result<Bytes> {
        if span.len > LARGEST_READ {
            return Err(Error::corrupt(format!(
                "a structure claims {} bytes",
                span.len
            )));
        }
        let mut bytes: Bytes = std::iter::repeat_n(0, to_usize(span.len)).collect();
        self.read_into(span.start, Arc::make_mut(&mut bytes))?;
        Ok(bytes)
    }

    /// Like [`read`](Self::read), but returns `None` if the volume is too small to contain `span`.
    pub(crate) fn read_if_present(&self, span: Span) -> Result<Option<Bytes>> {
        (span.end() <= self.size())
            .then(|| self.read(span))
            .transpose()
    }

    /// The first byte of `span` that differs in `other`.
    pub(crate) fn first_difference(&self, other: &Self, span: Span) -> Result<Option<u64>> {
        const STEP: u64 = 1 << 16;
        for start in (span.start..span.end()).step_by(to_usize(STEP)) {
            let part = Span::new(start, STEP.min(span.end() - start));
            let (ours, theirs) = (self.read(part)?, other.read(part)?);
            let mut pairs = (start..).zip(ours.iter().zip(&*theirs));
            if let Some((byte, _)) = pairs.find(|(_, (a, b))| a != b) {
                return Ok(Some(byte));
            }
        }
        Ok(None)
    }

    /// Hints to the device that `spans` are about to be read.
    pub(crate) fn prefetch(&self, spans: impl Iterator<Item = Span>) {
        let merged: RangeSet = spans.map(Span::range).collect();
        let spans = merged.ranges().map(Span::of);
        for part in spans.flat_map(|span| self.volume.locate(span)) {
            self.device.expect(part.disk, part.span.len);
        }
    }

    /// Reads in bulk, without caching.
    pub(crate) fn read_into(&self, start: u64, buf: &mut [u8]) -> Result<()> {
        let span = Span::new(start, buf.len() as u64);
        if span.end() > self.size() {
            return Err(Error::corrupt(format!(
                "a pointer leads past the volume's end, to byte {start}"
            )));
        }
        for part in self.volume.locate(span) {
            let buf = &mut buf[to_usize(part.span.start - start)..][..to_usize(part.span.len)];
            self.device.read_at(buf, part.disk)?;
        }
        // Checked after the read, because the disk may change as soon as the tracker is bypassed.
        budget::check()
    }
}
