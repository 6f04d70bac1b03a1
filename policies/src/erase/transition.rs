//! What a new state of a volume frees, and whether that may be erased.
//!
//! The disk is read between two holdings of the book's lock, which a guest's write may need.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use blksight_introspect::{
    Bounds, Class, Extent, FileId, HomeBlocks, Position, Restraint, Result, Source, View,
};
use serde_json::json;

use super::home_references::Lost;
use super::pending::{Secret, Timestamp};
use super::state::{Book, EVERYTHING};
use super::work_list::{Ledger, Seen, Tally};
use crate::ranges::{RangeMap, len};

const UNSEEN: &str = "it was freed while the volume was not followed from commit to commit";
const MEMBER: &str = "the volume lies on a member of a RAID or of DRBD";
const OUTSIDE: &str = "it lies outside the file system, which has shrunk";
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
    /// The files that may still point at what they have lost, and those that were found to.
    lost: Lost,
    homes: HashMap<FileId, HomeBlocks>,
    /// Whether to find out if the volume is a member, and what was found.
    probes: bool,
    member_of: Option<(&'static str, Bounds)>,
}

/// Forgets what lies outside the file system, if that may have changed.
fn follow_bounds(book: &mut Book, volume: &str, view: &View<'_>) {
    let bounds = view.bounds();
    let ledger = book.ledgers.get_mut(volume);
    let Some(ledger) = ledger.filter(|it| it.bounds.as_ref() != Some(&bounds)) else {
        return;
    };
    let mut outside = RangeMap::default();
    outside.insert(EVERYTHING, ());
    bounds.bytes().for_each(|bytes| drop(outside.cut(bytes)));
    let lost = outside.iter().flat_map(|(bytes, ())| ledger.forget(bytes));
    let lost = lost.collect();
    let earlier = ledger.membership.of.iter().map(|(_, bounds)| bounds);
    let signatures = earlier.chain([&bounds]).flat_map(Bounds::member_signatures);
    ledger.membership.signatures = signatures.collect();
    (ledger.bounds, ledger.membership.is_current) = (Some(bounds), false);
    book.report_lost(volume, lost, OUTSIDE);
    book.watch_signatures();
    book.catch_up();
}

impl Step {
    /// `verified` is how many commits have passed the rules since the last step.
    pub(super) fn plan(
        book: &mut Book,
        source: &Source<'_>,
        view: &View<'_>,
        verified: u64,
    ) -> Self {
        let position = view.position();
        if (book.ledgers.get(source.volume)).is_some_and(|ledger| ledger.uuid != position.uuid) {
            book.abandon(source.volume, true, "the file system is gone");
        }
        let ledger = book.ledgers.entry(source.volume.into()).or_default();
        if ledger.seen.is_none() {
            (ledger.uuid, ledger.fs) = (position.uuid.into(), source.fs);
        }
        follow_bounds(book, source.volume, view);
        let ledger = book.ledgers.entry(source.volume.into()).or_default();
        let (mut free, mut claimed, mut lost) = (Vec::new(), Vec::new(), Lost::new());
        let link = match &ledger.seen {
            Some(seen) if seen.scan != position.scan => Link::Scan,
            Some(seen) if seen.commits == position.commits => Link::Same,
            Some(seen) => {
                let map = view.map();
                let changes = map.changes_since(Some(&seen.map));
                // The blocks of an fsync log are used again without waiting for any commit.
                let extents = changes.lost.iter().filter(|extent| {
                    extent.ty.class() != Class::Journal
                        && (book.erasure.reclaim || ledger.marks.meets(&extent.bytes()))
                });
                for extent in extents {
                    free.push(extent.bytes());
                    // Defragmentation passes a block to another file, which then frees it.
                    let kept = map.extents(extent.start, extent.len);
                    let kept = kept.filter(|it| it.file == extent.file).map(|it| it.len);
                    if let Some(file) = extent.file.filter(|_| kept.sum::<u64>() < extent.len) {
                        lost.entry(file).or_default().push(extent.bytes());
                    }
                }
                claimed.extend(changes.gained.iter().map(Extent::bytes));
                Link::Commits(position.commits - seen.commits)
            }
            None if ledger.has_secrets() => Link::Inheritance,
            None => Link::Scan,
        };
        if matches!(link, Link::Scan | Link::Inheritance) {
            free.extend(ledger.marks.iter().map(|(bytes, _)| bytes));
            free.extend(ledger.freed.iter().map(|(bytes, _)| bytes));
            ledger.home.outdate_all();
            ledger.membership.is_current = false;
        }
        match link {
            Link::Commits(count) if count > verified => ledger.health.suspect(),
            Link::Scan => ledger.health.rescanned(),
            Link::Inheritance => {
                let freed = ledger.freed.iter();
                let freed = freed.filter_map(|(bytes, it)| Some((bytes, it.secret.as_ref()?)));
                for (bytes, secret) in freed.chain(ledger.marks.iter()) {
                    lost.entry(secret.file()).or_default().push(bytes);
                }
            }
            _ => {}
        }
        ledger.home.add_outdated(&mut lost);
        Self {
            link,
            free,
            claimed,
            may_have_log: false,
            lost,
            homes: HashMap::new(),
            probes: !ledger.membership.is_current,
            member_of: ledger.membership.of.clone(),
        }
    }

    /// Whether it may end the wait of some blocks for a checkpoint.
    pub(super) fn rereads_homes(&self) -> bool {
        !self.lost.is_empty()
    }

    pub(super) fn read(mut self, view: &View<'_>) -> Result<Self> {
        if !self.free.is_empty() {
            self.free = view.free(self.free)?;
        }
        self.may_have_log = self.link == Link::Inheritance && view.may_have_log()?;
        if !self.lost.is_empty() {
            // Neighbours share a block of the inode table.
            let mut files: Vec<_> = self.lost.keys().copied().collect();
            files.sort_unstable();
            self.homes = view.home_blocks(files)?.into_iter().collect();
        }
        if self.probes {
            let earlier = self.member_of.take().map(|(_, bounds)| bounds);
            for bounds in earlier.into_iter().chain([view.bounds()]) {
                if let Some(kind) = view.raid_member_type(&bounds)? {
                    self.member_of = Some((kind, bounds));
                }
            }
        }
        Ok(self)
    }

    /// `fallbacks` is how many earlier commits are to keep their blocks. Returns false, and changes
    /// nothing, if the guest may have gone on without waiting for this.
    pub(super) fn apply(
        mut self,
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

        let (mut stale, mut lost, now) = (Vec::new(), Vec::new(), Timestamp::now());
        let mut objection = self.carry_over(ledger, &free, &position, &mut stale);
        (ledger.membership.of, ledger.membership.is_current) = (self.member_of.take(), true);
        if ledger.membership.of.is_some() {
            (objection, lost) = (Some(MEMBER), ledger.release(EVERYTHING));
        }
        for (file, bytes) in self.lost.drain() {
            ledger.home.set(file, bytes, self.homes.remove(&file));
        }
        if self.link == Link::Inheritance {
            ledger.awaits_commit = self.may_have_log || is_shared;
        }
        ledger.txn = (!ledger.health.is_damaged()).then_some(position.txn);
        let (mut waiting, mut longest) = (Tally::default(), 0);
        for (bytes, ()) in free.iter() {
            if objection.is_some() {
                let marked: Vec<_> = ledger.marks.within(bytes).map(|(it, _)| it).collect();
                lost.extend(marked.into_iter().flat_map(|it| ledger.forget(it)));
                continue;
            }
            for (part, wait) in waits(ledger, bytes, &position, fallbacks) {
                for (bytes, secret) in ledger.marks.within(part.clone()).filter(|_| wait > 0) {
                    waiting.add(ledger.named(secret), len(&bytes));
                    longest = longest.max(wait);
                }
                // A secret waits for the next check, which may find the damage repaired.
                let reclaims = book.erasure.reclaim
                    && self.link != Link::Inheritance
                    && !ledger.health.is_damaged();
                ledger.free(part, wait, (book.serial, now), reclaims);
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
                return None;
            }
            Link::Scan => Some(UNSEEN),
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
