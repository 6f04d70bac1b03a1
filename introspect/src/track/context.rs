//! What is kept for a volume through all its phases, and the means to act on it.

use std::sync::Arc;
use std::time::Duration;

use super::attach::Retry;
use super::gate::{Change, Guard, Orders, Watch};
use super::liveness::Liveness;
use super::speculation::Stage;
use super::status::Condition;
use super::{Counters, Lookout, Notice, Observer, Source, TrackerOptions, Transaction};
use crate::formats;
use crate::model::changes::BackdatedWrites;
use crate::model::clock::Clock;
use crate::model::contract::{Format, Status};
use crate::model::device::Device;
use crate::model::error::{Error, Result};
use crate::model::read_set::ReadSet;
use crate::model::volume::{Reader, Volume};

/// A pause this long in a volume's writes is taken as the end of what was being done to it.
pub(super) const QUIET: Duration = Duration::from_millis(300);

/// What the volumes of a disk share.
pub(super) struct Shared {
    pub(super) device: Arc<dyn Device>,
    pub(super) observer: Box<dyn Observer>,
    /// These two are the observer's.
    pub(super) lookouts: Vec<Arc<dyn Lookout>>,
    pub(super) change_types: Option<Arc<[String]>>,
    pub(super) options: TrackerOptions,
    pub(super) counters: Counters,
}

pub(super) enum Report {
    Notice(Notice),
    Committed(Transaction),
}

pub(super) struct Post {
    pub(super) volume: Arc<Volume>,
    pub(super) guard: Arc<Guard>,
    pub(super) clock: Clock,
    /// What the format was recognised from.
    signature: Arc<ReadSet>,
    fs: Option<&'static str>,
    verifies: bool,
    intercepts: bool,
    /// The observer has seen the state that is followed, and its lookouts know what to hold.
    pub(super) is_briefed: bool,
    /// How many have been followed.
    pub(super) commits: u64,
    refuses_when_blind: bool,
    pub(super) condition: Condition,
    pub(super) liveness: Liveness,
    /// A commit was refused. The driver's later writes build on it, so they are refused too.
    pub(super) is_fenced: bool,
    /// The tables no longer show the volume, but may be half written.
    pub(super) is_in_doubt: bool,
    /// The change that is being handled has been found to overwrite nothing that it must not.
    pub(super) is_in_place: bool,
    pub(super) retry: Retry,
    /// How long it last took to end maintenance.
    pub(super) last_rescan: Duration,
    /// The last number given to a change of a file system that has no commits to number.
    last_number: u64,
    pub(super) backdated: BackdatedWrites,
    /// What will be true once the held write is on the disk.
    pub(super) staged: Vec<Report>,
    pub(super) stage: Stage,
}

impl Post {
    pub(super) fn new(volume: Volume, clock: &Clock) -> Self {
        Self {
            volume: Arc::new(volume),
            guard: Arc::new(Guard::new()),
            clock: clock.clone(),
            signature: Arc::default(),
            fs: None,
            verifies: false,
            intercepts: false,
            is_briefed: false,
            commits: 0,
            refuses_when_blind: false,
            condition: Condition::Attaching,
            liveness: Liveness::default(),
            is_fenced: false,
            is_in_doubt: false,
            is_in_place: false,
            retry: Retry::default(),
            last_rescan: Duration::ZERO,
            last_number: 0,
            backdated: BackdatedWrites::default(),
            staged: Vec::new(),
            stage: Stage::default(),
        }
    }

    /// Takes on the options and the observer that the tracker has now.
    pub(super) fn configure(&mut self, shared: &Shared) {
        self.verifies = shared.observer.verifies();
        self.intercepts = shared.observer.intercepts();
        self.refuses_when_blind = shared.options.refuses_when_blind;
    }

    pub(super) fn refuses_writes(&self) -> bool {
        self.is_fenced || self.refuses_when_blind && self.retry.is_blind()
    }

    pub(super) fn publish(&self, watch: Watch, holds_flushes: bool) {
        let awaits_observer = self.intercepts
            && !self.is_briefed
            && matches!(watch, Watch::Scanning(_) | Watch::Attached(..));
        self.guard.publish(Orders {
            fs: self.fs,
            condition: self.condition,
            refuses_writes: self.refuses_writes(),
            watch: if self.refuses_writes() || awaits_observer {
                Watch::Everything
            } else {
                watch
            },
            verifies: self.verifies,
            signature: Arc::clone(&self.signature),
            holds_flushes,
        });
    }

    /// From here until the next [`publish`](Self::publish), the volume does not change.
    pub(super) fn freeze(&self, shared: &Shared) {
        self.publish(Watch::Everything, false);
        shared.device.drain_writes();
    }

    /// Finds the volume's format, and from now on watches what that was read from.
    pub(super) fn identify(&mut self, shared: &Shared) -> Result<&'static Format> {
        let identify = |device: &dyn Device| formats::identify(&Reader::new(device, &self.volume));
        let (format, signature) = ReadSet::record(&*shared.device, identify);
        self.signature = Arc::new(signature);
        format
    }

    /// Later reports name what [`identify`](Self::identify) found.
    pub(super) fn name_format(&mut self, format: &Result<&'static Format>) {
        self.fs = match format {
            Ok(format) => Some(format.name),
            Err(Error::Foreign(name)) => Some(name),
            Err(_) => None,
        };
    }

    pub(super) fn changes_signature(&self, change: &Change<'_>) -> bool {
        self.signature.overlaps(change.offset, change.len)
    }

    /// The number under which to report changes that no commit has made.
    pub(super) fn number_for(&mut self, status: Status) -> u64 {
        self.last_number += 1;
        match status.has_commits {
            true => status.txn,
            false => self.last_number,
        }
    }

    pub(super) fn notice(&self, shared: &mut Shared, notice: Notice) {
        self.report(shared, &Report::Notice(notice));
    }

    pub(super) fn source(&self) -> Source<'_> {
        Source {
            volume: self.volume.name(),
            fs: self.fs,
            clock: &self.clock,
        }
    }

    pub(super) fn report(&self, shared: &mut Shared, report: &Report) {
        let source = self.source();
        match report {
            Report::Notice(notice) => shared.observer.notice(&source, notice),
            Report::Committed(transaction) => shared.observer.committed(&source, transaction),
        }
    }
}
