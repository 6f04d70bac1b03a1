//! The result, read through the steps that have yet to be made.

use std::io;

use blksight_introspect::{Device, DiskOffset};
use blksight_spec::conversion::CONVERSION_HOME;
use rangemap::RangeMap;

use super::Step;
use crate::disk::Window;
use crate::index;

pub(super) struct Preview<'a> {
    window: Window<'a>,
    /// For each byte, how far away its content lies now, or `None` for a zero. Distances wrap.
    distances: RangeMap<u64, Option<u64>>,
}

impl<'a> Preview<'a> {
    pub(super) fn new(window: Window<'a>, steps: &[Step]) -> Self {
        // What comes before the superblock could pass for the partition table of this disk.
        let mut distances = RangeMap::from([(0..u64::MAX, Some(0)), (0..CONVERSION_HOME, None)]);
        for step in steps.iter().filter(|step| step.len > 0) {
            let distance = step.from.map(|from| from.wrapping_sub(step.to));
            distances.insert(step.to..step.to + step.len, distance);
        }
        Self { window, distances }
    }
}

impl Device for Preview<'_> {
    fn size(&self) -> u64 {
        self.window.volume.size()
    }

    fn read_at(&self, buf: &mut [u8], DiskOffset(first): DiskOffset) -> io::Result<()> {
        let last = first.saturating_add(buf.len() as u64);
        for (bytes, distance) in self.distances.overlapping(first..last) {
            let (start, end) = (bytes.start.max(first), bytes.end.min(last));
            let part = &mut buf[index(start - first)..index(end - first)];
            match distance {
                Some(distance) => self.window.read(part, start.wrapping_add(*distance))?,
                None => part.fill(0),
            }
        }
        Ok(())
    }
}
