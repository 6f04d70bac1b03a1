//! The state that a volume keeps through all its phases, and the state that volumes share.

use std::sync::Arc;
use std::time::Duration;

use super::backoff::AttachBackoff;
use super::gate::{FilterConfig, HoldMode, VolumeFilter, WritePolicy, WriteRequest};
use super::mount_state::MountState;
use super::speculation::Speculator;
use super::{
    Condition, Counters, Notice, Policies, Source, TrackerOptions, Transaction, WriteFilter,
};
use crate::formats;
use crate::model::changes::BackdatedWrites;
use crate::model::clock::Clock;
use crate::model::contract::{Format, Status};
use crate::model::device::Device;
use crate::model::error::{Error, Result};
use crate::model::file::FileOperation;
use crate::model::read_set::ReadSet;
use crate::model::volume::{Reader, Volume};

/// What the volumes of a disk share.
pub(super) struct Shared {
    pub(super) device: Arc<dyn Device>,
    pub(super) policies: Policies,
    /// This and `change_types` are the policies' answers, which do not change.
    pub(super) write_filters: Vec<Arc<dyn WriteFilter>>,
    pub(super) change_types: Option<Arc<[String]>>,
    pub(super) options: TrackerOptions,
    pub(super) counters: Counters,
}

pub(super) struct VolumeContext {
    pub(super) volume: Arc<Volume>,
    pub(super) filter: Arc<VolumeFilter>,
    pub(super) clock: Clock,
    /// The bytes that the format was identified from.
    signature: Arc<ReadSet>,
    fs: Option<&'static str>,
    pub(super) condition: Condition,
    pub(super) mount_state: MountState,
    /// See [`WritePolicy::BlockedAfterRefusal`].
    has_refused_commit: bool,
    /// The policies have seen the attached state, so their write filters know what to hold.
    pub(super) are_policies_ready: bool,
    /// The partition tables no longer list the volume, but may be half written.
    pub(super) is_unlisted: bool,
    /// How many commits have been followed.
    pub(super) commits: u64,
    /// The last number given to a change of a file system that has no commits to number.
    last_number: u64,
    /// How long the rescan took that last ended maintenance.
    pub(super) last_rescan: Duration,
    pub(super) attach_backoff: AttachBackoff,
    pub(super) backdated: BackdatedWrites,
    pub(super) speculator: Speculator,
}

impl VolumeContext {
    pub(super) fn new(volume: Volume, clock: &Clock) -> Self {
        Self {
            volume: Arc::new(volume),
            filter: Arc::default(),
            clock: clock.clone(),
            signature: Arc::default(),
            fs: None,
            condition: Condition::Attaching,
            mount_state: MountState::default(),
            has_refused_commit: false,
            are_policies_ready: false,
            is_unlisted: false,
            commits: 0,
            last_number: 0,
            last_rescan: Duration::ZERO,
            attach_backoff: AttachBackoff::default(),
            backdated: BackdatedWrites::default(),
            speculator: Speculator::default(),
        }
    }

    fn write_policy(&self, shared: &Shared) -> WritePolicy {
        if self.has_refused_commit {
            WritePolicy::BlockedAfterRefusal
        } else if shared.options.refuses_when_blind && self.attach_backoff.is_blind() {
            WritePolicy::BlockedWhileBlind
        } else {
            WritePolicy::Allowed
        }
    }

    pub(super) fn is_blocked(&self, shared: &Shared) -> bool {
        self.write_policy(shared) != WritePolicy::Allowed
    }

    pub(super) fn has_refused_commit(&self) -> bool {
        self.has_refused_commit
    }

    /// Records a refused commit or fsync log. The gate learns of it at the next `publish`.
    pub(super) fn block_writes(&mut self) {
        self.has_refused_commit = true;
    }

    pub(super) fn unblock_writes(&mut self) {
        self.has_refused_commit = false;
    }

    pub(super) fn filter_config(&self, shared: &Shared, mut mode: HoldMode) -> FilterConfig {
        let awaits_policies = shared.policies.intercepts()
            && !self.are_policies_ready
            && matches!(mode, HoldMode::Scanning(_) | HoldMode::Attached(..));
        if self.is_blocked(shared) || awaits_policies {
            mode = HoldMode::Everything;
        }
        FilterConfig {
            fs: self.fs,
            condition: self.condition,
            write_policy: self.write_policy(shared),
            mode,
            verifies: shared.policies.verifies(),
            signature: Arc::clone(&self.signature),
            holds_flushes: false,
        }
    }

    /// Tells the gate which changes to hold.
    pub(super) fn publish(&self, shared: &Shared, mode: HoldMode) {
        self.filter.publish(self.filter_config(shared, mode));
    }

    /// Keeps the volume from changing until the next [`publish`](Self::publish).
    pub(super) fn freeze(&self, shared: &Shared) {
        self.publish(shared, HoldMode::Everything);
        shared.device.drain_writes();
    }

    pub(super) fn reader<'a>(&'a self, shared: &'a Shared) -> Reader<'a> {
        Reader::new(&*shared.device, &self.volume)
    }

    /// Identifies the volume's format, and records the bytes that this read as its signature.
    pub(super) fn identify(&mut self, shared: &Shared) -> Result<&'static Format> {
        let identify = |device: &dyn Device| formats::identify(&Reader::new(device, &self.volume));
        let (format, signature) = ReadSet::record(&*shared.device, identify);
        self.signature = Arc::new(signature);
        format
    }

    /// Sets the format that later reports name, from the result of [`identify`](Self::identify).
    pub(super) fn set_fs_name(&mut self, format: &Result<&'static Format>) {
        self.fs = match format {
            Ok(format) => Some(format.name),
            Err(Error::Foreign(name)) => Some(name),
            Err(_) => None,
        };
    }

    pub(super) fn changes_signature(&self, change: &WriteRequest<'_>) -> bool {
        self.signature.overlaps(change.offset, change.len)
    }

    /// Whether an attempt to attach could succeed. It may clear the filter's activity flag.
    pub(super) fn may_attach_now(&self) -> bool {
        !self.attach_backoff.would_fail_again() || self.filter.take_activity()
    }

    pub(super) fn record_failure(&mut self, shared: &mut Shared, error: &Error) {
        if let Some(notice) = self.attach_backoff.failed(self.clock.now(), error) {
            self.notice(shared, &notice);
        }
    }

    pub(super) fn collect_overwrites(&mut self) {
        self.backdated.add(self.filter.overwrites.take());
    }

    pub(super) fn source(&self) -> Source<'_> {
        Source {
            volume: self.volume.name(),
            fs: self.fs,
            clock: &self.clock,
        }
    }

    pub(super) fn notice(&self, shared: &mut Shared, notice: &Notice) {
        shared.policies.notice(&self.source(), notice);
    }

    /// Reports changes that no commit has made, if there are any.
    pub(super) fn report_uncommitted(
        &mut self,
        shared: &mut Shared,
        status: Status,
        operations: Vec<FileOperation>,
    ) {
        if operations.is_empty() {
            return;
        }
        self.last_number += 1;
        let transaction = Transaction {
            number: match status.has_commits {
                true => status.txn,
                false => self.last_number,
            },
            operations,
            records: Vec::new(),
            touched: Vec::new(),
        };
        (shared.policies).each(|it| it.committed(&self.source(), &transaction));
    }
}
