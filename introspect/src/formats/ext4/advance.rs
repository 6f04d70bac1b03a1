//! Applies a held write to the committed state.

use std::sync::Arc;

use blksight_spec::View;

use super::diff::WrittenBlocks;
use super::geometry::SUPERBLOCK;
use super::journal::Journal;
use super::log::Transaction;
use super::{Blocks, Ext4, audit};
use crate::formats::helpers::is_written;
use crate::model::contract::{Commits, Step, WriteContext};
use crate::model::error::{Error, Result};
use crate::model::facts::Facts;
use crate::model::to_usize;

impl Commits for Ext4 {
    fn advance(&self, at: &WriteContext<'_>, facts: &mut dyn Facts) -> Result<Step> {
        if let Some(journal) = &self.journal {
            if is_written(at, journal.superblock_span()) && !journal.has_superblock(at.reader)? {
                return release(self, journal, at);
            }
            if journal.may_be_completed_by(at)?
                && let Some(transaction) = journal.next_transaction(at.reader, at.is_mounted)?
            {
                return commit(self, journal, &transaction, at, facts);
            }
            if at.is_mounted {
                journal.check_no_lost_commit(at.reader, at.written)?;
            }
        }
        if is_written(at, SUPERBLOCK) {
            reread_superblock(self.clone(), false, at)
        } else {
            Ok(Step::Same)
        }
    }

    fn is_aborted_by(&self, at: &WriteContext<'_>) -> Result<bool> {
        (self.journal.as_ref()).map_or(Ok(false), |journal| journal.is_aborted_by(at))
    }
}

/// Rereads the superblock after a write outside a transaction, which may not change the layout.
fn reread_superblock(mut state: Ext4, has_moved: bool, at: &WriteContext<'_>) -> Result<Step> {
    let is_enforced = at.is_mounted && state.journal.is_some();
    let home = at.reader.read(SUPERBLOCK)?;
    let home = state.tuning.parse(&home, &state.sb, at.reader.size());
    let (home, sb) = match (home, state.committed_superblock(at.reader)) {
        (Ok(home), Ok(sb)) => (home, sb),
        (Err(error), _) | (_, Err(error)) if is_enforced && error.is_damage() => return Err(error),
        _ => return Ok(Step::Rewritten),
    };
    let ours = &state.sb.geometry;
    if is_enforced && home.geometry.conflicts_with(ours) {
        return Err(Error::layout_changed(
            state.sb.view()?.node(),
            home.view()?.node(),
        ));
    }
    let mounted = home.is_mounted()?;
    let is_same_home = home.is_same(&state.tuning.home);
    let tuning = state.tuning.with_home(home, &state.sb)?;
    let (home, sb) = (&tuning.home, tuning.apply(sb, at.reader.size())?);
    if sb.geometry != *ours || !(home.geometry.may_follow(ours) || ours.may_follow(&home.geometry))
    {
        return Ok(Step::Rewritten);
    }
    if !has_moved && is_same_home && sb.is_same(&state.sb) {
        return Ok(Step::Same);
    }
    (state.sb, state.tuning, state.mounted) = (sb, tuning, mounted);
    Ok(Step::Moved(Arc::new(state)))
}

/// Handles a write of the journal superblock, which releases checkpointed transactions.
fn release(old: &Ext4, journal: &Journal, at: &WriteContext<'_>) -> Result<Step> {
    let Some((journal, released)) = journal.with_new_superblock(at.reader)? else {
        if at.is_mounted {
            return Err(Error::corrupt(
                "the journal's superblock names a tail that the log does not have",
            ));
        }
        return Ok(Step::Rewritten);
    };
    let new = Ext4 {
        journal: Some(journal),
        ..old.clone()
    };
    if !at.is_mounted {
        // A tool may have thrown the journal away without replaying it, or changed what it replayed.
        let (was, is) = (Blocks::new(old, at.reader)?, Blocks::new(&new, at.reader)?);
        let superblock = was.geometry.block_at(SUPERBLOCK.start);
        for block in released.into_iter().filter(|block| *block != superblock) {
            let span = was.geometry.span(block, 1);
            let is_needed = at.map.structures(span).next().is_some();
            if is_needed && was.read(block)? != is.read(block)? {
                return Ok(Step::Rewritten);
            }
        }
    }
    reread_superblock(new, true, at)
}

fn commit(
    old: &Ext4,
    journal: &Journal,
    transaction: &Transaction,
    at: &WriteContext<'_>,
    facts: &mut dyn Facts,
) -> Result<Step> {
    let mut new = Ext4 {
        journal: Some(journal.with(transaction)),
        ..old.clone()
    };
    let blocks: crate::model::HashSet<_> = transaction
        .copies
        .iter()
        .map(|(block, _)| *block)
        .filter(|block| new.is_in_journal(*block))
        .collect();
    if blocks.contains(&old.sb.geometry.block_at(SUPERBLOCK.start)) {
        let copy = new.committed_superblock(at.reader)?;
        if copy.geometry.conflicts_with(&old.sb.geometry)
            || copy.geometry.blocks < old.sb.geometry.blocks
        {
            return Err(Error::layout_changed(
                old.sb.view()?.node(),
                copy.view()?.node(),
            ));
        }
        new.tuning = old.tuning.with_copy(&copy)?;
        new.sb = new.tuning.apply(copy, at.reader.size())?;
    }

    let (was, geometry) = (Blocks::new(old, at.reader)?, new.sb.geometry);
    // A resize writes the new groups before the superblock has them.
    if let Some(block) = blocks
        .iter()
        .find(|block| geometry.span(**block, 1).end() > at.reader.size())
    {
        return Err(Error::corrupt(format!(
            "the journal has a copy of block {}, past the volume's end",
            block.0
        )));
    }
    let mut written = WrittenBlocks::classify(&was, at.map, blocks);
    if geometry.groups > was.geometry.groups {
        written
            .descriptor_blocks
            .extend(was.geometry.groups / geometry.descs_per_block..geometry.desc_blocks);
    }
    for &number in &written.descriptor_blocks {
        let groups = Blocks::new(&new, at.reader)?.read_groups(number)?;
        for (number, group) in (number * geometry.descs_per_block..).zip(groups) {
            match old.groups.get(to_usize(number)) {
                Some(before) if *before == group => continue,
                Some(before) if before.places() != group.places() => {
                    return Err(Error::corrupt(format!(
                        "a commit moves the tables of group {number}"
                    )));
                }
                Some(_) => drop(new.groups.set(to_usize(number), group)),
                None => new.groups.push_back(group),
            }
            written.groups.insert(number);
        }
    }
    written.report(&was, &Blocks::new(&new, at.reader)?, facts)?;
    if let Some(evidence) = facts.evidence() {
        // Skip file data, which `mmap` may change during the write, and the superblock, which tune2fs
        // may.
        let fresh = evidence.new_structures();
        let is_metadata = |block| {
            let span = geometry.span(block, 1);
            let was_metadata = at.map.structures(span).next().is_some();
            (was_metadata || fresh.overlaps(&span.range())) && !span.overlaps(SUPERBLOCK)
        };
        journal.check_copies(transaction, at.reader, is_metadata, evidence)?;
        audit::revoked(&was, transaction, evidence);
    }
    Ok(Step::Commit(Arc::new(new)))
}
