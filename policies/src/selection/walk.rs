//! Finds the matching names below some directories, and reads what snapshots share only once.

use std::collections::{BTreeMap, HashMap, HashSet};

use blksight_introspect::{FileId, FilePath, Files, Kind, Lineage, Result};

use super::matcher::{Matcher, State};
use super::{Name, ignore_damage};

/// A key for finding a subvolume that is likely to share blocks with another.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum RelatedBy {
    Uuid(u128),
    SnapshotOf(u128),
    Any,
}

/// The subvolumes that have been searched. In another with the same [`State`], a file with the same
/// storage and the same names can be skipped.
#[derive(Default)]
pub(crate) struct SearchedSubvolumes {
    /// The matcher's state at each subvolume's root.
    states: HashMap<FileId, State>,
    latest: HashMap<(RelatedBy, State), FileId>,
}

impl SearchedSubvolumes {
    /// Adds a subvolume, and returns one to compare it with.
    fn insert(&mut self, root: FileId, lineage: Lineage, state: State) -> Option<FileId> {
        let Lineage { uuid, source, .. } = lineage;
        let siblings = source.map(RelatedBy::SnapshotOf);
        let children = Some(RelatedBy::SnapshotOf(uuid));
        let parent = source.map(RelatedBy::Uuid);
        let nearest = [siblings, parent, children, source.and(Some(RelatedBy::Any))];
        let latest = |relation: Option<_>| self.latest.get(&(relation?, state));
        let mut bases = nearest.into_iter().filter_map(latest);
        let base = bases.find(|base| **base != root).copied();
        self.states.insert(root, state);
        let keys = [RelatedBy::Uuid(uuid), RelatedBy::Any];
        for relation in keys.into_iter().chain(siblings) {
            self.latest.insert((relation, state), root);
        }
        base
    }

    /// Drops the subvolumes that are gone, or have moved to where other files match.
    pub(super) fn drop_stale(&mut self, matcher: &Matcher, files: &mut Files<'_>) -> Result<()> {
        for (root, state) in std::mem::take(&mut self.states) {
            if state_below(matcher, files, root)? == Some(state) {
                self.states.insert(root, state);
            }
        }
        self.latest.retain(|_, root| self.states.contains_key(root));
        Ok(())
    }
}

fn state_below(matcher: &Matcher, files: &mut Files<'_>, dir: FileId) -> Result<Option<State>> {
    let paths = ignore_damage(files.paths(dir))?;
    Ok(paths.first().and_then(|path| matcher.below(path)))
}

fn is_dir(files: &Files<'_>, file: FileId) -> Result<bool> {
    Ok(ignore_damage(files.stat(file))?.is_some_and(|stat| stat.kind == Kind::Dir))
}

/// A search that enters only the directories that can contain a match, each at most once.
pub(crate) struct Walk<'a> {
    matcher: &'a Matcher,
    /// Files that are shared with these subvolumes are skipped.
    searched: &'a mut SearchedSubvolumes,
    unread: Vec<Name>,
    /// Subvolumes are read once `unread` is empty, in order of creation.
    subvolumes: BTreeMap<FileId, (FilePath, Lineage)>,
    entered: HashSet<FileId>,
    found: Vec<Name>,
}

impl<'a> Walk<'a> {
    pub(crate) fn new(matcher: &'a Matcher, searched: &'a mut SearchedSubvolumes) -> Self {
        Self {
            matcher,
            searched,
            unread: Vec::new(),
            subvolumes: BTreeMap::new(),
            entered: HashSet::new(),
            found: Vec::new(),
        }
    }

    /// Queues `file` to be searched, if it is a directory.
    pub(crate) fn add(&mut self, files: &Files<'_>, file: FileId, path: &FilePath) -> Result<()> {
        if self.matcher.below(path).is_none() || !is_dir(files, file)? || !self.entered.insert(file)
        {
            return Ok(());
        }
        match ignore_damage(files.lineage(file))? {
            Some(lineage) => drop(self.subvolumes.insert(file, (path.clone(), lineage))),
            None => self.unread.push((file, path.clone())),
        }
        Ok(())
    }

    /// Abandons the search, so that the walk can be reused.
    pub(crate) fn restart(&mut self) {
        *self.searched = SearchedSubvolumes::default();
        (self.unread, self.subvolumes, self.entered, self.found) = Default::default();
    }

    /// The next matching name and its file. A file may be returned more than once.
    pub(crate) fn next(&mut self, files: &mut Files<'_>) -> Result<Option<Name>> {
        while self.found.is_empty() {
            if let Some((dir, path)) = self.unread.pop() {
                self.read(files, dir, &path)?;
            } else if let Some((root, (path, lineage))) = self.subvolumes.pop_first() {
                let state = self.matcher.below(&path);
                let base = state.and_then(|state| self.searched.insert(root, lineage, state));
                let unshared = base.map(|base| ignore_damage(files.unshared(root, base).map(Some)));
                match base.zip(unshared.transpose()?.flatten()) {
                    Some((base, unshared)) => self.compare(files, (root, base), unshared)?,
                    None => self.read(files, root, &path)?,
                }
            } else {
                break;
            }
        }
        Ok(self.found.pop())
    }

    fn read(&mut self, files: &Files<'_>, dir: FileId, path: &FilePath) -> Result<()> {
        let mut entries = ignore_damage(files.entries(dir, path))?;
        // Read the inodes in their order on the disk.
        entries.sort_unstable_by_key(|(file, _)| *file);
        for (file, path) in entries {
            self.add(files, file, &path)?;
            (self.found).extend(self.matcher.matches(&path).then_some((file, path)));
        }
        Ok(())
    }

    /// Searches only the `unshared` files. Shared files have the same paths as in `base`, except
    /// below a directory that has moved.
    fn compare(
        &mut self,
        files: &mut Files<'_>,
        (root, base): (FileId, FileId),
        unshared: Vec<FileId>,
    ) -> Result<()> {
        for file in unshared {
            let in_base =
                (file.subvolume() == root.subvolume()).then(|| file.in_subvolume_of(base));
            for path in ignore_damage(files.paths(file))? {
                if is_dir(files, file)? {
                    let before = in_base.map(|it| state_below(self.matcher, files, it));
                    if before.transpose()?.flatten() != self.matcher.below(&path) {
                        self.add(files, file, &path)?;
                    }
                }
                (self.found).extend(self.matcher.matches(&path).then_some((file, path)));
            }
        }
        Ok(())
    }
}
