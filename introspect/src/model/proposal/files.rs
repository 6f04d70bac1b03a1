//! The rows of the relations about inodes, names and file operations.

use std::cell::{OnceCell, RefCell};
use std::hash::BuildHasher;

use super::NewState;
use crate::model::error::Result;
use crate::model::evidence::common::*;
use crate::model::evidence::{Attributes, InodeCache, Relation, Rows, SearchHint, Term, row};
use crate::model::file::{Action, Entry, FileId, FilePath, Kind, Stat};
use crate::model::namespace::{NameIndex, Namespace};
use crate::model::side::Side;

/// An inode that a step touched, or whose names it changed.
#[derive(Clone, Copy)]
struct Touched {
    file: FileId,
    old_kind: Option<Kind>,
    new_kind: Option<Kind>,
    links: u32,
    is_born: bool,
    /// How many entries name it, if that is known without a search.
    names: Option<u32>,
}

pub(super) struct FileRows<'a> {
    /// `None` if the step starts from an empty state.
    old: Option<RefCell<Namespace<'a>>>,
    new: RefCell<Namespace<'a>>,
    state: NewState<'a>,
    /// For a whole state, this replaces the set of touched files.
    inode_cache: Option<&'a InodeCache>,
    touched: OnceCell<Vec<Touched>>,
    hint: SearchHint,
}

/// The entries that share their directory and name with another, sorted.
fn duplicates(entries: &[Entry]) -> Vec<&Entry> {
    let hasher = foldhash::quality::RandomState::default();
    let hash = |entry: &Entry| hasher.hash_one((entry.dir, entry.as_ref().name));
    let mut hashes: Vec<_> = entries.iter().map(hash).collect();
    hashes.sort_unstable();
    let runs = hashes.chunk_by(u64::eq).filter(|run| run.len() > 1);
    let shared: Vec<_> = runs.map(|run| run[0]).collect();
    let is_suspect =
        |entry: &&Entry| !shared.is_empty() && shared.binary_search(&hash(entry)).is_ok();
    let mut suspects: Vec<_> = entries.iter().filter(is_suspect).collect();
    suspects.sort_by_key(|entry| (entry.dir, &entry.name));
    let alike = suspects.chunk_by(|a, b| (a.dir, &a.name) == (b.dir, &b.name));
    let alike = alike.filter(|run| run.len() > 1);
    let mut duplicates: Vec<_> = alike.flatten().copied().collect();
    duplicates.sort_unstable();
    duplicates
}

impl<'a> FileRows<'a> {
    pub(super) fn new(
        old: Option<Namespace<'a>>,
        index: &'a NameIndex,
        state: NewState<'a>,
        inode_cache: Option<&'a InodeCache>,
    ) -> Self {
        let new = Namespace::after(state.tree, index, &state.files.removed, &state.files.added);
        Self {
            old: old.map(RefCell::new),
            new: RefCell::new(new),
            state,
            inode_cache,
            touched: OnceCell::new(),
            hint: SearchHint::default(),
        }
    }

    /// A path from the new state, or failing that from the old.
    pub(super) fn path(&self, file: FileId) -> Option<FilePath> {
        let mut sides = std::iter::once(&self.new).chain(&self.old);
        sides.find_map(|names| names.borrow_mut().paths(file).next()?.ok())
    }

    fn stat(&self, side: Side, file: FileId) -> Result<Option<Stat>> {
        if let Some(known) = self.state.files.stats.get(file) {
            return Ok(known[side as usize]);
        }
        let names = [self.old.as_ref(), Some(&self.new)][side as usize];
        match names.map(|names| names.borrow().tree.stat(file)) {
            // An unreadable inode has been recorded as a defect, and the rules continue without it.
            Some(Err(error)) if error.is_damage() => Ok(None),
            found => Ok(found.transpose()?.flatten()),
        }
    }

    fn touched(&self) -> Result<&[Touched]> {
        if let Some(touched) = self.touched.get() {
            return Ok(touched);
        }
        let mut files = self.state.files.files_and(&[]);
        files.retain(|file| !self.state.tree.is_stub(*file));
        let touched = files.into_iter().map(|file| {
            let (old, new) = (self.stat(Side::Old, file)?, self.stat(Side::New, file)?);
            Ok(Touched {
                file,
                old_kind: old.map(|stat| stat.kind),
                new_kind: new.map(|stat| stat.kind),
                links: new.map_or(0, |stat| stat.links),
                is_born: new.is_some_and(|new| !old.is_some_and(|old| old.is_same_file(&new))),
                names: None,
            })
        });
        let touched = touched.collect::<Result<_>>()?;
        Ok(self.touched.get_or_init(|| touched))
    }

    fn each_touched(&self, mut visit: impl FnMut(Touched) -> Result<()>) -> Result<()> {
        let Some(inode_cache) = self.inode_cache else {
            return self.touched()?.iter().copied().try_for_each(visit);
        };
        let tree = self.state.tree;
        for cached in inode_cache.files.iter().filter(|it| !tree.is_stub(it.file)) {
            let new = match cached.attributes {
                None => self.stat(Side::New, cached.file)?.map(Attributes::from),
                known => known,
            };
            visit(Touched {
                file: cached.file,
                old_kind: None,
                new_kind: new.map(|new| new.kind),
                links: new.map_or(0, |new| new.links),
                is_born: new.is_some(),
                names: cached.names,
            })?;
        }
        Ok(())
    }

    /// Returns false if `relation` is not about files.
    pub(super) fn rows(
        &self,
        relation: &Relation,
        inputs: &[Term<'_>],
        rows: Rows<'_>,
    ) -> Result<bool> {
        let file = inputs.first().map_or(FileId::NONE, Term::file);
        let side = |new: &Relation| match relation == new {
            true => Some(&self.new),
            false => self.old.as_ref(),
        };
        let entry_row = |entry: &Entry| rows(&row![entry.dir, entry.name.to_string(), entry.file]);
        if *relation == ROOT {
            rows(&row![self.state.tree.root()]);
        } else if *relation == STAT || *relation == OLD_STAT {
            let cache = self.inode_cache.filter(|_| *relation == STAT);
            let found = match cache.and_then(|cache| cache.attributes(file, &self.hint)) {
                None if *relation == STAT => self.stat(Side::New, file)?.map(Attributes::from),
                None => self.stat(Side::Old, file)?.map(Attributes::from),
                known => known,
            };
            if let Some(it) = found {
                let kind = it.kind.name();
                rows(&row![kind, it.mode, it.uid, it.gid, it.size, it.links]);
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
        } else if *relation == ENTRY_ADDED {
            self.state.files.added.iter().for_each(entry_row);
        } else if *relation == ENTRY_REMOVED {
            self.state.files.removed.iter().for_each(entry_row);
        } else if *relation == TWIN_ADDED {
            let entries = duplicates(&self.state.files.added);
            entries.into_iter().for_each(entry_row);
        } else if *relation == INODE {
            self.each_touched(|inode| {
                let names = match inode.names {
                    Some(names) => names.into(),
                    None => self.new.borrow().entries(inode.file)?.len() as u64,
                };
                let kind = inode.new_kind.map_or("none", Kind::name);
                rows(&row![inode.file, kind, inode.links, names]);
                Ok(())
            })?;
        } else if *relation == BORN {
            self.each_touched(|inode| {
                if inode.is_born {
                    rows(&row![inode.file]);
                }
                Ok(())
            })?;
        } else if *relation == NEW_PARENT || *relation == OLD_PARENT {
            let Some(names) = side(&NEW_PARENT) else {
                return Ok(true);
            };
            self.each_touched(|inode| {
                let kind = match *relation == NEW_PARENT {
                    true => inode.new_kind,
                    false => inode.old_kind,
                };
                if kind == Some(Kind::Dir) {
                    for entry in names.borrow().entries(inode.file)? {
                        rows(&row![inode.file, entry.dir]);
                    }
                }
                Ok(())
            })?;
        } else if *relation == OPERATION {
            for operation in self.state.operations {
                let event = operation.action.event();
                for path in operation.changed_paths() {
                    rows(&row![event, operation.file, path.to_string()]);
                }
            }
        } else if *relation == RENAMED {
            for it in self.state.operations {
                if let Action::Rename { old_path } = &it.action {
                    rows(&row![it.file, old_path.to_string(), it.path.to_string()]);
                }
            }
        } else {
            return Ok(false);
        }
        Ok(true)
    }
}
