//! Keeps the list of volumes in line with the partition tables and LVM metadata.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::backoff::{Attempt, QUIET};
use super::context::Shared;
use super::gate::{Gate, GateConfig, WritePolicy};
use super::volume::VolumeTracker;
use super::{Notice, Source};
use crate::model::device::{Device, DiskOffset};
use crate::model::error::Error;
use crate::model::read_set::ReadSet;
use crate::model::volume::{Volume, volumes};

/// The time between attempts to read tables that storage has failed to return.
const RETRY_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Layout {
    pub(super) gate: Gate,
    pub(super) volumes: Vec<VolumeTracker>,
    /// The bytes that the list of volumes was read from.
    pub(super) tables: ReadSet,
    /// When to read the tables again. Set after a failed read, and while they omit a volume that is
    /// attached but may be half written.
    pub(super) reread_due: Option<Instant>,
    /// Storage failed at the last attempt to read the tables.
    pub(super) has_read_failed: bool,
    /// The names of the volumes to block once the tables have been read.
    pub(super) pending_blocked: Vec<String>,
}

impl Layout {
    /// The write policy of the whole disk, while a failed read leaves all its volumes unknown. Any
    /// write may then be to a blocked volume.
    pub(super) fn policy_without_volumes(&self, shared: &Shared) -> Option<WritePolicy> {
        let policy = if !self.pending_blocked.is_empty() {
            WritePolicy::BlockedAfterRefusal
        } else if shared.options.refuses_when_blind {
            WritePolicy::BlockedWhileBlind
        } else {
            WritePolicy::Allowed
        };
        (self.has_read_failed && self.volumes.is_empty()).then_some(policy)
    }

    pub(super) fn overlapping(
        &mut self,
        offset: DiskOffset,
        len: u64,
    ) -> impl Iterator<Item = &mut VolumeTracker> {
        (self.volumes.iter_mut())
            .filter(move |it| it.ctx.volume.segments_in(offset, len).next().is_some())
    }

    /// Reads the tables now, if that is waiting for a pause.
    pub(super) fn finish_reread(&mut self, shared: &mut Shared) {
        if self.reread_due.is_some() {
            self.read(shared, Attempt::Final);
        }
    }

    /// Reads the tables, and adds, resizes and removes volumes to match. A tentative attempt does
    /// not remove an attached volume.
    pub(super) fn read(&mut self, shared: &mut Shared, attempt: Attempt) {
        let found = self.find_volumes(shared);
        if self.has_read_failed {
            self.reread_due = Some(shared.options.clock.now() + RETRY_INTERVAL);
            return self.publish(shared);
        }
        for it in &mut self.volumes {
            let is_unlisted = !found
                .iter()
                .any(|new| new.is_same_or_resized(&it.ctx.volume));
            if it.ctx.is_unlisted != is_unlisted {
                it.ctx.is_unlisted = is_unlisted;
                it.republish(shared);
            }
        }
        let would_detach = |it: &VolumeTracker| it.is_attached() && it.ctx.is_unlisted;
        if attempt == Attempt::Tentative && self.volumes.iter().any(would_detach) {
            self.reread_due = Some(shared.options.clock.now() + QUIET);
            return self.publish(shared);
        }
        self.reread_due = None;
        for volume in self.volumes.extract_if(.., |it| it.ctx.is_unlisted) {
            volume.remove(shared);
        }
        let known = self.volumes.len();
        for new in found {
            let mut volumes = self.volumes.iter_mut();
            match volumes.find(|it| new.is_same_or_resized(&it.ctx.volume)) {
                Some(same) if *same.ctx.volume == new => {}
                Some(resized) => {
                    resized.ctx.volume = Arc::new(new);
                    resized.republish(shared);
                }
                None => self.volumes.push(VolumeTracker::new(new, shared)),
            }
        }
        for name in std::mem::take(&mut self.pending_blocked) {
            for volume in (self.volumes.iter_mut()).filter(|it| it.ctx.volume.name() == name) {
                volume.ctx.block_writes();
                volume.republish(shared);
            }
        }
        self.publish(shared);
        for volume in &mut self.volumes[known..] {
            volume.open(shared, attempt);
        }
    }

    /// Reads the tables until no write to them can have passed the gate unnoticed.
    fn find_volumes(&mut self, shared: &mut Shared) -> Vec<Volume> {
        let mut rounds = 0..8;
        let found = loop {
            let read = |device: &dyn Device| catch_unwind(AssertUnwindSafe(|| volumes(device)));
            let (found, tables) = ReadSet::record(&*shared.device, read);
            if tables == self.tables || rounds.next().is_none() {
                break found.unwrap_or_else(|_| Err(Error::Internal("it panicked".into())));
            }
            self.tables = tables;
            self.publish(shared);
            shared.device.drain_writes();
        };
        let has_failed = matches!(found, Err(Error::Io(_)));
        let is_repeat = std::mem::replace(&mut self.has_read_failed, has_failed) && has_failed;
        found.unwrap_or_else(|error| {
            if !is_repeat {
                let reason = format!("the list of volumes cannot be read: {error}");
                let source = Source::whole_disk(&shared.options.clock);
                shared.policies.notice(&source, &Notice::Blind { reason });
            }
            let known = self.volumes.iter();
            known.map(|it| Volume::clone(&it.ctx.volume)).collect()
        })
    }

    pub(super) fn publish(&self, shared: &Shared) {
        let filter = |it: &VolumeTracker| (Arc::clone(&it.ctx.volume), Arc::clone(&it.ctx.filter));
        self.gate.0.store(Arc::new(GateConfig {
            tables: self.tables.clone(),
            holds_flushes: self.reread_due.is_some(),
            policy_without_volumes: self.policy_without_volumes(shared),
            volumes: self.volumes.iter().map(filter).collect(),
            write_filters: shared.write_filters.clone(),
        }));
    }
}
