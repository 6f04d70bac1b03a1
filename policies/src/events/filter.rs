//! Which file events an operator wants.

use std::collections::HashSet;
use std::sync::Arc;

use blksight_introspect::{Action, FileOperation, FilePath};

use crate::Globs;

/// An inode with more names has them listed only in its first event of a transaction. Otherwise the
/// output would be quadratic in the number of links created.
const MAX_REPEATED_PATHS: usize = 16;

/// Selects file events by path. The default selects all.
#[derive(Clone, Debug, Default)]
pub struct PathFilter {
    watch: Globs,
    ignore: Globs,
}

impl PathFilter {
    /// Selects the paths that match `watch` (all, if it is empty) and do not match `ignore`.
    pub fn new(watch: Globs, ignore: Globs) -> Self {
        Self { watch, ignore }
    }

    /// Returns one operation for each event to write. A change to an inode gives one for each of
    /// its watched names, or just one if `watch` is empty.
    pub(super) fn events(&self, operations: &[FileOperation]) -> Vec<FileOperation> {
        let (mut events, mut listed) = (Vec::new(), HashSet::new());
        let most = if self.watch.is_empty() { 1 } else { usize::MAX };
        for operation in operations {
            let paths = operation.changed_paths().iter();
            for path in paths.filter(|it| self.wants(operation, it)).take(most) {
                let mut event = operation.clone();
                event.path = path.clone();
                if event.paths.len() > MAX_REPEATED_PATHS && !listed.insert(event.file) {
                    event.paths = Arc::default();
                }
                events.push(event);
            }
        }
        events
    }

    /// A rename is wanted for either of its paths, and also if it moves what is watched.
    fn wants(&self, operation: &FileOperation, path: &FilePath) -> bool {
        let is_watched = |path: &FilePath| self.watch.is_empty() || self.watch.matches(path);
        match &operation.action {
            Action::Rename { old_path, .. } => [old_path, path].into_iter().any(|path| {
                (is_watched(path) || self.watch.names_path_below(path))
                    && !self.ignore.matches(path)
            }),
            _ => is_watched(path) && !self.ignore.matches(path),
        }
    }
}
