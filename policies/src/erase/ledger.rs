//! What is to be erased on one volume, and when it may be.

use std::collections::HashMap;
use std::mem;
use std::ops::Range;
use std::sync::Arc;

use blksight_introspect::{DiskMap, Position};

use super::pending::{Edits, Entry, Secret};
use crate::ranges::{RangeMap, len};

/// Past this many ranges, everything counts as written since the last commit.
const MAX_WRITTEN: usize = 1 << 18;

/// Bytes that a commit has freed, and that the guest has not written since.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Freed {
    /// Without one, they are only to be reclaimed.
    pub(super) secret: Option<Arc<Secret>>,
    /// What the clock must show before they are erased.
    pub(super) due: u64,
    /// Tells this freeing of them from a later one.
    pub(super) serial: u64,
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
    /// It is not attached, or a commit was refused, or it may have a snapshot.
    pub(super) is_paused: bool,
    /// Since it was scanned, it has been found damaged or a violation has reached it.
    pub(super) is_tainted: bool,
    /// Writes may have been made that were not seen here, and that the next commit will claim.
    pub(super) awaits_commit: bool,
    /// It is unmounted and has no fallback, so no commit can have anything to add.
    pub(super) is_at_rest: bool,
    /// The blocks of matching files. They stay marked until they are free, whoever holds them.
    pub(super) marks: RangeMap<Arc<Secret>>,
    pub(super) freed: RangeMap<Freed>,
    /// What the guest has written since the last commit, if that is known and matters.
    pub(super) written: Option<RangeMap<()>>,
    /// How much of each file is marked or freed.
    owed: HashMap<Arc<Secret>, u64>,
    /// What the guest is about to write over, and what it has written over.
    pub(super) reusing: Tally,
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
        for edit in entry.edits.0 {
            let file = edit.file.map(Arc::new);
            for bytes in edit.bytes.into_iter().filter(|bytes| !bytes.is_empty()) {
                self.forget(bytes.clone());
                let Some(secret) = &file else { continue };
                self.mark(bytes.clone(), secret);
                if let Some(due) = edit.due {
                    self.marks.cut(bytes.clone());
                    let (secret, serial) = (Some(Arc::clone(secret)), 0);
                    self.freed.insert(
                        bytes,
                        Freed {
                            secret,
                            due,
                            serial,
                        },
                    );
                }
            }
        }
        self.edits = Edits::default();
    }

    pub(super) fn is_stopped(&self) -> bool {
        self.is_paused || self.is_tainted || self.awaits_commit
    }

    pub(super) fn is_due(&self, freed: &Freed) -> bool {
        freed.due <= self.clock || self.is_at_rest
    }

    pub(super) fn has_secrets(&self) -> bool {
        !self.owed.is_empty()
    }

    pub(super) fn owed(&self, secret: &Secret) -> u64 {
        self.owed.get(secret).copied().unwrap_or(0)
    }

    fn settle_debt(&mut self, secret: &Secret, bytes: u64) {
        if let Some(owed) = self.owed.get_mut(secret) {
            *owed = owed.saturating_sub(bytes);
            if *owed == 0 {
                self.owed.remove(secret);
            }
        }
    }

    pub(super) fn mark(&mut self, bytes: Range<u64>, secret: &Arc<Secret>) {
        for (part, before) in self.marks.parts(bytes) {
            if before.as_ref() != Some(secret) {
                before.inspect(|before| self.settle_debt(before, len(&part)));
                *self.owed.entry(Arc::clone(secret)).or_default() += len(&part);
                self.marks.insert(part.clone(), Arc::clone(secret));
                self.edits.push(part, Some(secret), None);
            }
        }
    }

    /// Some free bytes are in use again. If nothing has been written to them they still hold their
    /// secret, which must wait for the new owner.
    pub(super) fn claim(&mut self, bytes: Range<u64>) {
        for (part, freed) in self.freed.cut(bytes) {
            if let Some(secret) = freed.secret {
                self.edits.push(part.clone(), Some(&secret), None);
                self.marks.insert(part, secret);
            }
        }
    }

    /// Some bytes are free, and are to be erased after `wait` more commits.
    pub(super) fn free(&mut self, bytes: Range<u64>, wait: u64, serial: u64, reclaims: bool) {
        for (part, secret) in self.marks.parts(bytes) {
            if secret.is_some() {
                self.marks.cut(part.clone());
                let due = self.txn.unwrap_or(0).saturating_add(wait);
                self.edits.push(part.clone(), secret.as_deref(), Some(due));
            } else if !reclaims || self.freed.meets(&part) {
                continue;
            }
            let due = self.clock.saturating_add(wait);
            self.freed.insert(
                part,
                Freed {
                    secret,
                    due,
                    serial,
                },
            );
        }
    }

    /// Gives up the freed among some bytes, and returns whose they were.
    pub(super) fn release(&mut self, bytes: Range<u64>) -> Vec<(Arc<Secret>, u64)> {
        let cut = self.freed.cut(bytes).into_iter();
        self.write_off(cut.filter_map(|(part, freed)| Some((part, freed.secret?))))
    }

    /// Gives up all that is known of some bytes, and returns whose they were.
    pub(super) fn forget(&mut self, bytes: Range<u64>) -> Vec<(Arc<Secret>, u64)> {
        let marked = self.marks.cut(bytes.clone());
        [self.release(bytes), self.write_off(marked.into_iter())].concat()
    }

    fn write_off(
        &mut self,
        parts: impl Iterator<Item = (Range<u64>, Arc<Secret>)>,
    ) -> Vec<(Arc<Secret>, u64)> {
        let write_off = |(part, secret): (Range<u64>, Arc<Secret>)| {
            let bytes = len(&part);
            self.settle_debt(&secret, bytes);
            self.edits.push(part, None, None);
            (secret, bytes)
        };
        parts.map(write_off).collect()
    }

    /// The guest writes these bytes.
    pub(super) fn overwrite(&mut self, bytes: Range<u64>) {
        for (secret, len) in self.release(bytes.clone()) {
            self.reusing.add(&secret, len);
        }
        self.written.take_if(|written| written.len() >= MAX_WRITTEN);
        if let Some(written) = &mut self.written {
            written.insert(bytes, ());
        }
    }

    /// Takes on the facts of a state that has been accounted for.
    pub(super) fn stand(&mut self, position: &Position<'_>, is_new_commit: bool) {
        self.is_paused = position.is_fenced || position.is_in_doubt;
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
            edits.push(bytes, Some(secret), None);
        }
        for (bytes, freed) in self.freed.iter().filter(|(_, it)| it.secret.is_some()) {
            let wait = freed.due.saturating_sub(self.clock);
            let due = self.txn.unwrap_or(0).saturating_add(wait);
            edits.push(bytes, freed.secret.as_deref(), Some(due));
        }
        self.entry(volume, edits)
    }
}
