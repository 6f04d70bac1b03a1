//! Finds the matching names below some directories, and reads what snapshots share only once.

use std::collections::{BTreeMap, HashMap, HashSet};

use blksight_introspect::{FileId, FilePath, Files, Kind, Lineage, Result};

use super::matcher::{Matcher, State};
use super::sound;

/// How a subvolume is found by one that is likely to share its blocks.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum RelatedBy {
    Uuid(u128),
    SnapshotOf(u128),
    Any,
}

/// The subvolumes whose matching files are all accounted for. In another with the same [`State`], a
/// file that is stored in the same way, under the same names, needs no second look.
#[derive(Default)]
pub(crate) struct Covered {
    /// By their roots.
    states: HashMap<FileId, State>,
    latest: HashMap<(RelatedBy, State), FileId>,
}

impl Covered {
    /// Adds a subvolume, and returns one to compare it with.
    fn insert(&mut self, root: FileId, lineage: Lineage, state: State) -> Option<FileId> {
        let Lineage { uuid, source, .. } = lineage;
        let (siblings, children) = (
            source.map(RelatedBy::SnapshotOf),
            Some(RelatedBy::SnapshotOf(uuid)),
        );
        let nearest = [
            siblings,
            source.map(RelatedBy::Uuid),
            children,
            source.and(Some(RelatedBy::Any)),
        ];
        let bases = nearest
            .into_iter()
            .filter_map(|kin| self.latest.get(&(kin?, state)));
        let base = bases.copied().find(|base| *base != root);
        self.states.insert(root, state);
        for kin in [RelatedBy::Uuid(uuid), RelatedBy::Any]
            .into_iter()
            .chain(siblings)
        {
            self.latest.insert((kin, state), root);
        }
        base
    }

    /// Drops those that are gone, or have moved to where other files match.
    pub(super) fn revise(&mut self, matcher: &Matcher, files: &mut Files<'_>) -> Result<()> {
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
    let paths = sound(files.paths(dir))?;
    Ok(paths.first().and_then(|path| matcher.below(path)))
}

fn is_dir(files: &Files<'_>, file: FileId) -> Result<bool> {
    Ok(sound(files.stat(file))?.is_some_and(|stat| stat.kind == Kind::Dir))
}

/// It enters only directories that can hold a match, and none of them twice.
pub(crate) struct Walk<'a> {
    matcher: &'a Matcher,
    /// The files that a covered subvolume has too are left out.
    covered: &'a mut Covered,
    unread: Vec<(FileId, FilePath)>,
    /// They wait until `unread` is empty, and go in the order that they were made.
    subvolumes: BTreeMap<FileId, (FilePath, Lineage)>,
    entered: HashSet<FileId>,
    found: Vec<(FileId, FilePath)>,
}

impl<'a> Walk<'a> {
    pub(crate) fn new(matcher: &'a Matcher, covered: &'a mut Covered) -> Self {
        Self {
            matcher,
            covered,
            unread: Vec::new(),
            subvolumes: BTreeMap::new(),
            entered: HashSet::new(),
            found: Vec::new(),
        }
    }

    /// Has what is below `file` searched, if it is a directory.
    pub(crate) fn add(&mut self, files: &Files<'_>, file: FileId, path: &FilePath) -> Result<()> {
        if self.matcher.below(path).is_none() || !is_dir(files, file)? || !self.entered.insert(file)
        {
            return Ok(());
        }
        match sound(files.lineage(file))? {
            Some(lineage) => drop(self.subvolumes.insert(file, (path.clone(), lineage))),
            None => self.unread.push((file, path.clone())),
        }
        Ok(())
    }

    /// Gives up the search. It may then be used for another.
    pub(crate) fn restart(&mut self) {
        *self.covered = Covered::default();
        (self.unread, self.subvolumes, self.entered, self.found) = Default::default();
    }

    /// A file and a matching name of it. It may come more than once.
    pub(crate) fn next(&mut self, files: &mut Files<'_>) -> Result<Option<(FileId, FilePath)>> {
        while self.found.is_empty() {
            if let Some((dir, path)) = self.unread.pop() {
                self.read(files, dir, &path)?;
            } else if let Some((root, (path, lineage))) = self.subvolumes.pop_first() {
                let state = self.matcher.below(&path);
                let base = state.and_then(|state| self.covered.insert(root, lineage, state));
                let unshared = base.map(|base| sound(files.unshared(root, base).map(Some)));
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
        let mut entries = sound(files.entries(dir, path))?;
        // That is the order of their inodes on the disk.
        entries.sort_unstable_by_key(|(file, _)| *file);
        for (file, path) in entries {
            self.add(files, file, &path)?;
            (self.found).extend(self.matcher.matches(&path).then_some((file, path)));
        }
        Ok(())
    }

    /// Shared files have the same paths as in `base`, except below a directory that has moved.
    fn compare(
        &mut self,
        files: &mut Files<'_>,
        (root, base): (FileId, FileId),
        unshared: Vec<FileId>,
    ) -> Result<()> {
        for file in unshared {
            let in_base =
                (file.subvolume() == root.subvolume()).then(|| file.in_subvolume_of(base));
            for path in sound(files.paths(file))? {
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
