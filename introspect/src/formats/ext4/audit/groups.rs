//! Audits the bitmaps against the counters in the group descriptors.

use blksight_spec::View;
use blksight_spec::ext4::{Ext4GroupDesc, Ext4Inode};

use super::*;
use crate::model::bits;
use crate::model::evidence::common::{ALLOCATED, FREED};
use crate::model::span::Span;

/// A group whose descriptor or bitmaps have changed. `old` is `None` if it is new.
pub(in crate::formats::ext4) fn group(
    old: Option<(&Blocks<'_>, &Ext4GroupDesc<'_>)>,
    (new, desc): (&Blocks<'_>, &Ext4GroupDesc<'_>),
    facts: &mut dyn Facts,
) -> Result<()> {
    let Some(evidence) = facts.evidence() else {
        return Ok(());
    };
    let (node, geometry) = (desc.node(), new.geometry);
    let number = node.place().index;
    let start = node.place().id * geometry.block_size + node.offset() as u64;
    let end = start + node.bytes().len() as u64;

    let clusters = |blocks: &Blocks<'_>| blocks.clusters_of(number, Span::new(0, u64::MAX)).end;
    let (had, has) = (old.map_or(0, |(old, _)| clusters(old)), clusters(new));
    let before = old.map(|(old, _)| old.cluster_bits(number)).transpose()?;
    let after = new.cluster_bits(number)?;
    let (before, is) = (before.as_deref().unwrap_or_default(), bits::words(&after));
    let changes = [
        (&ALLOCATED, bits::only_in(&after, before, had)),
        (&ALLOCATED, bits::runs(is.clone(), had..has)),
        (&FREED, bits::only_in(before, &after, had)),
    ];
    for (relation, runs) in changes {
        for span in runs.iter().map(|run| new.span_of(number, run)) {
            evidence.push(relation, row![span.start, span.end().min(geometry.size())]);
        }
    }
    let free = has - bits::count(is.clone(), 0..has);
    evidence.push(
        &EXT4_FREE,
        row![number, start, end, "blocks", desc.free_blocks_count(), free],
    );
    let past_end = has..new.sb.s_clusters_per_group().into();
    if desc.has_block_bitmap() && bits::count(is.map(|word| !word), past_end) > 0 {
        evidence.push(&EXT4_OPEN_END, row![number, start, end]);
    }

    let (inodes, bitmap) = (geometry.inodes_per_group, new.inode_bits(number)?);
    let used = bits::runs(bits::words(bitmap.bytes()), 0..inodes);
    let free = inodes - used.iter().map(|run| run.end - run.start).sum::<u64>();
    evidence.push(
        &EXT4_FREE,
        row![number, start, end, "inodes", desc.free_inodes_count(), free],
    );
    let ever = inodes.saturating_sub(desc.itable_unused().into());
    evidence.push(
        &EXT4_TABLE_USE,
        row![
            number,
            start,
            end,
            ever,
            used.last().map_or(0, |run| run.end)
        ],
    );
    let directories = old.map_or(0, |(_, old)| old.used_dirs_count());
    evidence.push(
        &EXT4_DIRECTORIES,
        row![number, start, end, directories, desc.used_dirs_count()],
    );
    Ok(())
}

/// Audits an inode that the bitmap shows as free. e2fsck trusts the inode, not the bitmap.
pub(in crate::formats::ext4) fn unused_inode(inode: &Ext4Inode<'_>, facts: &mut dyn Facts) {
    if let Some(evidence) = facts.evidence()
        && (inode.i_links_count() != 0 || inode.i_mode() != 0 && inode.i_dtime() == 0)
    {
        let file = FileId::plain(inode.node().place().index);
        evidence.push(
            &EXT4_UNUSED_INODE,
            row![file, inode.i_links_count(), inode.i_dtime()],
        );
    }
}
