//! The log of the guest's pages that we have written to, which a VMM reads while it migrates.
//!
//! The kernel fills most buffers, unseen by vm-memory. So its own tracking is left off, and a
//! request is logged as a whole just before it is answered. That costs one load while nothing
//! migrates.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock, PoisonError, RwLock, RwLockWriteGuard};

use tracing::error;
use vhost_user_backend::bitmap::{AtomicBitmapMmap, BitmapReplace, MemRegionBitmap, MmapLogReg};
use vm_memory::bitmap::{Bitmap, NewBitmap, WithBitmapSlice};
use vm_memory::{GuestMemoryBackend, GuestMemoryRegion, MmapRegion};

use crate::Memory;

/// The bytes that one bit covers, whatever the host's page size.
const PAGE: u64 = 4096;

#[derive(Debug, Default)]
pub(crate) struct DirtyLog {
    is_on: AtomicBool,
    /// Shared while pages are marked. A VMM reads a log for the last time once it has replaced it.
    state: RwLock<State>,
}

#[derive(Debug, Default)]
struct State {
    bits: Option<Arc<MmapLogReg>>,
    /// The highest address that `bits` is known to have room for. `MmapLogReg` does not expose its
    /// length.
    covered: u64,
    /// The highest address of guest memory.
    top: u64,
}

impl DirtyLog {
    #[inline]
    pub(crate) fn is_on(&self) -> bool {
        self.is_on.load(Ordering::SeqCst)
    }

    pub(crate) fn set_on(&self, is_on: bool) {
        self.is_on.store(is_on, Ordering::SeqCst);
    }

    /// Whether the VMM has both given a log and asked for it to be kept.
    pub(crate) fn is_migrating(&self) -> bool {
        self.is_on() && self.state().bits.is_some()
    }

    fn state(&self) -> RwLockWriteGuard<'_, State> {
        self.state.write().unwrap_or_else(PoisonError::into_inner)
    }

    /// Registers a new memory table, before any request can use it.
    pub(crate) fn cover(self: &Arc<Self>, memory: &Memory) {
        let mut state = self.state();
        state.top = memory.last_addr().0;
        for region in memory.iter() {
            let DirtyLogBitmap(log) = MmapRegion::bitmap(region);
            log.get_or_init(|| Arc::clone(self));
            match state.bits.clone().map(|bits| CheckedLog::new(region, bits)) {
                Some(Ok(_)) => state.covered = state.covered.max(region.last_addr().0),
                Some(Err(_)) if self.is_on() => {
                    error!("the VMM has added memory that its dirty log has no room for");
                }
                _ => {}
            }
        }
    }

    /// Marks ranges of guest memory, each an address and a length, that have been written to.
    pub(crate) fn mark(&self, ranges: impl IntoIterator<Item = (u64, u64)>) {
        let state = self.state.read().unwrap_or_else(PoisonError::into_inner);
        let Some(bits) = &state.bits else { return };
        for (address, len) in ranges.into_iter().filter(|&(_, len)| len > 0) {
            let last = address.saturating_add(len - 1).min(state.covered);
            for page in address / PAGE..=last / PAGE {
                if let Ok(byte) = usize::try_from(page / 8) {
                    bits[byte].fetch_or(1 << (page % 8), Ordering::Release);
                }
            }
        }
    }
}

/// Takes the place of a region's bitmap, since vhost-user-backend passes a new log only to those.
#[derive(Clone, Debug, Default)]
pub(crate) struct DirtyLogBitmap(OnceLock<Arc<DirtyLog>>);

/// A log that has room for a region.
pub(crate) struct CheckedLog(Arc<MmapLogReg>);

impl MemRegionBitmap for CheckedLog {
    fn new<R: GuestMemoryRegion>(region: &R, bits: Arc<MmapLogReg>) -> io::Result<Self> {
        AtomicBitmapMmap::new(region, Arc::clone(&bits)).map(|_| Self(bits))
    }
}

impl BitmapReplace for DirtyLogBitmap {
    type InnerBitmap = CheckedLog;

    /// The library calls this only if the log has room for every region.
    fn replace(&self, checked: CheckedLog) {
        if let Some(log) = self.0.get() {
            let mut state = log.state();
            (state.bits, state.covered) = (Some(checked.0), state.top);
        }
    }
}

impl WithBitmapSlice<'_> for DirtyLogBitmap {
    type S = ();
}

impl Bitmap for DirtyLogBitmap {
    #[inline]
    fn mark_dirty(&self, _offset: usize, _len: usize) {}

    fn dirty_at(&self, _offset: usize) -> bool {
        false
    }

    #[inline]
    fn slice_at(&self, _offset: usize) {}
}

impl NewBitmap for DirtyLogBitmap {
    fn with_len(_len: usize) -> Self {
        Self::default()
    }
}
