//! What each segment of the main area will be for.
//!
//! A segment holds data or nodes, never both, and the cleaner needs some that hold nothing. The
//! source knows none of this, so its data may have to leave the segments where it lies thinnest.

use std::cmp::Reverse;
use std::collections::VecDeque;
use std::ops::Range;

use blksight_spec::f2fs::F2FS_LOGS;

use crate::f2fs::geometry::{Geometry, SEGMENT};
use crate::{Blocks, Error, Result, index, length};

/// Blocks to hand out, in order.
#[derive(Clone)]
pub(crate) struct Pool(VecDeque<Range<u64>>);

impl Pool {
    pub(super) fn new(ranges: impl IntoIterator<Item = Range<u64>>) -> Self {
        Self(ranges.into_iter().collect())
    }

    pub(super) fn blocks(&self) -> u64 {
        self.0.iter().map(length).sum()
    }

    pub(crate) fn take(&mut self, mut blocks: u64) -> Result<Vec<Range<u64>>> {
        let mut taken = Vec::new();
        while blocks > 0 {
            let short = || Error::Internal("the plan has set too few blocks aside".into());
            let first = self.0.front_mut().ok_or_else(short)?;
            let count = blocks.min(length(first));
            taken.push(first.start..first.start + count);
            (first.start, blocks) = (first.start + count, blocks - count);
            if first.is_empty() {
                self.0.pop_front();
            }
        }
        Ok(taken)
    }
}

pub(super) struct Space {
    /// The segments that data must leave.
    pub(super) cleared: Blocks,
    /// For new data, and for what leaves those.
    pub(super) data: Pool,
    pub(super) node_segments: Vec<u64>,
    /// An empty segment for each log to begin in.
    pub(super) logs: Vec<u64>,
}

/// How many blocks of each segment are among `blocks`.
pub(super) fn census(geometry: &Geometry, blocks: &Blocks) -> Vec<u64> {
    let mut counts = vec![0; index(geometry.main_segments)];
    for range in blocks.iter() {
        for (segment, part) in geometry.by_segment(range) {
            counts[index(segment)] += length(&part);
        }
    }
    counts
}

impl Space {
    /// Finds room beside the `kept` blocks, and where it can, not on those that are `busy` in the
    /// source. The error is the number of segments that are lacking.
    pub(super) fn arrange(
        geometry: &Geometry,
        (kept, busy): (&Blocks, &Blocks),
        (mut data_blocks, node_blocks): (u64, u64),
    ) -> std::result::Result<Self, u64> {
        let (fill, load) = (census(geometry, kept), census(geometry, busy));
        let mut segments: Vec<_> = (0..geometry.main_segments).collect();
        segments.sort_by_key(|segment| fill[index(*segment)]);
        let for_nodes = node_blocks.div_ceil(SEGMENT);
        // With no more than the reserve, the first write would have to wait for the cleaner.
        let without_data = for_nodes + F2FS_LOGS + geometry.reserved_segments + 1;

        let (mut cleared, mut empty) = (Blocks::new(), 0);
        let mut gaps: u64 = fill.iter().map(|kept| SEGMENT - kept).sum();
        loop {
            let needed = without_data + data_blocks.saturating_sub(gaps).div_ceil(SEGMENT);
            let Some(&segment) = segments.get(index(empty)) else {
                break if empty < needed {
                    Err(needed - empty)
                } else {
                    Ok(())
                }?;
            };
            let kept = fill[index(segment)];
            if kept > 0 && empty >= needed {
                break;
            }
            cleared.insert(geometry.segment(segment));
            (empty, gaps, data_blocks) = (empty + 1, gaps - (SEGMENT - kept), data_blocks + kept);
        }

        let (unused, shared) = segments.split_at_mut(index(empty));
        unused.sort_by_key(|segment| (load[index(*segment)], *segment));
        let for_data = data_blocks.div_ceil(SEGMENT).min(empty - without_data);
        let (node_segments, rest) = unused.split_at(index(for_nodes));
        let (data_segments, rest) = rest.split_at(index(for_data));
        let mut data: Vec<_> = data_segments
            .iter()
            .map(|it| geometry.segment(*it))
            .collect();
        if for_data * SEGMENT < data_blocks {
            let mut gaps = Vec::new();
            for segment in shared {
                gaps.extend(kept.gaps(&geometry.segment(*segment)));
            }
            gaps.sort_by_key(|gap| (busy.overlaps(gap), Reverse(length(gap))));
            data.extend(gaps);
        }
        Ok(Self {
            cleared,
            data: Pool::new(data),
            node_segments: node_segments.into(),
            logs: rest[..index(F2FS_LOGS)].into(),
        })
    }
}
