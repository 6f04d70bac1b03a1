//! What a format tells the rest of the crate.
//!
//! A commit is told as the facts that went and the facts that came. A scan is told the same way,
//! as the step from nothing.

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

/// Takes the facts of a step, in any order. A fact that is told of both sides has not changed, so
/// a format need not be exact: it may tell everything in a block that changed.
pub(crate) trait Facts {
    fn claim(&mut self, side: Side, claim: Claim) -> Result<()>;

    /// A name in a directory, other than `.` and `..`. When an inode number passes from one
    /// directory to another, every entry of both must be told, even those that are the same.
    fn entry(&mut self, side: Side, entry: EntryRef<'_>);

    /// The file may have come, gone, or changed its attributes or content.
    fn touch(&mut self, file: FileId);

    /// What the two states' trees say of a file, for a format that has it at hand.
    fn stats(&mut self, _file: FileId, _stats: [Option<Stat>; 2]) {}

    /// The blocks or inline data of a file may have changed. That need not [touch](Self::touch) it.
    fn remap(&mut self, _file: FileId) {}

    /// The step has written some of the file's data through the journal.
    fn journal_data(&mut self, _file: FileId) {}

    /// Whether [`structure`](Self::structure) does anything. If not, there is no need to read a
    /// structure for its sake.
    fn wants_structures(&self) -> bool;

    /// A structure that came, went or changed.
    fn structure(&mut self, old: Option<&Node<'_>>, new: Option<&Node<'_>>) -> Result<()>;

    /// Where to put rows for the rules, if the step is being verified. Structures are then wanted.
    fn evidence(&mut self) -> Option<&mut Evidence> {
        None
    }

    /// The facts so far, and how many threads may add to them, if that is several.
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

    /// The entries of one block of one directory, before and after. Those that both lists begin or
    /// end with are not told, which is nearly all of them.
    fn changed_entries(&mut self, old: &[EntryRef<'_>], new: &[EntryRef<'_>]) {
        let [gone, come] = changed_ranges(old, new);
        for (side, entries) in [(Side::Old, &old[gone]), (Side::New, &new[come])] {
            entries.iter().for_each(|entry| self.entry(side, *entry));
        }
    }
}

/// The positions in each list, without those that both begin or end with.
pub(crate) fn changed_ranges<T: PartialEq>(old: &[T], new: &[T]) -> [std::ops::Range<usize>; 2] {
    let head = old.iter().zip(new).take_while(|(a, b)| a == b).count();
    let tails = old[head..].iter().rev().zip(new[head..].iter().rev());
    let tail = tails.take_while(|(a, b)| a == b).count();
    [head..old.len() - tail, head..new.len() - tail]
}

impl dyn Facts + '_ {
    /// Lays whatever is wrong with the structures that `work` reads at the door of `file`. When a
    /// whole state is examined, damage ends only `work`.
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

/// Some of the files of a step before and after it, so that they are read only once.
#[derive(Debug, Default)]
pub(crate) struct Stats(HashMap<FileId, [Option<Stat>; 2]>);

impl Stats {
    /// This many take about 10 MiB.
    const MOST: usize = 56_000;

    pub(crate) fn get(&self, file: FileId) -> Option<[Option<Stat>; 2]> {
        self.0.get(&file).copied()
    }

    pub(crate) fn note(&mut self, file: FileId, stats: [Option<Stat>; 2]) {
        if self.0.len() < Self::MOST {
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
