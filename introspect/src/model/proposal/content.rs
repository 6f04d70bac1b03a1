//! What a commit does to the content of files.

use super::{NewState, Proposal};
use crate::model::error::Result;
use crate::model::file::{FileId, Kind};
use crate::model::file_query::Files;
use crate::model::namespace::Namespace;

impl Proposal<'_> {
    /// The files whose inodes, names or blocks a commit may change. Moving a block counts.
    pub fn touched(&self) -> Vec<FileId> {
        self.new_state
            .map_or_else(Vec::new, |new| new.files.with_remapped())
    }

    /// Calls `ask` with the files as they are before the step. `None` if there is no earlier state.
    pub fn before<T>(&self, ask: impl FnOnce(&mut Files<'_>) -> T) -> Option<T> {
        let old_state = self.old_state?;
        let names = Namespace::new(old_state.tree, &old_state.indexed.names);
        Some(ask(&mut Files::new(self.volume, names)))
    }

    /// Whether the commit changes the content of a file that both states have, regardless of its
    /// timestamps. Blocks that have moved are read at both locations.
    pub fn alters_content(&self, file: FileId) -> Result<bool> {
        let (Some(old_state), Some(NewState { tree, .. })) = (self.old_state, self.new_state)
        else {
            return Ok(false);
        };
        let stats = old_state.tree.stat(file)?.zip(tree.stat(file)?);
        let Some((old, new)) = stats.filter(|(old, _)| old.kind != Kind::Dir) else {
            return Ok(false);
        };
        let mut moved = ([old_state.tree.layout(file)?, tree.layout(file)?], old.size);
        if old.size != new.size || moved.0[1].is_journalled_since(old_state.tree, tree) {
            return Ok(true);
        }
        if moved.0[0].pieces == moved.0[1].pieces || self.equal_layouts.borrow().contains(&moved) {
            return Ok(false);
        }
        let [old_layout, new_layout] = &mut moved.0;
        let differs = old_layout.differs(new_layout, 0..old.size, old_state.reader)?;
        if !differs && file.subvolume().is_some() {
            self.equal_layouts.borrow_mut().insert(moved);
        }
        Ok(differs)
    }
}
