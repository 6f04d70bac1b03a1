//! The rows and defects that a format reports for verification, in addition to its facts.

pub(crate) mod common;
mod inode_cache;
mod packed;
mod relation;

use std::sync::Arc;

use blksight_spec::{Cause, Node, Value, diff_fixed};

use common::{CHANGE, CHANGE_BYTES};
pub(crate) use inode_cache::{Attributes, InodeCache, SearchHint};
use packed::Packed;
pub use relation::{ColumnType, Relation, Term};
pub(crate) use relation::{Rows, relations, row};

use crate::model::HashMap;
use crate::model::error::{Error, Result};
use crate::model::file::FileId;
use crate::model::map::{BlockType, Claim, Class};
use crate::model::ranges::{Interval, RangeSet};
use crate::model::records::id_of;
use crate::model::side::Side;

/// A state that is all garbage would otherwise have a defect for every structure.
const MAX_DEFECTS: usize = 1 << 16;

/// A structure that breaks the rules of its format by itself, or that cannot be read at all.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Defect {
    /// `checksum`, `constraint`, `location`, `bounds` or `unreadable`.
    pub rule: &'static str,
    /// The file that the structure belongs to, or [`FileId::NONE`].
    pub file: FileId,
    /// Identifies the structure, independently of what is wrong with it.
    pub subject: String,
    /// What is wrong, with the values concerned.
    pub message: String,
}

impl Defect {
    /// Describes `error`, which should be [damage](Error::is_damage), as a defect of `file`.
    pub fn new(file: FileId, error: &Error) -> Self {
        let (rule, subject, message) = match error {
            Error::Structure(error) => {
                let rule = match error.cause() {
                    Cause::Checksum(_) => "checksum",
                    Cause::Check(_) => "constraint",
                    Cause::Misplaced(_) => "location",
                    _ => "bounds",
                };
                let subject = format!("{} {:?}", error.ty().name(), error.place());
                (rule, subject, error.to_string())
            }
            Error::Corrupt(what) => ("unreadable", what.clone(), what.clone()),
            other => ("unreadable", other.to_string(), other.to_string()),
        };
        Self {
            rule,
            file,
            subject,
            message,
        }
    }
}

pub(crate) struct Evidence {
    pub(crate) scope: Scope,
    /// The file whose structures are being reported.
    subject: FileId,
    pub(crate) defects: Vec<Defect>,
    /// The structure types whose changes become rows. `None` means all types.
    change_types: Option<Arc<[String]>>,
    /// By relation.
    rows: HashMap<usize, Packed>,
    /// The rows of the evidence that was [merged](Self::merge) into this.
    later_rows: Vec<HashMap<usize, Packed>>,
    /// `None` for a commit.
    pub(crate) inode_cache: Option<InodeCache>,
    /// By side.
    pub(crate) claims: [Vec<Interval<ClaimKey>>; 2],
}

impl Evidence {
    pub(crate) fn new(scope: Scope) -> Self {
        Self {
            scope,
            subject: FileId::NONE,
            defects: Vec::new(),
            change_types: None,
            rows: HashMap::default(),
            later_rows: Vec::new(),
            inode_cache: (scope == Scope::Image).then(InodeCache::default),
            claims: Default::default(),
        }
    }

    pub(crate) fn of_commit(change_types: Option<Arc<[String]>>) -> Self {
        Self {
            change_types,
            ..Self::new(Scope::Commit)
        }
    }

    pub(crate) fn push<const N: usize>(&mut self, relation: &Relation, row: [Term<'static>; N]) {
        let columns = (relation.outputs.len(), relation.inputs.len());
        assert_eq!((N, 0), columns, "{}", relation.name);
        let rows = self.rows.entry(relation.key()).or_default();
        row.into_iter().for_each(|term| rows.push(term));
    }

    /// The cache in which a scan records its inodes. A commit has none.
    pub(crate) fn inode_cache(&mut self) -> Option<&mut InodeCache> {
        self.inode_cache.as_mut()
    }

    pub(crate) fn rows(&self, relation: &Relation, rows: Rows<'_>) {
        let parts = std::iter::once(&self.rows).chain(&self.later_rows);
        for terms in parts.filter_map(|part| part.get(&relation.key())) {
            terms.rows(relation.outputs.len(), rows);
        }
    }

    /// Appends the evidence of a later part of the same scan.
    pub(crate) fn merge(&mut self, mut later: Self) {
        self.defects.append(&mut later.defects);
        self.defects.truncate(MAX_DEFECTS);
        self.later_rows.push(later.rows);
        self.later_rows.append(&mut later.later_rows);
        for (ours, theirs) in self.claims.iter_mut().zip(later.claims) {
            ours.extend(theirs);
        }
        if let Some((ours, theirs)) = self.inode_cache.as_mut().zip(later.inode_cache) {
            ours.files.extend(theirs.files);
        }
    }

    pub(crate) fn claim(&mut self, side: Side, claim: &Claim) {
        let (claims, next) = (&mut self.claims[side as usize], ClaimKey::interval(claim));
        match claims.last_mut() {
            Some(last) if (last.key, last.end) == (next.key, next.start) => last.end = next.end,
            _ => claims.push(next),
        }
    }

    /// The ranges claimed so far for anything but file data.
    pub(crate) fn new_structures(&self) -> RangeSet {
        let claims = self.claims[Side::New as usize]
            .iter()
            .filter(|claim| claim.key.ty.class() != Class::Data);
        claims.map(|claim| claim.start..claim.end).collect()
    }

    /// Checks `new` against the format's header, and records the fields that differ from `old`.
    pub(crate) fn structure(&mut self, old: Option<&Node<'_>>, new: &Node<'_>) -> Result<()> {
        if let Err(error) = new.check_with_pointers() {
            let old = old.filter(|old| old.ty().is_a(error.ty()) && old.place() == error.place());
            let earlier = error.operands().filter_map(|name| {
                let value = old?.int(name)?;
                (Some(value) != new.int(name)).then(|| format!("; {name} was {value}"))
            });
            let earlier: String = earlier.collect();
            self.record_defect(&error.into(), &earlier);
        }
        let ty = new.ty().name();
        let is_wanted = |types: &[String]| types.iter().any(|it| it == ty);
        let Some(old) = old.filter(|_| self.change_types.as_deref().is_none_or(is_wanted)) else {
            return Ok(());
        };
        let id = id_of(new);
        Ok(diff_fixed(old, new, &mut |change| {
            let field = change.field.to_string();
            match (change.old, change.new) {
                (Some(Value::Int(old)), Some(Value::Int(new))) => {
                    self.push(&CHANGE, row![ty, id, field, old, new]);
                }
                (Some(_), Some(_)) => self.push(&CHANGE_BYTES, row![ty, id, field]),
                _ => {}
            }
        })?)
    }

    pub(crate) fn has_defects(&self) -> bool {
        !self.defects.is_empty()
    }

    /// Records damage that does not keep the step from being read.
    pub(crate) fn defect(&mut self, error: &Error) {
        self.record_defect(error, "");
    }

    fn record_defect(&mut self, error: &Error, more: &str) {
        let mut defect = Defect::new(self.subject, error);
        // A structure that fails its check is often reported as unreadable next.
        let last = self.defects.last();
        let is_known = last.is_some_and(|last| last.subject == defect.subject);
        if !is_known && self.defects.len() < MAX_DEFECTS {
            defect.message += more;
            self.defects.push(defect);
        }
    }

    /// Attributes further defects to `file`, and returns the previous subject.
    pub(crate) fn enter_file(&mut self, file: FileId) -> FileId {
        std::mem::replace(&mut self.subject, file)
    }

    pub(crate) fn leave_file(&mut self, outer: FileId, result: Result<()>) -> Result<()> {
        let damage = result.as_ref().err().filter(|error| error.is_damage());
        damage.into_iter().for_each(|error| self.defect(error));
        self.subject = outer;
        match (damage, self.scope) {
            (Some(_), Scope::Image) => Ok(()),
            _ => result,
        }
    }

    /// Records that the step could not be read to its end, and drops its rows.
    pub(crate) fn abandon(&mut self, error: &Error) {
        self.defect(error);
        self.rows.clear();
        self.later_rows.clear();
    }
}

/// What a [`Proposal`](crate::Proposal) covers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Scope {
    /// One transaction.
    Commit,
    /// A write that changes no file yet, such as an fsync log. It has defects, and no relations.
    Log,
    /// A whole state.
    Image,
}

/// The properties that all bytes of one claim share.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct ClaimKey {
    pub(crate) owner: FileId,
    pub(crate) ty: &'static BlockType,
    shift: u64,
}

impl ClaimKey {
    pub(crate) fn interval(claim: &Claim) -> Interval<Self> {
        let shift = claim.offset.wrapping_sub(claim.span.start);
        let key = Self {
            owner: claim.owner,
            ty: claim.ty,
            shift,
        };
        Interval {
            key,
            start: claim.span.start,
            end: claim.span.end(),
        }
    }
}
