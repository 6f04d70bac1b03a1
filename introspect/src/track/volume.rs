//! The phases of one volume, and the transitions between them. The parent module has a diagram.

use std::cell::Cell;
use std::sync::Arc;
use std::time::Instant;
use std::{io, mem};

use super::attach::{Opened, should_retry_at_flush};
use super::backoff::Attempt;
use super::context::{Shared, VolumeContext};
use super::follow::Attached;
use super::gate::{HoldMode, WriteRequest};
use super::maintenance::Maintenance;
use super::placement::Placement;
use super::report::Report;
use super::step::Followed;
use super::{Condition, HeldChange, Notice};
use crate::model::error::{Error, Result};
use crate::model::proposal::Verdict;
use crate::model::volume::Volume;

#[derive(Default)]
enum Phase {
    /// Served, and not interpreted.
    #[default]
    Unattached,
    Opened(Opened),
    Attached(Attached),
    Maintenance(Box<Maintenance>),
}

impl Phase {
    fn open(ctx: &mut VolumeContext, shared: &Shared, attempt: Attempt) -> Result<Self> {
        ctx.attach_backoff.attempt = attempt;
        Opened::new(ctx, shared).map(Self::Opened)
    }

    /// The phase that follows maintenance.
    fn rescan(old: &Maintenance, ctx: &mut VolumeContext, shared: &mut Shared) -> Result<Self> {
        match old.end(ctx, shared)? {
            Some(attached) => Ok(Self::Attached(attached)),
            None => Self::open(ctx, shared, Attempt::Tentative),
        }
    }

    /// Ends maintenance if a rescan is due, unless that finds an operation half written.
    fn rescan_if_due(
        mut maintenance: Box<Maintenance>,
        now: Instant,
        ctx: &mut VolumeContext,
        shared: &mut Shared,
    ) -> Result<Self> {
        maintenance.timer.has_open_transaction =
            shared.policies.has_open_transaction(&ctx.source());
        match maintenance.is_rescan_due(now, ctx.filter.take_activity()) {
            true => Self::rescan_or_wait(maintenance, now, ctx, shared),
            false => Ok(Self::waiting(maintenance)),
        }
    }

    fn waiting(mut maintenance: Box<Maintenance>) -> Self {
        maintenance.can_wait = false;
        Self::Maintenance(maintenance)
    }

    fn rescan_or_wait(
        mut maintenance: Box<Maintenance>,
        now: Instant,
        ctx: &mut VolumeContext,
        shared: &mut Shared,
    ) -> Result<Self> {
        let began = ctx.clock.now();
        match Self::rescan(&maintenance, ctx, shared) {
            Err(_) if maintenance.can_wait && ctx.attach_backoff.attempt == Attempt::Final => {
                let cost = ctx.clock.since(began);
                maintenance.timer.failed(now + cost, cost);
                Ok(Self::waiting(maintenance))
            }
            result => result,
        }
    }

    /// Does the scan that this phase is waiting for, if any.
    fn catch_up(self, ctx: &mut VolumeContext, shared: &mut Shared) -> Result<Self> {
        match self {
            Self::Maintenance(mut it) => {
                it.can_wait = shared.policies.has_open_transaction(&ctx.source());
                it.timer.has_open_transaction = it.can_wait;
                match Self::rescan_or_wait(it, ctx.clock.now(), ctx, shared)? {
                    waiting @ Self::Maintenance(_) => Ok(waiting),
                    other => other.catch_up(ctx, shared),
                }
            }
            Self::Opened(opened) => opened.attach(ctx, shared).map(Self::Attached),
            other => Ok(other),
        }
    }
}

/// The result of [`VolumeTracker::admit`].
pub(super) enum Admission {
    Admitted(Placement),
    Refused,
}

/// The result of [`VolumeTracker::interpret`].
pub(super) enum Interpretation {
    /// With what to report once the write is on the disk.
    Accepted(Vec<Report>),
    /// The write has blocked the volume.
    Refused,
}

pub(super) struct VolumeTracker {
    pub(super) ctx: VolumeContext,
    phase: Phase,
}

impl VolumeTracker {
    pub(super) fn new(volume: Volume, shared: &Shared) -> Self {
        Self {
            ctx: VolumeContext::new(volume, &shared.options.clock),
            phase: Phase::Unattached,
        }
    }

    /// Whether the file system has been reported as attached, and not as lost since.
    pub(super) fn is_attached(&self) -> bool {
        matches!(self.phase, Phase::Attached(_) | Phase::Maintenance(_))
    }

    pub(super) fn attached(&self) -> Option<&Attached> {
        match &self.phase {
            Phase::Attached(attached) => Some(attached),
            _ => None,
        }
    }

    /// Makes a transition under the disk's limits. A failure leaves this volume unattached, and
    /// affects no other.
    fn transition(
        &mut self,
        shared: &mut Shared,
        work: impl FnOnce(Phase, &mut VolumeContext, &mut Shared) -> Result<Phase>,
    ) {
        let (phase, ctx) = (mem::take(&mut self.phase), &mut self.ctx);
        let result = shared.options.restraint.clone().run(
            &ctx.clock.clone(),
            || work(phase, ctx, shared),
            |phase| matches!(phase, Phase::Unattached),
        );
        match result {
            Ok(phase) => self.phase = phase,
            Err(error) => {
                ctx.speculator.clear();
                ctx.record_failure(shared, &error);
            }
        }
    }

    /// Makes a transition, and shows the result to the gate and then to the policies.
    fn transition_and_publish(
        &mut self,
        shared: &mut Shared,
        work: impl FnOnce(Phase, &mut VolumeContext, &mut Shared) -> Result<Phase>,
    ) {
        self.transition(shared, work);
        let ctx = &mut self.ctx;
        if let Phase::Attached(attached) = &self.phase {
            ctx.speculator.keep_for(&attached.indexed.state);
        } else {
            ctx.speculator.clear();
            ctx.are_policies_ready = false;
        }
        ctx.condition = match &self.phase {
            Phase::Attached(_) => Condition::Attached,
            Phase::Maintenance(_) => Condition::Maintenance,
            _ => ctx.attach_backoff.condition(),
        };
        let (mode, holds_flushes) = match &self.phase {
            Phase::Unattached => (HoldMode::Nothing, ctx.attach_backoff.retries_at_flush),
            Phase::Opened(it) => (HoldMode::Scanning(Arc::clone(&it.state)), false),
            Phase::Attached(it) => (it.hold_mode(), false),
            Phase::Maintenance(it) => (it.hold_mode(), it.is_signature_written),
        };
        let mut config = ctx.filter_config(shared, mode);
        config.holds_flushes = holds_flushes;
        ctx.filter.publish(config);
        if self.attached().is_some() {
            self.report_settled(shared);
        }
    }

    fn report_settled(&mut self, shared: &mut Shared) {
        self.transition(shared, |phase, ctx, shared| {
            if let Phase::Attached(attached) = &phase {
                let (view, began) = (attached.view(ctx, &*shared.device), ctx.clock.now());
                shared.policies.each(|it| it.settled(&ctx.source(), &view));
                if !ctx.are_policies_ready {
                    ctx.attach_backoff.add_to_scan(ctx.clock.since(began));
                }
            }
            Ok(phase)
        });
        match &self.phase {
            Phase::Attached(_) if self.ctx.are_policies_ready => {}
            Phase::Attached(attached) => {
                self.ctx.are_policies_ready = true;
                self.ctx.publish(shared, attached.hold_mode());
            }
            _ => self.republish(shared),
        }
    }

    /// Publishes a change that was made to the context from outside.
    pub(super) fn republish(&mut self, shared: &mut Shared) {
        self.ctx.speculator.clear();
        self.transition_and_publish(shared, |phase, _, _| Ok(phase));
    }

    /// Forgets the state, because writes may have bypassed the tracker.
    pub(super) fn invalidate(&mut self, shared: &mut Shared, reason: &str) {
        let ctx = &mut self.ctx;
        if matches!(mem::take(&mut self.phase), Phase::Unattached) {
            ctx.attach_backoff.signature_written(ctx.clock.now());
        } else {
            ctx.attach_backoff.attempt = Attempt::Final;
            ctx.record_failure(shared, &Error::Limit(reason.into()));
        }
        ctx.attach_backoff.allow_retry();
        self.republish(shared);
    }

    pub(super) fn open(&mut self, shared: &mut Shared, attempt: Attempt) {
        self.transition_and_publish(shared, |_, ctx, shared| Phase::open(ctx, shared, attempt));
    }

    /// Forgets the state, and scans the volume as it is now.
    pub(super) fn reattach(&mut self, shared: &mut Shared) {
        if self.is_attached() {
            self.ctx.notice(shared, &Notice::Detached);
        }
        self.open(shared, Attempt::Final);
        self.transition_and_publish(shared, Phase::catch_up);
    }

    pub(super) fn speculate(&mut self, shared: &mut Shared) {
        let is_requested = self.ctx.filter.hints.take_request();
        if let (Phase::Attached(attached), true) = (&mut self.phase, is_requested) {
            attached.speculate(&mut self.ctx, shared);
        }
    }

    /// Decides whether a change may be made at all, from its location.
    pub(super) fn admit(&mut self, shared: &mut Shared, change: &WriteRequest<'_>) -> Admission {
        let intercepts = shared.policies.intercepts();
        if intercepts && matches!(self.phase, Phase::Opened(_)) {
            self.transition_and_publish(shared, Phase::catch_up);
        }
        if self.ctx.is_blocked(shared) {
            return Admission::Refused;
        }
        let (mut placement, mut verdict) = (Placement::Unchecked, Verdict::Accept);
        self.transition(shared, |phase, ctx, shared| {
            let Phase::Attached(attached) = &phase else {
                return Ok(phase);
            };
            match attached.check_placement(ctx, shared, change)? {
                Placement::Misplaced(it) => verdict = shared.policies.misplaced(&ctx.source(), &it),
                other => placement = other,
            }
            if intercepts && verdict == Verdict::Accept {
                let held = HeldChange {
                    view: attached.view(ctx, &*shared.device),
                    change,
                    is_log: Cell::new(false),
                };
                verdict = shared.policies.intercept(&ctx.source(), &held);
                if verdict == Verdict::Refuse && held.is_log.get() {
                    ctx.block_writes();
                }
            }
            Ok(phase)
        });
        if self.ctx.has_refused_commit() {
            self.republish(shared);
        }
        match verdict {
            Verdict::Accept => Admission::Admitted(placement),
            Verdict::Refuse => Admission::Refused,
        }
    }

    /// Interprets a write that is not on the disk yet, and lets the policies review it.
    pub(super) fn interpret(
        &mut self,
        shared: &mut Shared,
        change: &WriteRequest<'_>,
        placement: Placement,
    ) -> Interpretation {
        let mut pending = Vec::new();
        match &self.phase {
            // The change was held while the volume was frozen, and would pass now.
            Phase::Opened(_) if !self.ctx.filter.holds(&self.ctx.volume, change) => {
                return Interpretation::Accepted(pending);
            }
            Phase::Opened(_) => self.transition_and_publish(shared, Phase::catch_up),
            Phase::Maintenance(_) => self.transition_and_publish(shared, |phase, ctx, shared| {
                if matches!(&phase, Phase::Maintenance(it) if it.is_ended_by(ctx, shared, change)) {
                    return phase.catch_up(ctx, shared);
                }
                Ok(phase)
            }),
            _ => {}
        }
        self.transition(shared, |phase, ctx, shared| {
            let mut maintenance = match phase {
                Phase::Attached(mut it) => match it.follow(ctx, shared, change, &placement)? {
                    Followed::Applied(reports) => {
                        pending = reports;
                        return Ok(Phase::Attached(it));
                    }
                    Followed::Refused => {
                        ctx.block_writes();
                        return Ok(Phase::Attached(it));
                    }
                    Followed::NeedsRescan(reports) => {
                        pending = reports;
                        Box::new(Maintenance::begin(it, ctx, &mut pending))
                    }
                },
                Phase::Maintenance(maintenance) => maintenance,
                other => return Ok(other),
            };
            maintenance.save_old_content(ctx, shared, change)?;
            Ok(Phase::Maintenance(maintenance))
        });
        let ctx = &mut self.ctx;
        ctx.speculator.note_held(change);
        ctx.filter.note_held(&ctx.volume, change);
        if matches!(self.phase, Phase::Unattached) {
            // A step that failed has nothing to report.
            pending.clear();
            if ctx.changes_signature(change) {
                ctx.attach_backoff.signature_written(ctx.clock.now());
            }
        }
        match ctx.is_blocked(shared) {
            true => Interpretation::Refused,
            false => Interpretation::Accepted(pending),
        }
    }

    /// Publishes the state after a write, and tells the policies what the write did.
    pub(super) fn report(
        &mut self,
        shared: &mut Shared,
        interpretation: Interpretation,
        result: &io::Result<()>,
    ) {
        self.transition_and_publish(shared, move |phase, ctx, shared| {
            let Interpretation::Accepted(reports) = interpretation else {
                return Ok(phase);
            };
            if let (Phase::Attached(_), Err(error)) = (&phase, result) {
                // Some of the write may be on the disk, so neither state can be trusted.
                return Err(io::Error::new(error.kind(), error.to_string()).into());
            }
            let mut commits = 0;
            for report in &reports {
                match report {
                    Report::Notice(notice) => ctx.notice(shared, notice),
                    Report::Committed(txn) => {
                        shared.policies.each(|it| it.committed(&ctx.source(), txn));
                        commits += 1;
                    }
                }
            }
            shared.counters.commits += commits;
            ctx.commits += commits;
            if let Phase::Attached(attached) = &phase
                && shared.options.self_check
                && commits > 0
            {
                attached.self_check(ctx, shared)?;
                shared.counters.self_checks += commits;
            }
            Ok(phase)
        });
    }

    pub(super) fn after_flush(&mut self, shared: &mut Shared) {
        self.transition_and_publish(shared, |mut phase, ctx, shared| {
            if matches!(phase, Phase::Unattached) && should_retry_at_flush(ctx, shared) {
                return Phase::open(ctx, shared, Attempt::Tentative);
            }
            if let Phase::Maintenance(maintenance) = &mut phase
                && maintenance.is_ended_by_flush(ctx, shared)
            {
                return Phase::rescan(maintenance, ctx, shared);
            }
            Ok(phase)
        });
    }

    /// When [`poll`](Self::poll) next has work.
    pub(super) fn due(&self, shared: &Shared, now: Instant) -> Option<Instant> {
        let (late, revisit) = (self.late_writes_due(), self.revisit_due(shared));
        [self.phase_due(now), late, revisit]
            .into_iter()
            .flatten()
            .min()
    }

    fn phase_due(&self, now: Instant) -> Option<Instant> {
        match &self.phase {
            Phase::Unattached => self.ctx.attach_backoff.due,
            Phase::Opened(_) => Some(now),
            Phase::Attached(_) => self.ctx.speculator.due(),
            Phase::Maintenance(maintenance) => Some(maintenance.timer.due),
        }
    }

    fn revisit_due(&self, shared: &Shared) -> Option<Instant> {
        let due = shared.policies.revisit(&self.ctx.source());
        due.filter(|_| self.ctx.condition == Condition::Attached)
    }

    fn late_writes_due(&self) -> Option<Instant> {
        (self.ctx.backdated.due()).filter(|_| self.attached().is_some())
    }

    fn report_late_writes(&mut self, shared: &mut Shared, now: Option<Instant>) {
        let is_due = |due| now.is_none_or(|now| due <= now);
        if self.late_writes_due().is_some_and(is_due) {
            self.transition_and_publish(shared, |phase, ctx, shared| {
                if let Phase::Attached(attached) = &phase {
                    attached.report_late_writes(ctx, shared, now)?;
                }
                Ok(phase)
            });
        }
    }

    pub(super) fn poll(&mut self, shared: &mut Shared, now: Instant) {
        self.report_late_writes(shared, Some(now));
        if self.phase_due(now).is_some_and(|due| due <= now) {
            self.ctx.speculator.clear();
            self.transition_and_publish(shared, |phase, ctx, shared| match phase {
                Phase::Unattached if !ctx.may_attach_now() => {
                    ctx.attach_backoff.postpone(now);
                    Ok(Phase::Unattached)
                }
                Phase::Unattached => Phase::open(ctx, shared, Attempt::Final),
                Phase::Maintenance(it) => Phase::rescan_if_due(it, now, ctx, shared),
                other => other.catch_up(ctx, shared),
            });
        }
        if self.revisit_due(shared).is_some_and(|due| due <= now) {
            self.republish(shared);
        }
    }

    /// Does at once all the work that is waiting for a pause or a timer.
    pub(super) fn settle(&mut self, shared: &mut Shared) {
        self.ctx.speculator.clear();
        self.transition_and_publish(shared, Phase::catch_up);
        self.report_late_writes(shared, None);
        let is_retry_planned = self.ctx.attach_backoff.due.is_some();
        if matches!(self.phase, Phase::Unattached) && is_retry_planned && self.ctx.may_attach_now()
        {
            self.open(shared, Attempt::Final);
            self.transition_and_publish(shared, Phase::catch_up);
        }
    }

    /// Reports that the volume no longer exists.
    pub(super) fn remove(self, shared: &mut Shared) {
        if self.is_attached() {
            self.ctx.notice(shared, &Notice::Detached);
        }
    }
}
