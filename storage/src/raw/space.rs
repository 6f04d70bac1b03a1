//! Zeroing and discarding, each by the cheapest means that the storage has.

use std::io;
use std::ops::Range;

use rustix::fs::FallocateFlags;
use rustix::io::{Errno, retry_on_intr};
use rustix::ioctl::{Opcode, Setter, ioctl, opcode};

use crate::{AlignedBytes, Buffers, RawFile, span, to_usize};

const BLKDISCARD: Opcode = opcode::none(0x12, 119);

/// The most zeros that are written at once.
const CHUNK: u64 = 1 << 20;

impl RawFile {
    pub(crate) fn zero_at(&self, offset: u64, len: u64, unmap: bool) -> io::Result<()> {
        let (_blocks, range) = (self.lock(offset, len), offset..offset + len);
        let Some(inner) = self.whole_blocks(&range)? else {
            return self.write_zeros(range);
        };
        let zeroed = (unmap && self.fallocate(FallocateFlags::PUNCH_HOLE, &inner)?)
            || self.fallocate(FallocateFlags::ZERO_RANGE, &inner)?;
        if !zeroed {
            return self.write_zeros(range);
        }
        self.write_zeros(range.start..inner.start)?;
        self.write_zeros(inner.end..range.end)
    }

    /// A discard is advice, so storage that cannot follow it has not failed.
    pub(crate) fn discard_at(&self, offset: u64, len: u64) -> io::Result<()> {
        let _blocks = self.lock(offset, len);
        let Some(inner) = self.whole_blocks(&(offset..offset + len))? else {
            return Ok(());
        };
        if self.is_device {
            let extent = [inner.start, span(&inner)];
            supported(retry_on_intr(|| {
                // SAFETY: `BLKDISCARD` reads two 64-bit numbers, the start and the length.
                unsafe { ioctl(&self.file, Setter::<BLKDISCARD, [u64; 2]>::new(extent)) }
            }))?;
        } else {
            self.fallocate(FallocateFlags::PUNCH_HOLE, &inner)?;
        }
        Ok(())
    }

    /// The part of `range` that can be zeroed or discarded in place. A file system takes any bytes,
    /// and a device only its own blocks.
    fn whole_blocks(&self, range: &Range<u64>) -> io::Result<Option<Range<u64>>> {
        let block = if self.is_device {
            rustix::fs::ioctl_blksszget(&self.file)?.into()
        } else {
            1
        };
        let inner = range.start.next_multiple_of(block)..range.end - range.end % block;
        Ok((!inner.is_empty()).then_some(inner))
    }

    fn fallocate(&self, mode: FallocateFlags, range: &Range<u64>) -> io::Result<bool> {
        let mode = mode | FallocateFlags::KEEP_SIZE;
        let call = || rustix::fs::fallocate(&self.file, mode, range.start, span(range));
        supported(retry_on_intr(call))
    }

    /// The caller has locked the blocks that the range touches.
    fn write_zeros(&self, mut range: Range<u64>) -> io::Result<()> {
        if range.is_empty() {
            return Ok(());
        }
        let chunk_of = |range: &Range<u64>| to_usize(span(range).min(CHUNK));
        let zeros = AlignedBytes::zeroed(chunk_of(&range), self.block);
        while !range.is_empty() {
            let len = chunk_of(&range);
            self.write_locked(&Buffers::from_slice(&zeros[..len]), range.start)?;
            range.start += len as u64;
        }
        Ok(())
    }
}

/// Maps "not supported" to `Ok(false)`. Some file systems refuse a range with `EINVAL` if it lacks
/// the alignment that they need.
fn supported(result: Result<(), Errno>) -> io::Result<bool> {
    match result {
        Ok(()) => Ok(true),
        Err(Errno::OPNOTSUPP | Errno::NOSYS | Errno::NOTTY | Errno::NODEV | Errno::INVAL) => {
            Ok(false)
        }
        Err(error) => Err(error.into()),
    }
}
