//! A request's buffers in guest memory.

use std::sync::Arc;

use blksight_storage::Buffers;
use vm_memory::{GuestAddress, GuestMemoryBackend};

use crate::Memory;
use crate::memory::locate;

/// Buffers in guest memory, which they keep mapped even if the VMM unplugs it or exits.
#[derive(Debug)]
pub(crate) struct GuestBuffers {
    buffers: Buffers<'static>,
    _memory: Arc<Memory>,
}

// SAFETY: the pointers lead into shared mappings that `_memory` owns, and that belong to no thread.
unsafe impl Send for GuestBuffers {}
// SAFETY: as above, and every access through them is volatile or made by the kernel.
unsafe impl Sync for GuestBuffers {}

impl GuestBuffers {
    pub(crate) fn get(&self) -> &Buffers<'_> {
        &self.buffers
    }
}

/// Buffers in guest memory that are being put together.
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
        // SAFETY: the range is in `self.memory`, which stays mapped while the buffers can be reached.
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

    pub(crate) fn keep(self) -> GuestBuffers {
        GuestBuffers {
            buffers: self.buffers,
            _memory: Arc::clone(self.memory),
        }
    }
}
