//! A range of bytes, as a start and a length.

use std::ops::Range;

/// A range of bytes, relative to the start of a volume.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Span {
    pub(crate) start: u64,
    pub(crate) len: u64,
}

impl Span {
    pub(crate) fn new(start: u64, len: u64) -> Self {
        Self { start, len }
    }

    pub(crate) fn of(range: Range<u64>) -> Self {
        Self::new(range.start, range.end - range.start)
    }

    pub(crate) fn range(self) -> Range<u64> {
        self.start..self.end()
    }

    pub(crate) fn end(self) -> u64 {
        self.start.saturating_add(self.len)
    }

    /// The bytes that are in both, if there are any.
    pub(crate) fn within(self, other: Self) -> Option<Self> {
        let (start, end) = (self.start.max(other.start), self.end().min(other.end()));
        (start < end).then(|| Self::new(start, end - start))
    }

    pub(crate) fn overlaps(self, other: Self) -> bool {
        self.within(other).is_some()
    }
}
