//! Decides whether the driver or a btrfs-progs tool wrote a commit.
//!
//! Both commit in the same way, but a tool's commits need not be consistent until its last. The driver
//! advances `uuid_tree_generation`, and no tool does. Nor does a driver that has yet to check the UUID
//! tree, which it skips if it first mounts read-only. So a commit without that mark counts as a tool's
//! only if it also changes no subvolume.

use super::Btrfs;
use super::chunks::Chunks;
use super::diff::Diff;
use super::roots::{Root, is_subvolume};
use super::superblock::{self, SUPERBLOCK, Superblock};
use super::trees::Trees;
use crate::model::contract::Author;
use crate::model::error::Result;
use crate::model::volume::Reader;

/// `reader` has the new superblock in place.
pub(super) fn of_commit(state: &Btrfs, reader: &Reader<'_>) -> Result<Author> {
    let bytes = reader.read(SUPERBLOCK)?;
    let (old, new) = (state.sb.view()?, superblock::parse(&bytes)?);
    if new.uuid_tree_generation() > old.uuid_tree_generation() {
        return Ok(Author::Driver);
    }
    if superblock::is_being_converted(&new) || !changes_subvolume(state, &bytes, reader)? {
        return Ok(Author::Tool);
    }
    Ok(Author::Driver)
}

fn changes_subvolume(state: &Btrfs, superblock: &[u8], reader: &Reader<'_>) -> Result<bool> {
    let (old, sb) = (state.trees(reader)?, Superblock::new(superblock)?);
    let chunks = Chunks::read(&sb, Some(&old), reader)?;
    let new = Trees::new(&sb, &chunks, reader)?;
    let diff = Diff::new(Some((&old, old.root_tree())), Some((&new, new.root_tree())))?;
    for change in diff.items() {
        let change = change?;
        let (was, is) = Root::pair(&change)?;
        let top = |root: Option<Root>| root.map(|root| root.top);
        if is_subvolume(change.key.object) && top(was) != top(is) {
            return Ok(true);
        }
    }
    Ok(false)
}
