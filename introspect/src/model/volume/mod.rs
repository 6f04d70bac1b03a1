//! Volumes: the parts of a disk that can each contain a file system.

mod gpt;
mod lvm;
mod mbr;
mod reader;
pub(crate) mod signature;
mod table;
#[cfg(test)]
mod tests;

pub(crate) use gpt::check_gpt_not_truncated;
pub(crate) use lvm::{LVM_MEMBER, is_physical_volume};
pub(crate) use reader::{Bytes, Reader};

use std::ops::Range;
use std::sync::Arc;

use crate::model::device::{Device, DiskOffset};
use crate::model::error::Result;
use crate::model::span::Span;

/// A range of a volume that is contiguous on the disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Segment {
    pub(crate) span: Span,
    pub(crate) disk: DiskOffset,
}

/// The partitioning scheme that defines a volume.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Scheme {
    /// No partitioning: the volume is the whole disk.
    Disk,
    /// A GUID partition table.
    Gpt,
    /// An MBR, or the chain of logical partitions behind one.
    Mbr,
    /// LVM2.
    Lvm,
}

impl Scheme {
    /// `disk`, `gpt`, `mbr` or `lvm`.
    pub fn name(self) -> &'static str {
        match self {
            Self::Disk => "disk",
            Self::Gpt => "gpt",
            Self::Mbr => "mbr",
            Self::Lvm => "lvm",
        }
    }
}

/// A whole disk, a partition or a logical volume.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Volume {
    name: String,
    scheme: Scheme,
    size: u64,
    /// In the volume's order, without gaps. Empty if the volume has no linear mapping to the disk.
    segments: Vec<Segment>,
    /// The type, such as `lvm_thin`, that keeps the volume from being read as a file system.
    unreadable_as: Option<&'static str>,
    /// The disk and the partitions that contain the volume.
    parents: Vec<Parent>,
}

/// A disk or a partition that is divided into volumes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Parent {
    pub(crate) volume: Arc<Volume>,
    /// The offset at which the last of those volumes ends.
    pub(crate) used: u64,
}

/// Finds the volumes of a disk: its partitions by number, and then its logical volumes. A disk that
/// has neither a partition table nor logical volumes is the single volume `0`.
///
/// Only a failed read is an error. A damaged table is ignored, as the guest ignores it.
pub fn volumes(device: &dyn Device) -> Result<Vec<Volume>> {
    let disk = Volume::whole(device);
    let table = table::read(&Reader::new(device, &disk), device.sector_size())?;
    let Some((scheme, partitions)) = table else {
        let volumes = lvm::expand(device, vec![disk.clone()])?;
        return Ok(with_parents(volumes, &[disk]));
    };
    let volume = |table::Partition { number, span }| {
        let parts = [(DiskOffset(span.start), span.len)];
        Volume::new(number.to_string(), scheme, parts)
    };
    let partitions: Vec<_> = partitions.into_iter().map(volume).collect();
    let volumes = lvm::expand(device, partitions.clone())?;
    Ok(with_parents(volumes, &[vec![disk], partitions].concat()))
}

/// `devices` are the disk and its partitions.
fn with_parents(mut volumes: Vec<Volume>, devices: &[Volume]) -> Vec<Volume> {
    for device in devices {
        let end_within = |other: &Volume| {
            let is_child = match device.scheme {
                Scheme::Disk => other.scheme != Scheme::Disk,
                _ => other.scheme == Scheme::Lvm,
            };
            let parts = other.extents().filter(|_| is_child);
            let parts = parts.flat_map(|(start, len)| device.segments_in(start, len));
            parts.map(|part| part.span.end()).max()
        };
        let Some(used) = volumes.iter().chain(devices).filter_map(end_within).max() else {
            continue;
        };
        let volume = Arc::new(device.clone());
        let parent = Parent { volume, used };
        for child in volumes.iter_mut().filter(|it| end_within(it).is_some()) {
            child.parents.push(parent.clone());
        }
    }
    volumes
}

impl Volume {
    /// The whole disk, whatever it contains.
    pub(crate) fn whole(device: &dyn Device) -> Self {
        Self::new("0".into(), Scheme::Disk, [(DiskOffset(0), device.size())])
    }

    /// A volume made of the given starts and lengths, in that order.
    fn new(
        name: String,
        scheme: Scheme,
        parts: impl IntoIterator<Item = (DiskOffset, u64)>,
    ) -> Self {
        let (mut segments, mut size) = (Vec::new(), 0);
        for (disk, len) in parts {
            let span = Span::new(size, len);
            segments.push(Segment { span, disk });
            size = span.end();
        }
        Self {
            name,
            scheme,
            size,
            segments,
            unreadable_as: None,
            parents: Vec::new(),
        }
    }

    /// A logical volume whose bytes cannot be found on the disk.
    fn opaque(name: String, size: u64, unreadable_as: &'static str) -> Self {
        Self {
            size,
            unreadable_as: Some(unreadable_as),
            ..Self::new(name, Scheme::Lvm, [])
        }
    }

    /// `0` for a whole disk, a partition's number, or `vg/lv`.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The partitioning scheme that defines the volume.
    pub fn scheme(&self) -> Scheme {
        self.scheme
    }

    /// The size in bytes.
    pub fn size(&self) -> u64 {
        self.size
    }

    /// The start and length of each range of the disk that makes up the volume, in the volume's order.
    /// There are none for a logical volume that cannot be followed, such as a thin one.
    pub fn extents(&self) -> impl Iterator<Item = (DiskOffset, u64)> {
        self.segments.iter().map(|part| (part.disk, part.span.len))
    }

    /// The disk offset of the volume's first byte, if it has any [extents](Self::extents).
    pub fn start(&self) -> Option<DiskOffset> {
        self.segments.first().map(|first| first.disk)
    }

    /// Whether a byte of the disk belongs to the volume.
    pub fn contains(&self, offset: DiskOffset) -> bool {
        self.segments_in(offset, 1).next().is_some()
    }

    pub(crate) fn parents(&self) -> &[Parent] {
        &self.parents
    }

    /// The parts of the volume that are within a range of the disk.
    pub(crate) fn segments_in(
        &self,
        offset: DiskOffset,
        len: u64,
    ) -> impl Iterator<Item = Segment> {
        self.segments.iter().filter_map(move |segment| {
            let on_disk = Span::new(segment.disk.0, segment.span.len);
            let shared = Span::new(offset.0, len).within(on_disk)?;
            let start = segment.span.start + (shared.start - segment.disk.0);
            let (span, disk) = (Span::new(start, shared.len), DiskOffset(shared.start));
            Some(Segment { span, disk })
        })
    }

    /// Maps a span of the volume to the disk.
    pub(crate) fn locate(&self, span: Span) -> impl Iterator<Item = Segment> {
        self.segments.iter().filter_map(move |segment| {
            let span = span.within(segment.span)?;
            let disk = DiskOffset(segment.disk.0 + (span.start - segment.span.start));
            Some(Segment { span, disk })
        })
    }

    /// Like [`locate`](Self::locate), as ranges of the disk.
    pub(crate) fn disk_ranges(&self, span: Span) -> impl Iterator<Item = Range<u64>> {
        self.locate(span)
            .map(|part| part.disk.0..part.disk.0 + part.span.len)
    }

    /// Whether this is `other`, perhaps resized: the bytes that both have are at the same disk offsets.
    pub(crate) fn is_same_or_resized(&self, other: &Self) -> bool {
        let shared = Span::new(0, self.size().min(other.size()));
        let agrees = |ours: Segment| {
            let place = |segment: Segment| segment.disk.0.wrapping_sub(segment.span.start);
            other
                .locate(ours.span)
                .all(|theirs| place(theirs) == place(ours))
        };
        (&self.name, self.unreadable_as) == (&other.name, other.unreadable_as)
            && self.locate(shared).all(agrees)
    }
}
