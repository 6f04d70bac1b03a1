//! Audits an inode against the blocks that it maps.

use blksight_spec::ext4::{
    EXT4_RESIZE_INODE, EXT4_ROOT_INODE, Ext4Extent, Ext4Inode, Ext4InodeFlags,
};

use super::*;
use crate::model::evidence::common::{INTERNAL, SPACE, UNFINISHED};
use crate::model::file::Kind;
use crate::model::map::DATA;

/// Audits an inode that was allocated, freed or changed, or whose blocks were.
pub(in crate::formats::ext4) fn inode(
    old: Option<Version<'_>>,
    new: Option<Version<'_>>,
    facts: &mut dyn Facts,
) -> Result<()> {
    let (Some(evidence), Some(either)) = (facts.evidence(), new.or(old)) else {
        return Ok(());
    };
    let (number, file) = (either.number(), either.file());
    let is_directory =
        |version: Option<Version<'_>>| version.is_some_and(|v| v.inode.is_directory());
    let step = i32::from(is_directory(new)) - i32::from(is_directory(old));
    if step != 0 {
        let group = (number - 1) / either.blocks.geometry.inodes_per_group;
        evidence.push(&EXT4_DIRECTORY_STEP, row![group, file, step]);
    }
    let Some(new @ Version { blocks, inode }) = new else {
        return Ok(());
    };
    let is_reserved = number < blocks.sb.first_inode() && number != EXT4_ROOT_INODE;
    if is_reserved || !inode.is_directory() && *new.content_type() != DATA {
        evidence.push(&INTERNAL, row![file]);
    }
    if inode.i_dtime() != 0 {
        evidence.push(&EXT4_DTIME, row![file, inode.i_dtime()]);
    }
    // The resize inode counts the reserved descriptor blocks, which are not its own.
    if number != EXT4_RESIZE_INODE {
        let before = old.map(space).transpose()?.unwrap_or(0);
        evidence.push(&SPACE, row![file, before, space(new)?]);
        let geometry = blocks.geometry;
        let has_extents = |inode: &Ext4Inode<'_>| inode.i_flags().contains(Ext4InodeFlags::EXTENTS);
        if old.is_some_and(|old| !has_extents(old.inode) && has_extents(inode)) {
            // A file that is converted to extents frees its indirect blocks afterwards.
            evidence.push(&UNFINISHED, row![file, before]);
        } else if geometry.cluster_size > geometry.block_size {
            // A cluster is freed only once the next extent is known to have no part of it.
            evidence.push(&UNFINISHED, row![file, geometry.cluster_size]);
        }
    }

    let same = old.filter(|old| old.shape() == new.shape());
    xattrs::in_inode(same, new, evidence)?;
    directory::in_inode(same, new, evidence)?;
    if let Some(root) = inode.extent_root()? {
        let before = same.map_or(Ok(None), |old| old.inode.extent_root())?;
        extents::node(new, before.as_ref(), &root, u32::MAX.into(), evidence)?;
    }
    if inode.maps_blocks() && !is_reserved {
        size(old, new, evidence)?;
    }
    Ok(())
}

/// `i_blocks` in bytes, without the blocks of EA inodes.
fn space(version @ Version { blocks, inode }: Version<'_>) -> Result<i128> {
    let has_high_bits = blocks.has_ro_compat(Ext4RoCompat::HUGE_FILE);
    let (count, unit) = match (
        has_high_bits,
        inode.i_flags().contains(Ext4InodeFlags::HUGE_FILE),
    ) {
        (false, _) => (inode.i_blocks_lo().into(), 512),
        (true, false) => (inode.blocks(), 512),
        (true, true) => (inode.blocks(), blocks.geometry.block_size),
    };
    Ok(i128::from(count) * i128::from(unit) - i128::from(xattrs::ea_inode_bytes(version)?))
}

/// Whether the inode itself shows that it maps nothing from logical block `end` on.
fn ends_within(inode: &Ext4Inode<'_>, end: u64) -> Result<bool> {
    let Some(root) = inode
        .extent_root()?
        .filter(|root| root.header().eh_depth() == 0)
    else {
        return Ok(false);
    };
    let is_within = |extent: Ext4Extent<'_>| u64::from(extent.ee_block()) + extent.len() <= end;
    Ok(root.extents()?.all(|extent| extent.is_ok_and(is_within)))
}

fn is_file(inode: &Ext4Inode<'_>) -> bool {
    Kind::of_mode(inode.i_mode().into()) == Some(Kind::File)
}

/// The byte up to which a regular file has written blocks, if that is over a block past its size.
fn written_past_size(Version { blocks, inode }: Version<'_>) -> Result<Option<u64>> {
    let block_size = blocks.geometry.block_size;
    let first = inode.size() / block_size + 1;
    // A verity file keeps its hash tree behind its content.
    if inode.i_flags().contains(Ext4InodeFlags::VERITY) || ends_within(inode, first)? {
        return Ok(None);
    }
    let runs = Items::runs_within(blocks, inode, first..u64::MAX)?;
    let written = runs.iter().filter(|run| !run.key.is_unwritten);
    let end = written.map(|run| run.end).max().filter(|end| *end > first);
    Ok(end.map(|end| end * block_size))
}

fn size(old: Option<Version<'_>>, new: Version<'_>, evidence: &mut Evidence) -> Result<()> {
    let Version { blocks, inode } = new;
    let (file, size) = (new.file(), inode.size());
    if !is_file(inode) {
        let block_size = blocks.geometry.block_size;
        let last = (size / block_size).saturating_sub(1);
        let runs = Items::runs_within(blocks, inode, last..u64::MAX)?;
        let end = runs.iter().map(|run| run.end).max().unwrap_or(0);
        evidence.push(&EXT4_MAPPED, row![file, size, end * block_size, block_size]);
    } else if let Some(end) = written_past_size(new)? {
        evidence.push(&EXT4_PAST_SIZE, row![file, size, end]);
        if let Some(old) = old.filter(|old| is_file(old.inode) && old.inode.maps_blocks())
            && let Some(end) = written_past_size(old)?
        {
            evidence.push(&EXT4_WAS_PAST_SIZE, row![file, old.inode.size(), end]);
        }
    }
    Ok(())
}
