//! What a commit does to the content of files.

use super::{NewState, Proposal};
use crate::model::error::Result;
use crate::model::file::{FileId, Kind};
use crate::model::file_query::Files;
use crate::model::namespace::Namespace;

impl Proposal<'_> {
    /// The files whose inodes, names or blocks a commit may change. Moving a block counts.
    pub fn touched(&self) -> Vec<FileId> {
        self.outcome
            .map_or_else(Vec::new, |new| new.files.with_remapped())
    }

    /// Lets `ask` look at the files as they are before the step, if there are any.
    pub fn before<T>(&self, ask: impl FnOnce(&mut Files<'_>) -> T) -> Option<T> {
        let origin = self.origin?;
        let names = Namespace::new(origin.tree, &origin.indexed.names);
        Some(ask(&mut Files::new(self.volume, names)))
    }

    /// Whether a file that both states have would read otherwise after the commit, whatever its
    /// times say. Blocks that have moved are read in both places.
    pub fn alters_content(&self, file: FileId) -> Result<bool> {
        let (Some(origin), Some(NewState { tree, .. })) = (self.origin, self.outcome) else {
            return Ok(false);
        };
        let stats = origin.tree.stat(file)?.zip(tree.stat(file)?);
        let Some((old, new)) = stats.filter(|(old, _)| old.kind != Kind::Dir) else {
            return Ok(false);
        };
        let mut moved = ([origin.tree.layout(file)?, tree.layout(file)?], old.size);
        if old.size != new.size || moved.0[1].is_journalled_since(origin.tree, tree) {
            return Ok(true);
        }
        if moved.0[0].pieces == moved.0[1].pieces || self.moves.borrow().contains(&moved) {
            return Ok(false);
        }
        let [was, is] = &mut moved.0;
        let differs = was.differs(is, 0..old.size, origin.reader)?;
        if !differs && file.subvolume().is_some() {
            self.moves.borrow_mut().insert(moved);
        }
        Ok(differs)
    }
}
