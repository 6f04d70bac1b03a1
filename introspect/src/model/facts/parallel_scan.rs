//! Divides a scan among threads. The facts are the same as one thread would report.

use std::ops::Range;
use std::panic;
use std::thread::{self, ScopedJoinHandle};

use super::{Delta, Facts};
use crate::model::error::Result;
use crate::model::evidence::{Evidence, Scope};
use crate::model::file::Entry;
use crate::model::side::Side;
use crate::model::volume::Reader;

/// Splits the items into at most `count` batches of about equal weight.
fn batches(weights: &[u64], count: usize) -> Vec<Range<u64>> {
    let share = weights.iter().sum::<u64>().div_ceil(count as u64).max(1);
    let (mut batches, mut start, mut load) = (Vec::new(), 0, 0);
    for (end, weight) in (1..).zip(weights) {
        load += weight;
        if load >= share && batches.len() + 1 < count {
            batches.push(start..end);
            (start, load) = (end, 0);
        }
    }
    batches.push(start..weights.len() as u64);
    batches
}

/// The files of a directory tend to be numbered together, which leaves little to merge.
fn sort_entries(entries: &mut [Entry]) {
    let directories = entries.chunk_by_mut(|a, b| a.dir == b.dir);
    directories.for_each(<[_]>::sort_unstable);
    entries.sort();
}

/// Runs both functions, in parallel if `may_spawn` and a thread can be started.
pub(crate) fn run_both<A, B: Send>(
    may_spawn: bool,
    first: impl FnOnce() -> A,
    mut second: impl FnMut() -> B + Send,
) -> (A, B) {
    let borrowed = &mut second;
    let (first, on_other_thread) = thread::scope(|scope| {
        let spawn = move || thread::Builder::new().spawn_scoped(scope, borrowed);
        let other = may_spawn.then(spawn).and_then(|spawned| spawned.ok());
        (first(), other.map(join))
    });
    (first, on_other_thread.unwrap_or_else(second))
}

fn join<T>(thread: ScopedJoinHandle<'_, T>) -> T {
    thread.join().unwrap_or_else(|it| panic::resume_unwind(it))
}

impl Delta {
    fn merge(&mut self, mut later: Self) -> Result<()> {
        self.files.added.append(&mut later.files.added);
        if let Some((ours, theirs)) = self.evidence.as_mut().zip(later.evidence) {
            ours.merge(theirs);
        }
        self.claims.merge(Side::New, later.claims)
    }
}

impl dyn Facts + '_ {
    /// Calls `work` on batches of the items that have these `weights`, and returns the results in
    /// order. The batches must be independent of each other.
    pub(crate) fn scan_in_parallel<T: Send>(
        &mut self,
        reader: &Reader<'_>,
        weights: impl Iterator<Item = u64>,
        work: impl Fn(&Reader<'_>, Range<u64>, &mut dyn Facts) -> Result<T> + Sync,
    ) -> Result<Vec<T>> {
        let Some((whole, threads)) = self.parallel_delta() else {
            return Ok(vec![work(reader, 0..weights.count() as u64, self)?]);
        };
        let mut batches = batches(&Vec::from_iter(weights), threads).into_iter();
        let (first, new_reader) = (batches.next().unwrap_or_default(), reader.factory());
        let on_other_thread = &|batch| {
            let reader = new_reader();
            let mut part = Delta::new(reader.size(), false);
            part.evidence = Some(Evidence::new(Scope::Image));
            let result = work(&reader, batch, &mut part);
            sort_entries(&mut part.files.added);
            (part, result)
        };
        thread::scope(|scope| {
            // A batch that gets no thread, for lack of memory, is scanned on this one.
            let spawn = |batch: Range<u64>| {
                let theirs = batch.clone();
                let thread =
                    thread::Builder::new().spawn_scoped(scope, move || on_other_thread(theirs));
                thread.map_err(|_| batch)
            };
            let others: Vec<_> = batches.map(spawn).collect();
            let mut results = vec![work(reader, first, whole)?];
            sort_entries(&mut whole.files.added);
            for other in others {
                let (part, result) = other.map_or_else(on_other_thread, join);
                whole.merge(part)?;
                results.push(result?);
            }
            Ok(results)
        })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn every_item_is_in_one_batch(
            weights in prop::collection::vec(0..9u64, 0..40),
            count in 1..9usize,
        ) {
            let batches = batches(&weights, count);
            prop_assert!(batches.len() <= count);
            prop_assert!(batches.into_iter().flatten().eq(0..weights.len() as u64));
        }
    }
}
