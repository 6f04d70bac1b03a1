//! A volume whose metadata is being changed in place: by `mkfs` or `fsck`, by a replay that is not
//! journalled, or by a driver without a journal.
//!
//! No commit says what such writes mean. So the state before them is kept readable, and when they
//! are over it is compared with a fresh scan.

use std::sync::Arc;
use std::time::Instant;

use super::Notice;
use super::attach::Opened;
use super::context::{Shared, VolumeContext};
use super::follow::Attached;
use super::gate::{HoldMode, WriteRequest};
use super::report::Report;
use super::rescan_timer::RescanTimer;
use super::undo::{UndoBuffer, UndoneDevice};
use crate::model::changes::{compare_trees, links_match_names};
use crate::model::contract::{Author, State, WriteRole};
use crate::model::error::{Error, Result};
use crate::model::volume::Reader;

pub(super) struct Maintenance {
    before: Attached,
    /// `None` once more was overwritten than there is room for.
    undo: Option<UndoBuffer>,
    /// The latest state that could be opened. It recognises the next commit.
    latest: Arc<dyn State>,
    /// While this is set, flushes are held.
    pub(super) is_signature_written: bool,
    pub(super) timer: RescanTimer,
    /// Half-written metadata may still be completed, so [`end`](Self::end) fails on it and is retried.
    pub(super) can_wait: bool,
}

impl Maintenance {
    pub(super) fn begin(before: Attached, ctx: &VolumeContext, reports: &mut Vec<Report>) -> Self {
        let latest = Arc::clone(&before.indexed.state);
        let status = latest.status();
        if status.has_commits || status.mounted != Some(true) {
            reports.push(Report::Notice(Notice::Maintenance));
        }
        Self {
            before,
            undo: Some(UndoBuffer::default()),
            latest,
            is_signature_written: false,
            timer: RescanTimer::new(ctx.clock.now(), ctx.last_rescan),
            can_wait: false,
        }
    }

    pub(super) fn hold_mode(&self) -> HoldMode {
        let map = self.undo.as_ref().map(|_| self.before.indexed.map.clone());
        HoldMode::Maintenance(Arc::clone(&self.latest), map.unwrap_or_default())
    }

    /// Whether `change` is a driver's commit. A tool's commit does not end maintenance: a tool may
    /// commit many times before the file system is consistent again.
    pub(super) fn is_ended_by(
        &self,
        ctx: &VolumeContext,
        shared: &Shared,
        change: &WriteRequest<'_>,
    ) -> bool {
        let staged = change.staged(&*shared.device);
        change.role(&ctx.volume, &*self.latest) == WriteRole::Commit
            && (ctx.mount_state.is_mounted()
                || self.latest.author(&Reader::new(&staged, &ctx.volume)) == Author::Driver)
    }

    /// Whether to try to [`end`](Self::end) maintenance now.
    pub(super) fn is_rescan_due(&mut self, now: Instant, was_written: bool) -> bool {
        let status = self.latest.status();
        let is_mounted = !status.has_commits && status.mounted == Some(true);
        let is_due = self.timer.tick(now, was_written, is_mounted);
        self.can_wait = self.timer.can_wait(now);
        // A driver may never pause, so rescan before the undo buffer fills up.
        is_due
            || is_mounted && was_written && self.undo.as_ref().is_none_or(UndoBuffer::is_half_full)
    }

    /// Saves the metadata that `change` is about to overwrite.
    pub(super) fn save_old_content(
        &mut self,
        ctx: &VolumeContext,
        shared: &Shared,
        change: &WriteRequest<'_>,
    ) -> Result<()> {
        self.is_signature_written |= ctx.changes_signature(change);
        let Some(undo) = &mut self.undo else {
            return Ok(());
        };
        // Without a log, save only the live parts of the state. This leaves out the unused
        // tables that a driver zeroes in the background, which would soon fill the buffer.
        let (state, map) = (&self.before.indexed.state, &self.before.indexed.map);
        let claims = change
            .spans(&ctx.volume)
            .filter(|span| state.status().has_commits || state.overwrites_live(map, *span))
            .flat_map(|span| map.structures(span));
        let parts = claims.flat_map(|claim| ctx.volume.locate(claim.span));
        let ranges = parts.map(|part| (part.disk, part.span.len));
        if !undo.save(&*shared.device, ranges)? {
            self.undo = None;
        }
        Ok(())
    }

    /// Whether a flush ends maintenance. A new file system must be attached before its first
    /// commit, which the gate would not hold while it expects the old format.
    pub(super) fn is_ended_by_flush(&mut self, ctx: &mut VolumeContext, shared: &Shared) -> bool {
        if std::mem::take(&mut self.is_signature_written) {
            ctx.freeze(shared);
            let format = ctx.identify(shared);
            match format.and_then(|format| Opened::as_format(format, ctx, shared)) {
                Ok(opened) if self.is_same_file_system(&opened) => self.latest = opened.state,
                Ok(_) => return true,
                Err(error) => return error.is_other_content(),
            }
        }
        false
    }

    fn is_same_file_system(&self, opened: &Opened) -> bool {
        (opened.format.name, &opened.summary.uuid)
            == (self.before.format.name, &self.before.summary.uuid)
    }

    /// Scans the volume and reports what changed. `None` if it contains something else now.
    pub(super) fn end(
        &self,
        ctx: &mut VolumeContext,
        shared: &mut Shared,
    ) -> Result<Option<Attached>> {
        let began = ctx.clock.now();
        ctx.freeze(shared);
        let opened = match ctx.identify(shared) {
            Ok(format) if format.name == self.before.format.name => {
                Some(Opened::as_format(format, ctx, shared)?)
            }
            _ => None,
        };
        let opened = opened.filter(|opened| self.is_same_file_system(opened));
        let (Some(opened), Some(undo)) = (opened, &self.undo) else {
            ctx.notice(shared, &Notice::Detached);
            return Ok(None);
        };
        let is_marked_by_tool = opened.state.is_marked_damaged()
            && !self.before.indexed.state.is_marked_damaged()
            && opened.state.status().mounted != Some(true);
        if self.can_wait && is_marked_by_tool {
            return Err(Error::corrupt("a tool has not finished"));
        }
        let after = opened.scan(ctx, shared)?;
        let (old, new) = (&self.before.indexed, &after.indexed);
        if self.can_wait && self.timer.has_open_transaction && !new.state.status().has_commits {
            let view = after.view(ctx, &*shared.device);
            if !shared.policies.is_consistent(&ctx.source(), &view) {
                return Err(Error::corrupt("a transaction is half written"));
            }
        }
        ctx.collect_overwrites();
        let (operations, suspects) = {
            let undone = UndoneDevice(&*shared.device, undo);
            let old_reader = Reader::new(&undone, &ctx.volume);
            let reader = Reader::new(&*shared.device, &ctx.volume);
            let trees = (old.state.tree(&old_reader)?, new.state.tree(&reader)?);
            let mut delta = compare_trees(&*trees.0, &*trees.1)?;
            let must_be_consistent = self.can_wait && !new.state.status().has_commits;
            if must_be_consistent && !links_match_names(&*trees.1, &new.names, &delta)? {
                return Err(Error::corrupt("an operation is half written"));
            }
            let trees = [&*trees.0, &*trees.1];
            (ctx.backdated).infer(trees, &reader, &old.names, &mut delta)?
        };
        ctx.backdated.commit(&operations, suspects, ctx.clock.now());
        let (old, new) = (old.state.status(), new.state.status());
        if let Some(notice) = Notice::resized(old.size, new.size) {
            ctx.notice(shared, &notice);
        }
        ctx.report_uncommitted(shared, new, operations);
        ctx.mount_state.observe_flag(new.mounted);
        ctx.last_rescan = ctx.clock.since(began);
        Ok(Some(after))
    }
}
