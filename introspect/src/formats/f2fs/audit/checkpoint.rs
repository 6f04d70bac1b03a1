//! Audits the checkpoint against the NAT and the SIT.

use std::collections::BTreeMap;
use std::ops::Range;

use blksight_spec::View;
use blksight_spec::f2fs::{F2FS_SEGMENT_BLOCKS, F2fsCheckpoint, F2fsSitEntry};

use super::super::segments::{Curseg, Segment};
use super::super::table::Entry;
use super::*;
use crate::formats::helpers::sign;
use crate::model::evidence::common::{ALLOCATED, FREED};
use crate::model::side::Side;

/// The changes to the quantities that the checkpoint counts.
#[derive(Default)]
pub(super) struct CountDeltas {
    nodes: i128,
    inodes: i128,
    /// The segments that changed: whether each was empty, and whether it is.
    segments: BTreeMap<u64, [bool; 2]>,
}

fn is_open(logs: &[Curseg], segment: u64) -> bool {
    logs.iter().any(|log| log.segment == segment)
}

pub(super) fn free_segments(nodes: &Nodes<'_>) -> Result<u64> {
    let (logs, mut count) = (nodes.logs()?, 0);
    for number in 0..nodes.geometry.segments() {
        count += u64::from(!is_open(&logs, number) && nodes.segment(number)?.is_empty());
    }
    Ok(count)
}

impl Audit<'_> {
    /// Audits one side of a NAT entry that changed.
    pub(in crate::formats::f2fs) fn table_entry(
        &mut self,
        side: Side,
        node: NodeInfo,
        facts: &mut dyn Facts,
    ) -> Result<()> {
        let Some(evidence) = facts.evidence() else {
            return Ok(());
        };
        let step = sign(side);
        self.steps.nodes += step;
        self.steps.inodes += step * i128::from(node.is_inode());
        match side {
            Side::Old => Ok(()),
            Side::New => self.node_summary(node, evidence),
        }
    }

    /// Reports an entry of the SIT that is new or has changed.
    pub(in crate::formats::f2fs) fn segment(
        &mut self,
        old: Option<&Entry>,
        new: &Entry,
        facts: &mut dyn Facts,
    ) -> Result<()> {
        let (number, Nodes { sb, geometry, .. }) = (new.number(), self.new);
        if number >= geometry.segments() {
            return Ok(());
        }
        let old: Option<F2fsSitEntry<'_>> = old.map(|old| old.view(sb)).transpose()?;
        let new: F2fsSitEntry<'_> = new.view(sb)?;
        facts.structure(old.as_ref().map(View::node), Some(new.node()))?;
        let Some(evidence) = facts.evidence() else {
            return Ok(());
        };
        let was = old.as_ref().map(Segment::new).unwrap_or_default();
        let is = Segment::new(&new);
        self.steps
            .segments
            .insert(number, [was.is_empty(), is.is_empty()]);
        let first = geometry.segment(number);
        let span = |run: Range<u64>| first.plus(run.start).span(run.end - run.start);
        for (relation, runs) in [(&ALLOCATED, is.minus(&was)), (&FREED, was.minus(&is))] {
            for span in runs.into_iter().map(span) {
                evidence.push(relation, row![span.start, span.end()]);
            }
        }
        let unchanged = if was.has_nodes() == is.has_nodes() {
            was
        } else {
            Segment::default()
        };
        let (fresh, usage) = (is.minus(&unchanged), content_name(is.has_nodes()));
        if !fresh.is_empty() {
            self.summary_type(number, &is, evidence)?;
        }
        for span in fresh.into_iter().map(span) {
            evidence.push(
                &F2FS_SEGMENT_USE,
                row![number, usage, span.start, span.end()],
            );
        }
        Ok(())
    }

    /// Finishes the audit, after all nodes and segments have been reported.
    pub(in crate::formats::f2fs) fn end(
        mut self,
        old: Option<&Nodes<'_>>,
        facts: &mut dyn Facts,
    ) -> Result<()> {
        if facts.evidence().is_none() {
            return Ok(());
        }
        self.orphans(old.map_or(&[], |old| &old.state.orphans), facts);
        let Some(evidence) = facts.evidence() else {
            return Ok(());
        };
        let was = old
            .map(|old| old.state.pack.checkpoint(&old.sb))
            .transpose()?;
        let is = self.new.state.pack.checkpoint(&self.new.sb)?;
        let counts = |checkpoint: &F2fsCheckpoint<'_>| {
            [
                checkpoint.valid_block_count(),
                checkpoint.valid_node_count().into(),
                checkpoint.valid_inode_count().into(),
                checkpoint.free_segment_count().into(),
            ]
        };
        let (before, after) = (was.as_ref().map_or([0; 4], counts), counts(&is));
        let steps = [
            ("blocks", self.blocks),
            ("nodes", self.steps.nodes),
            ("inodes", self.steps.inodes),
        ];
        for (i, (what, step)) in steps.into_iter().enumerate() {
            evidence.push(&F2FS_COUNT, row![what, before[i], after[i], step]);
        }
        if self.new.geometry.is_read_only() {
            return Ok(());
        }
        let step = match old {
            Some(old) => self.free_step(old)?,
            None => free_segments(self.new)?.into(),
        };
        evidence.push(&F2FS_FREE_COUNT, row![before[3], after[3], step]);
        self.logs(evidence)?;
        old.map_or(Ok(()), |old| self.moved_summaries(old, evidence))
    }

    fn orphans(&self, old: &[u64], facts: &mut dyn Facts) {
        let new = &*self.new.state.orphans;
        let times = |list: &[u64], inode: u64| {
            list.partition_point(|other| *other <= inode)
                - list.partition_point(|other| *other < inode)
        };
        if old == new {
            return;
        }
        let has_changed = |inode: &&u64| times(old, **inode) != times(new, **inode);
        for &inode in old.iter().chain(new).filter(has_changed) {
            facts.touch(FileId::plain(inode));
            if let (Some(evidence), times @ 1..) = (facts.evidence(), times(new, inode) as u64) {
                evidence.push(&F2FS_ORPHANED, row![FileId::plain(inode), times]);
            }
        }
    }

    fn free_step(&mut self, old: &Nodes<'_>) -> Result<i128> {
        let (logs, segments) = ([old.logs()?, self.new.logs()?], &mut self.steps.segments);
        for log in logs.iter().flatten() {
            let is_empty = self.new.segment(log.segment)?.is_empty();
            segments.entry(log.segment).or_insert([is_empty; 2]);
        }
        let step = |(number, is_empty): (&u64, &[bool; 2])| {
            let [was, is] = [0, 1].map(|side| is_empty[side] && !is_open(&logs[side], *number));
            i128::from(is) - i128::from(was)
        };
        Ok(segments.iter().map(step).sum())
    }

    fn logs(&self, evidence: &mut Evidence) -> Result<()> {
        for log in self.new.logs()? {
            let blocks = match log.is_ssr {
                true => 1,
                false => F2FS_SEGMENT_BLOCKS.saturating_sub(log.next),
            };
            let first = self.new.geometry.segment(log.segment).plus(log.next);
            let (span, marked) = (first.span(blocks), self.new.segment(log.segment)?.log);
            let row = row![log.number, log.segment, marked, span.start, span.end()];
            evidence.push(&F2FS_LOG, row);
        }
        Ok(())
    }
}
