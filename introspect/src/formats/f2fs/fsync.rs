//! The nodes that `fsync` writes between two checkpoints.
//!
//! Every node's footer has the `cp_ver` of the preceding checkpoint, and the address of the next node
//! in its log. Roll-forward recovery follows that chain, and replays the nodes with the fsync mark.

use blksight_spec::f2fs::{
    F2FS_BLOCK_SIZE, F2FS_SEGMENT_BLOCKS, F2fsFsyncedNode, F2fsLog, F2fsNodeFooter,
};
use blksight_spec::{Path, Place, View};

use super::{F2fs, FsBlock, Nodes};
use crate::formats::helpers::place_at;
use crate::model::contract::{Write, WriteContext};
use crate::model::error::Result;
use crate::model::facts::Facts;
use crate::model::file::FileId;
use crate::model::span::Span;
use crate::model::to_usize;

const FOOTER_SIZE: usize = F2fsNodeFooter::FIXED_SIZE;
const FOOTER_AT: u64 = F2FS_BLOCK_SIZE - FOOTER_SIZE as u64;

/// A gigabyte of nodes. A driver makes a checkpoint long before.
const LONGEST_CHAIN: u64 = 1 << 18;

/// The footer in `bytes`, if it was written after this state.
fn newer_footer<'a>(state: &F2fs, bytes: &'a [u8]) -> Option<F2fsNodeFooter<'a>> {
    let footer = F2fsNodeFooter::parse(bytes, Place::default(), Path::ROOT).ok();
    footer.filter(|footer| footer.cp_ver() == state.pack.stamp)
}

/// The footer of a block, if that is a node which was written after this state.
pub(super) fn footer_of<'a>(state: &F2fs, block: &'a [u8]) -> Option<F2fsNodeFooter<'a>> {
    newer_footer(state, &block[to_usize(FOOTER_AT)..])
}

/// The blocks of the main area that a write covers entirely.
pub(super) fn whole_blocks(state: &F2fs, written: &[Span]) -> impl Iterator<Item = FsBlock> {
    let geometry = &state.sb.geometry;
    written.iter().flat_map(move |span| {
        let blocks = geometry.main.overlap(geometry.main_blocks, *span);
        blocks
            .map(|n| geometry.main.plus(n))
            .filter(|block| block.span(1).within(*span) == Some(block.span(1)))
    })
}

/// Whether a write appears to contain an fsynced node. A segment has either nodes or data, so for file
/// data only one footer in each segment is read.
pub(super) fn has_node(state: &F2fs, write: &Write<'_>) -> bool {
    let geometry = &state.sb.geometry;
    geometry.segments_in(write.span).any(|segment| {
        let first = geometry.segment(segment);
        let mut marks = first
            .overlap(F2FS_SEGMENT_BLOCKS, write.span)
            .map_while(|block| {
                let mut bytes = [0; FOOTER_SIZE];
                (write.peek)(first.plus(block).span(1).start + FOOTER_AT, &mut bytes)
                    .then_some(())?;
                Some(newer_footer(state, &bytes)?.is_fsynced())
            });
        marks.any(|is_marked| is_marked)
    })
}

/// Checks the fsynced nodes in a write against the format header.
pub(super) fn audit(state: &F2fs, at: &WriteContext<'_>, facts: &mut dyn Facts) -> Result<()> {
    if facts.evidence().is_none() {
        return Ok(());
    }
    let nodes = Nodes::new(state, at.reader)?;
    for block in whole_blocks(state, at.written) {
        let bytes = nodes.read(block)?;
        let footer = footer_of(state, &bytes);
        let Some(footer) = footer.filter(F2fsNodeFooter::is_fsynced) else {
            continue;
        };
        // File data can look like a node, so only a block that recovery would reach is known to be one.
        if let Err(error) = check(&nodes, &bytes, footer.nid().into())
            && chain(&nodes)?.iter().any(|(link, _)| *link == block)
            && let Some(evidence) = facts.evidence()
        {
            let outer = evidence.enter_file(FileId::plain(footer.ino().into()));
            evidence.defect(&error);
            evidence.enter_file(outer);
            return Ok(());
        }
    }
    Ok(())
}

fn check(nodes: &Nodes<'_>, bytes: &[u8], id: u64) -> Result<()> {
    let node = F2fsFsyncedNode::parse(bytes, place_at(id, id), nodes.sb.path())?;
    node.node().check_with_pointers()?;
    if node.footer().offset() > 0 {
        return Ok(());
    }
    // Skip the xattrs. Between checkpoints they may be ahead of `i_xattr_nid`.
    let inode = nodes.inode_in(bytes, id)?.constrained()?;
    inode.node().check_checksums()?;
    let mut pointers = inode.node().pointers();
    Ok(pointers.try_for_each(|pointer| pointer.check_placement(inode.path()))?)
}

/// The nodes that recovery would reach, each with its inode.
pub(super) fn chain(nodes: &Nodes<'_>) -> Result<Vec<(FsBlock, u32)>> {
    let mut chain = Vec::new();
    let log = nodes
        .logs()?
        .into_iter()
        .find(|log| log.number == F2fsLog::WARM_NODE.0);
    let mut next = log.map(|log| nodes.geometry.segment(log.segment).plus(log.next));
    for _ in 0..LONGEST_CHAIN.min(nodes.geometry.main_blocks) {
        let Some(link) = next else {
            break;
        };
        let mut bytes = [0; FOOTER_SIZE];
        nodes
            .reader
            .read_into(link.span(1).start + FOOTER_AT, &mut bytes)?;
        let footer = newer_footer(nodes.state, &bytes);
        chain.extend(footer.map(|footer| (link, footer.ino())));
        next = footer.and_then(|footer| nodes.geometry.main_block(footer.next_blkaddr().into()));
    }
    Ok(chain)
}
