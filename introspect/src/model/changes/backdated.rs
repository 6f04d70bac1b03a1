//! Finds writes that leave a file's size and modification time as they were.
//!
//! Setting the time back changes the ctime, but so does `chmod`. A file whose ctime alone has changed
//! is therefore only a suspect. It counts as written if its data is overwritten in place, or if its
//! inline data or the blocks that it now maps have different content. The data may reach the disk
//! before the inode does, or several commits later.

use std::collections::BTreeSet;
use std::mem;
use std::time::{Duration, Instant};

use super::infer;
use crate::model::contract::Tree;
use crate::model::error::Result;
use crate::model::facts::FileDelta;
use crate::model::file::{Action, FileFlags, FileId, FileOperation, Kind, Stat};
use crate::model::map::Claim;
use crate::model::namespace::NameIndex;
use crate::model::volume::Reader;
use crate::model::{HashMap, HashSet};

/// How often suspects are checked for data that has been written without a commit.
const INTERVAL: Duration = Duration::from_secs(5);
/// Suspects are kept for two generations, each of this many intervals or files. By default Linux
/// writes a dirty page within 35 s.
const GENERATION_INTERVALS: u32 = 60;
const GENERATION_FILES: usize = 1 << 16;
/// Past this many writes to data without an owner, every file counts as overwritten.
const MAX_UNOWNED: usize = 1 << 16;
/// A commit compares this many bytes of moved data in full, and then only the start of each extent.
const COMPARE_BYTES: u64 = 256 << 20;

/// Committed file data that has been written in place.
#[derive(Default)]
pub(crate) struct Overwrites {
    files: HashSet<FileId>,
    /// The start of each write for which the block map has no owner.
    unowned: BTreeSet<u64>,
}

impl Overwrites {
    pub(crate) fn insert(&mut self, claim: &Claim) {
        if claim.owner != FileId::NONE {
            self.files.insert(claim.owner);
        } else if self.unowned.len() < MAX_UNOWNED {
            self.unowned.insert(claim.span.start);
        }
    }

    fn contains(&self, tree: &dyn Tree, file: FileId, suspect: Suspect) -> Result<bool> {
        if self.files.contains(&file) {
            return Ok(true);
        }
        if !suspect.is_nocow || self.unowned.is_empty() {
            return Ok(false);
        }
        let blocks = tree.layout(file)?.blocks.into_iter();
        let mut written = blocks.flat_map(|span| self.unowned.range(span.start..span.end()));
        Ok(self.unowned.len() >= MAX_UNOWNED || written.next().is_some())
    }
}

/// A file whose ctime has changed, and for which no write has been reported since.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Suspect {
    /// A new name, attribute or atime explains the ctime. Compressed data cannot be compared, so it is
    /// then assumed to have only moved.
    is_explained: bool,
    /// Only a NOCOW file can be overwritten where the block map has no owner.
    is_nocow: bool,
}

/// The state that one volume keeps between commits. In each pair, the newer generation is first.
#[derive(Default)]
pub(crate) struct BackdatedWrites {
    suspects: [HashMap<FileId, Suspect>; 2],
    intervals: u32,
    /// Each commit ends a generation. Data can arrive even before the commit that precedes its inode's.
    overwrites: [Overwrites; 2],
    /// The suspects that had been overwritten at the last check.
    waiting: Vec<FileId>,
    due: Option<Instant>,
}

impl BackdatedWrites {
    /// When to call [`check`](Self::check).
    pub(crate) fn due(&self) -> Option<Instant> {
        self.due
    }

    pub(crate) fn add(&mut self, more: Overwrites) {
        let ours = &mut self.overwrites[0];
        let room = MAX_UNOWNED.saturating_sub(ours.unowned.len());
        ours.files.extend(more.files);
        ours.unowned.extend(more.unowned.into_iter().take(room));
    }

    fn suspect(&self, file: FileId) -> Option<Suspect> {
        self.suspects.iter().find_map(|it| it.get(&file)).copied()
    }

    fn is_overwritten(&self, tree: &dyn Tree, file: FileId, suspect: Suspect) -> Result<bool> {
        let [newer, older] = &self.overwrites;
        Ok(newer.contains(tree, file, suspect)? || older.contains(tree, file, suspect)?)
    }

    /// The files that may have been written in place, in order.
    fn candidates(&self) -> Vec<FileId> {
        let mut files = Vec::new();
        for overwrites in &self.overwrites {
            files.extend(&overwrites.files);
            if !overwrites.unowned.is_empty() {
                let suspects = self.suspects.iter().flatten();
                files.extend(suspects.filter(|(_, it)| it.is_nocow).map(|(file, _)| file));
            }
        }
        files.sort_unstable();
        files.dedup();
        files
    }

    /// Returns the suspects that have been overwritten. With `now`, each first waits for one interval,
    /// in which a commit would report an ordinary write.
    pub(crate) fn check(&mut self, tree: &dyn Tree, now: Option<Instant>) -> Result<Vec<FileId>> {
        let mut files = Vec::new();
        for file in self.candidates() {
            if let Some(suspect) = self.suspect(file)
                && self.is_overwritten(tree, file, suspect)?
            {
                files.push(file);
            }
        }
        if let Some(now) = now {
            let waited = mem::take(&mut self.waiting);
            (files, self.waiting) = (files.iter()).partition(|it| waited.binary_search(it).is_ok());
            self.intervals += 1;
            if self.intervals >= GENERATION_INTERVALS && self.waiting.is_empty() {
                self.start_generation();
            }
            let has_suspects = self.suspects.iter().any(|it| !it.is_empty());
            self.due = has_suspects.then(|| now + INTERVAL);
        }
        files.iter().for_each(|file| self.forget(*file));
        Ok(files)
    }

    fn start_generation(&mut self) {
        self.suspects[1] = mem::take(&mut self.suspects[0]);
        self.intervals = 0;
    }

    fn forget(&mut self, file: FileId) {
        for (suspects, overwrites) in self.suspects.iter_mut().zip(&mut self.overwrites) {
            suspects.remove(&file);
            overwrites.files.remove(&file);
        }
    }

    /// Returns the operations of a step, including backdated writes, and its new suspects. The step may
    /// still be dropped, so nothing is recorded until [`commit`](Self::commit).
    pub(crate) fn infer(
        &self,
        [old, new]: [&dyn Tree; 2],
        reader: &Reader<'_>,
        index: &NameIndex,
        delta: &mut FileDelta,
    ) -> Result<(Vec<FileOperation>, Suspects)> {
        let changed = delta.remapped.iter().chain(&delta.journalled).copied();
        let changed = changed.filter(|file| self.suspect(*file).is_some());
        delta.maybe_written = changed.chain(self.candidates()).collect();
        let mut search = StepSearch {
            known: self,
            trees: [old, new],
            reader,
            remapped: delta.remapped.clone(),
            journalled: delta.journalled.clone(),
            budget: COMPARE_BYTES,
            suspects: Vec::new(),
        };
        search.remapped.sort_unstable();
        search.journalled.sort_unstable();
        let operations = infer(old, new, index, delta, &mut |file, stats, is_explained| {
            search.is_written(file, stats, is_explained)
        })?;
        Ok((operations, search.suspects))
    }

    /// Records a step that has been committed.
    pub(crate) fn commit(
        &mut self,
        operations: &[FileOperation],
        suspects: Suspects,
        now: Instant,
    ) {
        for FileOperation { action, file, .. } in operations {
            if let Action::Create | Action::Delete | Action::Write { .. } = action {
                self.forget(*file);
            }
        }
        self.overwrites[1] = mem::take(&mut self.overwrites[0]);
        for (file, suspect) in suspects {
            if self.suspects[0].len() >= GENERATION_FILES {
                self.start_generation();
            }
            self.suspects[0].insert(file, suspect);
            self.due.get_or_insert(now + INTERVAL);
        }
    }
}

pub(crate) type Suspects = Vec<(FileId, Suspect)>;

/// Looks for backdated writes in one step.
struct StepSearch<'a> {
    known: &'a BackdatedWrites,
    trees: [&'a dyn Tree; 2],
    reader: &'a Reader<'a>,
    /// Both lists are sorted.
    remapped: Vec<FileId>,
    journalled: Vec<FileId>,
    budget: u64,
    suspects: Suspects,
}

impl StepSearch<'_> {
    /// Whether a file with the same size and mtime on both sides was written. `is_explained` is true if
    /// the step changes the file's names or attributes.
    fn is_written(
        &mut self,
        file: FileId,
        [old, new]: [&Stat; 2],
        is_explained: bool,
    ) -> Result<bool> {
        let (earlier, is_changed) = (self.known.suspect(file), old.ctime != new.ctime);
        // A ctime of whole seconds does not show a second change within one.
        let may_hide_change = new.ctime.nanoseconds == 0 && new.ctime.seconds != new.mtime;
        if new.kind != Kind::File || !(is_changed || earlier.is_some() || may_hide_change) {
            return Ok(false);
        }
        let suspect = Suspect {
            is_explained: (!is_changed || is_explained || new.atime_is_ctime)
                && earlier.is_none_or(|it| it.is_explained),
            is_nocow: new.flags.contains(FileFlags::NOCOW),
        };
        let is_written = self.journalled.binary_search(&file).is_ok()
            || self.known.is_overwritten(self.trees[0], file, suspect)?
            || self.differs(file, new.size, suspect)?;
        self.suspects
            .extend((is_changed && !is_written).then_some((file, suspect)));
        Ok(is_written)
    }

    fn differs(&mut self, file: FileId, size: u64, suspect: Suspect) -> Result<bool> {
        if size == 0 || self.remapped.binary_search(&file).is_err() {
            return Ok(false);
        }
        let (mut old, mut new) = (self.trees[0].layout(file)?, self.trees[1].layout(file)?);
        let (reader, budget) = (self.reader, &mut self.budget);
        Ok(new.is_journalled_since(self.trees[0], self.trees[1])
            || old.differs_within(&mut new, 0..size, reader, !suspect.is_explained, budget)?)
    }
}
