//! Which writes may change the committed state, and what they do to it.

use std::sync::Arc;

use blksight_spec::f2fs::{F2FS_BLOCK_SIZE, F2FS_PACKS, F2FS_SEGMENT_BLOCKS};

use super::pack::{checkpoint_in, is_later};
use super::{F2fs, Nodes, Pack, SUPERBLOCKS, Superblock, diff};
use crate::facts::Facts;
use crate::fs::{Advance, Role, Step, Write};
use crate::{Result, to_usize};

/// Both packs are looked at, so it does not matter which of them the state came from.
pub(super) fn role(state: &F2fs, write: &Write<'_>) -> Role {
    let start = state.sb.geometry.packs[0];
    let of_blocks = start
        .met_by(F2FS_PACKS * F2FS_SEGMENT_BLOCKS, write.span)
        .map(|n| {
            role_in_pack(
                state,
                write,
                start.plus(n).span(1).start,
                n % F2FS_SEGMENT_BLOCKS,
            )
        });
    let of_superblocks = SUPERBLOCKS
        .into_iter()
        .filter(|copy| write.span.meets(*copy))
        .map(|_| Role::Bookkeeping);
    of_blocks.chain(of_superblocks).max().unwrap_or(Role::None)
}

/// The role of the block at byte `at`, which is at `position` in its pack.
fn role_in_pack(state: &F2fs, write: &Write<'_>, at: u64, position: u64) -> Role {
    // It completes a pack only if the last block has overtaken it, which no driver lets happen.
    if position == 0 {
        return Role::Bookkeeping;
    }
    let mut bytes = vec![0; to_usize(F2FS_BLOCK_SIZE)];
    let (true, Ok(sb)) = ((write.peek)(at, &mut bytes), state.sb.view()) else {
        return Role::Commit;
    };
    match checkpoint_in(&bytes, position, &sb) {
        None => Role::None,
        Some(last)
            if is_later(last.checkpoint_ver(), state.pack.version)
                && last.user_block_count() == state.pack.user_blocks =>
        {
            Role::Commit
        }
        // Tools rewrite a pack under its old version, or write one for a superblock that is still
        // to come. The volume is half done then, and must not be taken for one that a driver uses.
        Some(_) => Role::Bookkeeping,
    }
}

pub(super) fn advance(old: &F2fs, at: &Advance<'_>, facts: &mut dyn Facts) -> Result<Step> {
    let is_written = |span| at.written.iter().any(|written| written.meets(span));
    if SUPERBLOCKS.into_iter().any(is_written) {
        match reread_superblock(old, at) {
            Step::Same => {}
            step => return Ok(step),
        }
    }
    let mut others = (old.sb.geometry.packs.into_iter())
        .filter(|start| *start != old.pack.start && is_written(start.span(F2FS_SEGMENT_BLOCKS)));
    let other = others
        .next()
        .map(|start| Pack::read(at.reader, &old.sb, start));
    let Some(pack) = other.transpose()?.flatten() else {
        return Ok(Step::Same);
    };
    if !pack.supersedes(&old.pack) {
        return Ok(Step::Same);
    }
    if pack.version == old.pack.version || (!at.is_live && pack.user_blocks != old.pack.user_blocks)
    {
        return Ok(Step::Rewritten);
    }
    let new = F2fs::new(old.sb.clone(), pack)?;
    diff::commit(
        &Nodes::new(old, at.reader)?,
        &Nodes::new(&new, at.reader)?,
        facts,
    )?;
    Ok(Step::Commit(Arc::new(new)))
}

/// A driver writes the superblock for a label or to record an error, and between two checkpoints
/// when it shrinks the main area.
fn reread_superblock(old: &F2fs, at: &Advance<'_>) -> Step {
    let Ok(sb) = Superblock::read(at.reader) else {
        return Step::Rewritten;
    };
    let (was, is) = (&old.sb.geometry, &sb.geometry);
    if sb.is_same(&old.sb) {
        Step::Same
    } else if is == was || (at.is_live && is.has_areas_of(was) && is.size <= at.reader.size()) {
        Step::Moved(Arc::new(F2fs { sb, ..old.clone() }))
    } else {
        Step::Rewritten
    }
}
