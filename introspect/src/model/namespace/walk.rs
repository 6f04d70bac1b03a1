//! Walks every name of a tree.

use super::{MAX_DEPTH, too_deep};
use crate::model::HashSet;
use crate::model::contract::Tree;
use crate::model::error::{Error, Result};
use crate::model::file::{Entry, FileId, FilePath, Kind, Stat};

/// Yields each name once: a directory before its contents, and siblings in byte order. A damaged name
/// is yielded with its error, and the walk continues.
pub(crate) struct Walk<'a> {
    tree: &'a dyn Tree,
    /// The directory that was yielded last, and is still to be read.
    unread: Option<(FileId, FilePath)>,
    /// For each open directory, the remaining entries in reverse order.
    stack: Vec<(FilePath, Vec<Entry>)>,
    dirs: HashSet<FileId>,
}

impl<'a> Walk<'a> {
    pub(crate) fn new(tree: &'a dyn Tree) -> Self {
        Self::below(tree, tree.root())
    }

    /// The paths start from `dir`.
    pub(crate) fn below(tree: &'a dyn Tree, dir: FileId) -> Self {
        Self::at(tree, dir, FilePath::default())
    }

    /// The paths start with `path`, which is that of `dir`.
    pub(crate) fn at(tree: &'a dyn Tree, dir: FileId, path: FilePath) -> Self {
        Self {
            tree,
            unread: Some((dir, path)),
            stack: Vec::new(),
            dirs: HashSet::default(),
        }
    }

    /// Leaves out the contents of the directory that was yielded last.
    pub(crate) fn skip_contents(&mut self) {
        self.unread = None;
    }

    fn enter(&mut self, dir: FileId, path: FilePath) -> Result<()> {
        if !self.dirs.insert(dir) {
            return Err(Error::corrupt("the directory has another name too"));
        }
        if self.stack.len() >= MAX_DEPTH {
            return Err(too_deep());
        }
        let mut entries = Vec::<Entry>::new();
        let result = self
            .tree
            .entries(dir, &mut |entry| entries.push(entry.into()));
        entries.sort_unstable_by(|a, b| b.name.cmp(&a.name));
        self.stack.push((path, entries));
        result
    }
}

impl Iterator for Walk<'_> {
    type Item = (FilePath, Result<(FileId, Stat)>);

    fn next(&mut self) -> Option<Self::Item> {
        if let Some((dir, path)) = self.unread.take()
            && let Err(error) = self.enter(dir, path.clone())
        {
            return Some((path, Err(error)));
        }
        let (file, path) = loop {
            let (dir, entries) = self.stack.last_mut()?;
            match entries.pop() {
                Some(entry) => break (entry.file, dir.join(entry.name)),
                None => drop(self.stack.pop()),
            }
        };
        let stat = self.tree.stat_named(file);
        if stat.as_ref().is_ok_and(|stat| stat.kind == Kind::Dir) && !self.tree.is_stub(file) {
            self.unread = Some((file, path.clone()));
        }
        Some((path, stat.map(|stat| (file, stat))))
    }
}
