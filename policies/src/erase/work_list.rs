//! What is to be erased on one volume, and when it may be.

use std::collections::HashMap;
use std::mem;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use blksight_introspect::{Bounds, DiskMap, Position};

use super::health::Health;
use super::home_references::HomeReferences;
use super::pending::{Edits, Entry, Secret, Timestamp};
use crate::ranges::{RangeMap, len};

/// Past this many ranges, everything counts as written since the last commit.
const MAX_WRITTEN: usize = 1 << 18;
/// A wait that the deadline cannot end is reported after this long, or the deadline if that is
/// longer. Linux writes a committed block home within 35 s.
const MIN_OVERDUE_AFTER: Duration = Duration::from_secs(120);

/// Bytes that a commit has freed, and that the guest has not written since.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Freed {
    /// Without one, they are only to be reclaimed.
    pub(super) secret: Option<Arc<Secret>>,
    /// What the clock must show before they are erased.
    pub(super) due: u64,
    /// Tells this freeing of them from a later one.
    pub(super) serial: u64,
    pub(super) at: Timestamp,
}

/// What is still to be reported of one file.
struct FileProgress {
    /// With its latest name.
    secret: Arc<Secret>,
    /// The bytes that are marked or freed, or that the guest's write has yet to be durable on.
    remaining: u64,
    /// Those on which it is durable.
    reused: u64,
}

/// What a `shred.done` says.
pub(super) struct Progress {
    pub(super) secret: Arc<Secret>,
    pub(super) reused: u64,
    pub(super) remaining: u64,
}

/// Whether the volume is one copy of several, as a member of md RAID or DRBD is.
#[derive(Default)]
pub(super) struct Membership {
    /// blkid's type, and the bounds at whose end it was found. The signature stays there for a
    /// while after the volume has grown.
    pub(super) of: Option<(&'static str, Bounds)>,
    /// Where that is read from, and whether those bytes are unchanged since.
    pub(super) signatures: Vec<Range<u64>>,
    pub(super) is_current: bool,
}

/// Some bytes for each of some files, in the order that they were met.
#[derive(Default)]
pub(super) struct Tally {
    pub(super) sums: Vec<(Arc<Secret>, u64)>,
    places: HashMap<Arc<Secret>, usize>,
}

impl Tally {
    pub(super) fn add(&mut self, secret: &Arc<Secret>, bytes: u64) {
        let place = *self.places.entry(Arc::clone(secret)).or_insert_with(|| {
            self.sums.push((Arc::clone(secret), 0));
            self.sums.len() - 1
        });
        self.sums[place].1 += bytes;
    }

    pub(super) fn get(&self, secret: &Secret) -> u64 {
        self.places.get(secret).map_or(0, |at| self.sums[*at].1)
    }
}

/// The state that was seen last.
#[derive(Clone)]
pub(super) struct Seen {
    pub(super) map: DiskMap,
    pub(super) scan: u64,
    pub(super) commits: u64,
}

#[derive(Default)]
pub(super) struct Ledger {
    pub(super) uuid: String,
    pub(super) fs: Option<&'static str>,
    /// `None` for what another process left, until the volume is attached.
    pub(super) seen: Option<Seen>,
    /// The last commit. `None` while commits may go unseen, or are not to be believed.
    pub(super) txn: Option<u64>,
    /// Counts commits.
    pub(super) clock: u64,
    /// It is not attached, or it may have a snapshot.
    pub(super) is_paused: bool,
    pub(super) health: Health,
    pub(super) bounds: Option<Bounds>,
    pub(super) membership: Membership,
    pub(super) home: HomeReferences,
    /// Why some secrets are long past their deadline.
    pub(super) overdue: Option<&'static str>,
    /// A wait for commits is for a block's next owner, and not for a fallback.
    reuses_early: bool,
    /// Writes may have been made that were not seen here, and that the next commit will claim.
    pub(super) awaits_commit: bool,
    /// It is unmounted and has no fallback, so no commit can have anything to add.
    pub(super) is_at_rest: bool,
    /// The blocks of matching files. They stay marked until they are free, whoever holds them.
    pub(super) marks: RangeMap<Arc<Secret>>,
    pub(super) freed: RangeMap<Freed>,
    /// What the guest has written since the last commit, if that is known and matters.
    pub(super) written: Option<RangeMap<()>>,
    files: HashMap<Arc<Secret>, FileProgress>,
    /// What the guest is about to write over, and what it has written over.
    reusing: Tally,
    pub(super) reused: Tally,
    /// What the pending-work file has yet to be told, and the last commit that it was told of.
    edits: Edits,
    saved_txn: Option<u64>,
}

impl Ledger {
    /// Takes on what another process wrote.
    pub(super) fn inherit(&mut self, entry: Entry) {
        (self.uuid, self.txn, self.is_paused) = (entry.uuid, entry.txn, true);
        self.clock = entry.txn.unwrap_or(0);
        let now = Timestamp::now();
        for edit in entry.edits.0 {
            let file = edit.file.map(Arc::new);
            for bytes in edit.bytes.into_iter().filter(|bytes| !bytes.is_empty()) {
                self.forget(bytes.clone());
                let Some(secret) = &file else { continue };
                self.mark(bytes.clone(), secret);
                if let Some(due) = edit.due {
                    self.marks.cut(bytes.clone());
                    let freed = Freed {
                        secret: Some(Arc::clone(secret)),
                        due,
                        serial: 0,
                        at: edit.freed_at.map_or(now, |at| at.min(now)),
                    };
                    self.freed.insert(bytes, freed);
                }
            }
        }
        self.edits = Edits::default();
    }

    pub(super) fn is_stopped(&self) -> bool {
        self.is_paused
            || self.awaits_commit
            || self.membership.of.is_some()
            || !self.health.allows_erasing()
    }

    /// Whether its wait for commits is over. That of a secret for fallbacks ends at `deadline`.
    pub(super) fn is_due(&self, freed: &Freed, deadline: Duration, now: Timestamp) -> bool {
        let has_expired = || !self.reuses_early && freed.at.plus(deadline) <= now;
        freed.due <= self.clock || self.is_at_rest || freed.secret.is_some() && has_expired()
    }

    /// Finds out whether any secret is overdue, and returns when one next becomes due or overdue.
    pub(super) fn update_overdue(
        &mut self,
        deadline: Duration,
        now: Timestamp,
    ) -> Option<Timestamp> {
        if self.is_paused {
            return None;
        }
        let (mut overdue, mut next) = (None, None);
        let freed = self.freed.iter().take_while(|_| self.has_secrets());
        for (bytes, freed) in freed.filter(|(_, it)| it.secret.is_some()) {
            let times = [deadline, deadline.max(MIN_OVERDUE_AFTER)].map(|it| freed.at.plus(it));
            next = times.into_iter().filter(|it| *it > now).chain(next).min();
            overdue = overdue.max(if times[1] > now {
                None
            } else if self.home.meets(&bytes) {
                Some("a checkpoint of the journal, which `sync` or a mount in the guest brings")
            } else if self.awaits_commit || !self.is_due(freed, deadline, now) {
                Some("the guest's next commit, which shows that they have no new owner")
            } else {
                None
            });
        }
        self.overdue = overdue;
        next
    }

    pub(super) fn has_secrets(&self) -> bool {
        !self.files.is_empty()
    }

    /// The same file, with its latest name.
    pub(super) fn named<'a>(&'a self, secret: &'a Arc<Secret>) -> &'a Arc<Secret> {
        self.files.get(secret).map_or(secret, |it| &it.secret)
    }

    fn deduct(&mut self, secret: &Secret, bytes: u64) {
        if let Some(file) = self.files.get_mut(secret) {
            file.remaining = file.remaining.saturating_sub(bytes);
            if file.remaining == 0 {
                self.files.remove(secret);
            }
        }
    }

    /// Some bytes of a file are durably `shredded`, or `reused` by the guest. Those that were
    /// reused are reported with the next that are shredded, or when none remain.
    pub(super) fn record_done(
        &mut self,
        secret: &Secret,
        shredded: u64,
        reused: u64,
    ) -> Option<Progress> {
        let file = self.files.get_mut(secret)?;
        file.reused += reused;
        let remaining = file.remaining.saturating_sub(shredded + reused);
        let progress = (shredded > 0 || remaining == 0).then(|| Progress {
            secret: Arc::clone(&file.secret),
            reused: mem::take(&mut file.reused),
            remaining,
        });
        self.deduct(secret, shredded + reused);
        progress
    }

    pub(super) fn mark(&mut self, bytes: Range<u64>, secret: &Arc<Secret>) {
        let is_renamed = self.named(secret).name != secret.name;
        for (part, before) in self.marks.parts(bytes) {
            if before.as_ref() != Some(secret) || is_renamed {
                let file = self.files.entry(Arc::clone(secret));
                let file = file.or_insert_with(|| FileProgress {
                    secret: Arc::clone(secret),
                    remaining: 0,
                    reused: 0,
                });
                file.secret = Arc::clone(secret);
                file.remaining += len(&part);
                before.inspect(|before| self.deduct(before, len(&part)));
                self.marks.insert(part.clone(), Arc::clone(secret));
                self.edits.push(part, Some(secret), None);
            }
        }
    }

    /// Some free bytes are in use again. If nothing has been written to them they still hold their
    /// secret, which must wait for the new owner.
    pub(super) fn claim(&mut self, bytes: Range<u64>) {
        for (part, freed) in self.freed.cut(bytes) {
            if let Some(secret) = freed.secret.map(|it| Arc::clone(self.named(&it))) {
                self.edits.push(part.clone(), Some(&secret), None);
                self.marks.insert(part, secret);
            }
        }
    }

    /// Some bytes are free, and are to be erased after `wait` more commits.
    pub(super) fn free(
        &mut self,
        bytes: Range<u64>,
        wait: u64,
        (serial, at): (u64, Timestamp),
        reclaims: bool,
    ) {
        for (part, secret) in self.marks.parts(bytes) {
            let secret = secret.map(|it| Arc::clone(self.named(&it)));
            if secret.is_some() {
                self.marks.cut(part.clone());
                let due = self.txn.unwrap_or(0).saturating_add(wait);
                (self.edits).push(part.clone(), secret.as_deref(), Some((due, at)));
            } else if !reclaims || self.freed.meets(&part) {
                continue;
            }
            let freed = Freed {
                secret,
                due: self.clock.saturating_add(wait),
                serial,
                at,
            };
            self.freed.insert(part, freed);
        }
    }

    /// Removes the freed among some bytes, and returns whose they were. They still count as
    /// remaining, until they are [recorded as done](Self::record_done).
    pub(super) fn take_freed(&mut self, bytes: Range<u64>) -> Vec<(Arc<Secret>, u64)> {
        let cut = self.freed.cut(bytes).into_iter();
        self.remove_from_pending_file(cut.filter_map(|(part, freed)| Some((part, freed.secret?))))
    }

    /// Gives up the freed among some bytes, and returns whose they were.
    pub(super) fn release(&mut self, bytes: Range<u64>) -> Vec<(Arc<Secret>, u64)> {
        let freed = self.take_freed(bytes);
        self.deduct_all(freed)
    }

    /// Gives up all that is known of some bytes, and returns whose they were.
    pub(super) fn forget(&mut self, bytes: Range<u64>) -> Vec<(Arc<Secret>, u64)> {
        let marked = self.marks.cut(bytes.clone());
        let all = [
            self.take_freed(bytes),
            self.remove_from_pending_file(marked.into_iter()),
        ];
        self.deduct_all(all.concat())
    }

    fn remove_from_pending_file(
        &mut self,
        parts: impl Iterator<Item = (Range<u64>, Arc<Secret>)>,
    ) -> Vec<(Arc<Secret>, u64)> {
        let remove_from_pending_file = |(part, secret): (Range<u64>, Arc<Secret>)| {
            self.edits.push(part.clone(), None, None);
            (Arc::clone(self.named(&secret)), len(&part))
        };
        parts.map(remove_from_pending_file).collect()
    }

    fn deduct_all(&mut self, parts: Vec<(Arc<Secret>, u64)>) -> Vec<(Arc<Secret>, u64)> {
        parts.iter().for_each(|(it, bytes)| self.deduct(it, *bytes));
        parts
    }

    /// The guest writes these bytes.
    pub(super) fn overwrite(&mut self, bytes: Range<u64>) {
        for (secret, len) in self.take_freed(bytes.clone()) {
            self.reusing.add(&secret, len);
        }
        self.home.note_write(bytes.clone());
        let is_missed = |it: &Range<u64>| it.end <= bytes.start || bytes.end <= it.start;
        self.membership.is_current &= self.membership.signatures.iter().all(is_missed);
        self.written.take_if(|written| written.len() >= MAX_WRITTEN);
        if let Some(written) = &mut self.written {
            written.insert(bytes, ());
        }
    }

    /// Takes on the facts of a state that has been accounted for.
    pub(super) fn stand(&mut self, position: &Position<'_>, is_new_commit: bool) {
        (self.is_paused, self.reuses_early) = (position.is_in_doubt, position.reuses_early);
        self.is_at_rest = position.is_clean && position.fallbacks == 0;
        if is_new_commit || self.is_at_rest {
            self.written = position.reuses_early.then(RangeMap::default);
        }
        for (secret, bytes) in mem::take(&mut self.reusing).sums {
            self.reused.add(&secret, bytes);
        }
    }

    fn entry(&self, volume: &str, edits: Edits) -> Entry {
        Entry {
            volume: volume.into(),
            uuid: self.uuid.clone(),
            txn: self.txn,
            edits,
        }
    }

    /// What has changed since this was last asked.
    pub(super) fn take_news(&mut self, volume: &str) -> Option<Entry> {
        if self.edits.0.is_empty() && (self.txn == self.saved_txn || !self.has_secrets()) {
            return None;
        }
        self.saved_txn = self.txn;
        let edits = mem::take(&mut self.edits);
        Some(self.entry(volume, edits))
    }

    /// All that another process would need.
    pub(super) fn whole(&self, volume: &str) -> Entry {
        let mut edits = Edits::default();
        for (bytes, secret) in self.marks.iter() {
            edits.push(bytes, Some(self.named(secret)), None);
        }
        for (bytes, freed) in self.freed.iter().filter(|(_, it)| it.secret.is_some()) {
            let wait = freed.due.saturating_sub(self.clock);
            let due = self.txn.unwrap_or(0).saturating_add(wait);
            let secret = freed.secret.as_ref().map(|it| &**self.named(it));
            edits.push(bytes, secret, Some((due, freed.at)));
        }
        self.entry(volume, edits)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn secret(path: &str, generation: u64) -> Arc<Secret> {
        let file = serde_json::json!({ "path": path, "inode": 12, "generation": generation });
        Arc::new(serde_json::from_value(file).unwrap())
    }

    /// Frees and shreds some bytes. Returns the path, `reused` and `remaining` of the event.
    fn shred(ledger: &mut Ledger, bytes: Range<u64>) -> (serde_json::Value, u64, u64) {
        ledger.free(bytes.clone(), 0, (1, Timestamp::now()), false);
        let (secret, len) = ledger.take_freed(bytes).remove(0);
        let done = ledger.record_done(&secret, len, 0).unwrap();
        let path = serde_json::json!(done.secret.name)["path"].take();
        (path, done.reused, done.remaining)
    }

    #[test]
    fn renamed_file_is_finished_once_under_its_last_name() {
        let mut ledger = Ledger::default();
        ledger.mark(0..30, &secret("/old", 1));
        ledger.mark(10..30, &secret("/new", 1));
        assert_eq!(shred(&mut ledger, 0..10), ("/new".into(), 0, 20));
        assert_eq!(shred(&mut ledger, 10..30), ("/new".into(), 0, 0));
        assert!(!ledger.has_secrets());
    }

    #[test]
    fn next_file_with_the_same_name_and_number_is_another() {
        let mut ledger = Ledger::default();
        ledger.mark(0..10, &secret("/key", 1));
        ledger.mark(10..30, &secret("/key", 2));
        assert_eq!(shred(&mut ledger, 0..10), ("/key".into(), 0, 0));
    }

    #[test]
    fn reuse_alone_is_reported_only_when_it_finishes_a_file() {
        let (mut ledger, key) = (Ledger::default(), secret("/key", 1));
        ledger.mark(0..30, &key);
        let reuse = |ledger: &mut Ledger, bytes: Range<u64>| {
            ledger.free(bytes.clone(), 3, (1, Timestamp::now()), false);
            ledger.overwrite(bytes);
            let done = ledger.record_done(&key, 0, 10);
            done.map(|done| (done.reused, done.remaining))
        };
        assert_eq!(reuse(&mut ledger, 0..10), None);
        assert_eq!(shred(&mut ledger, 10..20), ("/key".into(), 10, 10));
        assert_eq!(reuse(&mut ledger, 20..30), Some((10, 0)));
        assert!(ledger.record_done(&key, 0, 0).is_none());
    }
}
