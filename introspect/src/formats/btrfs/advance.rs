//! Applies a write of the superblock to the committed state.

use std::sync::Arc;

use blksight_spec::View;

use super::chunks::Chunks;
use super::superblock::{self, SUPERBLOCK, Superblock};
use super::trees::Trees;
use super::{Btrfs, author, commit, extents, log};
use crate::model::contract::{Author, Commits, Step, WriteContext};
use crate::model::error::{Error, Result};
use crate::model::facts::Facts;
use crate::model::side::Side;
use crate::model::volume::Reader;

impl Commits for Btrfs {
    fn advance(&self, at: &WriteContext<'_>, facts: &mut dyn Facts) -> Result<Step> {
        let bytes = at.reader.read(SUPERBLOCK)?;
        if self.sb.has_bytes(&bytes) {
            return Ok(Step::Same);
        }
        let (view, is_verified) = (superblock::parse(&bytes)?, facts.evidence().is_some());
        if is_verified {
            self.sb.check_successor(&view)?;
        }
        if !self.sb.is_continued_by(&view) {
            return Ok(Step::Rewritten);
        }
        let sb = match Superblock::new(&bytes) {
            // A tool may take the file system through states that no driver would write.
            Err(error) if !(at.is_mounted || is_verified && error.is_damage()) => {
                return Ok(Step::Rewritten);
            }
            sb => sb?,
        };
        let old = self.trees(at.reader)?.with_cache(&self.recent);
        let is_commit = sb.generation > self.sb.generation;
        let roots = |trees: &Trees<'_>| (trees.root_tree(), trees.chunk_tree());
        if !is_commit && roots(&old) != roots(&Trees::new(&sb, &self.chunks, at.reader)?) {
            return match is_verified {
                true => Err(Error::corrupt(format!(
                    "the superblock has other roots, and its generation goes from {} to {}",
                    self.sb.generation, sb.generation
                ))),
                false => Ok(Step::Rewritten),
            };
        }

        let chunks = Chunks::read(&sb, Some(&old), at.reader)?;
        // Log blocks have the next generation, and a tool that commits may overwrite them.
        let recent = self.recent.up_to(match is_commit {
            true => self.sb.generation,
            false => u64::MAX,
        });
        let new = Trees::new(&sb, &chunks, at.reader)?.with_cache(&recent);
        if sb.device_size != self.sb.device_size {
            self.sb.claim_copies(Side::Old, facts)?;
            sb.claim_copies(Side::New, facts)?;
        }
        let (log, moved) = self.log.follow(Some(&old), &new, facts.evidence())?;
        for &(side, block) in &moved {
            let trees = if side == Side::Old { &old } else { &new };
            log::claim(trees, side, block, facts)?;
        }
        if is_commit {
            extents::claim_changes(Some(&old), &new, facts)?;
            commit::report(Some(&old), &new, facts)?;
        } else if let Some(evidence) = facts.evidence() {
            evidence.structure(None, new.sb.node())?;
        }
        // A block that only the old side has read was most likely freed.
        recent.retain(|block| {
            new.has_read(block) || !old.has_read(block) && !moved.contains(&(Side::Old, block))
        });
        let tree_space = match old.chunk_tree() == new.chunk_tree() {
            true => self.tree_space.clone(),
            false => chunks.tree_space(),
        };
        drop(new);
        let state = Arc::new(Btrfs {
            sb,
            chunks,
            log,
            recent,
            tree_space,
        });
        Ok(match is_commit {
            true => Step::Commit(state),
            false => Step::Moved(state),
        })
    }

    fn author(&self, reader: &Reader<'_>) -> Author {
        author::of_commit(self, reader).unwrap_or(Author::Unknown)
    }
}
