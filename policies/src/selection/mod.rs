//! The files of one volume that match some patterns, updated at each commit.
//!
//! A file that snapshots share is listed for only one of them. That is enough to find the blocks of
//! every matching file.

mod matcher;
mod walk;

use std::collections::{HashMap, HashSet};
use std::mem;

use blksight_introspect::{
    Action, Content, FileId, FilePath, Files, Kind, Result, Stat, Transaction, View,
};

pub(crate) use self::matcher::Matcher;
pub(crate) use self::walk::{SearchedSubvolumes, Walk};
use crate::Globs;

/// A file that has a matching name.
pub(crate) struct Match {
    pub(crate) path: FilePath,
    pub(crate) stat: Stat,
    pub(crate) content: Content,
    /// The file is a regular file that had no matching name at the last update. Files that a scan
    /// finds or a snapshot adds are not new.
    pub(crate) is_new: bool,
}

/// Files, each with its match if it has one.
type Matches = Vec<(FileId, Option<Match>)>;

/// A file, and one of its paths.
pub(crate) type Name = (FileId, FilePath);

pub(crate) struct Update {
    /// The update covers every matching file, and replaces all earlier ones.
    pub(crate) is_full: bool,
    /// The files that may have changed.
    pub(crate) files: Matches,
}

/// What the commits since the last update have done.
#[derive(Default)]
struct Changes {
    touched: Vec<FileId>,
    /// The matching names that each file has gained, and the files that have lost one.
    gained_names: HashMap<FileId, Vec<FilePath>>,
    lost_name: HashSet<FileId>,
    /// Directories that have moved to where different paths match below them.
    moved: Vec<FileId>,
    /// The roots of new subvolumes.
    subvolumes: Vec<FileId>,
    has_deleted_subvolume: bool,
}

pub(crate) struct Selection {
    pub(crate) matcher: Matcher,
    /// The number of the scan that the last update was based on.
    scan: Option<u64>,
    searched: SearchedSubvolumes,
    changes: Changes,
}

/// Treats a damaged structure as empty. Reporting damage is the job of verification.
pub(crate) fn ignore_damage<T: Default>(result: Result<T>) -> Result<T> {
    match result {
        Err(error) if error.is_damage() => Ok(T::default()),
        other => other,
    }
}

fn describe(files: &Files<'_>, file: FileId, path: FilePath) -> Result<Option<Match>> {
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
        is_new: false,
    }))
}

impl Selection {
    pub(crate) fn new(globs: &Globs) -> Self {
        Self {
            matcher: Matcher::new(globs),
            scan: None,
            searched: SearchedSubvolumes::default(),
            changes: Changes::default(),
        }
    }

    pub(crate) fn record_commit(&mut self, transaction: &Transaction) {
        let (matcher, changes) = (&self.matcher, &mut self.changes);
        changes.touched.extend(&transaction.touched);
        for operation in &transaction.operations {
            let (file, path) = (operation.file, &operation.path);
            if let Action::Create | Action::Link | Action::Rename { .. } = operation.action
                && matcher.matches(path)
            {
                let gained = changes.gained_names.entry(file).or_default();
                gained.push(path.clone());
            }
            let lost = match &operation.action {
                Action::Rename { old_path, .. } => Some(old_path),
                Action::Unlink => Some(path),
                _ => None,
            };
            if lost.is_some_and(|path| matcher.matches(path)) {
                changes.lost_name.insert(file);
            }
            match &operation.action {
                Action::Rename { old_path, .. }
                    if operation.stat.kind == Kind::Dir
                        && matcher.below(old_path) != matcher.below(path) =>
                {
                    changes.moved.push(file);
                }
                Action::CreateSubvolume { .. } => changes.subvolumes.push(file),
                Action::DeleteSubvolume => changes.has_deleted_subvolume = true,
                _ => {}
            }
        }
    }

    /// Returns what has changed since the last update.
    pub(crate) fn update(&mut self, view: &View<'_>) -> Result<Update> {
        let is_full = self.scan.take() != Some(view.state_info().scan);
        let (changes, mut files) = (mem::take(&mut self.changes), Vec::new());
        if !self.matcher.is_empty() {
            if is_full {
                self.searched = SearchedSubvolumes::default();
                files = view.files(|it| self.search(it, &[it.root()]))??;
            } else if !changes.touched.is_empty() {
                files = view.files(|it| self.apply_changes(it, changes))??;
            }
            let (name_bytes, files) = (self.matcher.forget_paths(), files.len());
            if is_full {
                tracing::debug!(files, name_bytes, "selected the files that match");
            }
        }
        self.scan = Some(view.state_info().scan);
        Ok(Update { is_full, files })
    }

    /// The matching names below some directories, sorted by file.
    fn names_below(&mut self, files: &mut Files<'_>, dirs: &[FileId]) -> Result<Vec<Name>> {
        let (mut walk, mut names) = (Walk::new(&self.matcher, &mut self.searched), Vec::new());
        for &dir in dirs {
            for path in ignore_damage(files.paths(dir))? {
                walk.add(files, dir, &path)?;
            }
        }
        while let Some(name) = walk.next(files)? {
            names.push(name);
        }
        names.sort_by_key(|(file, _)| *file);
        Ok(names)
    }

    /// The matching files below some directories, none of which are new.
    fn search(&mut self, files: &mut Files<'_>, dirs: &[FileId]) -> Result<Matches> {
        let mut names = self.names_below(files, dirs)?;
        names.dedup_by_key(|(file, _)| *file);
        let describe_name = |(file, path)| Ok((file, ignore_damage(describe(files, file, path))?));
        names.into_iter().map(describe_name).collect()
    }

    fn apply_changes(&mut self, files: &mut Files<'_>, mut changes: Changes) -> Result<Matches> {
        if changes.has_deleted_subvolume || !changes.moved.is_empty() {
            self.searched.drop_stale(&self.matcher, files)?;
        }
        for (file, path) in self.names_below(files, &changes.moved)? {
            changes.touched.push(file);
            changes.gained_names.entry(file).or_default().push(path);
        }
        let mut found = self.search(files, &changes.subvolumes)?;
        changes.touched.sort_unstable();
        changes.touched.dedup();
        for file in changes.touched {
            let mut paths = ignore_damage(files.paths(file))?;
            paths.retain(|path| self.matcher.matches(path));
            let mut described = match paths.first() {
                Some(path) => ignore_damage(describe(files, file, path.clone()))?,
                None => None,
            };
            if let Some(it) = described.as_mut().filter(|it| it.stat.kind == Kind::File)
                && let Some(gained) = changes.gained_names.get(&file)
                && !changes.lost_name.contains(&file)
            {
                let gained: HashSet<_> = gained.iter().map(FilePath::to_string).collect();
                it.is_new = paths.iter().all(|path| gained.contains(&path.to_string()));
            }
            found.push((file, described));
        }
        Ok(found)
    }
}
