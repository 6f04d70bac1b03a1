//! The blocks of the fsync log. What it says of files counts only once a commit has absorbed it.

use imbl::OrdSet;

use super::diff::{Diff, Difference, Version};
use super::forest::Forest;
use super::roots::Root;
use super::types;
use crate::facts::{Facts, Side};
use crate::map::Claim;
use crate::{Error, Result};

/// No extent tree lists these blocks, so the state keeps their addresses.
#[derive(Clone, Default)]
pub(super) struct Log {
    blocks: OrdSet<u64>,
    /// Whether all of it could be read.
    is_whole: bool,
}

pub(super) fn claim(
    forest: &Forest<'_>,
    side: Side,
    block: u64,
    facts: &mut dyn Facts,
) -> Result<()> {
    let claim = Claim::new(&types::LOG_BLOCK, forest.block_span(block));
    forest.chunks.claim(side, claim, facts)
}

impl Log {
    pub(super) fn blocks(&self) -> impl Iterator<Item = u64> {
        self.blocks.iter().copied()
    }

    /// The log of `new`, where this is that of `old`. Tells `visit` the blocks that went and came.
    ///
    /// A log that cannot be read to its end takes nothing from the committed state. It may even be
    /// sound: an fsync does not wait for the blocks of another subvolume's that runs beside it.
    pub(super) fn follow(
        &self,
        old: Option<&Forest<'_>>,
        new: &Forest<'_>,
        visit: &mut dyn FnMut(Side, u64) -> Result<()>,
    ) -> Result<Self> {
        let old = old.filter(|old| self.is_whole && old.sb.generation() == new.sb.generation());
        let (mut gone, mut came) = (Vec::new(), Vec::new());
        if old.is_none() {
            gone.extend(self.blocks());
        }
        let walked = walk(old, new, &mut |side, block| match side {
            Side::Old => gone.push(block),
            Side::New => came.push(block),
        });
        let mut log = Self {
            blocks: self.blocks.clone(),
            is_whole: walked.is_ok(),
        };
        match walked {
            Err(error @ Error::Io(_)) => return Err(error),
            Err(error) => tracing::debug!(%error, "the fsync log is incomplete"),
            Ok(()) => {}
        }
        for block in gone {
            log.blocks.remove(&block);
            visit(Side::Old, block)?;
        }
        for block in came {
            log.blocks.insert(block);
            visit(Side::New, block)?;
        }
        Ok(log)
    }
}

fn walk<'a>(
    old: Option<&'a Forest<'a>>,
    new: &'a Forest<'a>,
    visit: &mut dyn FnMut(Side, u64),
) -> Result<()> {
    let list = |forest: &'a Forest<'a>| -> Version<'a> { Some((forest, forest.log_root_tree()?)) };
    for difference in Diff::new(old.and_then(list), list(new))? {
        let change = match difference? {
            Difference::Block(side, block) => {
                visit(side, block.at.address);
                continue;
            }
            Difference::Item(change) => change,
        };
        let top = |root: Option<Root>| root.map(|root| root.top);
        let (was, is) = Root::pair(&change)?;
        for difference in Diff::new(old.zip(top(was)), Some(new).zip(top(is)))? {
            if let Difference::Block(side, block) = difference? {
                visit(side, block.at.address);
            }
        }
    }
    Ok(())
}
