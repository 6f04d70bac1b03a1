//! The phases of one volume, and what moves it from one to the next.
//!
//! ```text
//! Unattached -> Opened -> Attached <-> Maintenance
//!      ^-----------+----------+-------------+        on any error or panic
//! ```

use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::Instant;
use std::{io, mem};

use super::attach::{Opened, fail, is_worth_trying};
use super::context::{Post, Report, Shared};
use super::follow::Attached;
use super::gate::{Change, Watch};
use super::maintenance::Maintenance;
use super::status::Condition;
use super::usage::Usage;
use super::{HeldChange, Notice};
use crate::model::clock::Clock;
use crate::model::device::DiskOffset;
use crate::model::error::{Error, Result};
use crate::model::proposal::Verdict;
use crate::model::volume::Volume;

#[derive(Default)]
enum Phase {
    /// Served, and not understood.
    #[default]
    Unattached,
    Opened(Opened),
    Attached(Attached),
    Maintenance(Box<Maintenance>),
}

impl Phase {
    fn open(post: &mut Post, shared: &Shared, is_tentative: bool) -> Result<Self> {
        post.retry.is_tentative = is_tentative;
        Opened::new(post, shared).map(Self::Opened)
    }

    fn after(maintenance: &Maintenance, post: &mut Post, shared: &mut Shared) -> Result<Self> {
        match maintenance.end(post, shared)? {
            Some(attached) => Ok(Self::Attached(attached)),
            None => Self::open(post, shared, true),
        }
    }

    /// Ends maintenance if the time has come, unless the writer is half way through something.
    fn if_ripe(
        mut maintenance: Box<Maintenance>,
        now: Instant,
        post: &mut Post,
        shared: &mut Shared,
    ) -> Result<Self> {
        if maintenance.is_ripe(now, post.guard.take_activity()) {
            let began = post.clock.now();
            match Self::after(&maintenance, post, shared) {
                Err(_) if maintenance.can_wait && !post.retry.is_tentative => {
                    let cost = post.clock.since(began);
                    maintenance.pace.failed(now + cost, cost);
                }
                result => return result,
            }
        }
        maintenance.can_wait = false;
        Ok(Self::Maintenance(maintenance))
    }

    fn scanned(self, post: &mut Post, shared: &mut Shared) -> Result<Self> {
        match self {
            Self::Opened(opened) => opened.attach(post, shared).map(Self::Attached),
            other => Ok(other),
        }
    }
}

pub(super) struct Slot {
    pub(super) post: Post,
    phase: Phase,
}

impl Slot {
    pub(super) fn new(volume: Volume, clock: &Clock) -> Self {
        Self {
            post: Post::new(volume, clock),
            phase: Phase::Unattached,
        }
    }

    /// Whether its file system has been reported as attached, and not as lost since.
    pub(super) fn is_attached(&self) -> bool {
        matches!(self.phase, Phase::Attached(_) | Phase::Maintenance(_))
    }

    /// Whatever goes wrong in `step` costs this volume its phase, and nothing else.
    fn step(
        &mut self,
        shared: &mut Shared,
        step: impl FnOnce(Phase, &mut Post, &mut Shared) -> Result<Phase>,
    ) {
        let (phase, post) = (mem::take(&mut self.phase), &mut self.post);
        let result = shared.options.restraint.clone().step(
            &post.clock.clone(),
            || step(phase, post, shared),
            |phase| matches!(phase, Phase::Unattached),
        );
        match result {
            Ok(phase) => self.phase = phase,
            Err(error) => {
                self.post.stage.clear();
                self.post.staged.clear();
                fail(&mut self.post, shared, &error);
            }
        }
    }

    /// Takes a step, and tells the gate.
    fn run(
        &mut self,
        shared: &mut Shared,
        step: impl FnOnce(Phase, &mut Post, &mut Shared) -> Result<Phase>,
    ) {
        self.post.configure(shared);
        self.step(shared, step);
        match &self.phase {
            Phase::Attached(attached) => self.post.stage.keep_for(&attached.indexed.state),
            _ => self.post.stage.clear(),
        }
        self.post.is_briefed &= matches!(self.phase, Phase::Attached(_));
        self.post.condition = match &self.phase {
            Phase::Attached(_) => Condition::Attached,
            Phase::Maintenance(_) => Condition::Maintenance,
            _ => self.post.retry.condition(),
        };
        let (watch, holds_flushes) = match &self.phase {
            Phase::Unattached => (Watch::Nothing, self.post.retry.on_flush),
            Phase::Opened(opened) => (Watch::Scanning(Arc::clone(&opened.state)), false),
            Phase::Attached(attached) => (attached.watch(), false),
            Phase::Maintenance(maintenance) => (maintenance.watch(), maintenance.holds_flushes()),
        };
        self.post.publish(watch, holds_flushes);
        if matches!(self.phase, Phase::Attached(_)) {
            self.step(shared, |phase, post, shared| {
                if let Phase::Attached(attached) = &phase {
                    let (view, began) = (attached.view(post, &*shared.device), post.clock.now());
                    shared.observer.settled(&post.source(), &view);
                    if !post.is_briefed {
                        post.retry.add_to_scan(post.clock.since(began));
                    }
                }
                Ok(phase)
            });
            match &self.phase {
                Phase::Attached(_) if self.post.is_briefed => {}
                Phase::Attached(attached) => {
                    self.post.is_briefed = true;
                    self.post.publish(attached.watch(), false);
                }
                _ => self.republish(shared),
            }
        }
    }

    /// The volume may have been written to unseen.
    pub(super) fn lose_track(&mut self, shared: &mut Shared, reason: &str) {
        match self.phase {
            Phase::Unattached => self.post.retry.signature_written(self.post.clock.now()),
            _ => {
                self.phase = Phase::Unattached;
                self.post.retry.is_tentative = false;
                fail(&mut self.post, shared, &Error::Limit(reason.into()));
            }
        }
        self.post.retry.take_heart();
        self.republish(shared);
    }

    pub(super) fn open(&mut self, shared: &mut Shared, is_tentative: bool) {
        self.run(shared, |_, post, shared| {
            Phase::open(post, shared, is_tentative)
        });
    }

    pub(super) fn rehearse(&mut self, shared: &mut Shared) {
        let is_called = self.post.guard.cues.take_call();
        if let (Phase::Attached(attached), true) = (&self.phase, is_called) {
            attached.rehearse(&mut self.post, shared);
        }
    }

    /// Decides whether a change may be made at all, from its place.
    pub(super) fn admit(
        &mut self,
        shared: &mut Shared,
        change: &Change<'_>,
        data: &[u8],
    ) -> Verdict {
        self.post.is_in_place = false;
        let intercepts = shared.observer.intercepts();
        if intercepts && matches!(self.phase, Phase::Opened(_)) {
            self.run(shared, Phase::scanned);
        }
        if self.post.refuses_writes() {
            return Verdict::Refuse;
        }
        let mut verdict = Verdict::Accept;
        self.step(shared, |phase, post, shared| {
            if let Phase::Attached(attached) = &phase
                && let Some(misplaced) = attached.misplacement(post, shared, change, data)?
            {
                verdict = shared.observer.misplaced(&post.source(), &misplaced);
            }
            if let (Phase::Attached(attached), Verdict::Accept, true) =
                (&phase, verdict, intercepts)
            {
                let held = HeldChange {
                    view: attached.view(post, &*shared.device),
                    change,
                    data,
                    is_log: Cell::new(false),
                };
                verdict = shared.observer.intercept(&post.source(), &held);
                post.is_fenced = verdict == Verdict::Refuse && held.is_log.get();
            }
            Ok(phase)
        });
        if self.post.is_fenced {
            self.republish(shared);
        }
        verdict
    }

    /// Interprets a change that is not on the disk yet. [`after_change`](Self::after_change) follows.
    pub(super) fn before_change(&mut self, shared: &mut Shared, change: &Change<'_>, data: &[u8]) {
        match &self.phase {
            // It was held while the volume was frozen, and would pass now.
            Phase::Opened(_) if !self.post.guard.holds(&self.post.volume, change) => return,
            Phase::Opened(_) => self.run(shared, Phase::scanned),
            Phase::Maintenance(_) => self.run(shared, |phase, post, shared| match phase {
                Phase::Maintenance(maintenance)
                    if maintenance.is_ended_by(post, shared, change, data) =>
                {
                    Phase::after(&maintenance, post, shared)?.scanned(post, shared)
                }
                other => Ok(other),
            }),
            _ => {}
        }
        self.step(shared, |phase, post, shared| {
            let mut maintenance = match phase {
                Phase::Attached(mut attached) => {
                    if attached.follow(post, shared, change, data)? {
                        return Ok(Phase::Attached(attached));
                    }
                    Box::new(Maintenance::begin(attached, post))
                }
                Phase::Maintenance(maintenance) => maintenance,
                other => return Ok(other),
            };
            maintenance.preserve(post, shared, change)?;
            Ok(Phase::Maintenance(maintenance))
        });
        self.post.stage.note(change);
        self.post.guard.note_overwrites(&self.post.volume, change);
        if matches!(self.phase, Phase::Unattached) && self.post.changes_signature(change) {
            self.post.retry.signature_written(self.post.clock.now());
        }
    }

    pub(super) fn after_change(&mut self, shared: &mut Shared, outcome: &io::Result<()>) {
        self.run(shared, |phase, post, shared| {
            let staged = mem::take(&mut post.staged);
            if post.is_fenced {
                return Ok(phase);
            }
            if let (Phase::Attached(_), Err(error)) = (&phase, outcome) {
                // Some of the write may be on the disk, so neither state can be trusted.
                return Err(io::Error::new(error.kind(), error.to_string()).into());
            }
            staged.iter().for_each(|report| post.report(shared, report));
            let commits = staged
                .iter()
                .filter(|report| matches!(report, Report::Committed(_)))
                .count() as u64;
            shared.counters.commits += commits;
            post.commits += commits;
            if let Phase::Attached(attached) = &phase
                && shared.options.self_check
                && commits > 0
            {
                attached.self_check(post, shared)?;
                shared.counters.self_checks += commits;
            }
            Ok(phase)
        });
    }

    pub(super) fn flushed(&mut self, shared: &mut Shared) {
        self.run(shared, |phase, post, shared| match phase {
            Phase::Unattached if is_worth_trying(post, shared) => Phase::open(post, shared, true),
            Phase::Maintenance(mut maintenance) => {
                if maintenance.is_ended_by_flush(post, shared) {
                    Phase::after(&maintenance, post, shared)
                } else {
                    Ok(Phase::Maintenance(maintenance))
                }
            }
            other => Ok(other),
        });
    }

    /// When [`poll`](Self::poll) next has work.
    pub(super) fn due(&self, now: Instant) -> Option<Instant> {
        let dues = [self.phase_due(now), self.late_writes_due()];
        dues.into_iter().flatten().min()
    }

    fn late_writes_due(&self) -> Option<Instant> {
        (self.post.backdated.due()).filter(|_| matches!(self.phase, Phase::Attached(_)))
    }

    fn report_late_writes(&mut self, shared: &mut Shared, now: Option<Instant>) {
        let is_due = |due| now.is_none_or(|now| due <= now);
        if self.late_writes_due().is_some_and(is_due) {
            self.run(shared, |phase, post, shared| {
                if let Phase::Attached(attached) = &phase {
                    attached.report_late_writes(post, shared, now)?;
                }
                Ok(phase)
            });
        }
    }

    fn phase_due(&self, now: Instant) -> Option<Instant> {
        match &self.phase {
            Phase::Unattached => self.post.retry.due,
            Phase::Opened(_) => Some(now),
            Phase::Attached(_) => self.post.stage.due(),
            Phase::Maintenance(maintenance) => Some(maintenance.pace.due),
        }
    }

    pub(super) fn poll(&mut self, shared: &mut Shared, now: Instant) {
        self.report_late_writes(shared, Some(now));
        if self.phase_due(now).is_none_or(|due| due > now) {
            return;
        }
        self.post.stage.clear();
        self.run(shared, |phase, post, shared| match phase {
            Phase::Unattached if post.retry.is_futile() && !post.guard.take_activity() => {
                post.retry.postpone(now);
                Ok(Phase::Unattached)
            }
            Phase::Unattached => Phase::open(post, shared, false),
            Phase::Maintenance(maintenance) => Phase::if_ripe(maintenance, now, post, shared),
            other => other.scanned(post, shared),
        });
    }

    /// Does now whatever is waiting for a pause or for its turn.
    pub(super) fn settle(&mut self, shared: &mut Shared) {
        self.post.stage.clear();
        self.run(shared, |phase, post, shared| match phase {
            Phase::Maintenance(maintenance) => {
                Phase::after(&maintenance, post, shared)?.scanned(post, shared)
            }
            other => other.scanned(post, shared),
        });
        self.report_late_writes(shared, None);
        let (retry, guard) = (&self.post.retry, &self.post.guard);
        if matches!(self.phase, Phase::Unattached)
            && retry.due.is_some()
            && (!retry.is_futile() || guard.take_activity())
        {
            self.open(shared, false);
            self.run(shared, Phase::scanned);
        }
    }

    /// Tells the gate of a change that came from outside.
    pub(super) fn republish(&mut self, shared: &mut Shared) {
        self.post.stage.clear();
        self.run(shared, |phase, _, _| Ok(phase));
    }

    /// Whatever goes wrong here costs only the answer.
    pub(super) fn usages(
        &self,
        shared: &Shared,
        offsets: &[DiskOffset],
        usages: &mut [Option<Usage>],
    ) {
        if let Phase::Attached(attached) = &self.phase {
            let _ = catch_unwind(AssertUnwindSafe(|| {
                attached.usages(&*shared.device, &self.post.volume, offsets, usages)
            }));
        }
    }

    /// The volume no longer exists.
    pub(super) fn retire(self, shared: &mut Shared) {
        if self.is_attached() {
            self.post.notice(shared, Notice::Detached);
        }
    }
}
