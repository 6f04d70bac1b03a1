//! Many runs with faults, each checked by the simulator's oracles.

use std::collections::BTreeSet;
use std::ops::Range;
use std::{env, thread};

use anyhow::{Context, Result, ensure};
use blksight_simulator::{Fault, Outcome, Settings, Simulation, Workload, run_with_random_faults};

/// Runs on several threads, since the end of each run waits for its event stream.
pub(crate) fn in_parallel<T: Send>(
    numbers: Range<u64>,
    run: impl Fn(u64) -> Result<T> + Sync,
) -> Result<Vec<T>> {
    const THREADS: usize = 4;
    let share = |index| Vec::from_iter(numbers.clone().skip(index).step_by(THREADS).map(&run));
    let results: Vec<_> = thread::scope(|scope| {
        let threads = Vec::from_iter((0..THREADS).map(|it| scope.spawn(move || share(it))));
        threads
            .into_iter()
            .flat_map(|it| it.join().unwrap())
            .collect()
    });
    let errors = results.iter().filter_map(|it| it.as_ref().err());
    let mut errors: Vec<_> = errors.map(|error| format!("{error:#}")).collect();
    errors.sort_by_key(String::len);
    let shortest = errors[..errors.len().min(12)].join("\n\n");
    ensure!(
        errors.is_empty(),
        "{} runs failed:\n\n{shortest}",
        errors.len()
    );
    results.into_iter().collect()
}

#[test]
fn random_faults_satisfy_the_oracles() -> Result<()> {
    if let Ok(seed) = env::var("BLKSIGHT_SEED") {
        return run_with_random_faults(seed.parse()?).map(|outcome| println!("{outcome:#?}"));
    }
    let runs = env::var("BLKSIGHT_RUNS").map_or(Ok(2000), |runs| runs.parse())?;
    let outcomes = in_parallel(0..runs, run_with_random_faults)?;

    let compared: usize = outcomes.iter().map(|it| it.listings_compared).sum();
    ensure!(
        compared > 2 * outcomes.len(),
        "only {compared} listings were compared"
    );
    let seen: BTreeSet<_> = outcomes
        .iter()
        .flat_map(|it| &it.summary)
        .map(String::as_str)
        .collect();
    for line in [
        "violation",
        "fs.blind",
        "fs.maintenance",
        "events.missed",
        "disk.takeover",
        "[write failed]",
        "[write refused]",
        "[0 is blind, blocked]",
    ] {
        ensure!(seen.contains(line), "no run had {line}");
    }
    Ok(())
}

#[test]
fn seed_repeats_its_run() -> Result<()> {
    for seed in 0..20 {
        let describe = || run_with_random_faults(seed).map(|outcome| format!("{outcome:?}"));
        assert_eq!(describe()?, describe()?);
    }
    Ok(())
}

/// Plays the first steps of a workload, with a fault at the Nth I/O.
fn run_with(workload: &'static Workload, fault: Option<(Fault, usize)>) -> Result<Outcome> {
    let mut simulation = Simulation::new(workload, Settings::default(), None)?;
    fault.inspect(|&(fault, count)| simulation.inject(fault, count));
    let outcome = simulation.run(|it| {
        while !it.play_to_step(2)? {}
        Ok(())
    });
    outcome.with_context(|| format!("on {}, with {fault:?}", workload.name))
}

#[test]
fn fault_at_each_io_satisfies_the_oracles() -> Result<()> {
    for workload in ["ext4", "btrfs", "f2fs"].map(Workload::named) {
        let count = run_with(workload, None)?.io_count;
        for fault in [Fault::TornWrite, Fault::KillAfter] {
            in_parallel(0..count as u64, |at| {
                run_with(workload, Some((fault, at.try_into()?)))
            })?;
        }
    }
    Ok(())
}

#[test]
fn no_flush_succeeds_after_a_failed_sync() -> Result<()> {
    let workload = Workload::named("ext4");
    for seed in 0..50 {
        let mut simulation = Simulation::new(workload, Settings::default(), Some(seed))?;
        simulation.inject(Fault::FailedSync, seed.try_into()?);
        for _ in 0..3 {
            ensure!(!simulation.play_to_end()?, "with seed {seed}");
        }
        simulation.cut_power()?;
    }
    Ok(())
}
