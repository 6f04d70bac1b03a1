//! The disk, as the interpreter reads it.

use std::io;

use crate::model::to_usize;

/// A byte offset from the start of the disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct DiskOffset(pub u64);

/// A disk. The interpreter never writes to one.
pub trait Device: Send + Sync {
    /// The size in bytes.
    fn size(&self) -> u64;

    /// The sector size that the guest sees, which is the unit of an MBR.
    fn sector_size(&self) -> u64 {
        512
    }

    /// Fills `buf`, which may have any size and alignment.
    fn read_at(&self, buf: &mut [u8], offset: DiskOffset) -> io::Result<()>;

    /// Hints that these bytes are about to be read. The call should not block.
    fn expect(&self, _offset: DiskOffset, _len: u64) {}

    /// Waits for every write that a [`Gate`](crate::Gate) has passed, or is about to pass.
    fn drain_writes(&self) {}
}

/// Copies the overlapping part of `bytes`, which start at `at`, into `buf`, which starts at `buf_at`.
pub(crate) fn overlay(buf: &mut [u8], buf_at: u64, bytes: &[u8], at: u64) {
    let target = buf.get_mut(to_usize(at.saturating_sub(buf_at))..);
    let source = bytes.get(to_usize(buf_at.saturating_sub(at))..);
    let (target, source) = (target.unwrap_or_default(), source.unwrap_or_default());
    let len = target.len().min(source.len());
    target[..len].copy_from_slice(&source[..len]);
}

/// A disk as it will be once a range has been written, zeroed or discarded.
pub(crate) struct StagedDevice<'a> {
    pub(crate) device: &'a dyn Device,
    pub(crate) offset: DiskOffset,
    pub(crate) len: u64,
    /// Empty for a write-zeroes or a discard, after which the range is assumed to read as zeros.
    pub(crate) data: &'a [u8],
}

impl Device for StagedDevice<'_> {
    fn size(&self) -> u64 {
        self.device.size()
    }

    fn read_at(&self, buf: &mut [u8], offset: DiskOffset) -> io::Result<()> {
        let len = buf.len();
        let within = |byte: u64| to_usize(byte.saturating_sub(offset.0)).min(len);
        let covered = within(self.offset.0)..within(self.offset.0.saturating_add(self.len));
        if covered.len() < len {
            self.device.read_at(buf, offset)?;
        }
        if self.data.is_empty() {
            buf[covered].fill(0);
        }
        overlay(buf, offset.0, self.data, self.offset.0);
        Ok(())
    }
}

/// A request that can change a disk, or make it durable.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Op {
    /// A write.
    Write,
    /// A write-zeroes.
    Erase,
    /// A discard. The interpreter assumes that it leaves zeros, but the guest cannot rely on that.
    Discard,
    /// A flush.
    Flush,
}
