//! Reads the finished F2FS by overlaying the log's steps on the volume, without applying them.

use std::io;
use std::ops::Range;

use blksight_introspect::{Device, DiskOffset, RangeMap};
use blksight_spec::conversion::CONVERSION_HOME;

use super::Step;
use crate::disk::TargetVolume;
use crate::to_usize;

pub(super) struct Preview<'a> {
    target: TargetVolume<'a>,
    /// The wrapping distance from each byte to where its content is now, or `None` for a zero.
    distances: RangeMap<Option<u64>>,
}

impl<'a> Preview<'a> {
    pub(super) fn new(target: TargetVolume<'a>, steps: &[Step]) -> Self {
        let mut distances = RangeMap::default();
        distances.insert(0..u64::MAX, Some(0));
        // Zero the bytes before the superblock, which could be mistaken for a partition table.
        distances.insert(0..CONVERSION_HOME, None);
        for step in steps {
            let distance = step.from.map(|from| from.wrapping_sub(step.to));
            distances.insert(step.to..step.to + step.len, distance);
        }
        Self { target, distances }
    }
}

impl Device for Preview<'_> {
    fn size(&self) -> u64 {
        self.target.volume.size()
    }

    fn read_at(&self, buf: &mut [u8], DiskOffset(first): DiskOffset) -> io::Result<()> {
        let last = first.saturating_add(buf.len() as u64);
        for (Range { start, end }, distance) in self.distances.within(first..last) {
            let part = &mut buf[to_usize(start - first)..to_usize(end - first)];
            match distance {
                Some(distance) => self.target.read(part, start.wrapping_add(*distance))?,
                None => part.fill(0),
            }
        }
        Ok(())
    }
}
