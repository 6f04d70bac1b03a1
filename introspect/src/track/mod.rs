//! Follows the file systems of a disk while a guest writes to it.
//!
//! The [`Gate`] runs on the queue threads, and selects the few requests that must be held. The
//! [`Tracker`] interprets those one at a time, on its own thread, and calls the [`Policies`].
//!
//! Each volume is in one of four phases:
//!
//! ```text
//!            find the last commit        scan            a write that no commit explains
//! Unattached -------------------> Opened ----> Attached -------------------------------+
//!     ^                             ^             ^                                    v
//!     |                             |             +--- rescan: same file system --- Maintenance
//!     |                             +--- rescan: another one, or too much changed -----+
//!     +--- from any phase: an error, a panic, a limit or a bypass
//! ```
//!
//! A volume that has failed is blind or unsupported (see [`Condition`]). Whether a volume accepts
//! writes is separate from its phase: see `WritePolicy`.

mod attach;
mod backoff;
mod bypass;
mod context;
mod finding;
mod follow;
mod gate;
mod handover;
mod layout;
mod maintenance;
mod mount_state;
mod overwrites;
mod placement;
mod policy;
mod report;
mod request;
mod rescan_timer;
mod speculation;
mod step;
mod undo;
mod usage;
mod view;
mod volume;
mod write_filter;

use std::sync::Arc;
use std::time::Instant;

use backoff::Attempt;
use context::Shared;
pub use finding::{Finding, Judgement, Response, Violation};
pub use gate::Gate;
use layout::Layout;
pub use policy::{Policies, Policy};
pub use report::{Condition, Notice, Source, Transaction, VolumeStatus};
pub use request::HeldRequest;
pub use usage::Usage;
pub use view::{StateInfo, View};
pub use write_filter::{DetachReason, HeldChange, LoggedChange, WriteFilter};

use crate::model::budget::Budget;
use crate::model::clock::Clock;
use crate::model::device::Device;

/// The settings of a [`Tracker`].
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct TrackerOptions {
    /// Scan the whole file system after every commit, and go blind if the tracked state differs.
    pub self_check: bool,
    /// Refuse every change to a volume while it is blind.
    pub refuses_when_blind: bool,
    /// The most files and names that one commit may change. `None` means 4,194,304.
    pub transaction_limit: Option<u64>,
    /// The limits on memory and time.
    pub restraint: Budget,
    /// Times every timeout and back-off.
    pub clock: Clock,
}

/// What a [`Tracker`] has done.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Counters {
    /// Transactions that were interpreted.
    pub commits: u64,
    /// Transactions that passed a [self-check](TrackerOptions::self_check).
    pub self_checks: u64,
    /// Transactions and fsync logs for which a [speculation](Tracker::speculate) was used.
    pub rehearsed: u64,
}

enum Mode {
    Running,
    /// The disk is not read.
    Suspended,
}

/// Follows the volumes of one disk.
///
/// A tracker never fails. A volume that cannot be understood is reported, and its requests are
/// executed all the same, unless a [`Policy`] or [`TrackerOptions::refuses_when_blind`] refuses.
pub struct Tracker {
    shared: Shared,
    layout: Layout,
    mode: Mode,
}

impl Tracker {
    /// Finds the volumes and their last commits. Scanning them is left to [`poll`](Self::poll), so
    /// the disk can be served at once.
    pub fn start(device: Arc<dyn Device>, policies: Policies, options: TrackerOptions) -> Self {
        let mut tracker = Self::new_suspended(device, policies, options);
        tracker.resume();
        tracker
    }

    /// A tracker that reads nothing until it [resumes](Self::resume).
    pub fn new_suspended(
        device: Arc<dyn Device>,
        policies: Policies,
        options: TrackerOptions,
    ) -> Self {
        Self {
            shared: Shared {
                device,
                write_filters: policies.write_filters(),
                change_types: policies.change_types().map(Arc::from),
                policies,
                options,
                counters: Counters::default(),
            },
            layout: Layout::default(),
            mode: Mode::Suspended,
        }
    }

    /// The gate that every write, write-zeroes, discard and flush of the disk must come through.
    pub fn gate(&self) -> Gate {
        self.layout.gate.clone()
    }

    /// Replaces the policies and the options, between two requests. No volume is scanned again.
    pub fn configure(&mut self, policies: Policies, options: TrackerOptions) {
        let (shared, filters) = (&mut self.shared, policies.write_filters());
        // The old filters stay until the new ones know what to hold.
        shared.write_filters.extend(filters.iter().cloned());
        shared.change_types = policies.change_types().map(Arc::from);
        (shared.policies, shared.options) = (policies, options);
        self.layout.publish(shared);
        for volume in &mut self.layout.volumes {
            // A limit may have been raised.
            volume.ctx.attach_backoff.allow_retry();
            volume.republish(shared);
        }
        shared.write_filters = filters;
        self.layout.publish(shared);
        self.report_volumes();
    }

    /// What the tracker has done so far.
    pub fn counters(&self) -> Counters {
        self.shared.counters
    }

    /// The name and the committed state of each attached volume.
    pub fn views(&self) -> Vec<(&str, View<'_>)> {
        let (volumes, device) = (self.layout.volumes.iter(), &*self.shared.device);
        let views = volumes.filter_map(|it| Some((&it.ctx, it.attached()?)));
        (views.map(|(ctx, attached)| (ctx.volume.name(), attached.view(ctx, device)))).collect()
    }

    /// Whether requests are going around the tracker, so that its [`views`](Self::views) may be
    /// out of date.
    pub fn is_bypassed(&self) -> bool {
        self.shared.options.restraint.is_bypassed()
    }

    /// Interprets ahead of time the commits that the gate [expects](Gate::expects_commit). This
    /// only shortens the time for which they are held.
    pub fn speculate(&mut self) {
        for volume in &mut self.layout.volumes {
            volume.speculate(&mut self.shared);
        }
    }

    /// Does the work that is due at `now`, and returns when to call again. Handle any requests that
    /// are waiting first.
    pub fn poll(&mut self, now: Instant) -> Option<Instant> {
        self.end_bypass();
        if self.layout.reread_due.is_some_and(|due| due <= now) {
            self.layout.read(&mut self.shared, Attempt::Final);
        }
        for volume in &mut self.layout.volumes {
            volume.poll(&mut self.shared, now);
        }
        self.report_volumes();
        let volumes = self.layout.volumes.iter();
        let dues = volumes.filter_map(|volume| volume.due(&self.shared, now));
        dues.chain(self.layout.reread_due).min()
    }

    /// Reports everything that was waiting for a pause. Call it when the writes have stopped.
    pub fn settle(&mut self) {
        self.layout.finish_reread(&mut self.shared);
        for volume in &mut self.layout.volumes {
            volume.settle(&mut self.shared);
        }
        self.report_volumes();
    }

    /// Scans a volume again whose changes the tracker has not seen. No request may be in flight.
    pub fn reattach(&mut self, name: &str) {
        let mut volumes = self.layout.volumes.iter_mut();
        if let Some(volume) = volumes.find(|it| it.ctx.volume.name() == name) {
            volume.reattach(&mut self.shared);
        }
        self.report_volumes();
    }

    fn report_volumes(&mut self) {
        let volumes = self.layout.gate.volumes();
        self.shared.policies.each(|it| it.volumes(&volumes));
    }

    /// Declares that nothing is mounted: the guest's driver has restarted, or an operator says so.
    /// Volumes that had a commit refused accept writes again.
    pub fn reset(&mut self) {
        self.layout.pending_blocked.clear();
        for volume in &mut self.layout.volumes {
            volume.ctx.mount_state.reset();
            volume.ctx.unblock_writes();
        }
        self.settle();
    }

    /// Declares that the tracker was interrupted, so its state is invalid. See [`Budget::bypass`].
    pub fn bypass(&self, reason: String) {
        self.shared.options.restraint.bypass(reason);
    }

    /// Starts afresh after a bypass, during which anything may have been written anywhere.
    fn end_bypass(&mut self) {
        let Some(reason) = self.shared.options.restraint.resume() else {
            return;
        };
        if self.is_suspended() {
            // A migration timed out waiting for the tracker, so commits may pass before it resumes.
            let policies = &mut self.shared.policies;
            return (self.layout.gate).mark_blind(&reason, |at, it| policies.notice(at, it));
        }
        self.shared.device.drain_writes();
        for volume in &mut self.layout.volumes {
            volume.invalidate(&mut self.shared, &reason);
        }
        self.layout.read(&mut self.shared, Attempt::Final);
    }
}
