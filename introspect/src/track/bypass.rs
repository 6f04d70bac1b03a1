//! What the gate does in place of a tracker that is [bypassed](crate::Budget::bypass).

use std::panic::{AssertUnwindSafe, catch_unwind};

use super::gate::{FilterConfig, Gate, HoldMode, VolumeFilter, WritePolicy};
use super::{Condition, Notice, Source, VolumeStatus};
use crate::model::clock::Clock;
use crate::model::device::{DiskOffset, Op};
use crate::model::error::Error;

impl VolumeFilter {
    /// A bypass makes every volume blind that could be tracked.
    fn is_blocked_in_bypass(&self, refuses_when_blind: bool) -> bool {
        let config = self.config.load();
        config.write_policy == WritePolicy::BlockedAfterRefusal
            || refuses_when_blind && config.condition != Condition::Unsupported
    }
}

impl Gate {
    /// Whether any policy must be told of a change before it is made. It does not block.
    pub fn has_write_filters(&self) -> bool {
        !self.0.load().write_filters.is_empty()
    }

    /// Whether a change to these bytes must be refused while the tracker is bypassed.
    pub fn refuses_bypassed(&self, offset: DiskOffset, len: u64, refuses_when_blind: bool) -> bool {
        let disk = self.0.load();
        if let Some(policy) = disk.policy_without_volumes {
            return refuses_when_blind || policy == WritePolicy::BlockedAfterRefusal;
        }
        (disk.overlapping(offset, len)).any(|(_, it)| it.is_blocked_in_bypass(refuses_when_blind))
    }

    /// Like [`volumes`](Self::volumes), while the tracker is bypassed.
    pub fn bypassed_volumes(&self, refuses_when_blind: bool) -> Vec<VolumeStatus> {
        let disk = self.0.load();
        let volumes = disk.volumes.iter().map(|(volume, filter)| VolumeStatus {
            refuses_writes: filter.is_blocked_in_bypass(refuses_when_blind),
            ..filter.status(volume)
        });
        volumes.chain(disk.status_without_volumes()).collect()
    }

    /// Tells the write filters of a change that is about to bypass the tracker. It may block.
    pub fn notify_bypassed(&self, op: Op, offset: DiskOffset, len: u64) {
        for filter in &self.0.load_full().write_filters {
            let notify = || {
                filter.bypassed();
                filter.before_change(op, offset.0..offset.0.saturating_add(len));
            };
            if catch_unwind(AssertUnwindSafe(notify)).is_err() {
                tracing::error!("a write filter panicked during a bypass");
            }
        }
    }

    /// Marks the volumes as blind on behalf of a stuck tracker, and calls `report` for each.
    /// Blocked volumes stay blocked.
    pub fn mark_blind(&self, reason: &str, mut report: impl FnMut(&Source<'_>, &Notice)) {
        let reason = Error::Limit(reason.into()).to_string();
        let (disk, clock, notice) = (self.0.load(), &Clock::default(), Notice::Blind { reason });
        // The tracker got stuck before it listed the volumes.
        if disk.volumes.is_empty() {
            report(&Source::whole_disk(clock), &notice);
        }
        for (volume, filter) in &disk.volumes {
            let old = filter.config.load();
            if matches!(old.condition, Condition::Blind | Condition::Unsupported) {
                continue;
            }
            let (volume, fs, write_policy) = (volume.name(), old.fs, old.write_policy);
            filter.publish(FilterConfig {
                fs,
                condition: Condition::Blind,
                write_policy,
                mode: HoldMode::Everything,
                ..FilterConfig::default()
            });
            report(&Source { volume, fs, clock }, &notice);
        }
    }
}
