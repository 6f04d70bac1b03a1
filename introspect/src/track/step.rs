//! One step from a state to the next: read it, let the policies review it, and adopt it.

use std::ops::ControlFlow::{self, Break, Continue};
use std::sync::Arc;

use super::context::{Shared, VolumeContext};
use super::follow::Attached;
use super::report::Report;
use super::{Notice, Transaction};
use crate::model::changes::Suspects;
use crate::model::contract::{State, Step, WriteContext, WriteRole};
use crate::model::error::{Error, Result};
use crate::model::evidence::{Evidence, Scope};
use crate::model::facts::{Delta, FileDelta};
use crate::model::file::FileOperation;
use crate::model::map::{BlockMap, MapEdits};
use crate::model::proposal::{NewState, OldState, Proposal, Verdict};
use crate::model::span::Span;
use crate::model::volume::Reader;

const TRANSACTION_LIMIT: u64 = 1 << 22;

/// A write that may change which state is the committed one.
pub(super) struct HeldWrite<'a> {
    /// The volume with the write applied.
    pub(super) reader: &'a Reader<'a>,
    pub(super) written: &'a [Span],
    pub(super) role: WriteRole,
    /// The write is a commit that a tool may have written, with the file system unmounted.
    pub(super) is_from_tool: bool,
}

pub(super) enum Stepped {
    /// Contains the names that changed.
    Adopted(FileDelta),
    Stopped(Stop),
    Refused,
}

/// Why a write leads to no further state.
pub(super) enum Stop {
    UpToDate,
    /// The metadata was changed in place, so only a scan can find the state.
    Rewritten,
}

/// The state that a step leads to.
struct NextState {
    state: Arc<dyn State>,
    map: BlockMap,
    /// `None` unless the step is a commit.
    operations: Option<Vec<FileOperation>>,
    suspects: Suspects,
}

/// A step that was read before its write arrived.
pub(super) struct SpeculativeStep {
    id: u64,
    next: NextState,
    delta: Delta,
}

/// An empty record of a step's facts.
fn empty_delta(write: &HeldWrite<'_>, ctx: &VolumeContext, shared: &Shared) -> Delta {
    let mut delta = Delta::new(ctx.volume.size(), shared.policies.wants_records());
    // A tool may leave a volume in any state on the way, but a driver's commit must be consistent.
    let is_verified = shared.policies.verifies()
        && !write.is_from_tool
        && (ctx.liveness.is_live() || matches!(write.role, WriteRole::Commit | WriteRole::Log));
    delta.evidence = is_verified.then(|| Evidence::of_commit(shared.change_types.clone()));
    delta
}

impl Attached {
    /// Reads the step that `write` would make, and lets the policies preview it.
    pub(super) fn preview_step(
        &self,
        write: &HeldWrite<'_>,
        id: u64,
        ctx: &VolumeContext,
        shared: &mut Shared,
    ) -> Result<Option<SpeculativeStep>> {
        let mut delta = empty_delta(write, ctx, shared);
        let Continue(next) = self.read_step(write, ctx, shared, &mut delta)? else {
            return Ok(None);
        };
        if let Some(evidence) = &delta.evidence {
            self.propose(write, Some(&next), &delta.files, evidence, ctx, |it| {
                let proposal = it.with_speculation_id(Some(id));
                (shared.policies).each(|it| it.preview(&ctx.source(), &proposal));
            })?;
        }
        Ok(Some(SpeculativeStep { id, next, delta }))
    }

    /// Takes one step, and adds its reports to `reports`.
    pub(super) fn step(
        &mut self,
        write: &HeldWrite<'_>,
        speculative: Option<SpeculativeStep>,
        ctx: &mut VolumeContext,
        shared: &mut Shared,
        reports: &mut Vec<Report>,
    ) -> Result<Stepped> {
        let (next, mut delta, id) = match speculative {
            Some(it) => (Ok(Continue(it.next)), it.delta, Some(it.id)),
            None => {
                let mut delta = empty_delta(write, ctx, shared);
                (self.read_step(write, ctx, shared, &mut delta), delta, None)
            }
        };
        let is_unreadable =
            |error: &Error| error.is_damage() || matches!(error, Error::Unsupported(_));
        if write.is_from_tool && next.as_ref().is_err_and(is_unreadable) {
            return Ok(Stepped::Stopped(Stop::Rewritten));
        }
        if let Some(evidence) = &mut delta.evidence {
            let readable = match &next {
                Ok(Continue(next)) => Some(next),
                Err(error) if error.is_damage() => {
                    evidence.abandon(error);
                    None
                }
                _ => None,
            };
            let verdict = self.propose(write, readable, &delta.files, evidence, ctx, |it| {
                (shared.policies).review(&ctx.source(), &it.with_speculation_id(id))
            })?;
            if verdict == Some(Verdict::Refuse) {
                return Ok(Stepped::Refused);
            }
        }
        Ok(match next? {
            Continue(next) => self.adopt(next, delta, ctx, shared, reports),
            Break(stop) => Stepped::Stopped(stop),
        })
    }

    fn read_step(
        &self,
        write: &HeldWrite<'_>,
        ctx: &VolumeContext,
        shared: &Shared,
        delta: &mut Delta,
    ) -> Result<ControlFlow<Stop, NextState>> {
        let (old, reader) = (&self.indexed, write.reader);
        let at = WriteContext {
            reader,
            written: write.written,
            map: &old.map,
            is_live: ctx.liveness.is_live(),
        };
        let (state, operations, suspects) = match old.state.advance(&at, delta)? {
            Step::Same => return Ok(Break(Stop::UpToDate)),
            Step::Rewritten => return Ok(Break(Stop::Rewritten)),
            Step::Moved(state) => (state, None, Suspects::new()),
            Step::Commit(state) => {
                check_size(&delta.files, shared.options.transaction_limit)?;
                let (before, after) = (old.state.tree(reader)?, state.tree(reader)?);
                let (trees, files) = ([&*before, &*after], &mut delta.files);
                let (operations, suspects) =
                    ctx.backdated.infer(trees, reader, &old.names, files)?;
                drop(after);
                (state, Some(operations), suspects)
            }
        };
        let mut map = old.map.clone();
        map.apply(std::mem::replace(&mut delta.claims, MapEdits::new(0)))?;
        Ok(Continue(NextState {
            state,
            map,
            operations,
            suspects,
        }))
    }

    /// Calls `judge` with the proposal for a step. `None` if there is nothing to judge.
    fn propose<T>(
        &self,
        write: &HeldWrite<'_>,
        next: Option<&NextState>,
        files: &FileDelta,
        evidence: &Evidence,
        ctx: &VolumeContext,
        judge: impl FnOnce(Proposal<'_>) -> T,
    ) -> Result<Option<T>> {
        let commit = next.and_then(|next| Some((next, next.operations.as_deref()?)));
        if commit.is_none() && !evidence.has_defects() {
            return Ok(None);
        }
        let (indexed, reader) = (&self.indexed, write.reader);
        let before = indexed.state.tree(reader)?;
        let old = Some(OldState {
            indexed,
            tree: &*before,
            reader,
        });
        let txn = indexed.state.status().txn;
        let Some((next, operations)) = commit else {
            let (scope, number) = match (next, write.role) {
                (None, WriteRole::Commit) => (Scope::Commit, txn.wrapping_add(1)),
                _ => (Scope::Log, txn),
            };
            let proposal = Proposal::without_relations(scope, number, &ctx.volume, evidence, old);
            return Ok(Some(judge(proposal)));
        };
        let tree = next.state.tree(reader)?;
        let new = NewState {
            tree: &*tree,
            map: &next.map,
            files,
            operations,
        };
        let proposal = Proposal::without_relations(
            Scope::Commit,
            next.state.status().txn,
            &ctx.volume,
            evidence,
            old,
        )
        .with_new_state(&new, (&indexed.names, &indexed.map));
        Ok(Some(judge(proposal)))
    }

    fn adopt(
        &mut self,
        next: NextState,
        delta: Delta,
        ctx: &mut VolumeContext,
        shared: &Shared,
        reports: &mut Vec<Report>,
    ) -> Stepped {
        let (old, new) = (self.indexed.state.status(), next.state.status());
        reports.extend(Notice::resized(old.size, new.size).map(Report::Notice));
        ctx.liveness.observe_mark(new.mounted);
        if let Some(operations) = next.operations {
            let now = ctx.clock.now();
            ctx.backdated.commit(&operations, next.suspects, now);
            ctx.liveness.observe_commit();
            reports.push(Report::Committed(Transaction {
                number: new.txn,
                operations,
                records: delta.records.unwrap_or_default(),
                touched: match shared.write_filters.is_empty() {
                    true => Vec::new(),
                    false => delta.files.with_remapped(),
                },
            }));
        }
        if !next.state.has_back_references() {
            self.indexed
                .names
                .apply(&delta.files.removed, &delta.files.added);
        }
        (self.indexed.state, self.indexed.map) = (next.state, next.map);
        Stepped::Adopted(delta.files)
    }
}

/// Fails if one commit changes too many files and names.
fn check_size(files: &FileDelta, limit: Option<u64>) -> Result<()> {
    let limit = limit.unwrap_or(TRANSACTION_LIMIT);
    let size = files.touched.len() + files.added.len() + files.removed.len();
    if size as u64 > limit {
        return Err(Error::Limit(format!(
            "a commit has {size} changes to files and names, and the transaction_limit is {limit}"
        )));
    }
    Ok(())
}
