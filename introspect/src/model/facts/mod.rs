//! The facts that a format reports about a commit or a state.
//!
//! A commit is reported as the facts that were removed and added. A scan is reported in the same way,
//! as a step from an empty state.

mod parallel_scan;

pub(crate) use parallel_scan::run_both;

use blksight_spec::Node;

use crate::model::error::Result;
use crate::model::evidence::Evidence;
use crate::model::file::{Entry, EntryRef, FileId, Stat};
use crate::model::map::{Claim, MapEdits};
use crate::model::records::{Record, push_records};
use crate::model::side::Side;
use crate::model::{HashMap, HashSet};

/// Receives the facts of a step, in any order. A fact that is reported for both sides is unchanged, so
/// a format need not be exact: it may report everything in a block that changed.
pub(crate) trait Facts {
    fn claim(&mut self, side: Side, claim: Claim) -> Result<()>;

    /// A directory entry other than `.` and `..`. When a directory's inode number is reused for another
    /// directory, every entry of both must be reported, even those that are the same.
    fn entry(&mut self, side: Side, entry: EntryRef<'_>);

    /// The file may have been created or deleted, or its attributes or content may have changed.
    fn touch(&mut self, file: FileId);

    /// The file's [`Stat`] in both states, from a format that has already read them.
    fn stats(&mut self, _file: FileId, _stats: [Option<Stat>; 2]) {}

    /// The blocks or inline data of a file may have changed. That need not [touch](Self::touch) it.
    fn remap(&mut self, _file: FileId) {}

    /// The step has written some of the file's data through the journal.
    fn journal_data(&mut self, _file: FileId) {}

    /// Whether [`structure`](Self::structure) does anything. If not, a format need not read structures
    /// for it.
    fn wants_structures(&self) -> bool;

    /// A structure that was added, removed or changed.
    fn structure(&mut self, old: Option<&Node<'_>>, new: Option<&Node<'_>>) -> Result<()>;

    /// Where to put rows for the rules, if the step is being verified. Structures are then wanted.
    fn evidence(&mut self) -> Option<&mut Evidence> {
        None
    }

    /// The facts so far, and the number of threads that may add to them. `None` for a single thread.
    fn parallel_delta(&mut self) -> Option<(&mut Delta, usize)> {
        None
    }

    /// A structure that only one side has.
    fn one_structure(&mut self, side: Side, node: &Node<'_>) -> Result<()> {
        match side {
            Side::Old => self.structure(Some(node), None),
            Side::New => self.structure(None, Some(node)),
        }
    }

    /// Reports the entries of one directory block, before and after. The common prefix and suffix of
    /// the lists, which is nearly all of them, are skipped.
    fn changed_entries(&mut self, old: &[EntryRef<'_>], new: &[EntryRef<'_>]) {
        let [removed, added] = changed_ranges(old, new);
        for (side, entries) in [(Side::Old, &old[removed]), (Side::New, &new[added])] {
            entries.iter().for_each(|entry| self.entry(side, *entry));
        }
    }
}

/// The positions in each list that are outside their common prefix and suffix.
pub(crate) fn changed_ranges<T: PartialEq>(old: &[T], new: &[T]) -> [std::ops::Range<usize>; 2] {
    let head = old.iter().zip(new).take_while(|(a, b)| a == b).count();
    let tails = old[head..].iter().rev().zip(new[head..].iter().rev());
    let tail = tails.take_while(|(a, b)| a == b).count();
    [head..old.len() - tail, head..new.len() - tail]
}

impl dyn Facts + '_ {
    /// Attributes any damage that `work` finds to `file`. In a scan of a whole state, damage ends only
    /// `work`.
    pub(crate) fn attribute_to(
        &mut self,
        file: FileId,
        work: impl FnOnce(&mut dyn Facts) -> Result<()>,
    ) -> Result<()> {
        let Some(outer) = self.evidence().map(|evidence| evidence.enter_file(file)) else {
            return work(self);
        };
        let result = work(self);
        self.evidence()
            .map_or(Ok(()), |evidence| evidence.leave_file(outer, result))
    }
}

/// The facts of a step that concern names and inodes.
#[derive(Debug, Default)]
pub(crate) struct FileDelta {
    pub(crate) removed: Vec<Entry>,
    pub(crate) added: Vec<Entry>,
    pub(crate) touched: HashSet<FileId>,
    pub(crate) remapped: Vec<FileId>,
    pub(crate) journalled: Vec<FileId>,
    /// Further files to look at for a [backdated write](crate::model::changes::BackdatedWrites).
    pub(crate) maybe_written: Vec<FileId>,
    pub(crate) stats: Stats,
}

/// Caches the old and new [`Stat`] of a step's files, so that each is read only once.
#[derive(Debug, Default)]
pub(crate) struct Stats(HashMap<FileId, [Option<Stat>; 2]>);

impl Stats {
    /// This many take about 10 MiB.
    const MAX_FILES: usize = 56_000;

    pub(crate) fn get(&self, file: FileId) -> Option<[Option<Stat>; 2]> {
        self.0.get(&file).copied()
    }

    pub(crate) fn note(&mut self, file: FileId, stats: [Option<Stat>; 2]) {
        if self.0.len() < Self::MAX_FILES {
            self.0.insert(file, stats);
        }
    }
}

impl FileDelta {
    /// The files that were touched or that gained or lost a name, together with `others`, sorted.
    pub(crate) fn files_and(&self, others: &[FileId]) -> Vec<FileId> {
        let entries = self.removed.iter().chain(&self.added);
        let mut files: Vec<_> = entries.map(|entry| entry.file).collect();
        files.extend(self.touched.iter().chain(others));
        files.sort_unstable();
        files.dedup();
        files
    }

    /// The files whose inodes, names or blocks may have changed, sorted.
    pub(crate) fn with_remapped(&self) -> Vec<FileId> {
        self.files_and(&self.remapped)
    }
}

/// All the facts of a step.
pub(crate) struct Delta {
    pub(crate) claims: MapEdits,
    pub(crate) files: FileDelta,
    pub(crate) records: Option<Vec<Record>>,
    pub(crate) evidence: Option<Evidence>,
    /// More than one only where a whole state is examined.
    pub(crate) threads: usize,
}

impl Delta {
    pub(crate) fn new(volume_size: u64, with_records: bool) -> Self {
        Self {
            claims: MapEdits::new(volume_size),
            files: FileDelta::default(),
            records: with_records.then(Vec::new),
            evidence: None,
            threads: 1,
        }
    }
}

impl Facts for Delta {
    fn claim(&mut self, side: Side, claim: Claim) -> Result<()> {
        if let Some(evidence) = &mut self.evidence {
            evidence.claim(side, &claim);
        }
        self.claims.push(side, claim)
    }

    fn entry(&mut self, side: Side, entry: EntryRef<'_>) {
        match side {
            Side::Old => self.files.removed.push(entry.into()),
            Side::New => self.files.added.push(entry.into()),
        }
    }

    fn touch(&mut self, file: FileId) {
        match self.evidence.as_mut().and_then(Evidence::inode_cache) {
            Some(inode_cache) => inode_cache.touch(file),
            None => drop(self.files.touched.insert(file)),
        }
    }

    fn stats(&mut self, file: FileId, stats: [Option<Stat>; 2]) {
        self.files.stats.note(file, stats);
    }

    fn remap(&mut self, file: FileId) {
        let is_scan = (self.evidence.as_ref()).is_some_and(|it| it.inode_cache.is_some());
        if !is_scan && self.files.remapped.last() != Some(&file) {
            self.files.remapped.push(file);
        }
    }

    fn journal_data(&mut self, file: FileId) {
        self.files.journalled.push(file);
    }

    fn wants_structures(&self) -> bool {
        self.records.is_some() || self.evidence.is_some()
    }

    fn evidence(&mut self) -> Option<&mut Evidence> {
        self.evidence.as_mut()
    }

    fn parallel_delta(&mut self) -> Option<(&mut Delta, usize)> {
        let threads = self.threads;
        (threads > 1).then_some((self, threads))
    }

    fn structure(&mut self, old: Option<&Node<'_>>, new: Option<&Node<'_>>) -> Result<()> {
        if let (Some(evidence), Some(new)) = (&mut self.evidence, new) {
            evidence.structure(old, new)?;
        }
        self.records
            .as_mut()
            .map_or(Ok(()), |records| push_records(records, old, new))
    }
}
