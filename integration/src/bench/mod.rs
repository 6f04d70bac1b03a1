//! Code shared by the benchmarks.
//!
//! A machine's speed drifts, so contenders take turns, and a ratio is taken within each round
//! before the median is taken over the rounds.

pub mod images;
mod slow_storage;

use std::process;

use anyhow::Result;
use blksight_vm_images::host;

pub use self::slow_storage::SlowStorage;

/// Binds this thread to `cores`, and the processes that it starts from now on.
pub fn pin(cores: &str) -> Result<()> {
    let this = process::id().to_string();
    host::bytes(host::command("taskset")?.args(["-pc", cores, &this])).map(drop)
}

/// The word for a target in a table.
pub fn verdict(is_met: bool) -> &'static str {
    if is_met { "met" } else { "MISSED" }
}

/// Runs each of `N` contenders once a round, and returns their results, round by round.
///
/// A first round warms the caches and is left out. The order turns from one round to the next.
pub fn interleave<T, const N: usize>(
    rounds: usize,
    mut run: impl FnMut(usize) -> Result<T>,
) -> Result<[Vec<T>; N]> {
    let mut results = std::array::from_fn(|_| Vec::new());
    for round in 0..=rounds {
        for contender in (0..N).map(|turn| (round + turn) % N) {
            let result = run(contender)?;
            results[contender].extend((round > 0).then_some(result));
        }
    }
    Ok(results)
}

/// The middle value, or NaN if there is none.
pub fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let mut values: Vec<_> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    match values.len() {
        0 => f64::NAN,
        count => f64::midpoint(values[(count - 1) / 2], values[count / 2]),
    }
}

/// The median, over the rounds, of one contender's `figure` divided by another's.
pub fn median_ratio<T>(above: &[T], below: &[T], figure: impl Fn(&T) -> f64) -> f64 {
    median(above.iter().zip(below).map(|(a, b)| figure(a) / figure(b)))
}
