//! Finds the copies of blocks in the journal, and checks and updates their checksums.

use blksight_spec::View;
use blksight_spec::ext4::{Jbd2Block, Jbd2Compat, Jbd2Copy};

use super::FsBlock;
use super::journal::Journal;
use super::log::{JournalCopy, LogBlock, Transaction, header};
use crate::formats::helpers::place_at;
use crate::model::contract::Patches;
use crate::model::error::{Error, Result};
use crate::model::evidence::Evidence;
use crate::model::span::Span;
use crate::model::volume::Reader;

impl Journal {
    /// Rereads each transaction that recovery needs and that wrote a `wanted` block.
    fn reread(
        &self,
        reader: &Reader<'_>,
        wanted: impl Fn(&FsBlock) -> bool,
    ) -> Result<Vec<Transaction>> {
        let log = self.log(reader)?;
        let starts = self
            .transactions()
            .filter(|(_, blocks)| blocks.iter().any(&wanted));
        starts
            .filter_map(|(start, _)| log.transaction(*start, true).transpose())
            .collect()
    }

    /// Every copy of a block that recovery would write, and not only the newest.
    pub(super) fn copies_of(
        &self,
        block: FsBlock,
        reader: &Reader<'_>,
    ) -> Result<Vec<JournalCopy>> {
        let mut copies = Vec::new();
        for transaction in self.reread(reader, |written| *written == block)? {
            let ours = transaction.copies.iter().filter(|(of, _)| *of == block);
            copies.extend(ours.map(|(_, copy)| *copy));
        }
        Ok(copies)
    }

    /// The bytes of `block`, if it is a descriptor, revoke or commit block that recovery needs.
    pub(super) fn control_block(
        &self,
        block: LogBlock,
        reader: &Reader<'_>,
    ) -> Result<Option<Span>> {
        let log = self.log(reader)?;
        let is_own = self.needed().iter().any(|blocks| blocks.contains(&block.0))
            && header(&log.read(block)?).is_some();
        is_own.then(|| log.extents.span(block)).transpose()
    }

    /// Checks the copies of the `wanted` blocks against the checksums in their tags.
    pub(super) fn check_copies(
        &self,
        transaction: &Transaction,
        reader: &Reader<'_>,
        wanted: impl Fn(FsBlock) -> bool,
        evidence: &mut Evidence,
    ) -> Result<()> {
        let log = self.log(reader)?;
        if !log.jsb.has_checksums() {
            return Ok(());
        }
        for &at in &transaction.descriptors {
            log.each_tag(&log.read(at)?, at, |tag, place| {
                if !wanted(FsBlock(tag.block())) {
                    return Ok(());
                }
                let copy = log.read(LogBlock(place.id))?;
                evidence.structure(None, Jbd2Copy::parse(&copy, place, tag.path())?.node())
            })?;
        }
        Ok(())
    }

    /// Updates the checksum in the tag of the copy at block `at`, if there is such a copy.
    pub(super) fn fix_tag(
        &self,
        at: FsBlock,
        reader: &Reader<'_>,
        patches: &mut Patches,
    ) -> Result<()> {
        let log = self.log(reader)?;
        let has_copy =
            |transaction: &Transaction| transaction.copies.iter().any(|(_, copy)| copy.at == at);
        let Some(transaction) = self.reread(reader, |_| true)?.into_iter().find(has_copy) else {
            return Ok(());
        };
        if log.jsb.s_feature_compat().contains(Jbd2Compat::CHECKSUM) {
            return Err(Error::unsupported(
                "updating a version 1 checksum of the journal",
            ));
        }
        for block in transaction.descriptors {
            let span = log.extents.span(block)?;
            let old = patches.read(reader, span)?;
            let mut new = old.clone();
            let mut editor = Jbd2Block::edit(&mut new, place_at(block.0, 0), log.jsb.path());
            log.each_tag(&old, block, |tag, place| {
                if log.extents.locate(LogBlock(place.id))? != at {
                    return Ok(());
                }
                let copy = patches.read(reader, log.extents.span(LogBlock(place.id))?)?;
                let copy = Jbd2Copy::parse(&copy, place, tag.path())?;
                let index = tag.node().place().index;
                for (member, sum) in copy.node().checksums_stored_elsewhere() {
                    editor.set(&format!("tags[{index}].{member}"), sum.into())?;
                }
                Ok(())
            })?;
            editor.mend()?;
            patches.write(span.start, &old, &new);
        }
        Ok(())
    }
}
