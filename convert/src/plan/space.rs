//! Assigns each segment of the main area to data, to nodes, to a log or to free space.
//!
//! A segment contains data or nodes, never both, and garbage collection needs some empty ones. The
//! source has no such rules, so data may have to move out of the segments that have the least.

use std::cmp::Reverse;
use std::collections::VecDeque;
use std::ops::Range;

use blksight_introspect::RangeSet;
use blksight_spec::f2fs::F2FS_LOGS;

use crate::f2fs::geometry::{Geometry, SEGMENT};
use crate::{Error, Result, length, to_usize};

/// Free blocks, which are allocated in order.
#[derive(Clone, Default)]
pub(crate) struct FreeList(VecDeque<Range<u64>>);

impl FreeList {
    pub(super) fn new(ranges: impl IntoIterator<Item = Range<u64>>) -> Self {
        Self(ranges.into_iter().collect())
    }

    pub(super) fn blocks(&self) -> u64 {
        self.0.iter().map(length).sum()
    }

    pub(crate) fn take(&mut self, mut blocks: u64) -> Result<Vec<Range<u64>>> {
        let mut taken = Vec::new();
        while blocks > 0 {
            let exhausted = || Error::Internal("the plan reserved too few blocks".into());
            let first = self.0.front_mut().ok_or_else(exhausted)?;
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

pub(super) struct SegmentPlan {
    /// The blocks of the segments that data must move out of.
    pub(super) cleared: RangeSet,
    /// The blocks for new data, and for the data that moves.
    pub(super) data: FreeList,
    pub(super) node_segments: Vec<u64>,
    /// An empty segment for each log to start in.
    pub(super) logs: Vec<u64>,
}

/// Counts the `blocks` in each segment of the main area.
pub(super) fn count_per_segment(geometry: &Geometry, blocks: &RangeSet) -> Vec<u64> {
    let mut counts = vec![0; to_usize(geometry.main_segments)];
    for range in blocks.ranges() {
        for (segment, part) in geometry.by_segment(&range) {
            counts[to_usize(segment)] += length(&part);
        }
    }
    counts
}

impl SegmentPlan {
    /// Finds space for new data and nodes around the `kept` blocks, and avoids the source's `busy`
    /// blocks where it can. The error is the number of segments that are missing.
    pub(super) fn new(
        geometry: &Geometry,
        kept: &RangeSet,
        busy: &RangeSet,
        mut data_blocks: u64,
        node_blocks: u64,
    ) -> std::result::Result<Self, u64> {
        let kept_counts = count_per_segment(geometry, kept);
        let busy_counts = count_per_segment(geometry, busy);
        let mut segments: Vec<_> = (0..geometry.main_segments).collect();
        segments.sort_by_key(|segment| kept_counts[to_usize(*segment)]);
        let for_nodes = node_blocks.div_ceil(SEGMENT);
        // One more than the reserve, so that the first write need not wait for garbage collection.
        let without_data = for_nodes + F2FS_LOGS + geometry.reserved_segments + 1;

        let (mut cleared, mut empty) = (RangeSet::default(), 0);
        let mut gaps: u64 = kept_counts.iter().map(|kept| SEGMENT - kept).sum();
        loop {
            let needed = without_data + data_blocks.saturating_sub(gaps).div_ceil(SEGMENT);
            let Some(&segment) = segments.get(to_usize(empty)) else {
                if empty < needed {
                    return Err(needed - empty);
                }
                break;
            };
            let kept = kept_counts[to_usize(segment)];
            if kept > 0 && empty >= needed {
                break;
            }
            cleared.add(geometry.segment(segment));
            (empty, gaps, data_blocks) = (empty + 1, gaps - (SEGMENT - kept), data_blocks + kept);
        }

        let (unused, shared) = segments.split_at_mut(to_usize(empty));
        unused.sort_by_key(|segment| (busy_counts[to_usize(*segment)], *segment));
        let for_data = data_blocks.div_ceil(SEGMENT).min(empty - without_data);
        let (node_segments, rest) = unused.split_at(to_usize(for_nodes));
        let (data_segments, rest) = rest.split_at(to_usize(for_data));
        let mut data = Vec::from_iter(data_segments.iter().map(|it| geometry.segment(*it)));
        if for_data * SEGMENT < data_blocks {
            let shared = shared.iter().map(|it| geometry.segment(*it));
            let mut gaps: Vec<_> = shared.flat_map(|blocks| kept.gaps(blocks)).collect();
            gaps.sort_by_key(|gap| (busy.overlaps(gap), Reverse(length(gap))));
            data.extend(gaps);
        }
        Ok(Self {
            cleared,
            data: FreeList::new(data),
            node_segments: node_segments.into(),
            logs: rest[..to_usize(F2FS_LOGS)].into(),
        })
    }
}
