//! The files of one volume that some patterns match, kept up from commit to commit.

use std::collections::HashSet;
use std::mem;

use blksight_introspect::{
    Action, Content, FileId, FilePath, Files, Kind, Result, Stat, Transaction, View,
};

use crate::Globs;

/// A file that has a matching name.
pub(crate) struct Match {
    pub(crate) path: FilePath,
    pub(crate) stat: Stat,
    pub(crate) content: Content,
}

#[derive(Default)]
pub(crate) struct Update {
    /// It lists all that match, and what was known before is void.
    pub(crate) is_whole: bool,
    /// The files that may have changed, each with its match if it has one.
    pub(crate) files: Vec<(FileId, Option<Match>)>,
}

#[derive(Default)]
pub(crate) struct Selection {
    /// The scan that the last update stems from.
    scan: Option<u64>,
    touched: Vec<FileId>,
    /// Directories below which every path has changed.
    moved: Vec<FileId>,
}

/// Damage is for verification to report. Here it hides what lies behind it.
pub(crate) fn sound<T: Default>(result: Result<T>) -> Result<T> {
    match result {
        Err(error) if error.is_damage() => Ok(T::default()),
        other => other,
    }
}

/// The matching names at any depth below a directory. It enters only those that can hold one.
pub(crate) fn matching_below(
    globs: &Globs,
    files: &Files<'_>,
    top: (FileId, FilePath),
) -> Result<Vec<(FileId, FilePath)>> {
    let (mut unread, mut seen, mut found) = (vec![top], HashSet::new(), Vec::new());
    while let Some((dir, path)) = unread.pop() {
        if !globs.may_match_below(&path) || !seen.insert(dir) {
            continue;
        }
        for (file, path) in sound(files.entries(dir, &path))? {
            if globs.may_match_below(&path)
                && sound(files.stat(file))?.is_some_and(|stat| stat.kind == Kind::Dir)
            {
                unread.push((file, path.clone()));
            }
            found.extend(globs.matches(&path).then_some((file, path)));
        }
    }
    Ok(found)
}

fn look_at(globs: &Globs, files: &mut Files<'_>, file: FileId) -> Result<Option<Match>> {
    let path = files.paths(file)?.into_iter().find(|it| globs.matches(it));
    let Some(path) = path else { return Ok(None) };
    let Some(stat) = files.stat(file)? else {
        return Ok(None);
    };
    let content = match stat.kind {
        Kind::File | Kind::Symlink => files.content(file)?,
        _ => Content::default(),
    };
    Ok(Some(Match {
        path,
        stat,
        content,
    }))
}

impl Selection {
    pub(crate) fn note(&mut self, globs: &Globs, transaction: &Transaction) {
        self.touched.extend(&transaction.touched);
        for operation in &transaction.operations {
            let may_hold = |path| operation.stat.kind == Kind::Dir && globs.may_match_below(path);
            match &operation.action {
                Action::Rename { old_path, .. }
                    if may_hold(old_path) || may_hold(&operation.path) =>
                {
                    self.moved.push(operation.file);
                }
                Action::CreateSubvolume { .. } if may_hold(&operation.path) => {
                    self.moved.push(operation.file);
                }
                // What it held can no longer be listed.
                Action::DeleteSubvolume if may_hold(&operation.path) => self.scan = None,
                _ => {}
            }
        }
    }

    /// Catches up with the disk.
    pub(crate) fn update(&mut self, globs: &Globs, view: &View<'_>) -> Result<Update> {
        let Self {
            scan,
            mut touched,
            moved,
        } = mem::take(self);
        let is_whole = scan != Some(view.position().scan);
        let mut update = Update {
            is_whole,
            files: Vec::new(),
        };
        if !globs.is_empty() && (is_whole || !touched.is_empty() || !moved.is_empty()) {
            update.files = view.files(|files| {
                if is_whole {
                    let all = matching_below(globs, files, (files.root(), FilePath::default()))?;
                    touched = all.into_iter().map(|(file, _)| file).collect();
                } else {
                    touched.extend(moved.into_iter().flat_map(|dir| files.below(dir)));
                }
                touched.sort_unstable();
                touched.dedup();
                let look = |file| Ok((file, sound(look_at(globs, files, file))?));
                touched.into_iter().map(look).collect::<Result<_>>()
            })??;
        }
        self.scan = Some(view.position().scan);
        Ok(update)
    }
}
