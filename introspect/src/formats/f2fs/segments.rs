//! The segment information table (SIT), and the current segment of each log.

use std::ops::Range;

use blksight_spec::f2fs::{
    F2FS_DATA_LOGS, F2FS_LOGS, F2FS_SEGMENT_BLOCKS, F2fsAllocation, F2fsSitEntry,
};

use super::Nodes;
use crate::model::error::Result;
use crate::model::span::Span;
use crate::model::{bits, to_usize};

/// The number of words in a segment's validity bitmap.
const WORDS: usize = 8;

/// An entry of the SIT.
#[derive(Clone, Copy, Default)]
pub(super) struct Segment {
    /// The log that wrote to it last.
    pub(super) log: u64,
    /// The validity bitmap, with block 0 in the lowest bit.
    valid: [u64; WORDS],
}

impl Segment {
    pub(super) fn new(entry: &F2fsSitEntry<'_>) -> Self {
        let mut words = bits::words(entry.valid_map());
        let mut word = || words.next().unwrap_or(0).swap_bytes().reverse_bits();
        Self {
            log: entry.log(),
            valid: std::array::from_fn(|_| word()),
        }
    }

    pub(super) fn has_nodes(&self) -> bool {
        self.log >= F2FS_DATA_LOGS
    }

    pub(super) fn is_empty(&self) -> bool {
        self.valid.iter().all(|word| *word == 0)
    }

    /// The valid blocks of the segment.
    pub(super) fn blocks(&self) -> impl Iterator<Item = u64> + use<> {
        self.minus(&Self::default()).into_iter().flatten()
    }

    /// This segment, with only the blocks that are valid in `other` too.
    pub(super) fn intersect(self, other: &Self) -> Self {
        Self {
            valid: std::array::from_fn(|i| self.valid[i] & other.valid[i]),
            ..self
        }
    }

    /// The runs of blocks that are in use here, and not in `other`.
    pub(super) fn minus(&self, other: &Self) -> Vec<Range<u64>> {
        let words = self
            .valid
            .iter()
            .zip(&other.valid)
            .map(|(ours, theirs)| ours & !theirs);
        bits::runs(words, 0..F2FS_SEGMENT_BLOCKS)
    }
}

/// The current segment of one log, and its write position.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Curseg {
    /// An `f2fs_log`.
    pub(super) number: u64,
    pub(super) segment: u64,
    /// The block of that segment that the log writes next.
    pub(super) next: u64,
    /// With slack space recycling (SSR) the log skips valid blocks. Otherwise all from `next` on are
    /// free.
    pub(super) is_ssr: bool,
}

impl Nodes<'_> {
    /// A segment past the end of the SIT is empty.
    pub(super) fn segment(&self, number: u64) -> Result<Segment> {
        match self.state.sit.entry(self.reader, number)? {
            Some(entry) => Ok(Segment::new(&entry.view(&self.sb)?)),
            None => Ok(Segment::default()),
        }
    }

    pub(super) fn free_in(&self, span: Span) -> Result<Vec<Span>> {
        let mut free = Vec::new();
        for number in self.geometry.segments_in(span) {
            let (first, segment) = (self.geometry.segment(number), self.segment(number)?);
            let words = segment.valid.iter().map(|word| !word);
            let runs = bits::runs(words, first.overlap(F2FS_SEGMENT_BLOCKS, span)).into_iter();
            free.extend(
                runs.filter_map(|run| first.plus(run.start).span(run.end - run.start).within(span)),
            );
        }
        Ok(free)
    }

    /// The logs, in order. A read-only image has none.
    pub(super) fn logs(&self) -> Result<Vec<Curseg>> {
        let checkpoint = self.state.pack.checkpoint(&self.sb)?;
        let data = checkpoint
            .cur_data_segno()
            .iter()
            .zip(checkpoint.cur_data_blkoff().iter());
        let nodes = checkpoint
            .cur_node_segno()
            .iter()
            .zip(checkpoint.cur_node_blkoff().iter());
        let places = data.take(to_usize(F2FS_DATA_LOGS)).chain(nodes);
        let count = if self.geometry.is_read_only() {
            0
        } else {
            F2FS_LOGS
        };
        let logs = (0..count).zip(places).zip(checkpoint.alloc_type());
        let log = |((number, (segment, next)), mode): (_, &u8)| Curseg {
            number,
            segment,
            next,
            is_ssr: u64::from(*mode) == F2fsAllocation::REUSE.0,
        };
        Ok(logs.map(log).collect())
    }
}
