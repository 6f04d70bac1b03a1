//! The write-back log under a kill, a power cut and a fault of each device at every step.

use std::collections::BTreeSet;
use std::env;

use anyhow::{Result, ensure};
use blksight_simulator::run_write_back;

use crate::faults::in_parallel;

#[test]
fn flushed_writes_survive_a_crash_and_a_device_fault_at_any_step() -> Result<()> {
    if let Ok(seed) = env::var("BLKSIGHT_SEED") {
        return run_write_back(seed.parse()?).map(|outcome| println!("{outcome:#?}"));
    }
    // A run takes about as long as 600 of the request path's.
    let runs = env::var("BLKSIGHT_RUNS").map_or(Ok(2000), |runs| runs.parse::<u64>())? / 600;
    let outcomes = in_parallel(0..runs.max(3), run_write_back)?;
    let crashes: usize = outcomes.iter().map(|it| it.crashes).sum();
    let faults: usize = outcomes.iter().map(|it| it.faults).sum();
    println!("{crashes} crashes, {faults} faults");
    ensure!(crashes > faults && faults > 200 * outcomes.len());
    ensure!(outcomes.iter().any(|it| it.has_paused));
    let problems: BTreeSet<_> = outcomes.iter().flat_map(|it| &it.problems).collect();
    for text in [
        "the image is complete",
        "cannot be written back",
        "writes fail",
    ] {
        ensure!(
            problems.iter().any(|it| it.contains(text)),
            "no run had {text:?}"
        );
    }
    Ok(())
}
