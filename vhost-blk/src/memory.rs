//! Fast access to guest memory.
//!
//! A request touches it a dozen times, for a few bytes each. vm-memory's general accessors allow
//! for ranges that span regions, and together cost as much as the transfer's system call.

use vm_memory::{
    AtomicInteger, ByteValued, Bytes, GuestAddress, GuestMemoryBackend, GuestMemoryRegion,
};

use crate::Memory;

/// The host address of `len` bytes of guest memory, unless they span regions or are outside them.
#[inline]
pub(crate) fn locate(memory: &Memory, address: u64, len: usize) -> Option<*mut u8> {
    let region = memory.find_region(GuestAddress(address))?;
    let at = usize::try_from(address - region.start_addr().0).ok()?;
    (len <= region.size() - at).then(|| region.as_ptr().wrapping_add(at))
}

/// The integer at an address, if that is aligned.
#[inline]
pub(crate) fn atomic<T: AtomicInteger>(memory: &Memory, address: u64) -> Option<&T> {
    let host = locate(memory, address, size_of::<T>())?.cast::<T>();
    // SAFETY: it is aligned and mapped for as long as `memory` lives, any bits are a valid `T`,
    // and an atomic allows for the guest's own stores.
    host.is_aligned().then(|| unsafe { &*host })
}

/// A copy of the value at an address.
#[inline]
pub(crate) fn read<T: ByteValued>(memory: &Memory, address: u64) -> Option<T> {
    match locate(memory, address, size_of::<T>()).map(<*mut u8>::cast::<T>) {
        // SAFETY: it is aligned and mapped, and any bits are a valid `T`.
        Some(host) if host.is_aligned() => Some(unsafe { host.read_volatile() }),
        _ => read_unaligned(memory, address),
    }
}

#[cold]
fn read_unaligned<T: ByteValued>(memory: &Memory, address: u64) -> Option<T> {
    memory.read_obj(GuestAddress(address)).ok()
}
