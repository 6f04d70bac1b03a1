//! The thread that erases. Nothing else in the daemon writes to a disk of its own accord.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{io, mem, thread};

use serde_json::json;

use super::Core;
use super::pending::{Secret, Timestamp};
use super::state::Book;
use super::work_list::{Ledger, Tally};
use crate::ranges::len;

/// A guest's write may have to wait for one of these.
const WRITE: usize = 1 << 20;
const DISCARD: usize = 16 << 20;
/// The most that is shredded between two rounds of events, and the most ranges in a round.
const ROUND_BYTES: u64 = 256 << 20;
const ROUND_RANGES: usize = 1 << 14;
/// Each round costs a flush, so a guest that commits all the time gets no more than one in this.
const PAUSE: Duration = Duration::from_millis(100);
const RETRY: Duration = Duration::from_secs(5);

/// What was due on one volume at one moment.
struct Round {
    volume: String,
    /// With whether each is to be shredded.
    ranges: Vec<(Range<u64>, bool)>,
    reused: Tally,
    serial: u64,
    passes: u32,
    reclaims: bool,
}

impl Round {
    fn plan(book: &mut Book, volume: String, now: Timestamp) -> Option<Self> {
        let ledger = book
            .ledgers
            .get_mut(&volume)
            .filter(|it| !it.is_stopped())?;
        let (mut ranges, mut room) = (Vec::new(), ROUND_BYTES);
        let due = ledger.freed.iter();
        let due = due.filter(|(_, it)| ledger.is_due(it, book.erasure.deadline, now));
        let due = due.flat_map(|(bytes, freed)| {
            (ledger.home.unreferenced(bytes)).map(|part| (part, freed.secret.is_some()))
        });
        for (mut bytes, is_secret) in due.take(ROUND_RANGES) {
            if is_secret {
                bytes.end = bytes.end.min(bytes.start.saturating_add(room));
                room -= len(&bytes);
            }
            ranges.extend((!bytes.is_empty()).then_some((bytes, is_secret)));
        }
        let reused = mem::take(&mut ledger.reused);
        (!ranges.is_empty() || !reused.sums.is_empty()).then_some(Self {
            volume,
            ranges,
            reused,
            serial: book.serial,
            passes: book.erasure.passes.max(1),
            reclaims: book.erasure.reclaim,
        })
    }

    /// What is left of some of its bytes. The rest has been written, or claimed, or freed again by
    /// a commit that the round's flush does not cover.
    fn left(&self, ledger: &Ledger, bytes: Range<u64>) -> Vec<Range<u64>> {
        let parts = ledger.freed.within(bytes);
        let ours = parts.filter(|(_, freed)| freed.serial <= self.serial);
        ours.map(|(part, _)| part).collect()
    }

    /// Gives `erase` what is left, at most `stride` bytes at a time. False if it had to stop.
    fn sweep(
        &self,
        core: &Core,
        (only_secrets, stride): (bool, usize),
        mut erase: impl FnMut(Range<u64>) -> io::Result<()>,
    ) -> io::Result<bool> {
        let ranges = self.ranges.iter();
        for (bytes, _) in ranges.filter(|(_, is_secret)| *is_secret || !only_secrets) {
            for start in bytes.clone().step_by(stride) {
                let piece = start..bytes.end.min(start.saturating_add(stride as u64));
                let Some(mut book) = core.book_for_erasing() else {
                    return Ok(false);
                };
                let _erasing = core.traffic.begin_erasing(piece.clone());
                book.catch_up();
                let ledger = book.ledgers.get(&self.volume);
                let Some(ledger) = ledger.filter(|ledger| !ledger.is_stopped()) else {
                    return Ok(false);
                };
                let parts = self.left(ledger, piece);
                drop(book);
                parts.into_iter().try_for_each(&mut erase)?;
            }
        }
        Ok(true)
    }

    /// False if it had to stop.
    fn run(&self, core: &Core) -> io::Result<bool> {
        // The commits that made this due are on the disk, and from here on durable.
        core.backing.flush()?;
        let has_secrets = self.ranges.iter().any(|(_, is_secret)| *is_secret);
        for pass in (1..=self.passes).filter(|_| has_secrets) {
            let (mut pattern, mut rng) = (vec![0; WRITE], fastrand::Rng::new());
            let is_whole = self.sweep(core, (true, WRITE), |bytes| {
                let pattern = &mut pattern[..usize::try_from(len(&bytes)).unwrap_or(WRITE)];
                if pass < self.passes {
                    rng.fill(pattern);
                }
                core.backing.overwrite(pattern, bytes.start)
            })?;
            if !is_whole {
                return Ok(false);
            }
            // Without it, only the last pass would reach the storage.
            core.backing.flush()?;
        }
        match self.reclaims {
            true => self.sweep(core, (false, DISCARD), |bytes| core.backing.discard(bytes)),
            false => Ok(true),
        }
    }

    fn finish(self, book: &mut Book, is_done: bool) {
        let Some(ledger) = book.ledgers.get_mut(&self.volume) else {
            return;
        };
        let mut shredded = Tally::default();
        for (secret, bytes) in &self.reused.sums {
            match is_done {
                true => shredded.add(secret, 0),
                false => ledger.reused.add(secret, *bytes),
            }
        }
        for (bytes, _) in self.ranges.iter().filter(|_| is_done) {
            for part in self.left(ledger, bytes.clone()) {
                let taken = ledger.take_freed(part);
                taken.iter().for_each(|(it, len)| shredded.add(it, *len));
            }
        }
        let record_done = |(secret, bytes): &(Arc<Secret>, u64)| {
            let progress = ledger.record_done(secret, *bytes, self.reused.get(secret))?;
            let fields = json!({
                "bytes": bytes,
                "passes": self.passes,
                "reused": progress.reused,
                "remaining": progress.remaining,
            });
            Some((progress.secret, fields))
        };
        let events: Vec<_> = shredded.sums.iter().filter_map(record_done).collect();
        book.save();
        for (secret, fields) in events {
            book.report(&self.volume, "shred.done", &secret, fields);
        }
    }
}

/// Makes a round on each volume that has work, and returns whether one had.
fn make_rounds(core: &Core, now: Timestamp) -> io::Result<bool> {
    let Some(mut book) = core.book_for_erasing() else {
        return Ok(false);
    };
    book.catch_up();
    let volumes: Vec<_> = book.ledgers.keys().cloned().collect();
    drop(book);
    let mut has_worked = false;
    for volume in volumes {
        let planned = core.book_for_erasing();
        if let Some(round) = planned.and_then(|mut book| Round::plan(&mut book, volume, now)) {
            let outcome = round.run(core);
            round.finish(&mut core.book(), matches!(outcome, Ok(true)));
            has_worked = true;
            outcome?;
        }
    }
    Ok(has_worked)
}

pub(super) fn run(core: &Core) {
    loop {
        let (began, is_closing) = (Instant::now(), core.deadline.get().is_some());
        let now = Timestamp::now();
        let outcome = make_rounds(core, now);
        let failure = match &outcome {
            Err(error) => Some(format!(
                "cannot erase freed blocks, and will keep trying: {error}"
            )),
            Ok(_) if core.book.is_poisoned() => {
                Some("the eraser has failed; restart the daemon".into())
            }
            Ok(_) => None,
        };
        let mut book = core.book();
        if let (Some(failure), None) = (&failure, &book.failure) {
            tracing::error!("{failure}");
        }
        book.failure = failure;
        let next = book.update_overdue(now);
        drop(book);
        match outcome {
            Ok(false) | Err(_) if is_closing => return,
            Ok(true) if is_closing => {}
            Ok(true) => thread::sleep(PAUSE.saturating_sub(began.elapsed())),
            Ok(false) => match next {
                Some(next) => thread::park_timeout(next.since(Timestamp::now())),
                None => thread::park(),
            },
            Err(_) => {
                while began.elapsed() < RETRY && core.deadline.get().is_none() {
                    thread::park_timeout(RETRY);
                }
            }
        }
    }
}
