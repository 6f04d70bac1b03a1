//! Scattered memory that the kernel reads or fills.
//!
//! The guest may change its memory at any moment, so no Rust reference to it is ever made. It is
//! touched only by volatile copies and by system calls.

use std::io;
use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};
use std::os::fd::{AsRawFd, BorrowedFd};

use libc::iovec;
use smallvec::{SmallVec, smallvec};
use vm_memory::VolatileSlice;

/// The most segments that one system call takes.
pub const IOV_MAX: usize = 1024;

#[inline]
fn segment(start: *mut u8, iov_len: usize) -> iovec {
    let iov_base = start.cast();
    iovec { iov_base, iov_len }
}

/// A scatter-gather list whose segments stay mapped for `'a`. No segment is empty.
#[derive(Clone, Debug, Default)]
pub struct Buffers<'a> {
    segments: SmallVec<[iovec; 3]>,
    len: usize,
    writable: bool,
    borrow: PhantomData<&'a [u8]>,
}

#[expect(clippy::len_without_is_empty, reason = "no caller needs it")]
impl<'a> Buffers<'a> {
    /// Buffers that can only be read.
    #[inline]
    pub fn from_slice(bytes: &'a [u8]) -> Self {
        Self::single(bytes.as_ptr().cast_mut(), bytes.len(), false)
    }

    /// Buffers that can be filled.
    #[inline]
    pub fn from_mut_slice(bytes: &'a mut [u8]) -> Self {
        Self::single(bytes.as_mut_ptr(), bytes.len(), true)
    }

    /// No bytes yet. `writable` says whether the segments that are pushed may be written.
    #[inline]
    pub fn empty(writable: bool) -> Self {
        Self {
            writable,
            ..Self::default()
        }
    }

    /// Appends a segment.
    ///
    /// # Safety
    ///
    /// The `len` bytes at `start` must stay mapped, and writable if the buffers are, for as long as
    /// the buffers or any copy of them is used. No Rust reference to them may exist meanwhile.
    #[inline]
    pub unsafe fn push(&mut self, start: *mut u8, len: usize) {
        self.segments.push(segment(start, len));
        self.len += len;
    }

    /// Drops the first `len` bytes, or as many as there are.
    #[inline]
    pub fn skip(&mut self, len: usize) {
        match self.segments.first() {
            Some(first) if first.iov_len == len => {
                self.segments.remove(0);
                self.len -= len;
            }
            _ => *self = self.slice(len, usize::MAX),
        }
    }

    /// Drops the last byte, if there is one.
    #[inline]
    pub fn drop_last_byte(&mut self) {
        if let Some(last) = self.segments.last_mut() {
            last.iov_len -= 1;
            self.len -= 1;
            if last.iov_len == 0 {
                self.segments.pop();
            }
        }
    }

    fn single(base: *mut u8, len: usize, writable: bool) -> Self {
        Self {
            segments: smallvec![segment(base, len); usize::from(len > 0)],
            len,
            writable,
            borrow: PhantomData,
        }
    }

    /// The total length in bytes.
    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    /// The segments, for a system call.
    #[inline]
    pub fn segments(&self) -> &[iovec] {
        &self.segments
    }

    /// Whether every segment starts and ends on a multiple of `block`.
    pub(crate) fn is_aligned(&self, block: usize) -> bool {
        self.segments
            .iter()
            .all(|segment| (segment.iov_base.addr() | segment.iov_len).is_multiple_of(block))
    }

    /// The segments of `len` bytes from `at`, or of as many as there are.
    fn window(&self, mut at: usize, mut len: usize) -> impl Iterator<Item = iovec> {
        let pieces = self.segments.iter().map_while(move |whole| {
            (len > 0).then(|| {
                let skip = at.min(whole.iov_len);
                let take = len.min(whole.iov_len - skip);
                at -= skip;
                len -= take;
                segment(whole.iov_base.wrapping_byte_add(skip).cast(), take)
            })
        });
        pieces.filter(|piece| piece.iov_len > 0)
    }

    /// The `len` bytes from `at`, or as many as there are.
    pub fn slice(&self, at: usize, len: usize) -> Self {
        Self {
            segments: self.window(at, len).collect(),
            len: len.min(self.len.saturating_sub(at)),
            ..*self
        }
    }

    fn volatile(&self, at: usize, len: usize) -> impl Iterator<Item = VolatileSlice<'_>> {
        // SAFETY: each piece is inside a segment, which is mapped for longer than `self` lives.
        self.window(at, len)
            .map(|piece| unsafe { VolatileSlice::new(piece.iov_base.cast(), piece.iov_len) })
    }

    /// Fills `out` from the bytes at `at`. Returns false, and copies nothing, if they end too soon.
    #[inline]
    pub fn gather(&self, at: usize, out: &mut [u8]) -> bool {
        if at.checked_add(out.len()).is_none_or(|end| end > self.len) {
            return false;
        }
        let mut done = 0;
        for piece in self.volatile(at, out.len()) {
            done += piece.copy_to(&mut out[done..]);
        }
        true
    }

    /// Copies `bytes` to `at`, or as many of them as fit.
    #[inline]
    pub fn scatter(&self, at: usize, bytes: &[u8]) {
        assert!(self.writable);
        let mut done = 0;
        for piece in self.volatile(at, bytes.len()) {
            piece.copy_from(&bytes[done..]);
            done += piece.len();
        }
    }

    /// Zeroes the bytes from `at` on.
    pub fn fill_with_zeros(&self, at: usize) {
        static ZEROS: [u8; 4096] = [0; _];
        assert!(self.writable);
        for mut piece in self.volatile(at, self.len) {
            piece.copy_from(&ZEROS);
            while let Ok(rest) = piece.offset(ZEROS.len()) {
                piece = rest;
                piece.copy_from(&ZEROS);
            }
        }
    }

    /// One `preadv2` into the bytes from `at` on. It may be short.
    pub(crate) fn pread(
        &self,
        at: usize,
        file: BorrowedFd<'_>,
        offset: u64,
        flags: i32,
    ) -> io::Result<usize> {
        assert!(self.writable);
        self.syscall(at, offset, |segments, count, offset| {
            let file = file.as_raw_fd();
            // SAFETY: the segments are mapped and may be written.
            unsafe {
                match segments {
                    [one] if flags == 0 => libc::pread(file, one.iov_base, one.iov_len, offset),
                    _ => libc::preadv2(file, segments.as_ptr(), count, offset, flags),
                }
            }
        })
    }

    /// One `pwritev` of the bytes from `at` on. It may be short.
    pub(crate) fn pwrite(&self, at: usize, file: BorrowedFd<'_>, offset: u64) -> io::Result<usize> {
        self.syscall(at, offset, |segments, count, offset| {
            let file = file.as_raw_fd();
            // SAFETY: the segments are mapped, and are only read.
            unsafe {
                match segments {
                    // The kernel's copy of a list costs a tenth of a small write.
                    [one] => libc::pwrite(file, one.iov_base, one.iov_len, offset),
                    _ => libc::pwritev(file, segments.as_ptr(), count, offset),
                }
            }
        })
    }

    fn syscall(
        &self,
        at: usize,
        offset: u64,
        call: impl Fn(&[iovec], i32, libc::off_t) -> isize,
    ) -> io::Result<usize> {
        let rest: SmallVec<[iovec; 3]>;
        let segments = if at == 0 {
            &self.segments[..self.segments.len().min(IOV_MAX)]
        } else {
            rest = self.window(at, self.len).take(IOV_MAX).collect();
            &rest
        };
        let count = i32::try_from(segments.len()).map_err(io::Error::other)?;
        let offset = offset.try_into().map_err(io::Error::other)?;
        loop {
            let done = usize::try_from(call(segments, count, offset));
            match done.map_err(|_| io::Error::last_os_error()) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                result => return result,
            }
        }
    }
}

/// A zeroed heap buffer, aligned for direct I/O.
#[derive(Debug, Default)]
pub struct AlignedBytes {
    storage: Vec<u8>,
    /// The bytes before this are padding.
    start: usize,
}

impl AlignedBytes {
    /// `len` zeros, at an address that is a multiple of `alignment`.
    pub fn zeroed(len: usize, alignment: usize) -> Self {
        let mut storage = vec![0; len + alignment - 1];
        let address = storage.as_ptr().addr();
        let start = address.next_multiple_of(alignment) - address;
        storage.truncate(start + len);
        Self { storage, start }
    }
}

impl Deref for AlignedBytes {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.storage[self.start..]
    }
}

impl DerefMut for AlignedBytes {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.storage[self.start..]
    }
}

/// Starts to load a CPU cache line in the background.
#[inline]
pub fn prefetch<T>(place: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 has SSE, and a prefetch of any address has no effect but on speed.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T0>(place.cast());
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = place;
}
