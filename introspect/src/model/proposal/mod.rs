//! A commit or an fsync log that is not on the disk yet, as the policies that may refuse it see it.
//!
//! Each structure has been checked against its format's header. Consistency between structures is left
//! to rules, which read the step as [relations](Relation). The format pushes some rows as it reads the
//! step, and the others are computed when a rule asks for them.

mod content;
mod files;
mod full_scan;
mod space;

use std::cell::RefCell;

use files::FileRows;
use full_scan::FullScan;
pub(crate) use full_scan::examine;
use space::SpaceRows;

use crate::model::HashSet;
use crate::model::contract::Tree;
use crate::model::device::{DiskOffset, Op};
use crate::model::error::Result;
use crate::model::evidence::{Defect, Evidence, Relation, Scope, Term, common, row};
use crate::model::facts::{FileDelta, run_both};
use crate::model::file::{FileId, FileLayout, FileOperation, FilePath};
use crate::model::indexed::IndexedState;
use crate::model::map::{BlockMap, BlockType};
use crate::model::namespace::{NameIndex, Namespace};
use crate::model::span::Span;
use crate::model::volume::{Reader, Volume};

/// Whether a held request may reach the disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Verdict {
    /// The request is carried out.
    Accept,
    /// The guest gets an I/O error.
    Refuse,
}

/// A write, discard or write-zeroes that the driver of a mounted file system would not make.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct MisplacedWrite {
    /// The rule that it breaks, such as `metadata-overwritten`.
    pub rule: &'static str,
    /// The kind of request.
    pub op: Op,
    /// The first byte that breaks the rule.
    pub offset: DiskOffset,
    /// The type of the block at that offset.
    pub ty: &'static BlockType,
    /// The owner of that block, or [`FileId::NONE`].
    pub file: FileId,
    /// A name of that file.
    pub path: Option<FilePath>,
    /// What is wrong, worded to follow the name of the structure in a sentence.
    pub complaint: String,
}

/// The state that a step leads to.
#[derive(Clone, Copy)]
pub(crate) struct NewState<'a> {
    pub(crate) tree: &'a dyn Tree,
    pub(crate) map: &'a BlockMap,
    pub(crate) files: &'a FileDelta,
    pub(crate) operations: &'a [FileOperation],
}

/// The state that a step starts from.
#[derive(Clone, Copy)]
pub(crate) struct OldState<'a> {
    pub(crate) indexed: &'a IndexedState,
    pub(crate) tree: &'a dyn Tree,
    pub(crate) reader: &'a Reader<'a>,
}

/// A change that a policy may accept or refuse: a commit, a write to a log, or a whole state.
pub struct Proposal<'a> {
    scope: Scope,
    number: u64,
    volume: &'a Volume,
    evidence: &'a Evidence,
    old_state: Option<OldState<'a>>,
    new_state: Option<NewState<'a>>,
    /// `None` for a log, and for a step that could not be read.
    tables: Option<(FileRows<'a>, SpaceRows<'a>)>,
    /// The scan that this proposal comes from, if a second thread may use it.
    full_scan: Option<&'a FullScan<'a>>,
    speculation_id: Option<u64>,
    /// Old and new layouts, with the file size, that were found to have equal content. Snapshots repeat
    /// them.
    equal_layouts: RefCell<HashSet<([FileLayout; 2], u64)>>,
}

impl<'a> Proposal<'a> {
    /// A step that has only defects.
    pub(crate) fn without_relations(
        scope: Scope,
        number: u64,
        volume: &'a Volume,
        evidence: &'a Evidence,
        old_state: Option<OldState<'a>>,
    ) -> Self {
        Self {
            scope,
            number,
            volume,
            evidence,
            old_state,
            new_state: None,
            tables: None,
            full_scan: None,
            speculation_id: None,
            equal_layouts: RefCell::default(),
        }
    }

    pub(crate) fn with_speculation_id(mut self, id: Option<u64>) -> Self {
        self.speculation_id = id;
        self
    }

    /// Adds the relations. `before` are the tables of the state that the step starts from.
    pub(crate) fn with_new_state(
        mut self,
        new: &NewState<'a>,
        (index, map): (&'a NameIndex, &'a BlockMap),
    ) -> Self {
        let old = self.old_state.map(|old| Namespace::new(old.tree, index));
        let files = FileRows::new(old, index, *new, self.evidence.inode_cache.as_ref());
        let (size, claims) = (self.volume.size(), &self.evidence.claims);
        let space = SpaceRows::new(new.tree, [map, new.map], size, claims);
        self.new_state = Some(*new);
        self.tables = Some((files, space));
        self
    }

    /// Whether this is a commit, a log or a whole state.
    pub fn scope(&self) -> Scope {
        self.scope
    }

    /// The file system's own number for the commit.
    pub fn number(&self) -> u64 {
        self.number
    }

    /// The ID of this proposal, if it is or has been [previewed](crate::Policy::preview). Proposals
    /// with the same ID give the same answers to every query that the preview made.
    pub fn speculation_id(&self) -> Option<u64> {
        self.speculation_id
    }

    /// The structures that are damaged in themselves, or unreadable.
    pub fn defects(&self) -> &[Defect] {
        &self.evidence.defects
    }

    /// The file operations of a commit.
    pub fn operations(&self) -> &[FileOperation] {
        self.new_state.map_or(&[], |new| new.operations)
    }

    /// Whether the proposal has relations. A log has none, nor has a commit that cannot be read.
    pub fn has_rows(&self) -> bool {
        self.tables.is_some()
    }

    /// Calls `rows` with the output columns of each row of `relation` that has these `inputs`.
    pub fn rows(
        &self,
        relation: &Relation,
        inputs: &[Term<'_>],
        rows: &mut dyn FnMut(&[Term<'_>]),
    ) -> Result<()> {
        let tables = self.tables.as_ref().zip(self.new_state);
        let Some(((files, space), new)) = tables.filter(|_| inputs.len() == relation.inputs.len())
        else {
            return Ok(());
        };
        if *relation == common::SCOPE {
            let is_image = self.scope == Scope::Image;
            rows(&row![if is_image { "image" } else { "commit" }]);
        } else if !files.rows(relation, inputs, rows)? && !space.rows(relation, inputs, rows)? {
            self.evidence.rows(relation, rows);
            new.tree.query(relation, inputs, rows)?;
        }
        Ok(())
    }

    /// Whether computing the [rows](Self::rows) of `relation` again is faster than caching them.
    pub fn is_cheap_to_recompute(&self, relation: &Relation) -> bool {
        self.scope == Scope::Image && (*relation == common::STAT || *relation == common::GROWTH)
    }

    /// A path of `file` after the commit, or failing that before it.
    pub fn path(&self, file: FileId) -> Option<FilePath> {
        if let Some((files, _)) = &self.tables {
            return files.path(file);
        }
        let OldState { indexed, tree, .. } = self.old_state?;
        Namespace::new(tree, &indexed.names).first_path(file).ok()?
    }

    /// Converts an offset of the volume to an offset of the disk.
    pub fn locate(&self, byte: u64) -> Option<DiskOffset> {
        Some(self.volume.locate(Span::new(byte, 1)).next()?.disk)
    }

    /// Calls both functions with this proposal. For a whole state they run in parallel, if a thread is
    /// free.
    pub fn in_parallel<A, B: Send>(
        &self,
        first: impl FnOnce(&Proposal<'_>) -> A,
        second: impl Fn(&Proposal<'_>) -> B + Sync,
    ) -> (A, B) {
        let (full_scan, second) = (self.full_scan, &second);
        let on_other_thread =
            || full_scan.and_then(|it| it.propose(&it.reader(), false, second).ok());
        let (first, result) = run_both(full_scan.is_some(), || first(self), on_other_thread);
        (first, result.unwrap_or_else(|| second(self)))
    }

    /// Calls `judge` with the whole state before this step, if there is one. This takes as long as a
    /// scan.
    pub fn examine_old_state<T>(
        &self,
        judge: impl FnOnce(&Proposal<'_>) -> T,
    ) -> Result<Option<T>> {
        let examine =
            |old: OldState<'_>| examine(&*old.indexed.state, old.reader, self.volume, 1, judge);
        self.old_state.map(examine).transpose()
    }
}
