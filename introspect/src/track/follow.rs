//! A volume that is followed from commit to commit.

use std::sync::Arc;

use smallvec::SmallVec;

use super::gate::{Change, Watch};
use super::post::{Post, Report, Shared};
use crate::device::Staged;
use crate::facts::Delta;
use crate::files::infer;
use crate::fs::{Advance, Format, Role, State, Step};
use crate::index::Indexed;
use crate::volume::Reader;
use crate::{Error, Notice, Op, Result, Summary, Transaction};

/// More steps than any log has room for transactions.
const MAX_STEPS: usize = 1 << 24;

pub(super) struct Attached {
    pub(super) format: &'static Format,
    /// As it was when the volume was scanned.
    pub(super) summary: Summary,
    pub(super) indexed: Indexed,
}

impl Attached {
    pub(super) fn watch(&self) -> Watch {
        Watch::Attached(Arc::clone(&self.indexed.state), self.indexed.map.clone())
    }

    pub(super) fn announce(&self, post: &mut Post, shared: &mut Shared) {
        let status = self.indexed.state.status();
        post.retry.succeeded();
        post.liveness.observe(status.mounted, false);
        let summary = self.summary.clone();
        post.notice(
            shared,
            Notice::Attached {
                summary,
                txn: status.txn,
                has_commits: status.has_commits,
            },
        );
    }

    /// Moves on to the state that `change` makes, and stages the reports. False if the change is
    /// one that the format's commits do not explain.
    pub(super) fn follow(
        &mut self,
        post: &mut Post,
        shared: &Shared,
        change: &Change<'_>,
        data: &[u8],
    ) -> Result<bool> {
        let volume = Arc::clone(&post.volume);
        let written: SmallVec<[_; 2]> = change.spans(&volume).collect();
        if written
            .iter()
            .any(|span| self.indexed.state.disturbs(&self.indexed.map, *span))
        {
            return Ok(false);
        }
        let staged = Staged {
            device: &*shared.device,
            offset: change.offset,
            data,
        };
        let reader = Reader::new(&staged, &volume);
        if post.changes_signature(change) {
            let stays = change.op == Op::Write
                && Format::identify(&reader).is_ok_and(|format| format.name == self.format.name);
            if !stays {
                return Ok(false);
            }
        }
        if change.role(&volume, &*self.indexed.state) == Role::None {
            return Ok(true);
        }

        // A commit covers writes that may still be in flight, and the reader must not see less.
        shared.device.drain_writes();
        for _ in 0..MAX_STEPS {
            let mut delta = Delta::new(volume.size(), shared.observer.wants_records());
            let at = Advance {
                reader: &reader,
                written: &written,
                map: &self.indexed.map,
                is_live: post.liveness.is_live(),
            };
            match self.indexed.state.advance(&at, &mut delta)? {
                Step::Same => return Ok(true),
                Step::Rewritten => return Ok(false),
                Step::Moved(state) => self.adopt(state, delta, false, &reader, post)?,
                Step::Commit(state) => self.adopt(state, delta, true, &reader, post)?,
            }
        }
        Err(Error::Internal(
            "one write never stops changing the state".into(),
        ))
    }

    fn adopt(
        &mut self,
        state: Arc<dyn State>,
        mut delta: Delta,
        is_commit: bool,
        reader: &Reader<'_>,
        post: &mut Post,
    ) -> Result<()> {
        let (old, new) = (self.indexed.state.status(), state.status());
        if old.size != new.size {
            post.staged.push(Report::Notice(Notice::Resized {
                old_size: old.size,
                size: new.size,
            }));
        }
        if is_commit {
            let trees = (self.indexed.state.tree(reader)?, state.tree(reader)?);
            let operations = infer(&*trees.0, &*trees.1, &self.indexed.names, &mut delta.files)?;
            let records = delta.records.unwrap_or_default();
            post.staged.push(Report::Committed(Transaction {
                number: new.txn,
                operations,
                records,
            }));
        }
        if !state.has_back_references() {
            self.indexed
                .names
                .apply(&delta.files.removed, &delta.files.added);
        }
        self.indexed.map.apply(delta.claims)?;
        self.indexed.state = state;
        post.liveness.observe(new.mounted, is_commit);
        Ok(())
    }

    /// Holds what was kept up to a fresh scan.
    pub(super) fn self_check(&self, post: &Post, shared: &Shared) -> Result<()> {
        let reader = Reader::new(&*shared.device, &post.volume);
        self.indexed
            .compare(&Indexed::scan(self.format.open(&reader)?, &reader)?)
    }
}
