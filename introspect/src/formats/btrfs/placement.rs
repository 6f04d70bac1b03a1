//! Read repair and device replace, which write to the committed state outside a transaction.

use blksight_spec::btrfs::{BTRFS_DEV_TREE, BtrfsKeyType, BtrfsReplaceState};

use super::block::{Key, is_intact};
use super::trees::Trees;
use crate::model::error::Result;
use crate::model::map::Claim;
use crate::model::span::Span;
use crate::model::volume::Reader;

impl Trees<'_> {
    /// Whether the claimed tree blocks equal, in `after`, their other, intact copy. That is how a read
    /// or a scrub repairs a bad copy, one or more sectors at a time.
    pub(super) fn is_repaired(&self, claim: &Claim, after: &Reader<'_>) -> Result<bool> {
        let mut rest = Span::new(claim.offset, claim.span.len);
        while rest.len > 0 {
            let last = self.floor(self.extent_tree()?, *Key::all_of(rest.start).end())?;
            let block = self.block_span(last.map_or(0, |item| item.key.object));
            let (Some(part), (first, Some(second))) =
                (rest.within(block), self.chunks.locate(block)?)
            else {
                return Ok(false);
            };
            let (ours, other) = match first.overlaps(claim.span) {
                true => (first, second),
                false => (second, first),
            };
            let within = |copy: Span| Span::new(copy.start + (part.start - block.start), part.len);
            if !is_intact(&self.reader.read(other)?, block.start, self.path())
                || after.read(within(ours))? != self.reader.read(within(other))?
            {
                return Ok(false);
            }
            rest = Span::new(part.end(), rest.end() - part.end());
        }
        Ok(true)
    }

    /// Whether the device is being copied to another, which is to take its place.
    pub(super) fn is_being_replaced(&self) -> Result<bool> {
        let key = Key::new(0, BtrfsKeyType::DEV_REPLACE, 0);
        let Some(item) = self.get_in(BTRFS_DEV_TREE, key)? else {
            return Ok(false);
        };
        let view = item.view()?;
        Ok(view.body_as_dev_replace()?.is_some_and(|replace| {
            [BtrfsReplaceState::STARTED, BtrfsReplaceState::SUSPENDED]
                .contains(&replace.replace_state())
        }))
    }
}
