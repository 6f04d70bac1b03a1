//! Which file events an operator wants.

use blksight_introspect::{Action, FileOperation, FilePath};

use crate::Globs;

/// By default, all of them.
#[derive(Clone, Debug, Default)]
pub struct PathFilter {
    watch: Globs,
    ignore: Globs,
}

impl PathFilter {
    /// The paths that `watch` matches, or all if it is empty, without those that `ignore` matches.
    pub fn new(watch: Globs, ignore: Globs) -> Self {
        Self { watch, ignore }
    }

    /// A rename is wanted for either of its paths, and also if it moves what is watched.
    pub(super) fn wants(&self, operation: &FileOperation) -> bool {
        let is_watched = |path: &FilePath| self.watch.is_empty() || self.watch.matches(path);
        match &operation.action {
            Action::Rename { old_path, .. } => {
                [old_path, &operation.path].into_iter().any(|path| {
                    (is_watched(path) || self.watch.lead_through(path))
                        && !self.ignore.matches(path)
                })
            }
            _ => is_watched(&operation.path) && !self.ignore.matches(&operation.path),
        }
    }
}
