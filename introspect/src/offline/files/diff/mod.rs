//! Compares the files of two file systems, or of one at two times.
//!
//! Both trees are walked together, and files with the same path are paired. The names that only one
//! side has are then matched by inode, which finds renames and hard links.

mod moves;
mod versions;

use std::collections::BTreeMap;
use std::sync::Arc;

use super::{File, FileReader, LastSymlink};
use crate::model::error::{Error, Result};
use crate::model::file::{Action, FileId, FileOperation, FilePath, Kind, Name};
use crate::model::{HashMap, HashSet};
use moves::Unpaired;

/// Which files a comparison reads the contents of.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ContentCheck {
    /// All but those whose inode, ctime and blocks are the same on both sides.
    UnlessUnchanged,
    /// All of them. This also finds data that was overwritten without the guest's kernel.
    Always,
}

/// The result of a comparison.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Difference {
    /// The operations that lead from the old files to the new. The order is that of a commit's events:
    /// removed names (deepest first), added names (parents first), writes, attributes.
    pub operations: Vec<FileOperation>,
    /// The paths that could not be compared, each with the reason.
    pub errors: Vec<(FilePath, Error)>,
}

impl FileReader<'_> {
    /// Compares `path`, and everything below it, with its version in `new`. It need not exist in either.
    pub fn diff(
        &self,
        new: &FileReader<'_>,
        path: &[u8],
        check: ContentCheck,
    ) -> Result<Difference> {
        let mut comparison = Comparison {
            old: self,
            new,
            check,
            unread: Vec::new(),
            removed: Vec::new(),
            added: Vec::new(),
            old_dirs: HashMap::from_iter([(FileId::NONE, FileId::NONE)]),
            entered: Default::default(),
            linked: HashMap::default(),
            compared: HashSet::default(),
            result: Difference::default(),
        };
        let old = self.resolve(path, LastSymlink::Keep)?.file;
        let new = new.resolve(path, LastSymlink::Keep)?.file;
        comparison.pair([FileId::NONE; 2], [old, new]);
        while let Some(dirs) = comparison.unread.pop() {
            comparison.pair_entries(dirs);
        }
        comparison.match_unpaired();
        Ok(comparison.finish())
    }
}

/// Where two values are in an array, the old one is first.
struct Comparison<'a> {
    old: &'a FileReader<'a>,
    new: &'a FileReader<'a>,
    check: ContentCheck,
    /// The directories whose entries are still to be paired.
    unread: Vec<[Option<File>; 2]>,
    /// The names that only one side has, each directory before its contents.
    removed: Vec<Unpaired>,
    added: Vec<Unpaired>,
    /// For each new directory that has an old version, the inode of that.
    old_dirs: HashMap<FileId, FileId>,
    /// The directories that have been read. A damaged tree may have a cycle.
    entered: [HashSet<FileId>; 2],
    /// The new paths of each file that has several links.
    linked: HashMap<FileId, Vec<FilePath>>,
    /// The pairs of such files that have been compared.
    compared: HashSet<[FileId; 2]>,
    result: Difference,
}

impl Comparison<'_> {
    /// Whether inode numbers mean the same on both sides.
    fn is_one_file_system(&self) -> bool {
        self.old.identity == self.new.identity
    }

    /// Whether two files at one path are versions of the same file. mkfs gives every file generation
    /// zero, and may number them differently in two images that have the same UUID.
    fn are_versions(&self, old: &File, new: &File) -> bool {
        let is_from_mkfs = (old.stat.generation, new.stat.generation) == (0, 0);
        match self.is_one_file_system() && !is_from_mkfs {
            true => old.id == new.id && old.stat.is_same_file(&new.stat),
            false => old.stat.kind == new.stat.kind,
        }
    }

    fn push(&mut self, action: Action, file: &File) {
        let operation = FileOperation::new(action, file.id, file.path.clone(), file.stat);
        self.result.operations.push(operation);
    }

    /// Takes the files that one name has in the directories `parents`.
    fn pair(&mut self, parents: [FileId; 2], files: [Option<File>; 2]) {
        if let Some(new) = files[1].as_ref().filter(|new| has_other_names(new)) {
            (self.linked.entry(new.id).or_default()).push(new.path.clone());
        }
        let is_dir = |file: &File| file.stat.kind == Kind::Dir;
        if let [Some(old), Some(new)] = &files
            && self.are_versions(old, new)
        {
            self.compare(old, new);
            self.unread.extend(is_dir(new).then_some(files));
            return;
        }
        let [old, new] = files;
        let dirs = [&old, &new].map(|file| file.clone().filter(is_dir));
        self.unread
            .extend(dirs.iter().any(Option::is_some).then_some(dirs));
        let unpaired = |parent| move |file| Unpaired { parent, file };
        self.removed.extend(old.map(unpaired(parents[0])));
        self.added.extend(new.map(unpaired(parents[1])));
    }

    /// An entry that cannot be read on one side is left out of both, so that it is not reported as
    /// created or deleted.
    fn pair_entries(&mut self, dirs: [Option<File>; 2]) {
        let readers = [self.old, self.new];
        let mut names = BTreeMap::<Name, [Option<FileId>; 2]>::new();
        for (side, dir) in dirs.iter().enumerate() {
            let (Some(dir), tree) = (dir, &readers[side].source) else {
                continue;
            };
            let entries = match self.entered[side].insert(dir.id) || tree.is_stub(dir.id) {
                true => tree.sorted_entries(dir.id),
                false => Err(Error::corrupt("the directory has another name too")),
            };
            match entries {
                Ok(entries) => (entries.into_iter()).for_each(|entry| {
                    names.entry(entry.name).or_default()[side] = Some(entry.file)
                }),
                Err(error) => return self.result.errors.push((dir.path.clone(), error)),
            }
        }
        let parents = (dirs.each_ref()).map(|dir| dir.as_ref().map_or(FileId::NONE, |dir| dir.id));
        for (name, ids) in names {
            let [old, new] = [0, 1].map(|side| {
                let file = dirs[side].as_ref().zip(ids[side]).map(|(dir, id)| {
                    let path = dir.path.join(name.clone());
                    match readers[side].stat(id) {
                        Ok(stat) => Ok(File { path, id, stat }),
                        Err(error) => Err((path, error)),
                    }
                });
                file.transpose()
            });
            match (old, new) {
                (Ok(old), Ok(new)) => self.pair(parents, [old, new]),
                (Err(error), _) | (_, Err(error)) => self.result.errors.push(error),
            }
        }
    }

    /// Reports the changes between two versions of a file.
    fn compare(&mut self, old: &File, new: &File) {
        if new.stat.kind == Kind::Dir {
            self.old_dirs.insert(new.id, old.id);
        } else if has_other_names(new) && !self.compared.insert([old.id, new.id]) {
            return;
        }
        match self.changes(old, new) {
            Ok(actions) => actions
                .into_iter()
                .for_each(|action| self.push(action, new)),
            Err(error) => self.result.errors.push((new.path.clone(), error)),
        }
    }

    fn finish(mut self) -> Difference {
        self.linked.retain(|_, paths| paths.len() > 1);
        let linked = self.linked.into_iter();
        let linked: HashMap<_, Arc<[_]>> = linked.map(|(id, paths)| (id, paths.into())).collect();
        let is_related = self.old.identity == self.new.identity;
        for operation in &mut self.result.operations {
            let describes_new = match operation.action {
                Action::Delete | Action::DeleteSubvolume => false,
                Action::Unlink => is_related && self.new.has_inode(operation.file, &operation.stat),
                _ => true,
            };
            if let Some(paths) = linked.get(&operation.file).filter(|_| describes_new) {
                operation.paths = Arc::clone(paths);
            }
        }
        self.result.operations.sort_by_key(FileOperation::order);
        self.result
    }
}

fn has_other_names(file: &File) -> bool {
    file.stat.kind != Kind::Dir && file.stat.links > 1
}
