//! Audits orphans: the inodes that the next mount will delete or truncate.

use blksight_spec::View;
use blksight_spec::ext4::Ext4OrphanBlock;

use super::super::FsBlock;
use super::*;

/// Every orphan, and the inode at which the list breaks, if it does.
pub(super) fn all(blocks: &Blocks<'_>) -> Result<(HashSet<u64>, Option<u64>)> {
    let mut orphans = HashSet::default();
    let mut next = blocks.sb.s_last_orphan().into();
    let mut broken = None;
    while next != 0 && broken.is_none() {
        match blocks.with_inode(next, |inode| Ok(inode.i_dtime()))? {
            Some(after) if orphans.insert(next) => next = after.into(),
            _ => broken = Some(next),
        }
    }
    if let Some(file) = blocks.geometry.special.orphan_file {
        blocks.with_inode(file, |file| {
            Items::all_runs(blocks, file)?.iter().try_for_each(|run| {
                blocks.each(run.first(), run.blocks(), |n, bytes| {
                    let place = run.first().plus(n).place(run.start + n);
                    let block = Ext4OrphanBlock::parse(bytes, place, file.path())?;
                    orphans.extend(block.inodes()?.iter().filter(|inode| *inode != 0));
                    Ok(())
                })
            })
        })?;
    }
    Ok((orphans, broken))
}

/// The head of the list, if it has changed.
pub(in crate::formats::ext4) fn orphan_list(
    old: Option<&Blocks<'_>>,
    new: &Blocks<'_>,
    facts: &mut dyn Facts,
) {
    let first = new.sb.s_last_orphan();
    if let Some(evidence) = facts.evidence()
        && first != 0
        && old.is_none_or(|old| old.sb.s_last_orphan() != first)
    {
        evidence.push(&EXT4_ORPHANED, row![FileId::plain(first.into())]);
    }
}

/// A block of the orphan file that is new or has been written.
pub(in crate::formats::ext4) fn orphan_block(
    Version { blocks, inode }: Version<'_>,
    block: FsBlock,
    logical: u64,
    facts: &mut dyn Facts,
) -> Result<()> {
    if !facts.wants_structures() {
        return Ok(());
    }
    let bytes = blocks.read(block)?;
    let parsed = Ext4OrphanBlock::parse(&bytes, block.place(logical), inode.path())?;
    facts.structure(None, Some(parsed.node()))?;
    if let Some(evidence) = facts.evidence() {
        let orphans = parsed.inodes()?.iter().filter(|inode| *inode != 0);
        orphans.for_each(|inode| evidence.push(&EXT4_ORPHANED, row![FileId::plain(inode)]));
    }
    Ok(())
}
