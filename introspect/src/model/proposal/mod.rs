//! A step that is not on the disk yet, put before whoever may refuse it.
//!
//! A structure is held to its header here. What several structures must agree on is left to rules,
//! which read the step as [relations](Relation). Some rows are pushed by the format as it reads the
//! step, and the others are worked out when a rule asks for them.

mod content;
mod files;
mod full_scan;
mod space;

use std::cell::RefCell;

use files::Files;
use full_scan::FullScan;
pub(crate) use full_scan::examine;
use space::Space;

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
    /// It may.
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
    /// What it asks for.
    pub op: Op,
    /// The first byte that it is wrong about.
    pub offset: DiskOffset,
    /// What lies there.
    pub ty: &'static BlockType,
    /// Whose that is, or [`FileId::NONE`].
    pub file: FileId,
    /// A name of that file.
    pub path: Option<FilePath>,
    /// What is wrong, to follow the name of the structure in a sentence.
    pub complaint: String,
}

/// The state that a step makes.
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

/// A step from one state to the next, or from nothing to a whole state.
pub struct Proposal<'a> {
    scope: Scope,
    number: u64,
    volume: &'a Volume,
    evidence: &'a Evidence,
    origin: Option<OldState<'a>>,
    outcome: Option<NewState<'a>>,
    /// `None` if the step could not be read, or is of a log.
    tables: Option<(Files<'a>, Space<'a>)>,
    /// The whole state that it is of, if another thread may look at that.
    whole: Option<&'a FullScan<'a>>,
    speculation_id: Option<u64>,
    /// The moves that have left a file of some size as it was. Each snapshot repeats them.
    moves: RefCell<HashSet<([FileLayout; 2], u64)>>,
}

impl<'a> Proposal<'a> {
    /// A step that has only defects.
    pub(crate) fn without_relations(
        scope: Scope,
        number: u64,
        volume: &'a Volume,
        evidence: &'a Evidence,
        origin: Option<OldState<'a>>,
    ) -> Self {
        Self {
            scope,
            number,
            volume,
            evidence,
            origin,
            outcome: None,
            tables: None,
            whole: None,
            speculation_id: None,
            moves: RefCell::default(),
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
        let old = self.origin.map(|old| Namespace::new(old.tree, index));
        let files = Files::new(old, index, *new, self.evidence.inode_cache.as_ref());
        let (size, claims) = (self.volume.size(), &self.evidence.claims);
        let space = Space::new(new.tree, [map, new.map], size, claims);
        self.outcome = Some(*new);
        self.tables = Some((files, space));
        self
    }

    /// What it is of.
    pub fn scope(&self) -> Scope {
        self.scope
    }

    /// The file system's own number for the commit.
    pub fn number(&self) -> u64 {
        self.number
    }

    /// Names it if it is, or has been, [previewed](crate::Observer::preview). Proposals with the
    /// same name give the same answers to all that the preview asked.
    pub fn speculation_id(&self) -> Option<u64> {
        self.speculation_id
    }

    /// What is wrong with single structures.
    pub fn defects(&self) -> &[Defect] {
        &self.evidence.defects
    }

    /// What a commit does to files.
    pub fn operations(&self) -> &[FileOperation] {
        self.outcome.map_or(&[], |new| new.operations)
    }

    /// Whether there is any row at all. A log has none, nor has a commit that cannot be read.
    pub fn has_rows(&self) -> bool {
        self.tables.is_some()
    }

    /// Gives `rows` the outputs of each row of `relation` that has these `inputs`.
    pub fn rows(
        &self,
        relation: &Relation,
        inputs: &[Term<'_>],
        rows: &mut dyn FnMut(&[Term<'_>]),
    ) -> Result<()> {
        let tables = self.tables.as_ref().zip(self.outcome);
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

    /// Whether the [rows](Self::rows) of `relation` take less time to give again than to keep.
    pub fn is_cheap_to_recompute(&self, relation: &Relation) -> bool {
        self.scope == Scope::Image && (*relation == common::STAT || *relation == common::GROWTH)
    }

    /// A path of `file` after the step, or failing that before it.
    pub fn path(&self, file: FileId) -> Option<FilePath> {
        if let Some((files, _)) = &self.tables {
            return files.path(file);
        }
        let OldState { indexed, tree, .. } = self.origin?;
        Namespace::new(tree, &indexed.names).first_path(file).ok()?
    }

    /// Where on the disk a byte of the volume lies.
    pub fn locate(&self, byte: u64) -> Option<DiskOffset> {
        Some(self.volume.locate(Span::new(byte, 1)).next()?.disk)
    }

    /// Runs two judges of a whole state, at the same time if there is a thread to spare.
    pub fn in_parallel<A, B: Send>(
        &self,
        first: impl FnOnce(&Proposal<'_>) -> A,
        second: impl Fn(&Proposal<'_>) -> B + Sync,
    ) -> (A, B) {
        let (whole, second) = (self.whole, &second);
        let elsewhere = || whole.and_then(|it| it.propose(&it.reader(), false, second).ok());
        let (first, judged) = run_both(whole.is_some(), || first(self), elsewhere);
        (first, judged.unwrap_or_else(|| second(self)))
    }

    /// Gives `judge` the whole state before this step, if there is one. That takes as long as a scan.
    pub fn examine_old_state<T>(
        &self,
        judge: impl FnOnce(&Proposal<'_>) -> T,
    ) -> Result<Option<T>> {
        let examine = |origin: OldState<'_>| {
            examine(&*origin.indexed.state, origin.reader, self.volume, 1, judge)
        };
        self.origin.map(examine).transpose()
    }
}
