//! What the SIT says of the main area, and where the logs are in it.

use std::ops::Range;

use blksight_spec::f2fs::{
    F2FS_DATA_LOGS, F2FS_LOGS, F2FS_SEGMENT_BLOCKS, F2fsAllocation, F2fsSitEntry,
};

use super::Nodes;
use crate::model::error::Result;
use crate::model::span::Span;
use crate::model::{bits, to_usize};

/// So many hold a bit for each block of a segment.
const WORDS: usize = 8;

/// An entry of the SIT.
#[derive(Clone, Copy, Default)]
pub(super) struct Segment {
    /// The log that wrote to it last.
    pub(super) log: u64,
    /// Its blocks that are in use, from the lowest bit.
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

    pub(super) fn holds_nodes(&self) -> bool {
        self.log >= F2FS_DATA_LOGS
    }

    pub(super) fn is_empty(&self) -> bool {
        self.valid.iter().all(|word| *word == 0)
    }

    /// Its blocks that are in use.
    pub(super) fn blocks(&self) -> impl Iterator<Item = u64> + use<> {
        self.beyond(&Self::default()).into_iter().flatten()
    }

    /// With only the blocks that `other` has in use too.
    pub(super) fn common(self, other: &Self) -> Self {
        Self {
            valid: std::array::from_fn(|i| self.valid[i] & other.valid[i]),
            ..self
        }
    }

    /// The runs of blocks that are in use here, and not in `other`.
    pub(super) fn beyond(&self, other: &Self) -> Vec<Range<u64>> {
        let words = self
            .valid
            .iter()
            .zip(&other.valid)
            .map(|(ours, theirs)| ours & !theirs);
        bits::runs(words, 0..F2FS_SEGMENT_BLOCKS)
    }
}

/// Where one of the logs goes on.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Log {
    /// An `f2fs_log`.
    pub(super) number: u64,
    pub(super) segment: u64,
    /// The block of that segment which it writes next.
    pub(super) next: u64,
    /// Whether it leaves out the blocks that are in use, or takes all that follow to be free.
    pub(super) fills_gaps: bool,
}

impl Nodes<'_> {
    /// One that the SIT does not reach is empty.
    pub(super) fn segment(&self, number: u64) -> Result<Segment> {
        match self.state.sit.entry(self.reader, number)? {
            Some(entry) => Ok(Segment::new(&entry.view(&self.sb)?)),
            None => Ok(Segment::default()),
        }
    }

    pub(super) fn free_in(&self, span: Span) -> Result<Vec<Span>> {
        let mut free = Vec::new();
        for number in self.geometry.segments_met_by(span) {
            let (first, segment) = (self.geometry.segment(number), self.segment(number)?);
            let words = segment.valid.iter().map(|word| !word);
            let runs = bits::runs(words, first.met_by(F2FS_SEGMENT_BLOCKS, span)).into_iter();
            free.extend(
                runs.filter_map(|run| first.plus(run.start).span(run.end - run.start).within(span)),
            );
        }
        Ok(free)
    }

    /// In order. A file system that cannot be written has none.
    pub(super) fn logs(&self) -> Result<Vec<Log>> {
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
        let log = |((number, (segment, next)), way): (_, &u8)| Log {
            number,
            segment,
            next,
            fills_gaps: u64::from(*way) == F2fsAllocation::REUSE.0,
        };
        Ok(logs.map(log).collect())
    }
}
