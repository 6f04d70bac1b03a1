//! Audits summaries against the nodes that own the blocks.

use std::collections::BTreeSet;

use blksight_spec::f2fs::{F2FS_COMPRESS_ADDR, F2FS_SEGMENT_BLOCKS, F2fsSummaryType};
use blksight_spec::{Ints, View};

use super::super::FsBlock;
use super::super::mapping::{addresses, parse_child};
use super::super::segments::Segment;
use super::super::summaries::Summary;
use super::*;
use crate::model::to_usize;

fn report(file: FileId, block: FsBlock, summary: Summary, evidence: &mut Evidence) {
    let (span, node) = (block.span(1), summary.node);
    let (version, slot) = (summary.version, summary.slot);
    let row = row![file, span.start, span.end(), node, version, slot];
    evidence.push(&F2FS_WRONG_SUMMARY, row);
}

impl Audit<'_> {
    fn summary_of(&self, block: FsBlock) -> Result<Option<Summary>> {
        let number = block.0.wrapping_sub(self.new.geometry.main.0);
        let sums = self.summaries()?.of(number / F2FS_SEGMENT_BLOCKS)?;
        sums.map(|it| it.get(number % F2FS_SEGMENT_BLOCKS))
            .transpose()
    }

    pub(super) fn node_summary(&self, node: NodeInfo, evidence: &mut Evidence) -> Result<()> {
        if let Some(summary) = self.summary_of(node.block())?
            && summary.node != node.id()
        {
            report(FileId::plain(node.inode()), node.block(), summary, evidence);
        }
        Ok(())
    }

    /// The summaries of the blocks that the node `at` has in `new`, and had not in `old`.
    pub(super) fn data_summaries(
        &self,
        at: NodeInfo,
        [old, new]: [Ints<'_>; 2],
        evidence: &mut Evidence,
    ) -> Result<()> {
        let is_fresh = |(slot, address): &(u64, u64)| {
            *address < F2FS_COMPRESS_ADDR && old.get(to_usize(*slot)) != Some(*address)
        };
        for (slot, address) in new.nonzero().filter(is_fresh) {
            if let Some(summary) = self.summary_of(FsBlock(address))?
                && (summary.node, summary.version, summary.slot) != (at.id(), at.version, slot)
            {
                let file = FileId::plain(at.inode());
                report(file, FsBlock(address), summary, evidence);
            }
        }
        Ok(())
    }

    pub(super) fn summary_type(
        &self,
        number: u64,
        segment: &Segment,
        evidence: &mut Evidence,
    ) -> Result<()> {
        let expected = match segment.has_nodes() {
            true => F2fsSummaryType::NODE,
            false => F2fsSummaryType::DATA,
        };
        if let Some(sums) = self.summaries()?.of(number)?
            && sums.ty != expected
        {
            let span = self.new.geometry.segment(number).span(F2FS_SEGMENT_BLOCKS);
            let usage = content_name(segment.has_nodes());
            evidence.push(
                &F2FS_SUMMARY_TYPE,
                row![number, span.start, span.end(), usage, sums.ty.0],
            );
        }
        Ok(())
    }

    /// The summaries of the current segments are rewritten at each checkpoint, and when a log changes
    /// segment. This checks those of the blocks that stayed valid.
    pub(super) fn moved_summaries(&self, old: &Nodes<'_>, evidence: &mut Evidence) -> Result<()> {
        let (before, after) = (Summaries::new(old)?, self.summaries()?);
        let numbers: BTreeSet<_> = before
            .logs()
            .chain(after.logs())
            .map(|log| log.segment)
            .collect();
        for number in numbers {
            let (was, Some(is)) = (before.of(number)?, after.of(number)?) else {
                continue;
            };
            let segment = self.new.segment(number)?;
            if !segment.is_empty() && was.as_ref().is_none_or(|was| was.ty != is.ty) {
                self.summary_type(number, &segment, evidence)?;
            }
            let has_changed = |block: &u64| {
                was.as_ref()
                    .is_none_or(|was| was.raw(*block) != is.raw(*block))
            };
            let kept = segment.intersect(&old.segment(number)?);
            for block in kept.blocks().filter(has_changed) {
                let summary = is.get(block)?;
                let block = self.new.geometry.segment(number).plus(block);
                if self.resolve(summary, segment.has_nodes())? != Some(block) {
                    report(FileId::NONE, block, summary, evidence);
                }
            }
        }
        Ok(())
    }

    fn resolve(&self, summary: Summary, is_of_node: bool) -> Result<Option<FsBlock>> {
        let at = self.new.locate(summary.node)?;
        let Some(at) = at.filter(|at| !is_of_node && at.version == summary.version) else {
            return Ok(at.filter(|_| is_of_node).map(NodeInfo::block));
        };
        let address = self.new.with_inode(at.inode(), |inode| {
            let bytes = self.new.read(at.block())?;
            let node = match at.is_inode() {
                true => *inode.node(),
                false => parse_child(inode, &bytes, at.id())?,
            };
            Ok(addresses(inode, &node)?.1.get(to_usize(summary.slot)))
        })?;
        Ok(address.flatten().map(FsBlock))
    }
}
