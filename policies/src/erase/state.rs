//! The ledgers of a disk's volumes, with the file that keeps them and the events that they give.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use serde_json::{Value, json};

use super::Erasure;
use super::interlock::Traffic;
use super::pending::{Entry, PendingFile, Secret, Timestamp};
use super::work_list::{Ledger, Tally};
use crate::ranges::RangeMap;
use crate::{DiskEvents, InactivePolicy, PolicyStatus};

pub(super) const EVERYTHING: Range<u64> = 0..u64::MAX;

pub(super) struct Book {
    pub(super) ledgers: BTreeMap<String, Ledger>,
    pub(super) traffic: Arc<Traffic>,
    /// That of the latest [`Freed`](super::work_list::Freed).
    pub(super) serial: u64,
    /// The current settings.
    pub(super) erasure: Arc<Erasure>,
    /// Why the worker cannot erase at all.
    pub(super) failure: Option<String>,
    pub(super) policy_status: Option<PolicyStatus>,
    events: DiskEvents,
    file: PendingFile,
    has_failed: bool,
}

impl Book {
    pub(super) fn open(path: &Path, events: DiskEvents) -> io::Result<Self> {
        let (file, entries) = PendingFile::read(path)?;
        let mut book = Self {
            ledgers: BTreeMap::new(),
            traffic: Arc::default(),
            serial: 0,
            erasure: Arc::default(),
            failure: None,
            policy_status: None,
            events,
            file,
            has_failed: false,
        };
        for entry in entries {
            let ledger = book.ledgers.entry(entry.volume.clone()).or_default();
            ledger.inherit(entry);
        }
        book.ledgers.retain(|_, ledger| ledger.has_secrets());
        book.list(&book.whole());
        Ok(book)
    }

    fn whole(&self) -> Vec<Entry> {
        let ledgers = self.ledgers.iter().filter(|(_, it)| it.has_secrets());
        ledgers.map(|(name, ledger)| ledger.whole(name)).collect()
    }

    /// Has writes held where the file now lists free blocks, and no longer where it does not.
    fn list(&self, entries: &[Entry]) {
        self.traffic.relist(|listed| {
            for edit in entries.iter().flat_map(|entry| &entry.edits.0) {
                for bytes in edit.bytes.iter().cloned() {
                    match edit.due {
                        Some(_) => listed.insert(bytes, ()),
                        None => listed.cut(bytes),
                    };
                }
            }
        });
    }

    /// Writes the file afresh, which shows whether it can be written.
    pub(super) fn rewrite(&mut self) -> io::Result<()> {
        let whole = self.whole();
        self.file.replace(&whole)
    }

    /// Makes the file say what the ledgers do. If that fails, it is made to say nothing.
    pub(super) fn save(&mut self) {
        let ledgers = self.ledgers.iter_mut();
        let news: Vec<_> = ledgers
            .filter_map(|(name, it)| it.take_news(name))
            .collect();
        if news.is_empty() {
            return;
        }
        let saved = match self.file.has_room() {
            true => self.file.append(&news),
            false => self.rewrite(),
        };
        if let Err(error) = &saved {
            let removed = self.file.remove();
            let path = self.file.path().display();
            if !self.has_failed {
                tracing::error!("shredding will not outlast a crash: cannot write {path}: {error}");
            }
            if let Err(error) = removed {
                tracing::error!("{path} is out of date; remove it before the next start: {error}");
            }
        }
        self.has_failed = saved.is_err();
        self.list(&news);
    }

    /// Leaves no file if it would have nothing to say.
    pub(super) fn close(&mut self) {
        if !self.ledgers.values().any(Ledger::has_secrets) {
            let _ = self.file.remove();
        }
    }

    pub(super) fn overwrite(&mut self, bytes: &Range<u64>) {
        for ledger in self.ledgers.values_mut() {
            ledger.overwrite(bytes.clone());
        }
    }

    /// Takes account of the writes that have passed.
    pub(super) fn catch_up(&mut self) {
        for bytes in self.traffic.take_passed() {
            self.overwrite(&bytes);
        }
    }

    /// Commits may go unseen until the volume is attached again.
    pub(super) fn lose_sight(&mut self, volume: Option<&str>) {
        for (name, ledger) in &mut self.ledgers {
            if volume.is_none_or(|volume| volume == name) {
                (ledger.is_paused, ledger.txn) = (true, None);
            }
        }
        self.save();
    }

    /// Forgets a volume. Its marks are a loss only if `are_files_gone`.
    pub(super) fn abandon(&mut self, volume: &str, are_files_gone: bool, reason: &str) {
        let Some(ledger) = self.ledgers.get_mut(volume) else {
            return;
        };
        let (mut lost, marked) = (ledger.release(EVERYTHING), ledger.forget(EVERYTHING));
        lost.extend(marked.into_iter().filter(|_| are_files_gone));
        self.save();
        self.report_lost(volume, lost, reason);
        self.ledgers.remove(volume);
        self.report_inactive();
    }

    /// Has writes held wherever they could make a volume a member of a RAID.
    pub(super) fn watch_signatures(&self) {
        let mut all = RangeMap::default();
        for ledger in self.ledgers.values() {
            for bytes in &ledger.membership.signatures {
                all.insert(bytes.clone(), ());
            }
        }
        self.traffic.watch(all);
    }

    /// Reports the secrets that are overdue, and returns when one next becomes due or overdue.
    pub(super) fn update_overdue(&mut self, now: Timestamp) -> Option<Timestamp> {
        let ledgers = self.ledgers.values_mut();
        let next = ledgers.filter_map(|it| it.update_overdue(self.erasure.deadline, now));
        let next = next.min();
        self.report_inactive();
        next
    }

    /// Says where shred and reclaim do not work, and why.
    pub(super) fn report_inactive(&self) {
        let Some(policy_status) = &self.policy_status else {
            return;
        };
        let shreds = !self.erasure.shred.is_empty();
        let policies = [("shred", shreds), ("reclaim", self.erasure.reclaim)];
        let mut inactive = Vec::new();
        for (policy, _) in policies.into_iter().filter(|(_, is_on)| *is_on) {
            inactive.extend(
                self.failure
                    .clone()
                    .map(|it| InactivePolicy::new(policy, it)),
            );
            for (volume, ledger) in &self.ledgers {
                let member = ledger.membership.of.as_ref().map(|(kind, _)| {
                    format!("a resync may need free blocks, since the volume lies on a RAID or DRBD member ({kind})")
                });
                let overdue = ledger.overdue.filter(|_| policy == "shred");
                let overdue =
                    overdue.map(|it| format!("blocks are past shred_deadline, and wait for {it}"));
                let reason = member.or_else(|| ledger.health.stop_reason()).or(overdue);
                inactive
                    .extend(reason.map(|it| InactivePolicy::new(policy, it).on(volume, ledger.fs)));
            }
        }
        policy_status.set_from_eraser(inactive);
    }

    pub(super) fn report_lost(&self, volume: &str, lost: Vec<(Arc<Secret>, u64)>, reason: &str) {
        let mut tally = Tally::default();
        lost.iter()
            .for_each(|(secret, len)| tally.add(secret, *len));
        for (secret, bytes) in tally.sums {
            let fields = json!({ "bytes": bytes, "reason": reason });
            self.report(volume, "shred.lost", &secret, fields);
        }
    }

    pub(super) fn report(&self, volume: &str, event: &'static str, secret: &Secret, more: Value) {
        let fs = self.ledgers.get(volume).and_then(|ledger| ledger.fs);
        let objects = [json!(secret.name), more].into_iter();
        let fields = objects.filter_map(|object| match object {
            Value::Object(fields) => Some(fields),
            _ => None,
        });
        self.events
            .emit(volume, fs, event, fields.flatten().collect());
    }
}
