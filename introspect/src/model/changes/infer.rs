//! Derives file operations from the entries and inodes that a step changed.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::model::contract::Tree;
use crate::model::error::Result;
use crate::model::facts::FileDelta;
use crate::model::file::{Action, AttrChange, Entry, FileId, FileOperation, FilePath, Kind, Stat};
use crate::model::namespace::{NameIndex, Namespace, naming};

/// Decides whether a file with an unchanged size and mtime was written. The last argument is true if
/// the file's names or attributes change.
type IsBackdated<'a> = &'a mut dyn FnMut(FileId, [&Stat; 2], bool) -> Result<bool>;

/// The operations that lead from `old`, whose names are in `index`, to `new`.
///
/// The order is: removed names (deepest first), added names (parents first), writes, attributes.
/// `delta` is left sorted, with only the entries that really changed.
pub(crate) fn infer(
    old: &dyn Tree,
    new: &dyn Tree,
    index: &NameIndex,
    delta: &mut FileDelta,
    is_backdated: IsBackdated<'_>,
) -> Result<Vec<FileOperation>> {
    cancel_unchanged(old, new, delta)?;
    let files = delta.files_and(&delta.maybe_written);
    let (removed, added) = (&delta.removed, &delta.added);
    let mut inference = Inference {
        // Neither the index nor a back reference names a stub, so its old names are the removed entries.
        old: Namespace::after(old, index, &[], removed),
        new: Namespace::after(new, index, removed, added),
        is_backdated,
        operations: Vec::new(),
    };
    for file in files {
        let sides = match delta.stats.get(file) {
            Some(known) => known,
            None => [old.stat(file)?, new.stat(file)?],
        };
        delta.stats.note(file, sides);
        let first = inference.operations.len();
        inference.file(file, sides, naming(removed, file), naming(added, file))?;
        if let Some(stat) = sides[1] {
            let operations = &mut inference.operations[first..];
            list_paths(&mut inference.new, &stat, operations)?;
        }
    }
    let mut operations = inference.operations;
    operations.sort_by_key(FileOperation::order);
    Ok(operations)
}

/// Lists all paths of the file with `stat` in its `operations`, which are those of one inode number.
fn list_paths(
    names: &mut Namespace<'_>,
    stat: &Stat,
    operations: &mut [FileOperation],
) -> Result<()> {
    let may_have_several = stat.kind != Kind::Dir && stat.links > 1;
    let Some(first) = operations.first().filter(|_| may_have_several) else {
        return Ok(());
    };
    let paths: Arc<[_]> = names.paths(first.file).collect::<Result<_>>()?;
    for operation in operations {
        if paths.len() > 1 && operation.stat.is_same_file(stat) {
            operation.paths = Arc::clone(&paths);
        }
    }
    Ok(())
}

/// The operation for a write that has changed only the data of `file`. `None` if the file has no name.
pub(crate) fn backdated_write(
    names: &mut Namespace<'_>,
    file: FileId,
) -> Result<Option<FileOperation>> {
    let path = names.first_path(file)?;
    let Some((path, stat)) = path.zip(names.tree.stat(file)?) else {
        return Ok(None);
    };
    let action = Action::Write {
        old_size: stat.size,
        is_backdated: true,
    };
    let mut operation = FileOperation::new(action, file, path, stat);
    list_paths(names, &stat, std::slice::from_mut(&mut operation))?;
    Ok(Some(operation))
}

/// Whether both trees have the inode, and it is the same file in both.
pub(super) fn is_same_file(old: &dyn Tree, new: &dyn Tree, file: FileId) -> Result<bool> {
    let stats = old.stat(file)?.zip(new.stat(file)?);
    Ok(stats.is_some_and(|(old, new)| old.is_same_file(&new)))
}

/// Drops the entries that are on both sides, unless their directory's inode has been reused.
fn cancel_unchanged(old: &dyn Tree, new: &dyn Tree, delta: &mut FileDelta) -> Result<()> {
    for entries in [&mut delta.removed, &mut delta.added] {
        entries.sort_unstable();
        entries.dedup();
    }
    let (mut is_same_dir, mut unchanged) = (BTreeMap::new(), Vec::new());
    let is_added = |entry: &&Entry| delta.added.binary_search(entry).is_ok();
    for entry in delta.removed.iter().filter(is_added) {
        let is_same = match is_same_dir.get(&entry.dir) {
            Some(known) => *known,
            None => is_same_file(old, new, entry.dir)?,
        };
        is_same_dir.insert(entry.dir, is_same);
        unchanged.extend(is_same.then(|| entry.clone()));
    }
    for entries in [&mut delta.removed, &mut delta.added] {
        entries.retain(|entry| unchanged.binary_search(entry).is_err());
    }
    Ok(())
}

struct Inference<'a, 'b> {
    old: Namespace<'a>,
    new: Namespace<'a>,
    is_backdated: IsBackdated<'b>,
    operations: Vec<FileOperation>,
}

impl Inference<'_, '_> {
    fn push(&mut self, action: Action, file: FileId, path: FilePath, stat: Stat) {
        let operation = FileOperation::new(action, file, path, stat);
        self.operations.push(operation);
    }

    fn file(
        &mut self,
        file: FileId,
        [old, new]: [Option<Stat>; 2],
        removed: &[Entry],
        added: &[Entry],
    ) -> Result<()> {
        match (old, new) {
            (Some(old), Some(new)) if old.is_same_file(&new) => {
                if removed.is_empty() && added.is_empty() {
                    return self.changed(file, old, new, false);
                }
                // An inode without a name, such as an open file that was unlinked, does not count as a
                // file.
                let was_named = self.old.first_path(file)?.is_some();
                let is_named = self.new.first_path(file)?.is_some();
                match (was_named, is_named) {
                    (true, true) => {
                        self.renamed(file, new, removed, added)?;
                        self.changed(file, old, new, true)
                    }
                    (true, false) => self.deleted(file, old),
                    (false, true) => self.created(file, new),
                    (false, false) => Ok(()),
                }
            }
            (old, new) => {
                old.map_or(Ok(()), |old| self.deleted(file, old))?;
                new.map_or(Ok(()), |new| self.created(file, new))
            }
        }
    }

    fn created(&mut self, file: FileId, stat: Stat) -> Result<()> {
        let mut paths = self.new.paths(file).collect::<Result<Vec<_>>>()?;
        // The first name in the stream is the one that creates the file.
        paths.sort_by_key(FilePath::depth);
        let subvolume = match stat.kind {
            Kind::Dir => self.new.tree.subvolume(file)?,
            _ => None,
        };
        let mut first = Some(match subvolume.map(|subvolume| subvolume.source) {
            None => Action::Create,
            Some(None) => Action::CreateSubvolume { source: None },
            Some(Some(source)) => {
                let now = self.new.paths(source).next();
                Action::CreateSubvolume {
                    source: now.or_else(|| self.old.paths(source).next()).transpose()?,
                }
            }
        });
        for path in paths {
            self.push(first.take().unwrap_or(Action::Link), file, path, stat);
        }
        Ok(())
    }

    fn deleted(&mut self, file: FileId, stat: Stat) -> Result<()> {
        let mut paths = self.old.paths(file).collect::<Result<Vec<_>>>()?;
        // The last name in the stream is the one whose removal deletes the file.
        paths.sort_by_key(|path| usize::MAX - path.depth());
        let Some(last) = paths.pop() else {
            return Ok(());
        };
        for path in paths {
            self.push(Action::Unlink, file, path, stat);
        }
        let action = match stat.kind {
            Kind::Dir if self.old.tree.subvolume(file)?.is_some() => Action::DeleteSubvolume,
            _ => Action::Delete,
        };
        self.push(action, file, last, stat);
        Ok(())
    }

    fn renamed(
        &mut self,
        file: FileId,
        stat: Stat,
        removed: &[Entry],
        added: &[Entry],
    ) -> Result<()> {
        let paths = |names: &mut Namespace<'_>, entries: &[Entry]| {
            let paths = entries.iter().map(|entry| names.path(entry).transpose());
            paths.flatten().collect::<Result<Vec<_>>>()
        };
        let mut gone = paths(&mut self.old, removed)?.into_iter();
        for path in paths(&mut self.new, added)? {
            let action = gone
                .next()
                .map_or(Action::Link, |old_path| Action::Rename { old_path });
            self.push(action, file, path, stat);
        }
        gone.for_each(|path| self.push(Action::Unlink, file, path, stat));
        Ok(())
    }

    fn changed(&mut self, file: FileId, old: Stat, new: Stat, is_renamed: bool) -> Result<()> {
        let changes = attr_changes(self.old.tree, self.new.tree, [file; 2], old, new)?;
        let looks_written = old.size_and_mtime() != new.size_and_mtime();
        let is_backdated = !looks_written
            && (self.is_backdated)(file, [&old, &new], is_renamed || !changes.is_empty())?;
        let is_written = is_backdated || new.kind != Kind::Dir && looks_written;
        if !is_written && changes.is_empty() {
            return Ok(());
        }
        let Some(path) = self.new.first_path(file)? else {
            return Ok(());
        };
        if is_written {
            let action = Action::Write {
                old_size: old.size,
                is_backdated,
            };
            self.push(action, file, path.clone(), new);
        }
        if !changes.is_empty() {
            self.push(Action::Attr { changes }, file, path, new);
        }
        Ok(())
    }
}

/// `files` are the inode in each tree.
pub(crate) fn attr_changes(
    old_tree: &dyn Tree,
    new_tree: &dyn Tree,
    files: [FileId; 2],
    old: Stat,
    new: Stat,
) -> Result<Vec<AttrChange>> {
    let mut changes = Vec::new();
    changes.extend((old.mode != new.mode).then_some(AttrChange::Mode(old.mode, new.mode)));
    changes.extend((old.uid != new.uid).then_some(AttrChange::Uid(old.uid, new.uid)));
    changes.extend((old.gid != new.gid).then_some(AttrChange::Gid(old.gid, new.gid)));
    changes.extend((old.flags != new.flags).then_some(AttrChange::Flags(old.flags, new.flags)));

    let mut xattrs = BTreeMap::<_, [_; 2]>::new();
    for (side, tree) in [old_tree, new_tree].into_iter().enumerate() {
        for xattr in tree.xattrs(files[side])? {
            xattrs.entry(xattr.name).or_default()[side] = Some(xattr.value);
        }
    }
    let changed = xattrs.into_iter().filter(|(_, [old, new])| old != new);
    changes.extend(changed.map(|(name, [old, new])| AttrChange::Xattr(name, old, new)));
    Ok(changes)
}
