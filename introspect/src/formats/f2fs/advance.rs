//! Classifies writes, and applies a held write to the committed state.

use std::sync::Arc;

use blksight_spec::View;
use blksight_spec::f2fs::{F2FS_BLOCK_SIZE, F2FS_PACKS, F2FS_SEGMENT_BLOCKS, F2fsCheckpoint};

use super::geometry::Geometry;
use super::pack::{checkpoint_in, is_later};
use super::{F2fs, FsBlock, Nodes, Pack, SUPERBLOCKS, Superblock, diff, fsync};
use crate::formats::helpers::{is_written, place_at};
use crate::model::contract::{Commits, Speculation, Step, Write, WriteContext, WriteRole};
use crate::model::error::{Error, Result};
use crate::model::facts::Facts;
use crate::model::span::Span;
use crate::model::to_usize;
use crate::model::volume::Reader;

/// Considers both packs, so it does not matter which of them the state came from.
pub(super) fn role(state: &F2fs, write: &Write<'_>) -> WriteRole {
    let start = state.sb.geometry.packs[0];
    let mut role = WriteRole::None;
    for n in start.overlap(F2FS_PACKS * F2FS_SEGMENT_BLOCKS, write.span) {
        let at = start.plus(n).span(1).start;
        role = role.max(role_in_pack(state, write, at, n % F2FS_SEGMENT_BLOCKS));
    }
    if SUPERBLOCKS.iter().any(|copy| write.span.overlaps(*copy)) {
        role = role.max(WriteRole::Bookkeeping);
    }
    if fsync::has_node(state, write) {
        role = role.max(WriteRole::Log);
    }
    role
}

/// The role of the block at byte `at`, which is at `position` in its pack.
fn role_in_pack(state: &F2fs, write: &Write<'_>, at: u64, position: u64) -> WriteRole {
    // The first block completes a pack only if it arrives after the last, which no driver allows.
    if position == 0 {
        return WriteRole::Bookkeeping;
    }
    let mut bytes = vec![0; to_usize(F2FS_BLOCK_SIZE)];
    let (true, Ok(sb)) = ((write.peek)(at, &mut bytes), state.sb.view()) else {
        return WriteRole::Commit;
    };
    match checkpoint_in(&bytes, position, &sb) {
        // This may be a damaged last block.
        None => WriteRole::Bookkeeping,
        Some(last)
            if is_later(last.checkpoint_ver(), state.pack.version)
                && last.user_block_count() == state.pack.user_blocks =>
        {
            WriteRole::Commit
        }
        // Tools rewrite a pack under its old version, or write one for a superblock that is yet to be
        // written. The volume is then inconsistent, and must not be treated as mounted.
        Some(_) => WriteRole::Bookkeeping,
    }
}

impl Speculation for F2fs {
    /// The last block of a pack is a copy of the first.
    fn predict_commit(&self, reader: &Reader<'_>, _: &[Span]) -> Result<Option<(Span, Vec<u8>)>> {
        let (start, sb) = (self.other_pack(), self.sb.view()?);
        let first = reader.read(start.span(1))?;
        let blocks = checkpoint_in(&first, 0, &sb)
            .filter(|head| is_later(head.checkpoint_ver(), self.pack.version))
            .map(|head| u64::from(head.cp_pack_total_block_count()))
            .filter(|blocks| (2..=F2FS_SEGMENT_BLOCKS).contains(blocks));
        Ok(blocks.map(|blocks| (start.plus(blocks - 1).span(1), first.to_vec())))
    }
}

impl Commits for F2fs {
    fn advance(&self, at: &WriteContext<'_>, facts: &mut dyn Facts) -> Result<Step> {
        if SUPERBLOCKS.into_iter().any(|copy| is_written(at, copy)) {
            match reread_superblock(self, at)? {
                Step::Same => {}
                step => return Ok(step),
            }
        }
        let mut others = (self.sb.geometry.packs.into_iter()).filter(|start| {
            *start != self.pack.start && is_written(at, start.span(F2FS_SEGMENT_BLOCKS))
        });
        let Some(start) = others.next() else {
            fsync::audit(self, at, facts)?;
            return Ok(Step::Same);
        };
        let pack = Pack::read(at.reader, &self.sb, start)?;
        let Some(pack) = pack.filter(|pack| pack.supersedes(&self.pack)) else {
            if facts.evidence().is_some() {
                check_no_lost_commit(self, start, at)?;
            }
            return Ok(Step::Same);
        };
        if pack.version == self.pack.version
            || (!at.is_mounted && pack.user_blocks != self.pack.user_blocks)
        {
            return Ok(Step::Rewritten);
        }
        let new = F2fs::new(self.sb.clone(), pack)?;
        diff::commit(
            &Nodes::new(self, at.reader)?,
            &Nodes::new(&new, at.reader)?,
            facts,
        )?;
        Ok(Step::Commit(Arc::new(new)))
    }
}

/// A driver writes the first block of a pack, waits, and writes the last separately. Fails if that
/// yields no valid pack, since the driver would go on to overwrite a state that recovery needs.
fn check_no_lost_commit(old: &F2fs, start: FsBlock, at: &WriteContext<'_>) -> Result<()> {
    let (sb, next) = (old.sb.view()?, old.pack.version.wrapping_add(1));
    let ([written], first) = (at.written, at.reader.read(start.span(1))?) else {
        return Ok(());
    };
    let position = start.overlap(F2FS_SEGMENT_BLOCKS, *written).start;
    if position == 0 || *written != start.plus(position).span(1) {
        return Ok(());
    }
    let bytes = at.reader.read(*written)?;
    let parse = |bytes, id| F2fsCheckpoint::parse(bytes, place_at(id, 0), sb.path());
    let (head, last) = (parse(&first, 0)?, parse(&bytes, position)?);
    // Any one sign is enough, so that damage to one field does not hide the commit.
    let ends_pack = |block: &F2fsCheckpoint<'_>| {
        u64::from(block.cp_pack_total_block_count()) == position + 1
            && (block.checkpoint_ver() == next
                || at.is_mounted && block.user_block_count() == old.pack.user_blocks)
    };
    if !(ends_pack(&last) || ends_pack(&head) && head.checkpoint_ver() == next) {
        return Ok(());
    }
    head.check()?;
    last.check()?;
    Err(Error::corrupt(format!(
        "checkpoint {} is followed by a pack that begins as {} with {} blocks, and ends as {} after {}",
        old.pack.version,
        head.checkpoint_ver(),
        head.cp_pack_total_block_count(),
        last.checkpoint_ver(),
        position + 1,
    )))
}

/// A driver writes the superblock for a label or to record an error, and between two checkpoints
/// when it shrinks the main area.
fn reread_superblock(old: &F2fs, at: &WriteContext<'_>) -> Result<Step> {
    let was = &old.sb.geometry;
    let may_follow = |is: &Geometry| is.has_areas_of(was) && is.size <= at.reader.size();
    for copy in SUPERBLOCKS {
        if !(at.is_mounted && is_written(at, copy)) {
            continue;
        }
        match Superblock::new(&at.reader.read(copy)?) {
            Ok(sb) if !may_follow(&sb.geometry) => {
                return Err(Error::layout_changed(
                    old.sb.view()?.node(),
                    sb.view()?.node(),
                ));
            }
            Err(error) if error.is_damage() => return Err(error),
            _ => {}
        }
    }
    Ok(match Superblock::read(at.reader) {
        Ok(sb) if sb.is_same(&old.sb) => Step::Same,
        Ok(sb) if sb.geometry == *was || at.is_mounted && may_follow(&sb.geometry) => {
            Step::Moved(Arc::new(F2fs { sb, ..old.clone() }))
        }
        _ => Step::Rewritten,
    })
}
