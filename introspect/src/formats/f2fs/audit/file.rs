//! Audits an inode against its nodes and blocks.

use blksight_spec::f2fs::{F2FS_COMPRESS_ADDR, F2fsAdvise, F2fsInline, F2fsXattrNode};
use blksight_spec::{Ints, View};

use super::super::file_diff::Version;
use super::super::mapping::{Run, addresses, children};
use super::*;
use crate::formats::helpers::{only_in, runs_minus};
use crate::model::evidence::common::INTERNAL;
use crate::model::ranges::{normalise, subtract};

/// The id of a node, its type, and the first logical block below it.
type Position = (u64, &'static str, u64);

/// The totals over the reported nodes of one file. Each array is indexed by side.
#[derive(Default)]
pub(super) struct FileTotals {
    pointers: [Vec<Position>; 2],
    nodes: [Vec<Position>; 2],
    blocks: [i128; 2],
    /// How many of the new side's `blocks` only mark the start of a compressed cluster.
    clusters: i128,
}

/// Reports what only one of the two sides has.
fn report_steps(
    relation: &Relation,
    file: FileId,
    sides: &mut [Vec<Position>; 2],
    evidence: &mut Evidence,
) {
    sides.iter_mut().for_each(|side| side.sort_unstable());
    for (side, other, step) in [(&sides[0], &sides[1], -1), (&sides[1], &sides[0], 1)] {
        for (node, ty, first) in only_in(side, other) {
            evidence.push(relation, row![file, node, ty, first, step]);
        }
    }
}

impl Audit<'_> {
    pub(in crate::formats::f2fs) fn begin_file(&mut self) {
        self.file = FileTotals::default();
    }

    /// Audits the file's inode, or one of its nodes that was added, removed or changed.
    pub(in crate::formats::f2fs) fn node(
        &mut self,
        sides: [Option<FileNode<'_>>; 2],
        facts: &mut dyn Facts,
    ) -> Result<()> {
        let Some(evidence) = facts.evidence() else {
            return Ok(());
        };
        let (totals, mut slots) = (&mut self.file, [Ints::default(); 2]);
        for (side, version) in sides.into_iter().enumerate() {
            let Some(FileNode { inode, at, node }) = version else {
                continue;
            };
            slots[side] = addresses(inode, node)?.1;
            totals.blocks[side] += 1 + slots[side].nonzero().count() as i128;
            let pointers = children(node)
                .map(|pointer| (pointer.address, pointer.target.name(), pointer.first));
            totals.pointers[side].extend(pointers);
            if !at.is_inode() {
                totals.nodes[side].push((at.id(), node.ty().name(), node.place().index));
            }
        }
        let [old, Some(new)] = sides else {
            return Ok(());
        };
        if new.inode.is_compressed() {
            totals.clusters += slots[1]
                .iter()
                .filter(|address| *address == F2FS_COMPRESS_ADDR)
                .count() as i128;
        }
        if old.is_some_and(|old| old.at.version != new.at.version) {
            slots[0] = Ints::default();
        }
        self.data_summaries(new.at, slots, evidence)
    }

    /// Audits a new or changed node that is not an inode.
    pub(in crate::formats::f2fs) fn child(
        &self,
        node: NodeInfo,
        facts: &mut dyn Facts,
    ) -> Result<()> {
        let Some(evidence) = facts.evidence() else {
            return Ok(());
        };
        match self.new.locate(node.inode()) {
            Ok(inode) if !inode.is_some_and(NodeInfo::is_inode) => {
                evidence.push(
                    &F2FS_STRAY_NODE,
                    row![FileId::plain(node.inode()), node.id()],
                );
            }
            // A damaged NAT entry has been reported already.
            Err(error) if !error.is_damage() => return Err(error),
            _ => {}
        }
        Ok(())
    }

    pub(in crate::formats::f2fs) fn end_file(
        &mut self,
        old: Option<Version<'_>>,
        new: Option<Version<'_>>,
        facts: &mut dyn Facts,
    ) -> Result<()> {
        let (Some(evidence), Some(either)) = (facts.evidence(), new.or(old)) else {
            return Ok(());
        };
        let (file, totals) = (either.file(), &mut self.file);
        report_steps(&F2FS_POINTER_STEP, file, &mut totals.pointers, evidence);
        report_steps(&F2FS_NODE_STEP, file, &mut totals.nodes, evidence);

        let counted =
            [old, new].map(|side| side.map_or(0, |side| i128::from(side.inode.i_blocks())));
        let mut step = totals.blocks[1] - totals.blocks[0];
        // Releasing or reserving compressed blocks can span commits, and a cluster does not show
        // whether its first slot is counted.
        let is_released = |Version { inode, .. }: Version<'_>| {
            inode.is_compressed() && inode.i_inline().contains(F2fsInline::COMPRESS_RELEASED)
        };
        if old.into_iter().chain(new).any(is_released) {
            step = match old {
                Some(_) => counted[1] - counted[0],
                None => counted[1].clamp(step - totals.clusters, step),
            };
        }
        self.blocks += step;
        let Some(Version { nodes, inode, .. }) = new else {
            return Ok(());
        };
        evidence.push(&F2FS_BLOCKS, row![file, counted[0], counted[1], step]);
        if nodes.state.is_orphan(file.inode) {
            evidence.push(&F2FS_ORPHAN_LINKS, row![file, inode.i_links()]);
        }
        if nodes.geometry.quota_inodes.contains(&file.inode) {
            evidence.push(&INTERNAL, row![file]);
        }
        if let Some(old) = old.map(|old| old.inode)
            && old.i_generation() == inode.i_generation()
        {
            evidence.push(&F2FS_REWRITTEN, row![file, file.inode]);
            // An inline directory may have a depth of either 0 or 1.
            if [old, inode]
                .iter()
                .all(|dir| dir.has_entries() && dir.maps_blocks())
            {
                let [was, is] = [old, inode].map(F2fsInode::i_current_depth);
                evidence.push(
                    &F2FS_DIRECTORY_REACH,
                    row![file, "i_current_depth", was, is],
                );
                let [was, is] = [old, inode].map(F2fsInode::i_size);
                evidence.push(&F2FS_DIRECTORY_REACH, row![file, "i_size", was, is]);
            }
        }
        if inode.has_entries() && !inode.i_advise().contains(F2fsAdvise::LOST_PINO) {
            evidence.push(
                &F2FS_PARENT,
                row![file, FileId::plain(inode.i_pino().into())],
            );
        }

        // An xattr list that spans the inode and a node was not checked as part of either.
        let start = old.map(|old| old.inode.xattrs_start()).transpose()?;
        let has_new_rest = totals.nodes[1]
            .iter()
            .any(|(_, ty, _)| *ty == F2fsXattrNode::TYPE.name());
        if inode.i_xattr_nid() != 0 && (has_new_rest || start != Some(inode.xattrs_start()?)) {
            match nodes.xattrs_of(inode) {
                Err(error) if error.is_damage() => evidence.defect(&error),
                read => drop(read?),
            }
        }
        Ok(())
    }
}

/// `i_ext`: the cached extent, which a driver uses without reading the file's nodes.
fn cached_extent(Version { inode, .. }: Version<'_>) -> Option<Run> {
    let (extent, start) = (inode.i_ext(), u64::from(inode.i_ext().fofs()));
    (extent.len() > 0 && !inode.is_directory()).then(|| Run {
        key: u64::from(extent.blk()).wrapping_sub(start),
        start,
        end: start + u64::from(extent.len()),
    })
}

/// Checks `i_ext` against the runs that the file has lost, and some that it has. Further nodes are read
/// only for the part that neither those runs nor the old `i_ext` confirm.
pub(in crate::formats::f2fs) fn extent(
    old: Option<Version<'_>>,
    new: Version<'_>,
    (lost, present): (&[Run], &[Run]),
    facts: &mut dyn Facts,
) -> Result<()> {
    let (Some(evidence), Some(claimed)) = (facts.evidence(), cached_extent(new)) else {
        return Ok(());
    };
    let mut known = present.to_vec();
    subtract(old.and_then(cached_extent).as_slice(), lost, |run| {
        known.push(run)
    });
    normalise(&mut known);
    let open = runs_minus(&[claimed], &known);
    let (Some(first), Some(last)) = (open.first(), open.last()) else {
        return Ok(());
    };
    let mut runs = new.nodes.runs_around(new.inode, &(first.start..last.end))?;
    normalise(&mut runs);
    if let Some(run) = runs_minus(&open, &runs).first() {
        let row = row![new.file(), run.start, run.first_block().0];
        evidence.push(&F2FS_WRONG_EXTENT, row);
    }
    Ok(())
}
