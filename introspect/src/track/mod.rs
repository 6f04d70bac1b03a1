//! Follows the file systems of a disk while a guest writes to it.
//!
//! The [`Gate`] runs on the queues' threads, and selects the few requests that must be held. The
//! [`Tracker`] interprets those one at a time, on its own thread, and reports to an [`Observer`].

mod attach;
mod bypass;
mod context;
mod finding;
mod follow;
mod gate;
mod handover;
mod liveness;
mod maintenance;
mod overwrites;
mod placement;
mod policy;
mod report;
mod rescan_timer;
mod speculation;
mod status;
mod step;
mod undo;
mod usage;
mod view;
mod volume;
mod write_filter;

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::Instant;

use context::{QUIET, Shared};
pub use finding::{Finding, Judgement, Response, Violation};
pub use gate::Gate;
use gate::{Change, Layout};
pub use policy::{Policies, Policy};
pub use report::{Notice, Observer, Source, Transaction};
pub use status::{Condition, VolumeStatus};
pub use usage::Usage;
pub use view::{StateInfo, View};
use volume::Slot;
pub use write_filter::{HeldChange, LoggedChange, Lookout, Parting};

use crate::model::budget::Budget;
use crate::model::clock::Clock;
use crate::model::device::{Device, DiskOffset, Op};
use crate::model::error::Error;
use crate::model::proposal::Verdict;
use crate::model::read_set::ReadSet;
use crate::model::to_usize;
use crate::model::volume::{Volume, volumes};

/// A request that the [`Gate`] has held, and that the guest is waiting for.
#[expect(clippy::len_without_is_empty, reason = "a range, not a collection")]
pub trait HeldRequest {
    /// What it asks for.
    fn op(&self) -> Op;

    /// The first byte of its range.
    fn offset(&self) -> DiskOffset;

    /// The length of its range in bytes.
    fn len(&self) -> u64;

    /// A write's payload: a copy that the guest cannot change, and the one that is written.
    fn data(&self) -> &[u8];

    /// Fills `buf` from the payload, starting `at` bytes into it. False if that ends too soon.
    fn peek(&self, at: u64, buf: &mut [u8]) -> bool {
        let bytes = self
            .data()
            .get(to_usize(at)..)
            .and_then(|rest| rest.get(..buf.len()));
        bytes.map(|bytes| buf.copy_from_slice(bytes)).is_some()
    }

    /// Carries it out, without telling the guest.
    fn execute(&mut self) -> io::Result<()>;

    /// It is not to be carried out, and the guest is to get an error.
    fn refuse(&mut self);
}

/// How a [`Tracker`] works.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct TrackerOptions {
    /// Scan the whole file system after every commit, and go blind if what was kept up differs.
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
    /// Those of them that passed a [self-check](TrackerOptions::self_check).
    pub self_checks: u64,
    /// Transactions and fsync logs that were [rehearsed](Tracker::rehearse).
    pub rehearsed: u64,
}

/// Follows the volumes of one disk.
///
/// It never fails. A volume that cannot be understood is reported, and its requests are carried
/// out all the same. Only the [`Observer`] can have a request refused.
pub struct Tracker {
    shared: Shared,
    gate: Gate,
    slots: Vec<Slot>,
    tables: ReadSet,
    /// The tables no longer show a volume that is attached, but may be half written.
    layout_due: Option<Instant>,
    /// While it is suspended: the volumes that will refuse writes when it resumes.
    suspended: Option<Vec<String>>,
}

impl Tracker {
    /// Finds the volumes and their last commits. Scanning them is left to [`poll`](Self::poll), so
    /// the disk can be served at once.
    pub fn new(
        device: Arc<dyn Device>,
        observer: Box<dyn Observer>,
        options: TrackerOptions,
    ) -> Self {
        let mut tracker = Self::suspended(device, observer, options);
        tracker.resume();
        tracker
    }

    /// One that reads nothing until it is told to [`resume`](Self::resume).
    pub fn suspended(
        device: Arc<dyn Device>,
        observer: Box<dyn Observer>,
        options: TrackerOptions,
    ) -> Self {
        let shared = Shared {
            device,
            lookouts: observer.lookouts(),
            change_types: observer.change_types().map(Arc::from),
            observer,
            options,
            counters: Counters::default(),
        };
        Self {
            shared,
            gate: Gate::default(),
            slots: Vec::new(),
            tables: ReadSet::default(),
            layout_due: None,
            suspended: Some(Vec::new()),
        }
    }

    /// The gate that every write, erasure and flush of the disk must come through.
    pub fn gate(&self) -> Gate {
        self.gate.clone()
    }

    /// Replaces the observer and the options, between two requests. No volume is scanned again.
    pub fn reconfigure(&mut self, observer: Box<dyn Observer>, options: TrackerOptions) {
        // The old lookouts stay until the new ones know what to hold.
        let lookouts = observer.lookouts();
        self.shared.lookouts.extend(lookouts.iter().cloned());
        self.shared.change_types = observer.change_types().map(Arc::from);
        (self.shared.observer, self.shared.options) = (observer, options);
        self.publish();
        for slot in &mut self.slots {
            // A limit may have been raised.
            slot.post.retry.take_heart();
            slot.republish(&mut self.shared);
        }
        self.shared.lookouts = lookouts;
        self.publish();
        self.list_volumes();
    }

    /// What each of some bytes is used for. `None` for one outside the attached volumes.
    pub fn usages(&self, offsets: &[DiskOffset]) -> Vec<Option<Usage>> {
        let mut usages = vec![None; offsets.len()];
        self.slots
            .iter()
            .for_each(|slot| slot.usages(&self.shared, offsets, &mut usages));
        usages
    }

    /// What it has done so far.
    pub fn counters(&self) -> Counters {
        self.shared.counters
    }

    /// Interprets a request, executes or refuses it, and reports what it did. Then the guest may be told.
    pub fn handle(&mut self, request: &mut dyn HeldRequest) {
        self.end_bypass();
        let (op, offset, len) = (request.op(), request.offset(), request.len());
        if op == Op::Flush {
            // Whoever completes the request has its outcome.
            let _ = request.execute();
            if self.layout_due.is_some() {
                self.read_layout(false);
            }
            return self
                .slots
                .iter_mut()
                .for_each(|slot| slot.flushed(&mut self.shared));
        }

        let is_met = |slot: &&mut Slot| slot.post.volume.segments_in(offset, len).next().is_some();
        let (data, peek) = (request.data(), |at, buf: &mut [u8]| request.peek(at, buf));
        let change = Change {
            op,
            offset,
            len,
            peek: &peek,
        };
        let refuses =
            |slot: &mut Slot| slot.admit(&mut self.shared, &change, data) == Verdict::Refuse;
        if self.slots.iter_mut().filter(is_met).any(refuses) {
            return request.refuse();
        }
        for slot in self.slots.iter_mut().filter(is_met) {
            slot.before_change(&mut self.shared, &change, data);
        }
        let outcome = if self
            .slots
            .iter_mut()
            .filter(is_met)
            .any(|slot| slot.post.refuses_writes())
        {
            request.refuse();
            Err(io::Error::other(
                "the write was refused for the sake of another volume",
            ))
        } else {
            for lookout in &self.shared.lookouts {
                lookout.before_change(op, offset.0..offset.0.saturating_add(len));
            }
            request.execute()
        };
        for slot in self.slots.iter_mut().filter(is_met) {
            slot.after_change(&mut self.shared, &outcome);
        }
        if self.tables.overlaps(offset, len) {
            self.read_layout(true);
        }
        // What lies around the volumes can bear on them, as the superblock of a RAID does.
        if !self.slots.iter_mut().any(|slot| is_met(&slot)) {
            for slot in self.slots.iter_mut().filter(|slot| slot.is_attached()) {
                slot.republish(&mut self.shared);
            }
        }
    }

    /// Interprets ahead of time the commits that the gate [expects](Gate::expects_commit). Nothing
    /// depends on it but how long they are held.
    pub fn rehearse(&mut self) {
        for slot in &mut self.slots {
            slot.rehearse(&mut self.shared);
        }
    }

    /// Does the work that is due at `now`, and says when to call again. Handle any requests that
    /// are waiting first.
    pub fn poll(&mut self, now: Instant) -> Option<Instant> {
        self.end_bypass();
        if self.layout_due.is_some_and(|due| due <= now) {
            self.read_layout(false);
        }
        let revisit = |slot: &Slot, shared: &Shared| {
            let is_attached = slot.post.condition == Condition::Attached;
            (shared.observer.revisit(&slot.post.source())).filter(|_| is_attached)
        };
        for slot in &mut self.slots {
            slot.poll(&mut self.shared, now);
            if revisit(slot, &self.shared).is_some_and(|due| due <= now) {
                slot.republish(&mut self.shared);
            }
        }
        self.list_volumes();
        self.slots
            .iter()
            .flat_map(|slot| [slot.due(now), revisit(slot, &self.shared)])
            .flatten()
            .chain(self.layout_due)
            .min()
    }

    /// The writes have stopped: reports whatever was waiting for a pause.
    pub fn settle(&mut self) {
        if self.layout_due.is_some() {
            self.read_layout(false);
        }
        self.slots
            .iter_mut()
            .for_each(|slot| slot.settle(&mut self.shared));
        self.list_volumes();
    }

    fn list_volumes(&mut self) {
        self.shared.observer.volumes(&self.gate.volumes());
    }

    /// Nothing is mounted: the guest's driver has begun afresh, or an operator says so. Volumes that
    /// had a commit refused take writes again.
    pub fn reset(&mut self) {
        self.suspended.iter_mut().for_each(Vec::clear);
        for slot in &mut self.slots {
            slot.post.liveness.reset();
            slot.post.is_fenced = false;
        }
        self.settle();
    }

    /// It has been interrupted, and can trust nothing that it knows. See [`Budget::bypass`].
    pub fn bypass(&self, reason: String) {
        self.shared.options.restraint.bypass(reason);
    }

    /// After a bypass, anything may have been written anywhere.
    fn end_bypass(&mut self) {
        if let Some(reason) = self.shared.options.restraint.resume()
            && !self.is_suspended()
        {
            self.shared.device.drain_writes();
            for slot in &mut self.slots {
                slot.lose_track(&mut self.shared, &reason);
            }
            self.read_layout(false);
        }
    }

    /// Brings the slots in line with the partition tables. While those `may_be_half_written`, an
    /// attached volume is not given up.
    fn read_layout(&mut self, may_be_half_written: bool) {
        let found = self.find_volumes();
        let is_lost = |slot: &Slot| {
            !found
                .iter()
                .any(|volume| volume.is_same_or_resized(&slot.post.volume))
        };
        for slot in &mut self.slots {
            if slot.post.is_in_doubt != is_lost(slot) {
                slot.post.is_in_doubt ^= true;
                slot.republish(&mut self.shared);
            }
        }
        if may_be_half_written
            && self
                .slots
                .iter()
                .any(|slot| slot.is_attached() && is_lost(slot))
        {
            self.layout_due = Some(self.shared.options.clock.now() + QUIET);
            return self.publish();
        }
        self.layout_due = None;
        for slot in self.slots.extract_if(.., |slot| is_lost(slot)) {
            slot.retire(&mut self.shared);
        }
        let known = self.slots.len();
        for volume in found {
            match self
                .slots
                .iter_mut()
                .find(|slot| volume.is_same_or_resized(&slot.post.volume))
            {
                Some(slot) if *slot.post.volume == volume => {}
                Some(slot) => {
                    slot.post.volume = Arc::new(volume);
                    slot.republish(&mut self.shared);
                }
                None => self
                    .slots
                    .push(Slot::new(volume, &self.shared.options.clock)),
            }
        }
        self.publish();
        self.slots[known..]
            .iter_mut()
            .for_each(|slot| slot.open(&mut self.shared, may_be_half_written));
    }

    /// Reads the tables until no write to them can have slipped past the gate.
    fn find_volumes(&mut self) -> Vec<Volume> {
        let mut rounds = 0..8;
        let found = loop {
            let read = |device: &dyn Device| catch_unwind(AssertUnwindSafe(|| volumes(device)));
            let (found, tables) = ReadSet::record(&*self.shared.device, read);
            if tables == self.tables || rounds.next().is_none() {
                break found.unwrap_or_else(|_| Err(Error::Internal("it panicked".into())));
            }
            self.tables = tables;
            self.publish();
            self.shared.device.drain_writes();
        };
        found.unwrap_or_else(|error| {
            let notice = Notice::Blind {
                reason: format!("the list of volumes cannot be read: {error}"),
            };
            self.shared.observer.notice(
                &Source {
                    volume: "0",
                    fs: None,
                    clock: &self.shared.options.clock,
                },
                &notice,
            );
            self.slots
                .iter()
                .map(|slot| Volume::clone(&slot.post.volume))
                .collect()
        })
    }

    fn publish(&self) {
        let guards = self
            .slots
            .iter()
            .map(|slot| (Arc::clone(&slot.post.volume), Arc::clone(&slot.post.guard)));
        let layout = Layout {
            tables: self.tables.clone(),
            holds_flushes: self.layout_due.is_some(),
            guards: guards.collect(),
            lookouts: self.shared.lookouts.clone(),
        };
        self.gate.0.store(Arc::new(layout));
    }
}
