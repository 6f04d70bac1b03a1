//! A volume that is followed from commit to commit.

use std::sync::Arc;

use smallvec::SmallVec;

use super::context::{Post, Shared};
use super::gate::{Change, Watch};
use super::liveness::Liveness;
use super::placement::Breach;
use super::step::{HeldWrite, Stepped};
use super::{Notice, StateInfo, View};
use crate::model::changes::BackdatedWrites;
use crate::model::contract::{Author, Format, Summary, WriteContext, WriteRole};
use crate::model::device::Device;
use crate::model::error::{Error, Result};
use crate::model::indexed::IndexedState;
use crate::model::volume::Reader;

/// More steps than any log has room for transactions.
const MAX_STEPS: usize = 1 << 24;

pub(super) struct Attached {
    pub(super) format: &'static Format,
    /// As it was when the volume was scanned.
    pub(super) summary: Summary,
    pub(super) indexed: IndexedState,
    /// No other scan in this process has the same number.
    pub(super) scan: u64,
}

impl Attached {
    pub(super) fn view<'a>(&'a self, post: &'a Post, device: &'a dyn Device) -> View<'a> {
        let (state, status) = (&self.indexed.state, self.indexed.state.status());
        View {
            device,
            volume: &post.volume,
            indexed: &self.indexed,
            position: StateInfo {
                uuid: &self.summary.uuid,
                txn: status.txn,
                scan: self.scan,
                commits: post.commits,
                fallbacks: state.fallbacks(),
                reuses_early: state.reuses_early(),
                is_clean: status.mounted == Some(false),
                is_fenced: post.is_fenced,
                is_in_doubt: post.is_in_doubt,
            },
        }
    }

    pub(super) fn watch(&self) -> Watch {
        Watch::Attached(Arc::clone(&self.indexed.state), self.indexed.map.clone())
    }

    pub(super) fn announce(&self, post: &mut Post, shared: &mut Shared) {
        let status = self.indexed.state.status();
        post.retry.succeeded(post.clock.now());
        post.collect_overwrites();
        post.backdated = BackdatedWrites::default();
        post.liveness = Liveness::default();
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
    /// one that the format's commits do not explain. If it is refused, the volume is fenced, and
    /// stays in its state.
    pub(super) fn follow(
        &mut self,
        post: &mut Post,
        shared: &mut Shared,
        change: &Change<'_>,
        data: &[u8],
    ) -> Result<bool> {
        let (volume, device) = (Arc::clone(&post.volume), Arc::clone(&shared.device));
        let written: SmallVec<[_; 2]> = change.spans(&volume).collect();
        let staged = change.staged(&*device, data);
        let reader = Reader::new(&staged, &volume);
        let at = WriteContext {
            reader: &reader,
            written: &written,
            map: &self.indexed.map,
            is_live: post.liveness.is_live(),
        };
        let breach = match post.is_in_place {
            true => None,
            false => self.breach(post, change, &at, &Reader::new(&*device, &volume))?,
        };
        match breach {
            Some(Breach::State) => return self.is_repeated_commit(post, &*device, change, data),
            Some(Breach::Signature) => return Ok(false),
            None => {}
        }
        let role = change.role(&volume, &*self.indexed.state);
        if role == WriteRole::None {
            return Ok(true);
        }

        // A commit covers writes that may still be in flight, and the reader must not see less.
        device.drain_writes();
        post.collect_overwrites();
        let write = HeldWrite {
            reader: &reader,
            written: &written,
            role,
            is_from_tool: role == WriteRole::Commit
                && post.liveness.admits_tool()
                && self.indexed.state.author(&reader) == Author::Tool,
        };
        let ends_liveness = write.is_from_tool || self.indexed.state.is_aborted_by(&at)?;
        let (state, map, liveness) = (
            Arc::clone(&self.indexed.state),
            self.indexed.map.clone(),
            post.liveness,
        );
        let (mut adopted, mut foreseen) = (Vec::new(), post.redeem(&state, change, data));
        foreseen.take_if(|_| write.is_from_tool);
        shared.counters.rehearsed += u64::from(foreseen.is_some());
        while adopted.len() < MAX_STEPS {
            match self.step(&write, foreseen.take(), post, shared)? {
                Stepped::Adopted(files) => adopted.push(files),
                end @ (Stepped::Done | Stepped::Rewritten) => {
                    if ends_liveness {
                        post.liveness.reset();
                    }
                    return Ok(matches!(end, Stepped::Done));
                }
                Stepped::Refused => {
                    for files in adopted
                        .iter_mut()
                        .rev()
                        .filter(|_| !state.has_back_references())
                    {
                        files.added.sort_unstable();
                        self.indexed.names.apply(&files.added, &files.removed);
                    }
                    (self.indexed.state, self.indexed.map, post.liveness) = (state, map, liveness);
                    post.is_fenced = true;
                    return Ok(true);
                }
            }
        }
        Err(Error::Internal(
            "one write never stops changing the state".into(),
        ))
    }

    /// A process that dies after it has written a commit leaves the guest waiting, and the next one
    /// writes it again, over the state that it has just attached to.
    fn is_repeated_commit(
        &self,
        post: &Post,
        device: &dyn Device,
        change: &Change<'_>,
        data: &[u8],
    ) -> Result<bool> {
        let role = || change.role(&post.volume, &*self.indexed.state);
        if post.liveness.is_live() || role() == WriteRole::None {
            return Ok(false);
        }
        let mut found = vec![0; data.len()];
        device.read_at(&mut found, change.offset)?;
        Ok(found == data)
    }

    /// Holds what was kept up to a fresh scan.
    pub(super) fn self_check(&self, post: &Post, shared: &Shared) -> Result<()> {
        let reader = Reader::new(&*shared.device, &post.volume);
        self.indexed
            .compare(&IndexedState::scan(self.format.open(&reader)?, &reader)?)
    }
}
