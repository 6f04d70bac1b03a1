//! What a new state of a volume frees, and whether that may be erased.
//!
//! The disk is read between two holdings of the book's lock, which a guest's write may need.

use std::ops::Range;
use std::sync::Arc;

use blksight_introspect::{Class, Extent, Position, Restraint, Result, Source, View};
use serde_json::json;

use super::book::{Book, EVERYTHING};
use super::ledger::{Ledger, Seen, Tally};
use super::pending::Secret;
use crate::ranges::{RangeMap, len};

const UNSEEN: &str = "it was freed while the volume was not followed from commit to commit";
const DAMAGED: &str = "it was freed after a violation, or after damage was found";
const CHANGED: &str = "the volume may have changed since the pending-work file was written";

/// How a state follows from the last one that a ledger knows.
#[derive(Clone, Copy, PartialEq)]
enum Link {
    /// It is the same.
    Same,
    /// By so many commits, which were all followed.
    Commits(u64),
    /// Every write between them was seen, but not what it meant.
    Scan,
    /// The last one is known from the pending-work file.
    Inheritance,
}

pub(super) struct Step {
    link: Link,
    /// Bytes that may be free, and after [`read`](Self::read) those that are.
    free: Vec<Range<u64>>,
    claimed: Vec<Range<u64>>,
    may_have_log: bool,
}

impl Step {
    pub(super) fn plan(book: &mut Book, source: &Source<'_>, view: &View<'_>) -> Self {
        let position = view.position();
        if (book.ledgers.get(source.volume)).is_some_and(|ledger| ledger.uuid != position.uuid) {
            book.abandon(source.volume, true, "the file system is gone");
        }
        let ledger = book.ledgers.entry(source.volume.into()).or_default();
        if ledger.seen.is_none() {
            (ledger.uuid, ledger.fs) = (position.uuid.into(), source.fs);
        }
        let (mut free, mut claimed) = (Vec::new(), Vec::new());
        let link = match &ledger.seen {
            Some(seen) if seen.scan != position.scan => Link::Scan,
            Some(seen) if seen.commits == position.commits => Link::Same,
            Some(seen) => {
                let changes = view.map().changes_since(Some(&seen.map));
                // The blocks of an fsync log are used again without waiting for any commit.
                let lost = changes.lost.iter();
                let lost = lost.filter(|extent| extent.ty.class() != Class::Journal);
                free.extend(lost.map(Extent::bytes));
                free.retain(|bytes| book.reclaims || ledger.marks.meets(bytes));
                claimed.extend(changes.gained.iter().map(Extent::bytes));
                Link::Commits(position.commits - seen.commits)
            }
            None if ledger.has_secrets() => Link::Inheritance,
            None => Link::Scan,
        };
        if matches!(link, Link::Scan | Link::Inheritance) {
            free.extend(ledger.marks.iter().map(|(bytes, _)| bytes));
            free.extend(ledger.freed.iter().map(|(bytes, _)| bytes));
        }
        Self {
            link,
            free,
            claimed,
            may_have_log: false,
        }
    }

    pub(super) fn read(mut self, view: &View<'_>) -> Result<Self> {
        if !self.free.is_empty() {
            self.free = view.free(self.free)?;
        }
        self.may_have_log = self.link == Link::Inheritance && view.may_have_log()?;
        Ok(self)
    }

    /// `fallbacks` is how many earlier commits are to keep their blocks. Returns false, and changes
    /// nothing, if the guest may have gone on without waiting for this.
    pub(super) fn apply(
        self,
        book: &mut Book,
        volume: &str,
        view: &View<'_>,
        (fallbacks, is_shared): (u64, bool),
    ) -> bool {
        let (position, mut free) = (view.position(), RangeMap::default());
        for bytes in &self.free {
            free.insert(bytes.clone(), ());
        }
        let Some(ledger) = book.ledgers.get(volume) else {
            return false;
        };
        // From here on a write to these is held. One that came earlier is in the notes.
        if !free.is_empty() {
            book.traffic.relist(|listed| {
                for (bytes, _) in free.iter().flat_map(|(it, ())| ledger.marks.within(it)) {
                    listed.insert(bytes, ());
                }
            });
        }
        book.catch_up();
        let (Some(ledger), Ok(())) = (book.ledgers.get_mut(volume), Restraint::check_step()) else {
            return false;
        };
        book.serial += 1;

        let (mut stale, mut lost) = (Vec::new(), Vec::new());
        let objection = self.carry_over(ledger, &free, &position, &mut stale);
        if self.link == Link::Inheritance {
            ledger.awaits_commit = self.may_have_log || is_shared;
        }
        ledger.txn = (!ledger.is_tainted).then_some(position.txn);
        let (mut waiting, mut longest) = (Tally::default(), 0);
        for (bytes, ()) in free.iter() {
            if objection.is_some() {
                let marked: Vec<_> = ledger.marks.within(bytes).map(|(it, _)| it).collect();
                lost.extend(marked.into_iter().flat_map(|it| ledger.forget(it)));
                continue;
            }
            for (part, wait) in waits(ledger, bytes, &position, fallbacks) {
                for (bytes, secret) in ledger.marks.within(part.clone()).filter(|_| wait > 0) {
                    waiting.add(secret, len(&bytes));
                    longest = longest.max(wait);
                }
                let reclaims = book.reclaims && self.link != Link::Inheritance;
                ledger.free(part, wait, book.serial, reclaims);
            }
        }
        if self.link != Link::Same {
            ledger.seen = Some(Seen {
                map: view.map(),
                scan: position.scan,
                commits: position.commits,
            });
        }
        ledger.stand(&position, matches!(self.link, Link::Commits(_)));

        book.report_lost(volume, stale, CHANGED);
        book.report_lost(volume, lost, objection.unwrap_or_default());
        for (secret, bytes) in waiting.sums {
            let fields = json!({ "bytes": bytes, "commits": longest });
            book.report(volume, "shred.pending", &secret, fields);
        }
        true
    }

    /// Brings what was freed earlier into the new state. Says why not, if what that state frees
    /// must be left alone.
    fn carry_over(
        &self,
        ledger: &mut Ledger,
        free: &RangeMap<()>,
        position: &Position<'_>,
        stale: &mut Vec<(Arc<Secret>, u64)>,
    ) -> Option<&'static str> {
        let objection = match self.link {
            Link::Same => return None,
            Link::Commits(count) => {
                (ledger.clock, ledger.awaits_commit) = (ledger.clock.saturating_add(count), false);
                self.claimed.iter().for_each(|it| ledger.claim(it.clone()));
                return ledger.is_tainted.then_some(DAMAGED);
            }
            Link::Scan => {
                ledger.is_tainted = false;
                Some(UNSEEN)
            }
            // A guest is told of a commit only once the file has it, so it may be one behind.
            Link::Inheritance => match ledger.txn.and_then(|txn| position.txn.checked_sub(txn)) {
                Some(0) => Some(UNSEEN),
                Some(1) => {
                    ledger.clock = position.txn;
                    None
                }
                _ => {
                    *stale = ledger.release(EVERYTHING);
                    Some(CHANGED)
                }
            },
        };
        let parts = ledger.freed.iter().flat_map(|(bytes, _)| free.parts(bytes));
        let in_use: Vec<_> = parts.filter(|(_, free)| free.is_none()).collect();
        in_use.into_iter().for_each(|(it, _)| ledger.claim(it));
        objection
    }
}

/// How many more commits each part of some bytes that have just been freed has to wait for.
fn waits(
    ledger: &Ledger,
    bytes: Range<u64>,
    position: &Position<'_>,
    fallbacks: u64,
) -> Vec<(Range<u64>, u64)> {
    let wait = |is_written: bool| fallbacks.max((is_written && position.reuses_early).into());
    match &ledger.written {
        Some(written) => {
            let parts = written.parts(bytes).into_iter();
            parts.map(|(part, it)| (part, wait(it.is_some()))).collect()
        }
        None => vec![(bytes, wait(true))],
    }
}
