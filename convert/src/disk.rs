//! The volume, as the converter reads and writes it.

use std::io;
use std::ops::Range;

use blksight_introspect::{Device, DiskOffset, Volume};

use crate::{index, length};

/// The most that is read or written at once.
pub(crate) const CHUNK: u64 = 1 << 20;

/// A disk that can be written. In a crash, a sector of 512 bytes is written whole or not at all.
pub trait Target: Device {
    /// Writes all of `buf`.
    fn write_at(&self, buf: &[u8], offset: DiskOffset) -> io::Result<()>;

    /// Makes a range read as zeros.
    fn zero(&self, offset: DiskOffset, len: u64) -> io::Result<()>;

    /// Makes all earlier changes durable.
    fn flush(&self) -> io::Result<()>;
}

/// Is told how many bytes of a stage are done, and how many it has.
pub type Progress<'a> = &'a mut dyn FnMut(u64, u64);

/// Reaches nothing outside its volume.
#[derive(Clone, Copy)]
pub(crate) struct Window<'a> {
    pub(crate) disk: &'a dyn Target,
    pub(crate) volume: &'a Volume,
}

impl Window<'_> {
    /// Visits the place on the disk of each part of some bytes, and which of them the part is.
    fn parts(
        &self,
        start: u64,
        len: u64,
        mut visit: impl FnMut(DiskOffset, Range<u64>) -> io::Result<()>,
    ) -> io::Result<()> {
        let end = start.saturating_add(len);
        if end > self.volume.extents().map(|(_, len)| len).sum() {
            return Err(io::Error::other(format!("the volume has no byte {end}")));
        }
        let mut first = 0;
        for (place, len) in self.volume.extents() {
            let (from, to) = (start.max(first), end.min(first + len));
            if from < to {
                visit(DiskOffset(place.0 + from - first), from - start..to - start)?;
            }
            first += len;
        }
        Ok(())
    }

    pub(crate) fn read(&self, buf: &mut [u8], start: u64) -> io::Result<()> {
        self.parts(start, buf.len() as u64, |place, part| {
            (self.disk).read_at(&mut buf[index(part.start)..index(part.end)], place)
        })
    }

    pub(crate) fn bytes(&self, start: u64, len: u64) -> io::Result<Vec<u8>> {
        let mut bytes = crate::zeros(len);
        self.read(&mut bytes, start).map(|()| bytes)
    }

    pub(crate) fn write(&self, buf: &[u8], start: u64) -> io::Result<()> {
        self.parts(start, buf.len() as u64, |place, part| {
            (self.disk).write_at(&buf[index(part.start)..index(part.end)], place)
        })
    }

    pub(crate) fn zero(&self, start: u64, len: u64) -> io::Result<()> {
        self.parts(start, len, |place, part| {
            self.disk.zero(place, length(&part))
        })
    }
}

/// A range in pieces of at most `size`.
pub(crate) fn pieces(range: Range<u64>, size: u64) -> impl Iterator<Item = Range<u64>> {
    let end = range.end;
    range
        .step_by(index(size))
        .map(move |start| start..end.min(start + size))
}
