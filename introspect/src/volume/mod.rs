//! The parts of a disk that can each hold a file system.

mod reader;

pub(crate) use reader::{Bytes, Reader};

use crate::{Device, DiskOffset, Result};

/// Some bytes of a volume, counted from its start.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Span {
    pub(crate) start: u64,
    pub(crate) len: u64,
}

impl Span {
    pub(crate) fn new(start: u64, len: u64) -> Self {
        Self { start, len }
    }

    pub(crate) fn end(self) -> u64 {
        self.start.saturating_add(self.len)
    }

    /// The bytes that are in both, if there are any.
    pub(crate) fn within(self, other: Self) -> Option<Self> {
        let (start, end) = (self.start.max(other.start), self.end().min(other.end()));
        (start < end).then(|| Self::new(start, end - start))
    }

    pub(crate) fn meets(self, other: Self) -> bool {
        self.within(other).is_some()
    }
}

/// A stretch of a volume that is contiguous on the disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Segment {
    pub(crate) span: Span,
    pub(crate) disk: DiskOffset,
}

/// A whole disk, a partition or a logical volume.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Volume {
    name: String,
    /// In the volume's order, without gaps.
    segments: Vec<Segment>,
}

/// Finds the volumes of a disk. One without a partition table is the single volume `0`.
pub fn volumes(device: &dyn Device) -> Result<Vec<Volume>> {
    Ok(vec![Volume::new(
        "0".into(),
        [(DiskOffset(0), device.size())],
    )])
}

impl Volume {
    /// A volume made of the given starts and lengths, in that order.
    fn new(name: String, parts: impl IntoIterator<Item = (DiskOffset, u64)>) -> Self {
        let mut segments = Vec::<Segment>::new();
        for (disk, len) in parts {
            let start = segments.last().map_or(0, |last| last.span.end());
            segments.push(Segment {
                span: Span::new(start, len),
                disk,
            });
        }
        Self { name, segments }
    }

    /// `0` for a whole disk, a partition's number, or `vg/lv`.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Its size in bytes.
    pub fn size(&self) -> u64 {
        self.segments.last().map_or(0, |last| last.span.end())
    }

    /// Where its first byte lies.
    pub fn start(&self) -> Option<DiskOffset> {
        self.segments.first().map(|first| first.disk)
    }

    /// Whether that byte of the disk is one of its own.
    pub fn contains(&self, offset: DiskOffset) -> bool {
        self.on_disk(offset, 1).next().is_some()
    }

    /// Its share of a range of the disk.
    pub(crate) fn on_disk(&self, offset: DiskOffset, len: u64) -> impl Iterator<Item = Segment> {
        self.segments.iter().filter_map(move |segment| {
            let shared =
                Span::new(offset.0, len).within(Span::new(segment.disk.0, segment.span.len))?;
            let span = Span::new(
                segment.span.start + (shared.start - segment.disk.0),
                shared.len,
            );
            Some(Segment {
                span,
                disk: DiskOffset(shared.start),
            })
        })
    }

    /// Where on the disk some of its bytes lie.
    pub(crate) fn locate(&self, span: Span) -> impl Iterator<Item = Segment> {
        self.segments.iter().filter_map(move |segment| {
            let span = span.within(segment.span)?;
            Some(Segment {
                span,
                disk: DiskOffset(segment.disk.0 + (span.start - segment.span.start)),
            })
        })
    }

    /// Whether this is `other`, perhaps with another end: what both have lies in the same place.
    pub(crate) fn continues(&self, other: &Self) -> bool {
        let shared = Span::new(0, self.size().min(other.size()));
        let agrees = |ours: Segment| {
            let place = |segment: Segment| segment.disk.0.wrapping_sub(segment.span.start);
            other
                .locate(ours.span)
                .all(|theirs| place(theirs) == place(ours))
        };
        self.name == other.name && shared.len > 0 && self.locate(shared).all(agrees)
    }
}
