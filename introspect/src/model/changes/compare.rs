//! The difference between two trees that no commit connects.

use super::infer::{attr_changes, is_same_file};
use crate::model::HashSet;
use crate::model::contract::Tree;
use crate::model::error::Result;
use crate::model::facts::FileDelta;
use crate::model::file::{Entry, FileId, Kind};
use crate::model::namespace::{NameIndex, Namespace};

/// Reads both trees in full, and returns what a commit from `old` to `new` would have reported.
pub(crate) fn compare_trees(old: &dyn Tree, new: &dyn Tree) -> Result<FileDelta> {
    let (old_dirs, new_dirs) = (reachable_dirs(old)?, reachable_dirs(new)?);
    let mut delta = FileDelta::default();
    delta.touched.insert(new.root());
    for &dir in old_dirs.union(&new_dirs) {
        let read = |tree: &dyn Tree, dirs: &HashSet<_>| match dirs.contains(&dir) {
            true => tree.sorted_entries(dir),
            false => Ok(Vec::new()),
        };
        let (before, after) = (read(old, &old_dirs)?, read(new, &new_dirs)?);
        let is_same_dir = is_same_file(old, new, dir)?;
        let is_in =
            |entries: &[Entry], entry: &Entry| is_same_dir && entries.binary_search(entry).is_ok();
        let removed = before.iter().filter(|entry| !is_in(&after, entry));
        delta.removed.extend(removed.cloned());
        for entry in after {
            if !is_in(&before, &entry) {
                delta.touched.insert(entry.file);
                delta.added.push(entry);
            } else if differs(old, new, entry.file)? {
                delta.touched.insert(entry.file);
                delta.remapped.push(entry.file);
            }
        }
    }
    // Without a journal, `old` may have a directory that no entry leads to. Its entries are in the
    // name index, and would get paths now that its inode has one. So remove those that are gone.
    for &Entry { file, .. } in &delta.added {
        if !old_dirs.contains(&file) && old.stat(file)?.is_some_and(|it| it.kind == Kind::Dir) {
            let mut gone = old.sorted_entries(file)?;
            if is_same_file(old, new, file)? {
                let kept = new.sorted_entries(file)?;
                gone.retain(|entry| kept.binary_search(entry).is_err());
            }
            delta.removed.extend(gone);
        }
    }
    Ok(delta)
}

/// Whether each file in `delta` has as many names in `tree` as its link count says. They differ while
/// only some blocks of an operation are on the disk.
pub(crate) fn links_match_names(
    tree: &dyn Tree,
    index: &NameIndex,
    delta: &FileDelta,
) -> Result<bool> {
    let mut names = Namespace::new(tree, index);
    let unnamed = delta.removed.iter().map(|entry| &entry.file);
    for &file in unnamed.chain(&delta.touched) {
        let links = tree.stat(file)?.map_or(0, |stat| match stat.kind {
            Kind::Dir => stat.links.min(1),
            _ => stat.links,
        });
        let mut paths = names.paths(file);
        if paths.try_fold(0, |count, path| path.map(|_| count + 1))? != links {
            return Ok(false);
        }
    }
    Ok(true)
}

fn differs(old: &dyn Tree, new: &dyn Tree, file: FileId) -> Result<bool> {
    Ok(match (old.stat(file)?, new.stat(file)?) {
        (Some(before), Some(after)) if before == after => {
            !attr_changes(old, new, [file; 2], before, after)?.is_empty()
        }
        (before, after) => before != after,
    })
}

fn reachable_dirs(tree: &dyn Tree) -> Result<HashSet<FileId>> {
    let mut unread = vec![tree.root()];
    let mut dirs = HashSet::from_iter([tree.root()]);
    while let Some(dir) = unread.pop() {
        for Entry { file, .. } in tree.sorted_entries(dir)? {
            if tree.stat(file)?.is_some_and(|stat| stat.kind == Kind::Dir) && dirs.insert(file) {
                unread.push(file);
            }
        }
    }
    Ok(dirs)
}
