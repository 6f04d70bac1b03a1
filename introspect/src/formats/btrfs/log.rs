//! The blocks of the log tree. Its items change files only once a commit includes them.

use imbl::OrdSet;

use super::block::Item;
use super::diff::{Diff, Difference, Version};
use super::roots::Root;
use super::trees::Trees;
use super::types;
use crate::model::error::{Error, Result};
use crate::model::evidence::Evidence;
use crate::model::facts::Facts;
use crate::model::map::Claim;
use crate::model::side::Side;

/// No extent tree lists these blocks, so the state keeps their addresses.
#[derive(Clone, Default)]
pub(super) struct Log {
    blocks: OrdSet<u64>,
    /// Whether all of it could be read.
    pub(super) is_whole: bool,
}

pub(super) fn claim(
    trees: &Trees<'_>,
    side: Side,
    block: u64,
    facts: &mut dyn Facts,
) -> Result<()> {
    let claim = Claim::new(&types::LOG_BLOCK, trees.block_span(block));
    trees.chunks.claim(side, claim, facts)
}

impl Log {
    pub(super) fn blocks(&self) -> impl Iterator<Item = u64> {
        self.blocks.iter().copied()
    }

    /// The log of `new`, given that this is the log of `old`, and the blocks that were removed and
    /// added.
    ///
    /// A log that cannot be read to its end does not affect the committed state. It may even be valid:
    /// an fsync does not wait for the blocks of a concurrent fsync in another subvolume.
    pub(super) fn follow(
        &self,
        old: Option<&Trees<'_>>,
        new: &Trees<'_>,
        mut evidence: Option<&mut Evidence>,
    ) -> Result<(Self, Vec<(Side, u64)>)> {
        let old = old.filter(|old| self.is_whole && old.sb.generation() == new.sb.generation());
        let mut moved = Vec::new();
        if old.is_none() {
            moved.extend(self.blocks().map(|block| (Side::Old, block)));
        }
        let mut visit = |difference: &Difference<'_>| match (difference, &mut evidence) {
            (Difference::Block(side, block), _) => moved.push((*side, block.at.address)),
            (Difference::Item(change), Some(evidence)) => {
                if let Some(Err(error)) = change.new.as_ref().map(Item::check) {
                    evidence.defect(&error);
                }
            }
            (Difference::Item(_), None) => {}
        };
        let walked = walk(old, new, &mut visit);
        let mut log = Self {
            blocks: self.blocks.clone(),
            is_whole: walked.is_ok(),
        };
        match (walked, evidence) {
            (Err(error @ Error::Io(_)), _) => return Err(error),
            (Err(error), Some(evidence)) if new.found_malformed.get() => evidence.defect(&error),
            (Err(error), _) => tracing::debug!(%error, "the fsync log is incomplete"),
            (Ok(()), _) => {}
        }
        moved.sort_by_key(|(side, _)| *side == Side::New);
        for &(side, block) in &moved {
            match side {
                Side::Old => log.blocks.remove(&block),
                Side::New => log.blocks.insert(block),
            };
        }
        Ok((log, moved))
    }
}

fn walk<'a>(
    old: Option<&'a Trees<'a>>,
    new: &'a Trees<'a>,
    visit: &mut dyn FnMut(&Difference<'_>),
) -> Result<()> {
    let list = |trees: &'a Trees<'a>| -> Version<'a> { Some((trees, trees.log_root_tree()?)) };
    for difference in Diff::new(old.and_then(list), list(new))? {
        let difference = difference?;
        visit(&difference);
        let Difference::Item(change) = difference else {
            continue;
        };
        let top = |root: Option<Root>| root.map(|root| root.top);
        let (was, is) = Root::pair(&change)?;
        for difference in Diff::new(old.zip(top(was)), Some(new).zip(top(is)))? {
            visit(&difference?);
        }
    }
    Ok(())
}
