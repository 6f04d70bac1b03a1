//! The blocks to erase on one volume, and when each is due.
//!
//! A block of a file that is to be shredded is first *marked*. It becomes *freed* when a commit
//! frees it, and leaves the list when it is erased or the guest writes it. If a commit allocates it
//! before that, it is marked again. Reclaim adds unmarked blocks as freed.

use std::collections::HashMap;
use std::mem;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use blksight_introspect::{Bounds, DiskMap, RangeMap, RangeSet, StateInfo};

use super::health::Health;
use super::home_references::HomeReferences;
use super::pending::{Edits, Entry, ShredTarget, Timestamp};
use crate::len;

/// Past this many ranges, everything counts as written since the last commit.
const MAX_WRITTEN: usize = 1 << 18;
/// A wait that the deadline cannot end is reported after this long, or the deadline if that is
/// longer. Linux writes a committed block home within 35 s.
const MIN_OVERDUE_AFTER: Duration = Duration::from_secs(120);

/// Bytes that a commit has freed, and that the guest has not written since.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Freed {
    /// The file whose content they contain. `None` if they are only to be reclaimed.
    pub(super) target: Option<Arc<ShredTarget>>,
    /// The [`WorkList::commit_count`] from which they may be erased.
    pub(super) due: u64,
    /// Distinguishes this free from a later free of the same bytes.
    pub(super) serial: u64,
    pub(super) at: Timestamp,
}

/// The progress of one file's shredding that has not been reported yet.
struct FileProgress {
    /// The file, with its latest name.
    target: Arc<ShredTarget>,
    /// The bytes that are marked, freed, or overwritten by a guest write that is not yet durable.
    remaining: u64,
    /// The bytes that the guest has durably overwritten.
    reused: u64,
}

/// The fields of a `shred.done` event.
pub(super) struct Progress {
    pub(super) target: Arc<ShredTarget>,
    pub(super) reused: u64,
    pub(super) remaining: u64,
}

/// Whether the volume is one copy of several, as a member of md RAID or DRBD is.
#[derive(Default)]
pub(super) struct RaidMembership {
    /// blkid's type, and the bounds at whose end it was found. The signature stays there for a
    /// while after the volume has grown.
    pub(super) member_of: Option<(&'static str, Bounds)>,
    /// Where signatures can be, and whether those bytes are unchanged since they were probed.
    pub(super) signatures: Vec<Range<u64>>,
    pub(super) is_current: bool,
}

/// Byte counts, each with the file that the bytes belonged to. A file may occur more than once.
pub(super) type TargetBytes = Vec<(Arc<ShredTarget>, u64)>;

/// A byte count for each file, in order of insertion.
#[derive(Default)]
pub(super) struct BytesPerFile {
    pub(super) sums: TargetBytes,
    index_of: HashMap<Arc<ShredTarget>, usize>,
}

impl BytesPerFile {
    pub(super) fn add(&mut self, target: &Arc<ShredTarget>, bytes: u64) {
        let index = *self.index_of.entry(Arc::clone(target)).or_insert_with(|| {
            self.sums.push((Arc::clone(target), 0));
            self.sums.len() - 1
        });
        self.sums[index].1 += bytes;
    }

    pub(super) fn get(&self, target: &ShredTarget) -> u64 {
        self.index_of.get(target).map_or(0, |at| self.sums[*at].1)
    }
}

/// The last file system state that the work list was updated for.
#[derive(Clone)]
pub(super) struct LastState {
    pub(super) map: DiskMap,
    pub(super) scan: u64,
    pub(super) commits: u64,
}

#[derive(Default)]
pub(super) struct WorkList {
    pub(super) uuid: String,
    pub(super) fs: Option<&'static str>,
    /// `None` for work restored from the pending-work file, until the volume is attached.
    pub(super) last_state: Option<LastState>,
    /// The number of the last commit. `None` while commits may be missed or cannot be trusted.
    pub(super) txn: Option<u64>,
    pub(super) commit_count: u64,
    /// The volume is not attached, or may have a snapshot.
    pub(super) is_paused: bool,
    pub(super) health: Health,
    pub(super) bounds: Option<Bounds>,
    pub(super) raid: RaidMembership,
    pub(super) home_refs: HomeReferences,
    /// What the blocks that are long past their deadline are waiting for.
    pub(super) overdue: Option<&'static str>,
    /// The driver may write a block for its next owner before the commit that frees it. Blocks then
    /// wait for the commit that would show that owner, and the deadline must not end the wait.
    reuses_early: bool,
    /// Writes may have been missed, so erasing waits for the next commit, which will claim them.
    pub(super) needs_commit: bool,
    /// The volume is unmounted and has no fallback commit, so no block needs to wait for a commit.
    pub(super) is_final: bool,
    /// The blocks of matching files. They stay marked until freed, whichever file owns them.
    pub(super) marks: RangeMap<Arc<ShredTarget>>,
    pub(super) freed: RangeMap<Freed>,
    /// The guest's writes since the last commit. `None` if unknown, or unless `reuses_early`.
    pub(super) written: Option<RangeSet>,
    files: HashMap<Arc<ShredTarget>, FileProgress>,
    /// Freed bytes that the guest is about to overwrite, and those that it has overwritten.
    being_reused: BytesPerFile,
    pub(super) reused: BytesPerFile,
    /// Bytes that were marked or freed, and have left the list since this was last emptied.
    pub(super) released: Vec<Range<u64>>,
    /// The changes that are not yet in the pending-work file, and the last commit that is.
    edits: Edits,
    saved_txn: Option<u64>,
}

impl WorkList {
    /// Applies an entry that an earlier daemon wrote to the pending-work file.
    pub(super) fn restore(&mut self, entry: Entry) {
        (self.uuid, self.txn, self.is_paused) = (entry.uuid, entry.txn, true);
        self.commit_count = entry.txn.unwrap_or(0);
        let now = Timestamp::now();
        for edit in entry.edits.0 {
            let file = edit.file.map(Arc::new);
            for bytes in edit.bytes.into_iter().filter(|bytes| !bytes.is_empty()) {
                self.forget(bytes.clone());
                let Some(target) = &file else { continue };
                self.mark(bytes.clone(), target);
                if let Some(due) = edit.due {
                    self.marks.remove(bytes.clone());
                    let freed = Freed {
                        target: Some(Arc::clone(target)),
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
            || self.needs_commit
            || self.raid.member_of.is_some()
            || !self.health.allows_erasing()
    }

    /// Whether `freed` has waited for enough commits. `deadline` limits the wait for fallbacks, but
    /// only for shredding.
    pub(super) fn is_due(&self, freed: &Freed, deadline: Duration, now: Timestamp) -> bool {
        let has_expired = || !self.reuses_early && freed.at.plus(deadline) <= now;
        freed.due <= self.commit_count || self.is_final || freed.target.is_some() && has_expired()
    }

    /// Updates `overdue`, and returns when a block to be shredded next becomes due or overdue.
    pub(super) fn update_overdue(
        &mut self,
        deadline: Duration,
        now: Timestamp,
    ) -> Option<Timestamp> {
        if self.is_paused {
            return None;
        }
        let (mut overdue, mut next) = (None, None);
        let freed = self.freed.iter().take_while(|_| self.has_targets());
        for (bytes, freed) in freed.filter(|(_, it)| it.target.is_some()) {
            let times = [deadline, deadline.max(MIN_OVERDUE_AFTER)].map(|it| freed.at.plus(it));
            next = times.into_iter().filter(|it| *it > now).chain(next).min();
            overdue = overdue.max(if times[1] > now {
                None
            } else if self.home_refs.overlaps(&bytes) {
                Some("a checkpoint of the journal, which `sync` or a mount in the guest brings")
            } else if self.needs_commit || !self.is_due(freed, deadline, now) {
                Some("the guest's next commit, which shows that they have no new owner")
            } else {
                None
            });
        }
        self.overdue = overdue;
        next
    }

    pub(super) fn has_targets(&self) -> bool {
        !self.files.is_empty()
    }

    pub(super) fn with_latest_name<'a>(
        &'a self,
        target: &'a Arc<ShredTarget>,
    ) -> &'a Arc<ShredTarget> {
        self.files.get(target).map_or(target, |it| &it.target)
    }

    fn deduct(&mut self, target: &ShredTarget, bytes: u64) {
        if let Some(file) = self.files.get_mut(target) {
            file.remaining = file.remaining.saturating_sub(bytes);
            if file.remaining == 0 {
                self.files.remove(target);
            }
        }
    }

    /// Records that bytes of a file are durably `shredded`, or `reused` by the guest, and returns
    /// the event that is due. Reused bytes are reported with the next shredded ones, or at the end.
    pub(super) fn record_done(
        &mut self,
        target: &ShredTarget,
        shredded: u64,
        reused: u64,
    ) -> Option<Progress> {
        let file = self.files.get_mut(target)?;
        file.reused += reused;
        let remaining = file.remaining.saturating_sub(shredded + reused);
        let progress = (shredded > 0 || remaining == 0).then(|| Progress {
            target: Arc::clone(&file.target),
            reused: mem::take(&mut file.reused),
            remaining,
        });
        self.deduct(target, shredded + reused);
        progress
    }

    pub(super) fn mark(&mut self, bytes: Range<u64>, target: &Arc<ShredTarget>) {
        let is_renamed = self.with_latest_name(target).name != target.name;
        for (part, before) in self.marks.parts(bytes) {
            if before.as_ref() != Some(target) || is_renamed {
                let file = self.files.entry(Arc::clone(target));
                let file = file.or_insert_with(|| FileProgress {
                    target: Arc::clone(target),
                    remaining: 0,
                    reused: 0,
                });
                file.target = Arc::clone(target);
                file.remaining += len(&part);
                before.inspect(|before| self.deduct(before, len(&part)));
                self.marks.insert(part.clone(), Arc::clone(target));
                self.edits.push(part, Some(target), None);
            }
        }
    }

    /// Records that a commit has allocated `bytes`. Those that the guest has not written still
    /// contain the target's data, so they are marked again until the new owner frees them.
    pub(super) fn claim(&mut self, bytes: Range<u64>) {
        for (part, freed) in self.freed.remove(bytes) {
            if let Some(target) = freed.target {
                let target = Arc::clone(self.with_latest_name(&target));
                self.edits.push(part.clone(), Some(&target), None);
                self.marks.insert(part, target);
            }
        }
    }

    /// Records that `bytes` are free, and may be erased after `wait` more commits.
    pub(super) fn free(
        &mut self,
        bytes: Range<u64>,
        wait: u64,
        (serial, at): (u64, Timestamp),
        reclaims: bool,
    ) {
        for (part, target) in self.marks.parts(bytes) {
            let target = target.map(|it| Arc::clone(self.with_latest_name(&it)));
            if target.is_some() {
                self.marks.remove(part.clone());
                let due = self.txn.unwrap_or(0).saturating_add(wait);
                (self.edits).push(part.clone(), target.as_deref(), Some((due, at)));
            } else if !reclaims || self.freed.overlaps(&part) {
                continue;
            }
            let freed = Freed {
                target,
                due: self.commit_count.saturating_add(wait),
                serial,
                at,
            };
            self.freed.insert(part, freed);
        }
    }

    /// Removes the freed parts of `bytes`, and returns their targets and lengths. They still count
    /// as remaining until they are [recorded as done](Self::record_done).
    pub(super) fn take_freed(&mut self, bytes: Range<u64>) -> TargetBytes {
        let removed = self.freed.remove(bytes).into_iter();
        let targets = removed.filter_map(|(part, freed)| Some((part, freed.target?)));
        self.remove_from_pending_file(targets)
    }

    /// Drops the freed parts of `bytes` unerased, and returns their targets and lengths.
    pub(super) fn drop_freed(&mut self, bytes: Range<u64>) -> TargetBytes {
        let freed = self.take_freed(bytes);
        self.deduct_all(freed)
    }

    /// Drops the freed and the marked parts of `bytes`, and returns their targets and lengths.
    pub(super) fn forget(&mut self, bytes: Range<u64>) -> TargetBytes {
        let marked = self.marks.remove(bytes.clone());
        let mut all = self.take_freed(bytes);
        all.extend(self.remove_from_pending_file(marked.into_iter()));
        self.deduct_all(all)
    }

    fn remove_from_pending_file(
        &mut self,
        parts: impl Iterator<Item = (Range<u64>, Arc<ShredTarget>)>,
    ) -> TargetBytes {
        let remove = |(part, target): (Range<u64>, Arc<ShredTarget>)| {
            self.edits.push(part.clone(), None, None);
            self.released.push(part.clone());
            (Arc::clone(self.with_latest_name(&target)), len(&part))
        };
        parts.map(remove).collect()
    }

    fn deduct_all(&mut self, parts: TargetBytes) -> TargetBytes {
        parts.iter().for_each(|(it, bytes)| self.deduct(it, *bytes));
        parts
    }

    /// Records a guest write. The bytes that it covers must no longer be erased.
    pub(super) fn record_write(&mut self, bytes: Range<u64>) {
        for (target, len) in self.take_freed(bytes.clone()) {
            self.being_reused.add(&target, len);
        }
        self.home_refs.note_write(bytes.clone());
        let is_disjoint = |it: &Range<u64>| it.end <= bytes.start || bytes.end <= it.start;
        self.raid.is_current &= self.raid.signatures.iter().all(is_disjoint);
        self.written.take_if(|written| written.len() >= MAX_WRITTEN);
        if let Some(written) = &mut self.written {
            written.add(bytes);
        }
    }

    /// Finishes the transition to the state at `position`.
    pub(super) fn enter_state(&mut self, position: &StateInfo<'_>, is_new_commit: bool) {
        (self.is_paused, self.reuses_early) = (position.is_in_doubt, position.reuses_early);
        self.is_final = position.is_clean && position.fallbacks == 0;
        if is_new_commit || self.is_final {
            self.written = position.reuses_early.then(RangeSet::default);
        }
        for (target, bytes) in mem::take(&mut self.being_reused).sums {
            self.reused.add(&target, bytes);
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

    /// Takes the changes that the pending-work file lacks.
    pub(super) fn take_changes(&mut self, volume: &str) -> Option<Entry> {
        if self.edits.0.is_empty() && (self.txn == self.saved_txn || !self.has_targets()) {
            return None;
        }
        self.saved_txn = self.txn;
        let edits = mem::take(&mut self.edits);
        Some(self.entry(volume, edits))
    }

    /// The whole list, as an entry of the pending-work file.
    pub(super) fn snapshot(&self, volume: &str) -> Entry {
        let mut edits = Edits::default();
        for (bytes, target) in self.marks.iter() {
            edits.push(bytes, Some(self.with_latest_name(target)), None);
        }
        for (bytes, freed) in self.freed.iter().filter(|(_, it)| it.target.is_some()) {
            let wait = freed.due.saturating_sub(self.commit_count);
            let due = self.txn.unwrap_or(0).saturating_add(wait);
            let target = freed.target.as_ref().map(|it| &**self.with_latest_name(it));
            edits.push(bytes, target, Some((due, freed.at)));
        }
        self.entry(volume, edits)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn target(path: &str, generation: u64) -> Arc<ShredTarget> {
        let file = serde_json::json!({ "path": path, "inode": 12, "generation": generation });
        Arc::new(serde_json::from_value(file).unwrap())
    }

    /// Frees and shreds some bytes. Returns the path, `reused` and `remaining` of the event.
    fn shred(work: &mut WorkList, bytes: Range<u64>) -> (serde_json::Value, u64, u64) {
        work.free(bytes.clone(), 0, (1, Timestamp::now()), false);
        let (target, len) = work.take_freed(bytes).remove(0);
        let done = work.record_done(&target, len, 0).unwrap();
        let path = serde_json::json!(done.target.name)["path"].take();
        (path, done.reused, done.remaining)
    }

    #[test]
    fn renamed_file_is_finished_once_under_its_last_name() {
        let mut work = WorkList::default();
        work.mark(0..30, &target("/old", 1));
        work.mark(10..30, &target("/new", 1));
        assert_eq!(shred(&mut work, 0..10), ("/new".into(), 0, 20));
        assert_eq!(shred(&mut work, 10..30), ("/new".into(), 0, 0));
        assert!(!work.has_targets());
    }

    #[test]
    fn next_file_with_the_same_name_and_number_is_another() {
        let mut work = WorkList::default();
        work.mark(0..10, &target("/key", 1));
        work.mark(10..30, &target("/key", 2));
        assert_eq!(shred(&mut work, 0..10), ("/key".into(), 0, 0));
    }

    #[test]
    fn reuse_alone_is_reported_only_when_it_finishes_a_file() {
        let (mut work, key) = (WorkList::default(), target("/key", 1));
        work.mark(0..30, &key);
        let reuse = |work: &mut WorkList, bytes: Range<u64>| {
            work.free(bytes.clone(), 3, (1, Timestamp::now()), false);
            work.record_write(bytes);
            let done = work.record_done(&key, 0, 10);
            done.map(|done| (done.reused, done.remaining))
        };
        assert_eq!(reuse(&mut work, 0..10), None);
        assert_eq!(shred(&mut work, 10..20), ("/key".into(), 10, 10));
        assert_eq!(reuse(&mut work, 20..30), Some((10, 0)));
        assert!(work.record_done(&key, 0, 0).is_none());
    }
}
