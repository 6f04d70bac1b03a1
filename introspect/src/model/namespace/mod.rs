//! Finds the paths of an inode.

mod name_index;
mod walk;

pub(crate) use name_index::NameIndex;
pub(crate) use walk::Walk;

use crate::model::contract::Tree;
use crate::model::error::{Error, Result};
use crate::model::file::{Entry, FileId, FilePath};
use crate::model::{HashMap, HashSet};

/// Four times the depth of the deepest path that a program can pass to the kernel.
const MAX_DEPTH: usize = 8192;

fn too_deep() -> Error {
    Error::Limit(format!("directories are nested over {MAX_DEPTH} deep"))
}

/// The names of one state.
pub(crate) struct Namespace<'a> {
    pub(crate) tree: &'a dyn Tree,
    index: &'a NameIndex,
    /// The entries that were removed and added since the index was made. Both are sorted.
    removed: &'a [Entry],
    added: &'a [Entry],
    /// `None` for a directory that cannot be reached from the root.
    dirs: HashMap<FileId, Option<FilePath>>,
}

/// The part of sorted `entries` that names `file`.
pub(crate) fn naming(entries: &[Entry], file: FileId) -> &[Entry] {
    let rest = &entries[entries.partition_point(|entry| entry.file < file)..];
    &rest[..rest.partition_point(|entry| entry.file == file)]
}

impl<'a> Namespace<'a> {
    pub(crate) fn new(tree: &'a dyn Tree, index: &'a NameIndex) -> Self {
        Self::after(tree, index, &[], &[])
    }

    /// The names of a state that is one step ahead of `index`.
    pub(crate) fn after(
        tree: &'a dyn Tree,
        index: &'a NameIndex,
        removed: &'a [Entry],
        added: &'a [Entry],
    ) -> Self {
        let dirs = HashMap::from_iter([(tree.root(), Some(FilePath::default()))]);
        Self {
            tree,
            index,
            removed,
            added,
            dirs,
        }
    }

    /// The entries that name `file`, sorted.
    pub(crate) fn entries(&self, file: FileId) -> Result<Vec<Entry>> {
        let mut entries = self.tree.names(file)?.unwrap_or_else(|| {
            let removed = naming(self.removed, file);
            let mut entries = self.index.names(file);
            entries.retain(|entry| removed.binary_search(entry).is_err());
            entries.extend_from_slice(naming(self.added, file));
            entries
        });
        entries.sort_unstable();
        entries.dedup();
        Ok(entries)
    }

    /// `None` if the entry's directory cannot be reached from the root.
    pub(crate) fn path(&mut self, entry: &Entry) -> Result<Option<FilePath>> {
        let dir = self.dir_path(entry.dir)?;
        Ok(dir.map(|dir| dir.join(entry.name.clone())))
    }

    /// Every path of `file`, and for the root `/`.
    pub(crate) fn paths(&mut self, file: FileId) -> impl Iterator<Item = Result<FilePath>> {
        let root = (file == self.tree.root()).then(|| Ok(FilePath::default()));
        let (entries, error) = match self.entries(file) {
            Ok(entries) => (entries, None),
            Err(error) => (Vec::new(), Some(Err(error))),
        };
        let named = entries.into_iter();
        let named = named.filter_map(|entry| self.path(&entry).transpose());
        root.into_iter().chain(error).chain(named)
    }

    pub(crate) fn first_path(&mut self, file: FileId) -> Result<Option<FilePath>> {
        self.paths(file).next().transpose()
    }

    fn dir_path(&mut self, mut dir: FileId) -> Result<Option<FilePath>> {
        let (mut below, mut seen) = (Vec::new(), HashSet::default());
        let mut path = loop {
            if let Some(known) = self.dirs.get(&dir) {
                break known.clone();
            }
            match self.entries(dir)?.into_iter().next() {
                Some(entry) if seen.insert(dir) => {
                    dir = entry.dir;
                    below.push(entry);
                }
                _ => break None,
            }
            if below.len() > MAX_DEPTH {
                return Err(too_deep());
            }
        };
        for entry in below.into_iter().rev() {
            path = path.map(|path| path.join(entry.name));
            self.dirs.insert(entry.file, path.clone());
        }
        Ok(path)
    }
}
