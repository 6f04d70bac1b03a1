//! A request's buffers, and the memory behind them.

use std::fmt;
use std::panic::RefUnwindSafe;
use std::sync::Arc;

use blksight_storage::Buffers;
use vm_memory::{GuestAddress, GuestMemoryBackend};

use crate::Memory;
use crate::memory::locate;

/// Buffers that keep their memory mapped: a guest's, even if the VMM unplugs it or exits, or the
/// private memory of a [local](crate::LocalQueue) request.
#[derive(Clone)]
pub(crate) struct OwnedBuffers {
    buffers: Buffers<'static>,
    _owner: Arc<dyn RefUnwindSafe + Send + Sync>,
}

// SAFETY: the pointers lead into memory that `_owner` keeps alive, and that belongs to no thread.
unsafe impl Send for OwnedBuffers {}
// SAFETY: as above, and every access through them is volatile or made by the kernel.
unsafe impl Sync for OwnedBuffers {}

impl OwnedBuffers {
    pub(crate) fn from_vec(mut bytes: Vec<u8>) -> Self {
        let mut buffers = Buffers::empty(true);
        if !bytes.is_empty() {
            // SAFETY: moving the vector does not move its bytes, and it is never used again except
            // to be dropped with the last copy of the buffers.
            unsafe { buffers.push(bytes.as_mut_ptr(), bytes.len()) };
        }
        Self {
            buffers,
            _owner: Arc::new(bytes),
        }
    }

    pub(crate) fn get(&self) -> &Buffers<'_> {
        &self.buffers
    }
}

impl fmt::Debug for OwnedBuffers {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.buffers.fmt(f)
    }
}

/// Collects the guest buffers of one direction of a descriptor chain.
pub(crate) struct Stream<'a> {
    buffers: Buffers<'static>,
    memory: &'a Arc<Memory>,
}

impl<'a> Stream<'a> {
    pub(crate) fn new(memory: &'a Arc<Memory>, writable: bool) -> Self {
        let buffers = Buffers::empty(writable);
        Self { buffers, memory }
    }

    /// Appends a range, which may span regions. Returns false if part of it is not guest memory.
    #[inline]
    pub(crate) fn push(&mut self, address: GuestAddress, len: usize) -> bool {
        // SAFETY: the range is in `self.memory`, which stays mapped while the buffers can be
        // reached.
        let mut append = |start, len| unsafe { self.buffers.push(start, len) };
        if let Some(start) = locate(self.memory, address.0, len).filter(|_| len > 0) {
            append(start, len);
            return true;
        }
        self.memory.get_slices(address, len).all(|slice| {
            let appended = slice.map(|slice| append(slice.ptr_guard_mut().as_ptr(), slice.len()));
            appended.is_ok()
        })
    }

    pub(crate) fn skip(&mut self, len: usize) {
        self.buffers.skip(len);
    }

    pub(crate) fn drop_last_byte(&mut self) {
        self.buffers.drop_last_byte();
    }

    pub(crate) fn get(&self) -> &Buffers<'_> {
        &self.buffers
    }

    pub(crate) fn keep(self) -> OwnedBuffers {
        OwnedBuffers {
            buffers: self.buffers,
            _owner: Arc::<Memory>::clone(self.memory),
        }
    }
}
