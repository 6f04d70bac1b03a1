//! Applies a held write to a volume's state. One write may complete several transactions. Each is
//! a *step*, which is parsed, reviewed by the policies, and adopted as the new state.

use std::sync::Arc;

use super::context::{Shared, VolumeContext};
use super::report::Report;
use super::{Notice, Policies, Source, Transaction};
use crate::model::changes::Suspects;
use crate::model::contract::{State, Step, WriteContext, WriteRole};
use crate::model::error::{Error, Result};
use crate::model::evidence::{Evidence, Scope};
use crate::model::facts::{Delta, FileDelta};
use crate::model::file::FileOperation;
use crate::model::indexed::IndexedState;
use crate::model::map::{BlockMap, MapEdits};
use crate::model::proposal::{NewState, OldState, Proposal, Verdict};
use crate::model::span::Span;
use crate::model::volume::Reader;

const TRANSACTION_LIMIT: u64 = 1 << 22;

/// More than the number of transactions that any journal has room for.
const MAX_STEPS: usize = 1 << 24;

/// The result of following a change. The reports are due once the change is on the disk.
pub(super) enum Followed {
    Applied(Vec<Report>),
    /// A policy refused the change, and the state is as it was.
    Refused,
    /// The format's commits do not explain the change, or not all of it.
    NeedsRescan(Vec<Report>),
}

/// Where one step leads.
enum Advance {
    To(NextState),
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

/// Interprets a write that may change which state is the committed one.
pub(super) struct Stepper<'a> {
    pub(super) indexed: &'a mut IndexedState,
    pub(super) ctx: &'a mut VolumeContext,
    pub(super) shared: &'a mut Shared,
    /// The volume with the write applied.
    pub(super) reader: &'a Reader<'a>,
    pub(super) written: &'a [Span],
    pub(super) role: WriteRole,
    /// The write is a commit that a tool may have written, with the file system unmounted.
    pub(super) is_from_tool: bool,
}

impl Stepper<'_> {
    /// Reads the first step, and lets the policies preview it.
    pub(super) fn preview(mut self, id: u64) -> Result<Option<SpeculativeStep>> {
        let mut delta = self.empty_delta();
        let Advance::To(next) = self.read(&mut delta)? else {
            return Ok(None);
        };
        self.propose(Some(&next), &delta, Some(id), |policies, source, it| {
            policies.each(|policy| policy.preview(source, it))
        })?;
        Ok(Some(SpeculativeStep { id, next, delta }))
    }

    /// Takes every step that the write makes. If a policy refuses one, all are rolled back.
    pub(super) fn run(mut self, mut first: Option<SpeculativeStep>) -> Result<Followed> {
        let (state, map) = (Arc::clone(&self.indexed.state), self.indexed.map.clone());
        let mount_state = self.ctx.mount_state;
        let (mut adopted, mut reports) = (Vec::<FileDelta>::new(), Vec::new());
        while adopted.len() < MAX_STEPS {
            let (next, mut delta, id) = match first.take() {
                Some(it) => (Ok(Advance::To(it.next)), it.delta, Some(it.id)),
                None => {
                    let mut delta = self.empty_delta();
                    (self.read(&mut delta), delta, None)
                }
            };
            let is_unreadable = |it: &Error| it.is_damage() || matches!(it, Error::Unsupported(_));
            if self.is_from_tool && next.as_ref().is_err_and(is_unreadable) {
                return Ok(Followed::NeedsRescan(reports));
            }
            let readable = match (&next, &mut delta.evidence) {
                (Ok(Advance::To(next)), _) => Some(next),
                (Err(error), Some(evidence)) if error.is_damage() => {
                    evidence.abandon(error);
                    None
                }
                _ => None,
            };
            if self.propose(readable, &delta, id, Policies::review)? == Some(Verdict::Refuse) {
                if !state.has_back_references() {
                    for files in adopted.iter_mut().rev() {
                        files.added.sort_unstable();
                        self.indexed.names.apply(&files.added, &files.removed);
                    }
                }
                (self.indexed.state, self.indexed.map, self.ctx.mount_state) =
                    (state, map, mount_state);
                return Ok(Followed::Refused);
            }
            match next? {
                Advance::To(next) => adopted.push(self.adopt(next, delta, &mut reports)),
                Advance::UpToDate => return Ok(Followed::Applied(reports)),
                Advance::Rewritten => return Ok(Followed::NeedsRescan(reports)),
            }
        }
        let reason = "one write completed more transactions than any journal has room for";
        Err(Error::Internal(reason.into()))
    }

    /// An empty record of a step's facts. It has evidence only if the step is to be reviewed.
    fn empty_delta(&self) -> Delta {
        let Self { ctx, shared, .. } = self;
        let mut delta = Delta::new(ctx.volume.size(), shared.policies.wants_records());
        // A tool may leave a volume in any state on the way, but a driver's commit must be
        // consistent.
        let is_verified = shared.policies.verifies()
            && !self.is_from_tool
            && (ctx.mount_state.is_mounted()
                || matches!(self.role, WriteRole::Commit | WriteRole::Log));
        delta.evidence = is_verified.then(|| Evidence::of_commit(shared.change_types.clone()));
        delta
    }

    fn read(&self, delta: &mut Delta) -> Result<Advance> {
        let (old, reader, ctx) = (&self.indexed, self.reader, &self.ctx);
        let at = WriteContext {
            reader,
            written: self.written,
            map: &old.map,
            is_mounted: ctx.mount_state.is_mounted(),
        };
        let (state, operations, suspects) = match old.state.advance(&at, delta)? {
            Step::Same => return Ok(Advance::UpToDate),
            Step::Rewritten => return Ok(Advance::Rewritten),
            Step::Moved(state) => (state, None, Suspects::new()),
            Step::Commit(state) => {
                check_size(&delta.files, self.shared.options.transaction_limit)?;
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
        Ok(Advance::To(NextState {
            state,
            map,
            operations,
            suspects,
        }))
    }

    /// Calls `judge` with the proposal for a step. `None` if there is nothing to judge.
    fn propose<T>(
        &mut self,
        next: Option<&NextState>,
        delta: &Delta,
        speculation_id: Option<u64>,
        judge: impl FnOnce(&mut Policies, &Source<'_>, &Proposal<'_>) -> T,
    ) -> Result<Option<T>> {
        let commit = next.and_then(|next| Some((next, next.operations.as_deref()?)));
        let evidence = delta.evidence.as_ref();
        let Some(evidence) = evidence.filter(|it| commit.is_some() || it.has_defects()) else {
            return Ok(None);
        };
        let (indexed, reader, ctx) = (&*self.indexed, self.reader, &*self.ctx);
        let before = indexed.state.tree(reader)?;
        let old = Some(OldState {
            indexed,
            tree: &*before,
            reader,
        });
        let txn = indexed.state.status().txn;
        let (scope, number) = match (commit, next, self.role) {
            (Some((next, _)), ..) => (Scope::Commit, next.state.status().txn),
            (_, None, WriteRole::Commit) => (Scope::Commit, txn.wrapping_add(1)),
            _ => (Scope::Log, txn),
        };
        let (tree, new);
        let mut proposal = Proposal::without_relations(scope, number, &ctx.volume, evidence, old);
        if let Some((next, operations)) = commit {
            tree = next.state.tree(reader)?;
            new = NewState {
                tree: &*tree,
                map: &next.map,
                files: &delta.files,
                operations,
            };
            proposal = proposal.with_new_state(&new, (&indexed.names, &indexed.map));
        }
        let (policies, source) = (&mut self.shared.policies, ctx.source());
        let proposal = proposal.with_speculation_id(speculation_id);
        Ok(Some(judge(policies, &source, &proposal)))
    }

    /// Makes `next` the current state, and returns the names that changed.
    fn adopt(&mut self, next: NextState, delta: Delta, reports: &mut Vec<Report>) -> FileDelta {
        let (ctx, files) = (&mut self.ctx, delta.files);
        let (old, new) = (self.indexed.state.status(), next.state.status());
        reports.extend(Notice::resized(old.size, new.size).map(Report::Notice));
        ctx.mount_state.observe_flag(new.mounted);
        if let Some(operations) = next.operations {
            let now = ctx.clock.now();
            ctx.backdated.commit(&operations, next.suspects, now);
            ctx.mount_state.observe_commit();
            reports.push(Report::Committed(Transaction {
                number: new.txn,
                operations,
                records: delta.records.unwrap_or_default(),
                touched: match self.shared.write_filters.is_empty() {
                    true => Vec::new(),
                    false => files.with_remapped(),
                },
            }));
        }
        if !next.state.has_back_references() {
            self.indexed.names.apply(&files.removed, &files.added);
        }
        (self.indexed.state, self.indexed.map) = (next.state, next.map);
        files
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
