//! The work lists of a disk's volumes, the file that persists them, and the events about them.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use serde_json::{Value, json};

use super::interlock::Interlock;
use super::pending::{Entry, PendingFile, ShredTarget, Timestamp};
use super::work_list::{BytesPerFile, TargetBytes, WorkList};
use super::{Backing, Erasure};
use crate::{DiskEvents, InactivePolicy, PolicyStatus};

pub(super) const WHOLE_DISK: Range<u64> = 0..u64::MAX;

pub(super) struct EraseState {
    pub(super) work_lists: BTreeMap<String, WorkList>,
    pub(super) interlock: Arc<Interlock>,
    /// The serial number of the latest [`Freed`](super::work_list::Freed).
    pub(super) serial: u64,
    pub(super) erasure: Arc<Erasure>,
    /// Why the worker cannot erase at all.
    pub(super) failure: Option<String>,
    pub(super) policy_status: Option<PolicyStatus>,
    /// `None` if the work is only to be abandoned.
    backing: Option<Arc<dyn Backing>>,
    events: DiskEvents,
    pending_file: PendingFile,
    last_save_failed: bool,
}

impl EraseState {
    pub(super) fn open(path: &Path, events: DiskEvents) -> io::Result<Self> {
        let (pending_file, entries) = PendingFile::read(path)?;
        let mut state = Self {
            work_lists: BTreeMap::new(),
            interlock: Arc::default(),
            serial: 0,
            erasure: Arc::default(),
            failure: None,
            policy_status: None,
            backing: None,
            events,
            pending_file,
            last_save_failed: false,
        };
        for entry in entries {
            let work = state.work_lists.entry(entry.volume.clone()).or_default();
            work.restore(entry);
        }
        state.work_lists.retain(|_, work| work.has_targets());
        state.update_listed(&state.snapshot());
        Ok(state)
    }

    /// From here on, tells `backing` which blocks are marked, and when they are shredded.
    pub(super) fn connect(&mut self, backing: Arc<dyn Backing>) {
        for work in self.work_lists.values_mut() {
            work.released.clear();
            let targets = work.marks.ranges().chain(work.freed.ranges());
            targets.for_each(|bytes| backing.set_marked(bytes, true));
        }
        self.backing = Some(backing);
    }

    fn snapshot(&self) -> Vec<Entry> {
        let work_lists = self.work_lists.iter().filter(|(_, it)| it.has_targets());
        work_lists.map(|(name, work)| work.snapshot(name)).collect()
    }

    /// Makes the interlock hold writes to exactly the blocks that the file lists as free.
    fn update_listed(&self, entries: &[Entry]) {
        self.interlock.edit_listed(|listed| {
            for edit in entries.iter().flat_map(|entry| &entry.edits.0) {
                for bytes in edit.bytes.iter().cloned() {
                    match edit.due {
                        Some(_) => listed.insert(bytes, ()),
                        None => listed.remove(bytes),
                    };
                }
            }
        });
    }

    /// Rewrites the whole file, which also tests that it is writable.
    pub(super) fn rewrite(&mut self) -> io::Result<()> {
        let snapshot = self.snapshot();
        self.pending_file.replace(&snapshot)
    }

    /// Brings the file up to date. If that fails, removes it, since a stale file is unsafe.
    pub(super) fn save(&mut self) {
        for work in self.work_lists.values_mut() {
            for (bytes, backing) in work.released.drain(..).zip(self.backing.iter().cycle()) {
                work.marks
                    .gaps(bytes)
                    .for_each(|it| backing.set_marked(it, false));
            }
        }
        let work_lists = self.work_lists.iter_mut();
        let changes: Vec<_> = work_lists
            .filter_map(|(name, it)| it.take_changes(name))
            .collect();
        if changes.is_empty() {
            return;
        }
        let saved = match self.pending_file.has_room() {
            true => self.pending_file.append(&changes),
            false => self.rewrite(),
        };
        if let Err(error) = &saved {
            let removed = self.pending_file.remove();
            let path = self.pending_file.path.display();
            if !self.last_save_failed {
                tracing::error!("shredding will not survive a crash: cannot write {path}: {error}");
            }
            if let Err(error) = removed {
                tracing::error!("{path} is out of date; remove it before the next start: {error}");
            }
        }
        self.last_save_failed = saved.is_err();
        self.update_listed(&changes);
    }

    /// Removes the file if no work is pending.
    pub(super) fn close(&mut self) {
        if !self.work_lists.values().any(WorkList::has_targets) {
            let _ = self.pending_file.remove();
        }
    }

    pub(super) fn record_write(&mut self, bytes: &Range<u64>) {
        for work in self.work_lists.values_mut() {
            let reused = work
                .freed
                .within(bytes.clone())
                .filter(|it| it.1.target.is_some());
            for ((part, _), backing) in reused.zip(self.backing.iter().cycle()) {
                backing.shred_versions(part);
            }
            work.record_write(bytes.clone());
        }
    }

    /// Removes from the work lists the blocks that the guest has written.
    pub(super) fn apply_write_log(&mut self) {
        for bytes in self.interlock.take_write_log() {
            self.record_write(&bytes);
        }
    }

    /// Stops erasing on one volume, or on all, because commits may be missed from here on.
    pub(super) fn pause(&mut self, volume: Option<&str>) {
        for (name, work) in &mut self.work_lists {
            if volume.is_none_or(|volume| volume == name) {
                (work.is_paused, work.txn) = (true, None);
            }
        }
        self.save();
    }

    /// Drops a volume's work, and reports its freed blocks as lost. Blocks that are only marked
    /// count as lost if `are_files_gone`.
    pub(super) fn abandon(&mut self, volume: &str, are_files_gone: bool, reason: &str) {
        let Some(work) = self.work_lists.get_mut(volume) else {
            return;
        };
        let (mut lost, marked) = (work.drop_freed(WHOLE_DISK), work.forget(WHOLE_DISK));
        lost.extend(marked.into_iter().filter(|_| are_files_gone));
        self.save();
        self.report_lost(volume, lost, reason);
        self.work_lists.remove(volume);
        self.report_inactive();
    }

    /// Drops the work of every volume. The files still exist, so only freed blocks count as lost.
    pub(super) fn abandon_all(&mut self, reason: &str) {
        for volume in Vec::from_iter(self.work_lists.keys().cloned()) {
            self.abandon(&volume, false, reason);
        }
    }

    /// Makes the interlock hold the writes that could add a RAID signature to a volume.
    pub(super) fn watch_signatures(&self) {
        let all = self.work_lists.values().flat_map(|it| &it.raid.signatures);
        self.interlock.set_signatures(all.cloned().collect());
    }

    /// Reports overdue shredding, and returns when a block next becomes due or overdue.
    pub(super) fn update_overdue(&mut self, now: Timestamp) -> Option<Timestamp> {
        let work_lists = self.work_lists.values_mut();
        let next = work_lists.filter_map(|it| it.update_overdue(self.erasure.deadline, now));
        let next = next.min();
        self.report_inactive();
        next
    }

    /// Reports where shred and reclaim do not work, and why.
    pub(super) fn report_inactive(&self) {
        let Some(policy_status) = &self.policy_status else {
            return;
        };
        let shreds = !self.erasure.shred.is_empty();
        let policies = [("shred", shreds), ("reclaim", self.erasure.reclaim)];
        let mut inactive = Vec::new();
        for (policy, _) in policies.into_iter().filter(|(_, is_on)| *is_on) {
            if let Some(failure) = &self.failure {
                inactive.push(InactivePolicy::new(policy, failure.clone()));
            }
            for (volume, work) in &self.work_lists {
                let member = work.raid.member_of.as_ref().map(|(kind, _)| {
                    format!("a resync may need free blocks, since the volume is on a RAID or DRBD member ({kind})")
                });
                let overdue = work.overdue.filter(|_| policy == "shred");
                let overdue =
                    overdue.map(|it| format!("blocks are past shred_deadline, and wait for {it}"));
                let reason = member.or_else(|| work.health.stop_reason()).or(overdue);
                inactive
                    .extend(reason.map(|it| InactivePolicy::new(policy, it).on(volume, work.fs)));
            }
        }
        policy_status.set_from_eraser(inactive);
    }

    pub(super) fn report_lost(&self, volume: &str, lost: TargetBytes, reason: &str) {
        let mut per_file = BytesPerFile::default();
        lost.iter()
            .for_each(|(target, len)| per_file.add(target, *len));
        for (target, bytes) in per_file.sums {
            let fields = json!({ "bytes": bytes, "reason": reason });
            self.report(volume, "shred.lost", &target, fields);
        }
    }

    /// Emits an event with the target's name, and the fields of the object `more`.
    pub(super) fn report(
        &self,
        volume: &str,
        event: &'static str,
        target: &ShredTarget,
        more: Value,
    ) {
        let fs = self.work_lists.get(volume).and_then(|work| work.fs);
        let mut fields = json!(target.name);
        for (key, value) in more.as_object().into_iter().flatten() {
            fields[key] = value.clone();
        }
        self.events.emit(Some((volume, fs)), event, fields);
    }
}
