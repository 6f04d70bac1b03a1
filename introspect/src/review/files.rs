//! The rows of the relations about inodes, names and file operations.

use std::cell::{OnceCell, RefCell};

use super::shared::*;
use super::{Relation, Rows, Term, row};
use crate::facts::FileDelta;
use crate::files::Namespace;
use crate::{Action, FileId, FileOperation, FilePath, Kind, Result, Stat};

/// An inode that a step touched, or whose names it changed.
struct Touched {
    file: FileId,
    was: Option<Kind>,
    is: Option<Kind>,
    links: u32,
    is_born: bool,
}

pub(super) struct Files<'a> {
    /// `None` if the step is from nothing.
    old: Option<RefCell<Namespace<'a>>>,
    new: RefCell<Namespace<'a>>,
    delta: &'a FileDelta,
    operations: &'a [FileOperation],
    touched: OnceCell<Vec<Touched>>,
}

fn stat(names: Option<&RefCell<Namespace<'_>>>, file: FileId) -> Result<Option<Stat>> {
    match names.map(|names| names.borrow().tree.stat(file)) {
        // An inode that cannot be read has been noted as a defect, and the rules go on without it.
        Some(Err(error)) if error.is_damage() => Ok(None),
        found => Ok(found.transpose()?.flatten()),
    }
}

impl<'a> Files<'a> {
    pub(super) fn new(
        old: Option<Namespace<'a>>,
        new: Namespace<'a>,
        delta: &'a FileDelta,
        operations: &'a [FileOperation],
    ) -> Self {
        let (old, new) = (old.map(RefCell::new), RefCell::new(new));
        Self {
            old,
            new,
            delta,
            operations,
            touched: OnceCell::new(),
        }
    }

    /// A path from the new state, or failing that from the old.
    pub(super) fn path(&self, file: FileId) -> Option<FilePath> {
        let mut sides = std::iter::once(&self.new).chain(&self.old);
        sides.find_map(|names| names.borrow_mut().paths(file).next()?.ok())
    }

    fn touched(&self) -> Result<&[Touched]> {
        if let Some(touched) = self.touched.get() {
            return Ok(touched);
        }
        let mut files = self.delta.files();
        files.retain(|file| !self.new.borrow().tree.is_stub(*file));
        let touched = files.into_iter().map(|file| {
            let (old, new) = (stat(self.old.as_ref(), file)?, stat(Some(&self.new), file)?);
            Ok(Touched {
                file,
                was: old.map(|stat| stat.kind),
                is: new.map(|stat| stat.kind),
                links: new.map_or(0, |stat| stat.links),
                is_born: new.is_some_and(|new| !old.is_some_and(|old| old.is_same_file(&new))),
            })
        });
        let touched = touched.collect::<Result<_>>()?;
        Ok(self.touched.get_or_init(|| touched))
    }

    /// False if the relation is not one of these.
    pub(super) fn rows(
        &self,
        relation: &Relation,
        inputs: &[Term<'_>],
        rows: Rows<'_>,
    ) -> Result<bool> {
        let file = inputs.first().map_or(FileId::NONE, Term::file);
        let side = |new: &Relation| {
            if relation == new {
                Some(&self.new)
            } else {
                self.old.as_ref()
            }
        };
        if *relation == ROOT {
            rows(&row![self.new.borrow().tree.root()]);
        } else if *relation == STAT || *relation == OLD_STAT {
            if let Some(Stat {
                kind,
                mode,
                uid,
                gid,
                size,
                links,
                ..
            }) = stat(side(&STAT), file)?
            {
                rows(&row![kind.name(), mode, uid, gid, size, links]);
            }
        } else if *relation == PATH || *relation == OLD_PATH {
            if let Some(names) = side(&PATH) {
                for path in names.borrow_mut().paths(file) {
                    rows(&row![path?.to_string()]);
                }
            }
        } else if *relation == NAME {
            for entry in self.new.borrow().entries(file)? {
                rows(&row![entry.dir, entry.name.to_string()]);
            }
        } else if *relation == ENTRY_ADDED || *relation == ENTRY_REMOVED {
            let FileDelta { removed, added, .. } = self.delta;
            for entry in if *relation == ENTRY_ADDED {
                added
            } else {
                removed
            } {
                rows(&row![entry.dir, entry.name.to_string(), entry.file]);
            }
        } else if *relation == INODE {
            for &Touched {
                file, is, links, ..
            } in self.touched()?
            {
                let names = self.new.borrow().entries(file)?.len() as u64;
                rows(&row![file, is.map_or("none", Kind::name), links, names]);
            }
        } else if *relation == BORN {
            let born = self.touched()?.iter().filter(|inode| inode.is_born);
            born.for_each(|inode| rows(&row![inode.file]));
        } else if *relation == NEW_PARENT || *relation == OLD_PARENT {
            let Some(names) = side(&NEW_PARENT) else {
                return Ok(true);
            };
            for &Touched { file, was, is, .. } in self.touched()? {
                if (if *relation == NEW_PARENT { is } else { was }) == Some(Kind::Dir) {
                    let entries = names.borrow().entries(file)?;
                    entries
                        .iter()
                        .for_each(|entry| rows(&row![file, entry.dir]));
                }
            }
        } else if *relation == OPERATION {
            for FileOperation {
                action, file, path, ..
            } in self.operations
            {
                rows(&row![action.event(), *file, path.to_string()]);
            }
        } else if *relation == RENAMED {
            for FileOperation {
                action, file, path, ..
            } in self.operations
            {
                if let Action::Rename { old_path } = action {
                    rows(&row![*file, old_path.to_string(), path.to_string()]);
                }
            }
        } else {
            return Ok(false);
        }
        Ok(true)
    }
}
