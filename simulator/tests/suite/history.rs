//! History under a kill and a power cut at every step.

use std::collections::BTreeSet;
use std::env;

use anyhow::{Result, ensure};
use blksight_simulator::run_history;

use crate::faults::in_parallel;

#[test]
fn listed_points_are_exact_after_a_crash_at_any_step() -> Result<()> {
    if let Ok(seed) = env::var("BLKSIGHT_SEED") {
        return run_history(seed.parse()?).map(|outcome| println!("{outcome:#?}"));
    }
    // A run takes about as long as a hundred of the request path's.
    let runs = env::var("BLKSIGHT_RUNS").map_or(Ok(2000), |runs| runs.parse::<u64>())? / 100;
    let outcomes = in_parallel(0..runs, run_history)?;
    let crashes: usize = outcomes.iter().map(|it| it.crashes).sum();
    let compared: usize = outcomes.iter().map(|it| it.points_compared).sum();
    println!("{crashes} crashes, {compared} points compared");
    ensure!(compared > crashes && crashes > 500 * outcomes.len());
    let seen: BTreeSet<_> = outcomes.iter().flat_map(|it| &it.seen).collect();
    for text in [
        "rolled back",
        "expired",
        "history_size",
        "something else",
        "injected",
    ] {
        ensure!(
            seen.iter().any(|it| it.contains(text)),
            "no run had {text:?}"
        );
    }
    Ok(())
}
