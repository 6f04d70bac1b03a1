//! Records which bytes of a disk a computation reads.

use std::io;
use std::ops::Range;
use std::sync::{Mutex, PoisonError};

use crate::model::device::{Device, DiskOffset};
use crate::model::ranges::RangeSet;

/// The bytes of a disk that a result was computed from. A write elsewhere cannot change that result.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct ReadSet(RangeSet);

impl ReadSet {
    /// Runs `read`, and returns its result with the bytes that it has read.
    pub(crate) fn record<T>(device: &dyn Device, read: impl FnOnce(&dyn Device) -> T) -> (T, Self) {
        let recorder = Recorder {
            device,
            ranges: Mutex::default(),
        };
        let result = read(&recorder);
        let ranges = recorder.ranges.into_inner();
        let ranges = ranges.unwrap_or_else(PoisonError::into_inner);
        (result, Self(RangeSet::from_iter(ranges)))
    }

    pub(crate) fn overlaps(&self, offset: DiskOffset, len: u64) -> bool {
        self.0.overlaps(&(offset.0..offset.0.saturating_add(len)))
    }
}

struct Recorder<'a> {
    device: &'a dyn Device,
    ranges: Mutex<Vec<Range<u64>>>,
}

impl Device for Recorder<'_> {
    fn size(&self) -> u64 {
        self.device.size()
    }

    fn sector_size(&self) -> u64 {
        self.device.sector_size()
    }

    fn read_at(&self, buf: &mut [u8], offset: DiskOffset) -> io::Result<()> {
        let range = offset.0..offset.0.saturating_add(buf.len() as u64);
        self.ranges
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .push(range);
        self.device.read_at(buf, offset)
    }
}
