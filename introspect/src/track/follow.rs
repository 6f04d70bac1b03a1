//! A volume that is followed from commit to commit.

use std::sync::Arc;
use std::time::Instant;

use smallvec::SmallVec;

use super::context::{Shared, VolumeContext};
use super::gate::{HoldMode, WriteRequest};
use super::mount_state::MountState;
use super::placement::{Overwritten, Placement};
use super::step::{Followed, Stepper};
use super::{Notice, StateInfo, View};
use crate::model::changes::{BackdatedWrites, backdated_write};
use crate::model::contract::{Author, Format, Summary, WriteContext, WriteRole};
use crate::model::device::Device;
use crate::model::error::Result;
use crate::model::indexed::IndexedState;
use crate::model::namespace::Namespace;
use crate::model::volume::Reader;

pub(super) struct Attached {
    pub(super) format: &'static Format,
    /// As it was when the volume was scanned.
    pub(super) summary: Summary,
    pub(super) indexed: IndexedState,
    /// No other scan in this process has the same number.
    pub(super) scan: u64,
}

impl Attached {
    pub(super) fn view<'a>(&'a self, ctx: &'a VolumeContext, device: &'a dyn Device) -> View<'a> {
        let (state, status) = (&self.indexed.state, self.indexed.state.status());
        View {
            device,
            volume: &ctx.volume,
            indexed: &self.indexed,
            state_info: StateInfo {
                uuid: &self.summary.uuid,
                txn: status.txn,
                scan: self.scan,
                commits: ctx.commits,
                fallbacks: state.fallbacks(),
                reuses_early: state.reuses_early(),
                is_clean: status.mounted == Some(false),
                is_fenced: ctx.has_refused_commit(),
                is_in_doubt: ctx.is_unlisted,
            },
        }
    }

    pub(super) fn hold_mode(&self) -> HoldMode {
        HoldMode::Attached(Arc::clone(&self.indexed.state), self.indexed.map.clone())
    }

    pub(super) fn announce(&self, ctx: &mut VolumeContext, shared: &mut Shared) {
        let status = self.indexed.state.status();
        ctx.attach_backoff.succeeded(ctx.clock.now());
        ctx.collect_overwrites();
        ctx.backdated = BackdatedWrites::default();
        ctx.mount_state = MountState::default();
        ctx.mount_state.observe_flag(status.mounted);
        let notice = Notice::Attached {
            summary: self.summary.clone(),
            txn: status.txn,
            has_commits: status.has_commits,
        };
        ctx.notice(shared, &notice);
    }

    /// Advances to the state that `change` makes.
    pub(super) fn follow(
        &mut self,
        ctx: &mut VolumeContext,
        shared: &mut Shared,
        change: &WriteRequest<'_>,
        placement: &Placement,
    ) -> Result<Followed> {
        let (volume, device) = (Arc::clone(&ctx.volume), Arc::clone(&shared.device));
        let written: SmallVec<[_; 2]> = change.spans(&volume).collect();
        let staged = change.staged(&*device);
        let reader = Reader::new(&staged, &volume);
        let at = WriteContext {
            reader: &reader,
            written: &written,
            map: &self.indexed.map,
            is_mounted: ctx.mount_state.is_mounted(),
        };
        let overwritten = match placement {
            Placement::Valid => None,
            _ => self.overwritten(ctx, change, &at, &ctx.reader(shared))?,
        };
        match overwritten {
            Some(Overwritten::State) if self.is_repeated_commit(ctx, shared, change)? => {
                return Ok(Followed::Applied(Vec::new()));
            }
            Some(_) => return Ok(Followed::NeedsRescan(Vec::new())),
            None => {}
        }
        let role = change.role(&volume, &*self.indexed.state);
        if role == WriteRole::None {
            return Ok(Followed::Applied(Vec::new()));
        }

        // A commit covers writes that may still be in flight, and the reader must not see less.
        device.drain_writes();
        ctx.collect_overwrites();
        let state = &self.indexed.state;
        let is_from_tool = role == WriteRole::Commit
            && ctx.mount_state.may_be_open_in_tool()
            && state.author(&reader) == Author::Tool;
        let ends_mount = is_from_tool || state.is_aborted_by(&at)?;
        let speculative = ctx.take_speculation_if_valid(state, change);
        let speculative = speculative.filter(|_| !is_from_tool);
        shared.counters.rehearsed += u64::from(speculative.is_some());
        let stepper = Stepper {
            indexed: &mut self.indexed,
            ctx,
            shared,
            reader: &reader,
            written: &written,
            role,
            is_from_tool,
        };
        let followed = stepper.run(speculative)?;
        if ends_mount && !matches!(followed, Followed::Refused) {
            ctx.mount_state.reset();
        }
        Ok(followed)
    }

    /// Whether `change` writes a commit that is on the disk already. If a process dies between
    /// writing a commit and answering it, the next process attaches and then writes it again.
    fn is_repeated_commit(
        &self,
        ctx: &VolumeContext,
        shared: &Shared,
        change: &WriteRequest<'_>,
    ) -> Result<bool> {
        let role = || change.role(&ctx.volume, &*self.indexed.state);
        if ctx.mount_state.is_mounted() || role() == WriteRole::None {
            return Ok(false);
        }
        let mut found = vec![0; change.data.len()];
        shared.device.read_at(&mut found, change.offset)?;
        Ok(found == change.data)
    }

    /// Reports the backdated writes whose data came after their inode, with no commit to follow.
    /// `now` is `None` if the writes have stopped.
    pub(super) fn report_late_writes(
        &self,
        ctx: &mut VolumeContext,
        shared: &mut Shared,
        now: Option<Instant>,
    ) -> Result<()> {
        ctx.collect_overwrites();
        let operations = {
            let reader = Reader::new(&*shared.device, &ctx.volume);
            let tree = self.indexed.state.tree(&reader)?;
            let mut names = Namespace::new(&*tree, &self.indexed.names);
            let files = ctx.backdated.check(&*tree, now)?.into_iter();
            let writes = files.filter_map(|file| backdated_write(&mut names, file).transpose());
            writes.collect::<Result<Vec<_>>>()?
        };
        ctx.report_uncommitted(shared, self.indexed.state.status(), operations);
        Ok(())
    }

    /// Compares the tracked state with a fresh scan.
    pub(super) fn self_check(&self, ctx: &VolumeContext, shared: &Shared) -> Result<()> {
        let reader = ctx.reader(shared);
        self.indexed
            .compare(&IndexedState::scan(self.format.open(&reader)?, &reader)?)
    }
}
