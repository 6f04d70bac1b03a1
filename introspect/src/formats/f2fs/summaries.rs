//! Segment summaries, which map a block back to the node that owns it.
//!
//! A segment's summaries are in the SSA, unless it is a log's current segment. Then they are in the
//! pack, or for nodes perhaps nowhere: a driver can rebuild those from the nodes' footers.

use blksight_spec::f2fs::{
    F2FS_DATA_LOGS, F2FS_NODE_WORDS, F2FS_ROOT_INODE, F2FS_SEGMENT_BLOCKS, F2fsCompactSummary,
    F2fsLogSummary, F2fsSummary, F2fsSummaryBlock, F2fsSummaryType,
};
use blksight_spec::{Path, Place, Vector, View};

use super::segments::Curseg;
use super::{F2fs, Nodes};
use crate::formats::helpers::violation;
use crate::model::contract::{PlacementChecks, WriteContext, WriteViolation};
use crate::model::error::Result;
use crate::model::to_usize;
use crate::model::volume::{Bytes, Reader};

const SIZE: usize = F2fsSummary::FIXED_SIZE;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Summary {
    pub(super) node: u64,
    /// `version` and `slot` have no meaning if the block is the node itself.
    pub(super) version: u8,
    pub(super) slot: u64,
}

/// The summaries of one segment.
#[derive(Clone)]
pub(super) struct SumBlock {
    /// The entries are contiguous from the start. Any that are missing were never written.
    bytes: Bytes,
    pub(super) ty: F2fsSummaryType,
}

impl SumBlock {
    fn in_block(bytes: Bytes) -> Result<Self> {
        let ty = F2fsSummaryBlock::parse(&bytes, Place::default(), Path::ROOT)?.entry_type();
        Ok(Self { bytes, ty })
    }

    pub(super) fn raw(&self, block: u64) -> Option<&[u8]> {
        self.bytes.get(to_usize(block) * SIZE..)?.get(..SIZE)
    }

    pub(super) fn get(&self, block: u64) -> Result<Summary> {
        let Some(bytes) = self.raw(block) else {
            return Ok(Summary::default());
        };
        let summary = F2fsSummary::parse(bytes, Place::default(), Path::ROOT)?;
        Ok(Summary {
            node: summary.nid().into(),
            version: summary.version(),
            slot: summary.ofs_in_node().into(),
        })
    }
}

/// The summaries of one state.
pub(super) struct Summaries<'a> {
    nodes: &'a Nodes<'a>,
    in_pack: Vec<(Curseg, Option<SumBlock>)>,
}

fn append(bytes: &mut Vec<u8>, entries: Vector<'_, F2fsSummary<'_>>) -> Result<()> {
    for entry in entries {
        bytes.extend_from_slice(entry?.node().bytes());
    }
    Ok(())
}

impl<'a> Summaries<'a> {
    pub(super) fn new(nodes: &'a Nodes<'a>) -> Result<Self> {
        let mut in_pack: Vec<_> = nodes.logs()?.into_iter().map(|log| (log, None)).collect();
        let (checkpoint, mut compact) = (nodes.state.pack.checkpoint(&nodes.sb)?, Vec::new());
        for part in nodes.state.pack.parts(&checkpoint)? {
            if let Some(block) = F2fsCompactSummary::cast(part) {
                append(&mut compact, block.entries()?)?;
            } else if part.ty() == F2fsLogSummary::TYPE
                && let Some((_, sums)) = in_pack.get_mut(to_usize(part.place().index))
            {
                *sums = Some(SumBlock::in_block(part.bytes().into())?);
            }
        }
        let mut rest = &compact[..];
        for (log, sums) in in_pack.iter_mut().take(to_usize(F2FS_DATA_LOGS)) {
            let count = if log.is_ssr {
                F2FS_SEGMENT_BLOCKS
            } else {
                log.next
            };
            let own;
            (own, rest) = rest.split_at(rest.len().min(to_usize(count) * SIZE));
            sums.get_or_insert_with(|| SumBlock {
                bytes: own.into(),
                ty: F2fsSummaryType::DATA,
            });
        }
        Ok(Self { nodes, in_pack })
    }

    pub(super) fn logs(&self) -> impl Iterator<Item = Curseg> {
        self.in_pack.iter().map(|(log, _)| *log)
    }

    /// `None` if the disk has none for this segment.
    pub(super) fn of(&self, segment: u64) -> Result<Option<SumBlock>> {
        let geometry = self.nodes.geometry;
        match self.in_pack.iter().find(|(log, _)| log.segment == segment) {
            Some((_, sums)) => Ok(sums.clone()),
            None if segment >= geometry.summary_blocks() => Ok(None),
            None => SumBlock::in_block(self.nodes.read(geometry.ssa.plus(segment))?).map(Some),
        }
    }
}

impl PlacementChecks for F2fs {
    /// The SSA is overwritten in place, although the last commit depends on it. A node of that commit
    /// must keep its summary. A data block may pass to another node, but must have one.
    fn check_content(
        &self,
        at: &WriteContext<'_>,
        before: &Reader<'_>,
    ) -> Result<Option<WriteViolation>> {
        let geometry = &self.sb.geometry;
        let overlap = |span: &_| geometry.ssa.overlap(geometry.summary_blocks(), *span);
        let mut segments = at.written.iter().flat_map(overlap).peekable();
        if segments.peek().is_none() {
            return Ok(None);
        }
        let nodes = Nodes::new(self, before)?;
        let committed = Summaries::new(&nodes)?;
        for number in segments {
            let (segment, span) = (nodes.segment(number)?, geometry.ssa.plus(number).span(1));
            let Some(old) = committed.of(number)? else {
                continue;
            };
            let new = SumBlock::in_block(at.reader.read(span)?)?;
            for block in segment.blocks().filter(|n| old.raw(*n) != new.raw(*n)) {
                let (was, is) = (old.get(block)?, new.get(block)?);
                let address = geometry.segment(number).plus(block);
                let is_possible = match segment.has_nodes() {
                    true => {
                        was.node == is.node
                            || nodes
                                .locate(is.node)?
                                .is_some_and(|node| node.block() == address)
                    }
                    false => {
                        (F2FS_ROOT_INODE..geometry.node_ids).contains(&is.node)
                            && is.slot < F2FS_NODE_WORDS
                    }
                };
                if !is_possible {
                    let complaint = format!(
                        "where the summary of block {}, which is in use, goes from slot {} of node {} to slot {} of node {}",
                        address.0, was.slot, was.node, is.slot, is.node
                    );
                    return violation("summary-overwritten", span, complaint);
                }
            }
        }
        Ok(None)
    }
}
