//! One step from a state to the next: it is read, put before the observer, and adopted.

use std::sync::Arc;

use super::context::{Post, Report, Shared};
use super::follow::Attached;
use super::{Notice, TrackerOptions, Transaction};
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

/// A write that bears on which state is the committed one.
pub(super) struct HeldWrite<'a> {
    /// The volume with the write in place.
    pub(super) reader: &'a Reader<'a>,
    pub(super) written: &'a [Span],
    pub(super) role: WriteRole,
    /// It is a commit that a tool may have written, with the file system unmounted.
    pub(super) is_from_tool: bool,
}

pub(super) enum Stepped {
    /// With the names that changed.
    Adopted(FileDelta),
    /// There was no further step.
    Done,
    Rewritten,
    Refused,
}

/// Where a step leads.
struct Next {
    state: Arc<dyn State>,
    map: BlockMap,
    /// `None` unless the step is a commit.
    operations: Option<Vec<FileOperation>>,
    suspects: Suspects,
}

/// A step that was read before its write arrived.
pub(super) struct Foreseen {
    number: u64,
    next: Next,
    delta: Delta,
}

/// An empty record of a step's facts.
fn blank(write: &HeldWrite<'_>, post: &Post, shared: &Shared) -> Delta {
    let mut delta = Delta::new(post.volume.size(), shared.observer.wants_records());
    // A tool may leave a volume in any state on the way, but a driver's commit must be sound.
    let is_verified = shared.observer.verifies()
        && !write.is_from_tool
        && (post.liveness.is_live() || matches!(write.role, WriteRole::Commit | WriteRole::Log));
    delta.evidence = is_verified.then(|| Evidence::of_commit(shared.change_types.clone()));
    delta
}

impl Attached {
    /// Reads the step that `write` would make, and shows it to the observer.
    pub(super) fn foresee(
        &self,
        write: &HeldWrite<'_>,
        number: u64,
        post: &Post,
        shared: &mut Shared,
    ) -> Result<Option<Foreseen>> {
        let mut delta = blank(write, post, shared);
        let Ok(next) = self.read_step(write, true, post, &shared.options, &mut delta)? else {
            return Ok(None);
        };
        if let Some(evidence) = &delta.evidence {
            self.propose(write, Some(&next), &delta.files, evidence, post, |it| {
                (shared.observer).preview(&post.source(), &it.with_speculation_id(Some(number)));
            })?;
        }
        Ok(Some(Foreseen {
            number,
            next,
            delta,
        }))
    }

    pub(super) fn step(
        &mut self,
        write: &HeldWrite<'_>,
        foreseen: Option<Foreseen>,
        post: &mut Post,
        shared: &mut Shared,
    ) -> Result<Stepped> {
        let (next, mut delta, rehearsal) = match foreseen {
            Some(it) => (Ok(Ok(it.next)), it.delta, Some(it.number)),
            None => {
                let (mut delta, is_live) = (blank(write, post, shared), post.liveness.is_live());
                let next = self.read_step(write, is_live, post, &shared.options, &mut delta);
                (next, delta, None)
            }
        };
        let is_unreadable =
            |error: &Error| error.is_damage() || matches!(error, Error::Unsupported(_));
        if write.is_from_tool && next.as_ref().is_err_and(is_unreadable) {
            return Ok(Stepped::Rewritten);
        }
        if let Some(evidence) = &mut delta.evidence {
            let sound = match &next {
                Ok(Ok(next)) => Some(next),
                Err(error) if error.is_damage() => {
                    evidence.abandon(error);
                    None
                }
                _ => None,
            };
            let verdict = self.propose(write, sound, &delta.files, evidence, post, |it| {
                (shared.observer).review(&post.source(), &it.with_speculation_id(rehearsal))
            })?;
            if verdict == Some(Verdict::Refuse) {
                return Ok(Stepped::Refused);
            }
        }
        Ok(match next? {
            Ok(next) => self.adopt(next, delta, post, !shared.lookouts.is_empty()),
            Err(end) => end,
        })
    }

    /// The inner error says why there is no next state.
    fn read_step(
        &self,
        write: &HeldWrite<'_>,
        is_live: bool,
        post: &Post,
        options: &TrackerOptions,
        delta: &mut Delta,
    ) -> Result<std::result::Result<Next, Stepped>> {
        let (old, reader) = (&self.indexed, write.reader);
        let at = WriteContext {
            reader,
            written: write.written,
            map: &old.map,
            is_live,
        };
        let (state, operations, suspects) = match old.state.advance(&at, delta)? {
            Step::Same => return Ok(Err(Stepped::Done)),
            Step::Rewritten => return Ok(Err(Stepped::Rewritten)),
            Step::Moved(state) => (state, None, Suspects::new()),
            Step::Commit(state) => {
                check_size(&delta.files, options.transaction_limit)?;
                let (before, after) = (old.state.tree(reader)?, state.tree(reader)?);
                let (trees, files) = ([&*before, &*after], &mut delta.files);
                let (operations, suspects) =
                    post.backdated.infer(trees, reader, &old.names, files)?;
                drop(after);
                (state, Some(operations), suspects)
            }
        };
        let mut map = old.map.clone();
        map.apply(std::mem::replace(&mut delta.claims, MapEdits::new(0)))?;
        Ok(Ok(Next {
            state,
            map,
            operations,
            suspects,
        }))
    }

    /// `None` if there is nothing to judge.
    fn propose<T>(
        &self,
        write: &HeldWrite<'_>,
        next: Option<&Next>,
        files: &FileDelta,
        evidence: &Evidence,
        post: &Post,
        judge: impl FnOnce(Proposal<'_>) -> T,
    ) -> Result<Option<T>> {
        let commit = next.and_then(|next| Some((next, next.operations.as_deref()?)));
        if commit.is_none() && !evidence.has_defects() {
            return Ok(None);
        }
        let (indexed, reader) = (&self.indexed, write.reader);
        let before = indexed.state.tree(reader)?;
        let origin = Some(OldState {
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
            let proposal =
                Proposal::without_relations(scope, number, &post.volume, evidence, origin);
            return Ok(Some(judge(proposal)));
        };
        let tree = next.state.tree(reader)?;
        let outcome = NewState {
            tree: &*tree,
            map: &next.map,
            files,
            operations,
        };
        let proposal = Proposal::without_relations(
            Scope::Commit,
            next.state.status().txn,
            &post.volume,
            evidence,
            origin,
        )
        .with_new_state(&outcome, (&indexed.names, &indexed.map));
        Ok(Some(judge(proposal)))
    }

    fn adopt(&mut self, next: Next, delta: Delta, post: &mut Post, tells_touched: bool) -> Stepped {
        let Next {
            state,
            map,
            operations,
            suspects,
        } = next;
        if let Some(operations) = &operations {
            post.backdated
                .commit(operations, suspects, post.clock.now());
        }
        let (old, new) = (self.indexed.state.status(), state.status());
        if old.size != new.size {
            post.staged.push(Report::Notice(Notice::Resized {
                old_size: old.size,
                size: new.size,
            }));
        }
        post.liveness.observe(new.mounted, operations.is_some());
        post.staged.extend(operations.map(|operations| {
            let records = delta.records.unwrap_or_default();
            Report::Committed(Transaction {
                number: new.txn,
                operations,
                records,
                touched: match tells_touched {
                    true => delta.files.with_remapped(),
                    false => Vec::new(),
                },
            })
        }));
        if !state.has_back_references() {
            self.indexed
                .names
                .apply(&delta.files.removed, &delta.files.added);
        }
        (self.indexed.state, self.indexed.map) = (state, map);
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
