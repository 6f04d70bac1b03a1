//! An image, as the tracker and the offline commands read it.

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use blksight_introspect::{Device, DiskOffset, volumes};
use blksight_storage::Image;

/// Reads an image through the same storage layers as the guest.
#[derive(Clone)]
pub struct ImageDevice {
    image: Arc<Image>,
    sector_size: u32,
    calls: Arc<StorageCalls>,
    before_call: Option<Arc<dyn Fn(DeviceCall) + Send + Sync>>,
}

/// See [`ImageDevice::before_each_call`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum DeviceCall {
    /// A read.
    Read,
    /// A wait for the writes in flight.
    DrainWrites,
}

impl ImageDevice {
    /// `sector_size` is the logical sector size that the guest sees.
    pub fn new(image: Arc<Image>, sector_size: u32) -> Self {
        Self {
            image,
            sector_size,
            calls: Arc::default(),
            before_call: None,
        }
    }

    /// For tests: runs `call` on the reader's thread first. Its time counts against the hold limit.
    #[must_use]
    pub fn before_each_call(mut self, call: impl Fn(DeviceCall) + Send + Sync + 'static) -> Self {
        self.before_call = Some(Arc::new(call));
        self
    }

    /// The image.
    pub fn image(&self) -> &Arc<Image> {
        &self.image
    }

    /// Another image, for a guest that sees the same sector size.
    #[must_use]
    pub fn with_image(&self, image: Arc<Image>) -> Self {
        Self::new(image, self.sector_size)
    }

    /// Where the volumes begin that do not begin with the disk. Empty if they cannot be listed.
    pub(crate) fn volume_starts(&self) -> Vec<u64> {
        let found = catch_unwind(AssertUnwindSafe(|| volumes(self)));
        let found = found.ok().and_then(Result::ok).unwrap_or_default();
        let starts = found.iter().filter_map(|volume| Some(volume.start()?.0));
        starts.filter(|it| *it > 0).collect()
    }

    /// Makes a call that waits for the writes in flight. Its time counts as that of storage.
    pub(crate) fn wait_for_writes<T>(&self, call: impl FnOnce(&Image) -> T) -> T {
        (self.before_call.iter()).for_each(|it| it(DeviceCall::DrainWrites));
        self.calls.count(|| call(&self.image))
    }

    pub(crate) fn storage_calls(&self) -> Arc<StorageCalls> {
        Arc::clone(&self.calls)
    }
}

impl Device for ImageDevice {
    fn size(&self) -> u64 {
        self.image.size()
    }

    fn sector_size(&self) -> u64 {
        self.sector_size.into()
    }

    fn read_at(&self, buf: &mut [u8], offset: DiskOffset) -> io::Result<()> {
        self.before_call.iter().for_each(|it| it(DeviceCall::Read));
        self.calls.count(|| self.image.read_at(buf, offset.0))
    }

    fn expect(&self, offset: DiskOffset, len: u64) {
        self.calls.count(|| self.image.prefetch(offset.0, len));
    }

    fn drain_writes(&self) {
        self.wait_for_writes(Image::drain_writes);
    }
}

/// Shows the watchdog whether the interpreter is waiting for storage.
#[derive(Default)]
pub(crate) struct StorageCalls {
    begun: AtomicU64,
    ended: AtomicU64,
}

impl StorageCalls {
    fn count<T>(&self, call: impl FnOnce() -> T) -> T {
        struct End<'a>(&'a AtomicU64);
        impl Drop for End<'_> {
            fn drop(&mut self) {
                self.0.fetch_add(1, Relaxed);
            }
        }
        self.begun.fetch_add(1, Relaxed);
        let _end = End(&self.ended);
        call()
    }

    /// If a call is under way, a number that stays the same until one ends.
    pub(crate) fn current(&self) -> Option<u64> {
        let ended = self.ended.load(Relaxed);
        (self.begun.load(Relaxed) > ended).then_some(ended)
    }
}
