//! Reads and writes of the volume that is being converted.

use std::io;
use std::ops::Range;

use blksight_introspect::{Device, DiskOffset, Volume};

use crate::{length, to_usize};

/// The largest single read or write, in bytes.
pub(crate) const CHUNK: u64 = 1 << 20;

/// A writable disk. A write of one 512-byte sector must be atomic across a crash.
pub trait Target: Device {
    /// Writes all of `buf`.
    fn write_at(&self, buf: &[u8], offset: DiskOffset) -> io::Result<()>;

    /// Makes a range read as zeros.
    fn zero(&self, offset: DiskOffset, len: u64) -> io::Result<()>;

    /// Makes all earlier changes durable.
    fn flush(&self) -> io::Result<()>;
}

/// A callback that receives the bytes done and the total bytes of a stage.
pub type Progress<'a> = &'a mut dyn FnMut(u64, u64);

/// A volume of a [`Target`]. Offsets are relative to the volume, and are checked against its size.
#[derive(Clone, Copy)]
pub(crate) struct TargetVolume<'a> {
    pub(crate) disk: &'a dyn Target,
    pub(crate) volume: &'a Volume,
}

impl TargetVolume<'_> {
    /// Splits a byte range at the volume's extents. `visit` gets each part's offset on the disk,
    /// and its position within the range.
    fn for_each_part(
        &self,
        start: u64,
        len: u64,
        mut visit: impl FnMut(DiskOffset, Range<u64>) -> io::Result<()>,
    ) -> io::Result<()> {
        let end = start.saturating_add(len);
        if end > self.volume.extents().map(|(_, len)| len).sum() {
            let message = format!("the volume ends before byte {end}");
            return Err(io::Error::other(message));
        }
        let mut first = 0;
        for (offset, len) in self.volume.extents() {
            let (from, to) = (start.max(first), end.min(first + len));
            if from < to {
                let on_disk = DiskOffset(offset.0 + from - first);
                visit(on_disk, from - start..to - start)?;
            }
            first += len;
        }
        Ok(())
    }

    pub(crate) fn read(&self, buf: &mut [u8], start: u64) -> io::Result<()> {
        self.for_each_part(start, buf.len() as u64, |offset, part| {
            (self.disk).read_at(&mut buf[to_usize(part.start)..to_usize(part.end)], offset)
        })
    }

    pub(crate) fn bytes(&self, start: u64, len: u64) -> io::Result<Vec<u8>> {
        let mut bytes = crate::zeros(len);
        self.read(&mut bytes, start).map(|()| bytes)
    }

    pub(crate) fn write(&self, buf: &[u8], start: u64) -> io::Result<()> {
        self.for_each_part(start, buf.len() as u64, |offset, part| {
            (self.disk).write_at(&buf[to_usize(part.start)..to_usize(part.end)], offset)
        })
    }

    pub(crate) fn zero(&self, start: u64, len: u64) -> io::Result<()> {
        self.for_each_part(start, len, |offset, part| {
            self.disk.zero(offset, length(&part))
        })
    }
}

/// Splits `range` into consecutive chunks of at most `size`.
pub(crate) fn chunks(range: Range<u64>, size: u64) -> impl Iterator<Item = Range<u64>> {
    let end = range.end;
    range
        .step_by(to_usize(size))
        .map(move |start| start..end.min(start + size))
}
