//! Checks the content of checkpoint writes, and of writes to the journal.

use std::ops::Range;

use blksight_spec::ext4::{Ext4FastBlock, Ext4FastTag, Ext4FastTail, Jbd2Superblock};
use blksight_spec::{Path, Place, View};

use super::journal::Journal;
use super::log::LogBlock;
use super::{Blocks, Ext4, FsBlock, types};
use crate::formats::helpers::{place_at, violation};
use crate::model::contract::{PlacementChecks, WriteContext, WriteViolation};
use crate::model::error::{Error, Result};
use crate::model::map::BlockMap;
use crate::model::span::Span;
use crate::model::to_usize;
use crate::model::volume::Reader;

/// The parts of `span` within these blocks of the journal, each with its offset in the journal.
fn in_journal<'a>(
    state: &Ext4,
    map: &'a BlockMap,
    span: Span,
    blocks: Range<u64>,
) -> impl Iterator<Item = (Span, u64)> + use<'a> {
    let size = state.sb.geometry.block_size;
    let wanted = Span::new(
        blocks.start * size,
        blocks.end.saturating_sub(blocks.start) * size,
    );
    let claims = map
        .structures(span)
        .filter(|claim| *claim.ty == types::JOURNAL);
    claims.filter_map(move |claim| {
        let part = Span::new(claim.offset, claim.span.len).within(wanted)?;
        Some((
            Span::new(claim.span.start + (part.start - claim.offset), part.len),
            part.start,
        ))
    })
}

pub(super) fn needs_check(state: &Ext4, map: &BlockMap, span: Span) -> bool {
    let Some(journal) = state
        .journal
        .as_ref()
        .filter(|_| !map.is_clear_of_structures(span))
    else {
        return false;
    };
    let mut watched = journal.needed().into_iter().chain([journal.fast_blocks()]);
    watched.any(|blocks| in_journal(state, map, span, blocks).next().is_some())
        || state.journal_only_blocks(map, span).next().is_some()
}

impl PlacementChecks for Ext4 {
    fn check_content(
        &self,
        at: &WriteContext<'_>,
        before: &Reader<'_>,
    ) -> Result<Option<WriteViolation>> {
        let Some(journal) = &self.journal else {
            return Ok(None);
        };
        let blocks = Blocks::new(self, before)?;
        for &written in at.written {
            let [_, log @ ..] = journal.needed();
            // With async commit, a block that already had the right content may still be in flight.
            for (span, _) in log
                .into_iter()
                .flat_map(|needed| in_journal(self, at.map, written, needed))
            {
                if let Some(byte) = at.reader.first_difference(before, span)? {
                    return violation(
                        "log-overwritten",
                        Span::new(byte, 1),
                        "which recovery still needs".into(),
                    );
                }
            }
            if let Some(span) = written.within(journal.superblock_span()) {
                let bytes = at.reader.read(journal.superblock_span())?;
                if let Err(error) =
                    Jbd2Superblock::parse(&bytes, Place::default(), Path::ROOT)?.check()
                {
                    return violation(
                        "log-overwritten",
                        span,
                        format!("and would damage its superblock: {error}"),
                    );
                }
            }
            for (span, block) in fast_blocks_in(self, journal, at.map, written) {
                match check_fast_block(&blocks, journal, block, at.reader) {
                    Err(error) if error.is_damage() => {
                        return violation(
                            "log-damaged",
                            span,
                            format!("and is not a valid fast commit: {error}"),
                        );
                    }
                    other => other?,
                }
            }
            for block in self.journal_only_blocks(at.map, written) {
                let Some(span) = blocks.geometry.span(block, 1).within(written) else {
                    continue;
                };
                if let Some(complaint) = check_checkpoint(&blocks, journal, block, span, at.reader)?
                {
                    return violation("checkpoint-differs", span, complaint);
                }
            }
        }
        Ok(None)
    }
}

/// The fast commit blocks that `written` covers entirely, each with the span that contains it.
pub(super) fn fast_blocks_in<'a>(
    state: &Ext4,
    journal: &Journal,
    map: &'a BlockMap,
    written: Span,
) -> impl Iterator<Item = (Span, LogBlock)> + use<'a> {
    let size = state.sb.geometry.block_size;
    in_journal(state, map, written, journal.fast_blocks()).flat_map(move |(span, start)| {
        (start.div_ceil(size)..(start + span.len) / size).map(move |block| (span, LogBlock(block)))
    })
}

/// A checkpoint must write a journalled block to its home location exactly as it was committed.
fn check_checkpoint(
    blocks: &Blocks<'_>,
    journal: &Journal,
    block: FsBlock,
    span: Span,
    reader: &Reader<'_>,
) -> Result<Option<String>> {
    let start = to_usize(span.start % blocks.geometry.block_size);
    let part = start..start + to_usize(span.len);
    let (new, committed) = (reader.read(span)?, blocks.read(block)?);
    if *new == committed[part.clone()] {
        return Ok(None);
    }
    // Recovery writes each copy in turn, and an older one may reach the disk on the way.
    for copy in journal.copies_of(block, blocks.reader)? {
        if *new == copy.read(blocks.reader, blocks.geometry)?[part.clone()] {
            return Ok(None);
        }
    }
    let mut pairs = part
        .zip(&*new)
        .map(|(byte, new)| (byte, committed[byte], *new));
    Ok(pairs.find(|(_, old, new)| old != new).map(|(byte, old, new)| {
        format!("and differs from what the journal committed: byte {byte} of block {} would be {new:#04x}, not {old:#04x}", block.0)
    }))
}

fn check_fast_block(
    blocks: &Blocks<'_>,
    journal: &Journal,
    at: LogBlock,
    reader: &Reader<'_>,
) -> Result<()> {
    let log = journal.log(reader)?;
    let parse = |bytes| Ext4FastBlock::parse(bytes, place_at(at.0, 0), blocks.sb.path());
    let (bytes, earlier) = (log.read(at)?, log.read(LogBlock(at.0 - 1))?);
    // The journal's blocks can be zeroed on request, once it is empty.
    if bytes.iter().all(|byte| *byte == 0) {
        return Ok(());
    }
    let (block, earlier) = (parse(&bytes)?, parse(&earlier)?);
    block.check()?;

    // The blocks of a longer fast commit may arrive in any order, so its CRC cannot be checked.
    let tail = |block: &Ext4FastBlock<'_>| {
        let tail = Ext4FastTail::cast(*block.records().ok()?.last()?.ok()?.node())?;
        Some((tail.fc_tid(), tail.fc_crc(), to_usize(tail.summed_end())))
    };
    let Some((transaction, sum, summed)) = tail(&block) else {
        return Ok(());
    };
    let begins_here = block
        .records()?
        .get(0)?
        .is_some_and(|first| first.fc_tag() == Ext4FastTag::HEAD)
        || tail(&earlier).is_some_and(|(earlier, ..)| earlier == transaction);
    if begins_here
        && bytes
            .get(..summed)
            .is_none_or(|summed| !crc32c::crc32c_append(!0, summed) != sum)
    {
        return Err(Error::corrupt("`fc_crc` does not match the content"));
    }
    Ok(())
}
