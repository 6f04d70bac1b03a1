//! The thread that erases. It is the only part of the daemon that originates writes to a disk.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{io, mem, thread};

use serde_json::json;

use super::Shared;
use super::pending::{ShredTarget, Timestamp};
use super::state::EraseState;
use super::work_list::{BytesPerFile, WorkList};
use crate::len;

/// The largest single write and discard. A guest's write may have to wait for one.
const MAX_WRITE: usize = 1 << 20;
const MAX_DISCARD: usize = 16 << 20;
/// The most that is shredded between two rounds of events, and the most ranges in a round.
const ROUND_BYTES: u64 = 256 << 20;
const ROUND_RANGES: usize = 1 << 14;
/// Each round costs a flush, so rounds are spaced out even if the guest commits constantly.
const MIN_ROUND_INTERVAL: Duration = Duration::from_millis(100);
const RETRY_INTERVAL: Duration = Duration::from_secs(5);

/// The work that was due on one volume at one moment.
struct Round {
    volume: String,
    /// Each range, and whether it is to be shredded.
    ranges: Vec<(Range<u64>, bool)>,
    reused: BytesPerFile,
    serial: u64,
    passes: u32,
    reclaims: bool,
}

impl Round {
    fn plan(state: &mut EraseState, volume: String, now: Timestamp) -> Option<Self> {
        let work = state.work_lists.get_mut(&volume);
        let work = work.filter(|it| !it.is_stopped())?;
        let (mut ranges, mut budget) = (Vec::new(), ROUND_BYTES);
        let due = work.freed.iter();
        let due = due.filter(|(_, it)| work.is_due(it, state.erasure.deadline, now));
        let due = due.flat_map(|(bytes, freed)| {
            (work.home_refs.unreferenced(bytes)).map(|part| (part, freed.target.is_some()))
        });
        for (mut bytes, is_target) in due.take(ROUND_RANGES) {
            if is_target {
                bytes.end = bytes.end.min(bytes.start.saturating_add(budget));
                budget -= len(&bytes);
            }
            ranges.extend((!bytes.is_empty()).then_some((bytes, is_target)));
        }
        let reused = mem::take(&mut work.reused);
        (!ranges.is_empty() || !reused.sums.is_empty()).then_some(Self {
            volume,
            ranges,
            reused,
            serial: state.serial,
            passes: state.erasure.passes.max(1),
            reclaims: state.erasure.reclaim,
        })
    }

    /// The parts of `bytes` that may still be erased. The rest has been written, allocated, or
    /// freed again by a commit that the round's flush does not cover.
    fn still_free(&self, work: &WorkList, bytes: Range<u64>) -> Vec<Range<u64>> {
        let parts = work.freed.within(bytes);
        let covered = parts.filter(|(_, freed)| freed.serial <= self.serial);
        covered.map(|(part, _)| part).collect()
    }

    /// Calls `erase` on the ranges that are still free, at most `stride` bytes at a time. Returns
    /// false if erasing was stopped.
    fn sweep(
        &self,
        shared: &Shared,
        (only_targets, stride): (bool, usize),
        mut erase: impl FnMut(Range<u64>) -> io::Result<()>,
    ) -> io::Result<bool> {
        let ranges = self.ranges.iter();
        for (bytes, _) in ranges.filter(|(_, is_target)| *is_target || !only_targets) {
            for start in bytes.clone().step_by(stride) {
                let piece = start..bytes.end.min(start.saturating_add(stride as u64));
                let Some(mut state) = shared.state_for_erasing() else {
                    return Ok(false);
                };
                let _erasing = shared.interlock.begin_erasing(piece.clone());
                state.apply_write_log();
                let work = state.work_lists.get(&self.volume);
                let Some(work) = work.filter(|work| !work.is_stopped()) else {
                    return Ok(false);
                };
                let parts = self.still_free(work, piece);
                drop(state);
                parts.into_iter().try_for_each(&mut erase)?;
            }
        }
        Ok(true)
    }

    /// Returns false if erasing was stopped.
    fn run(&self, shared: &Shared) -> io::Result<bool> {
        // The commits that freed these blocks have been written. Make them durable first.
        shared.backing.flush()?;
        let has_targets = self.ranges.iter().any(|(_, is_target)| *is_target);
        for pass in (1..=self.passes).filter(|_| has_targets) {
            let (mut pattern, mut rng) = (vec![0; MAX_WRITE], fastrand::Rng::new());
            let is_complete = self.sweep(shared, (true, MAX_WRITE), |bytes| {
                let pattern = &mut pattern[..usize::try_from(len(&bytes)).unwrap_or(MAX_WRITE)];
                if pass < self.passes {
                    rng.fill(pattern);
                }
                // Again afterwards, in case a version was made in between.
                shared.backing.shred_versions(bytes.clone());
                shared.backing.overwrite(pattern, bytes.start)?;
                shared.backing.shred_versions(bytes);
                Ok(())
            })?;
            if !is_complete {
                return Ok(false);
            }
            // Without a flush, only the last pass would reach the storage.
            shared.backing.flush()?;
        }
        match self.reclaims {
            true => self.sweep(shared, (false, MAX_DISCARD), |bytes| {
                shared.backing.discard(bytes)
            }),
            false => Ok(true),
        }
    }

    fn finish(self, state: &mut EraseState, is_done: bool) {
        let Some(work) = state.work_lists.get_mut(&self.volume) else {
            return;
        };
        let mut shredded = BytesPerFile::default();
        for (target, bytes) in &self.reused.sums {
            match is_done {
                true => shredded.add(target, 0),
                false => work.reused.add(target, *bytes),
            }
        }
        for (bytes, _) in self.ranges.iter().filter(|_| is_done) {
            for part in self.still_free(work, bytes.clone()) {
                let taken = work.take_freed(part);
                taken.iter().for_each(|(it, len)| shredded.add(it, *len));
            }
        }
        let record_done = |(target, bytes): &(Arc<ShredTarget>, u64)| {
            let progress = work.record_done(target, *bytes, self.reused.get(target))?;
            let fields = json!({
                "bytes": bytes,
                "passes": self.passes,
                "reused": progress.reused,
                "remaining": progress.remaining,
            });
            Some((progress.target, fields))
        };
        let events: Vec<_> = shredded.sums.iter().filter_map(record_done).collect();
        state.save();
        for (target, fields) in events {
            state.report(&self.volume, "shred.done", &target, fields);
        }
    }
}

/// Runs a round on each volume that has work, and returns whether any had.
fn run_rounds(shared: &Shared, now: Timestamp) -> io::Result<bool> {
    let Some(mut state) = shared.state_for_erasing() else {
        return Ok(false);
    };
    state.apply_write_log();
    let volumes: Vec<_> = state.work_lists.keys().cloned().collect();
    drop(state);
    let mut has_worked = false;
    for volume in volumes {
        let planned = shared.state_for_erasing();
        if let Some(round) = planned.and_then(|mut state| Round::plan(&mut state, volume, now)) {
            let outcome = round.run(shared);
            round.finish(&mut shared.state(), matches!(outcome, Ok(true)));
            has_worked = true;
            outcome?;
        }
    }
    Ok(has_worked)
}

pub(super) fn run(shared: &Shared) {
    loop {
        let (began, is_closing) = (Instant::now(), shared.stop_at.get().is_some());
        let now = Timestamp::now();
        let outcome = run_rounds(shared, now);
        let failure = match &outcome {
            Err(error) => Some(format!(
                "cannot erase freed blocks, and will keep trying: {error}"
            )),
            Ok(_) if shared.state.is_poisoned() => {
                Some("the eraser has failed; restart the daemon".into())
            }
            Ok(_) => None,
        };
        let mut state = shared.state();
        if let (Some(failure), None) = (&failure, &state.failure) {
            tracing::error!("{failure}");
        }
        state.failure = failure;
        let next = state.update_overdue(now);
        drop(state);
        match outcome {
            Ok(false) | Err(_) if is_closing => return,
            Ok(true) if is_closing => {}
            Ok(true) => thread::sleep(MIN_ROUND_INTERVAL.saturating_sub(began.elapsed())),
            Ok(false) => match next {
                Some(next) => thread::park_timeout(next.since(Timestamp::now())),
                None => thread::park(),
            },
            Err(_) => {
                while began.elapsed() < RETRY_INTERVAL && shared.stop_at.get().is_none() {
                    thread::park_timeout(RETRY_INTERVAL);
                }
            }
        }
    }
}
