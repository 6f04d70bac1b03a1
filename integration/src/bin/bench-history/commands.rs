//! The time of `snapshot`, `cat` and `rollback`, each from the start of its process to its end.

use std::time::Instant;

use anyhow::{Result, ensure};
use blksight_client::Client;
use blksight_integration::Daemon;
use blksight_integration::bench::{images, median};
use blksight_vm_images::{FileSystem, host, wait_until};

use crate::load::{BLOCK, Load, random_image, random_offsets};
use crate::{Bench, verdict};

const SNAPSHOT_MILLIS: f64 = 10.0;
const CAT_MILLIS: f64 = 100.0;

/// The milliseconds that a command takes, and its output.
fn time(daemon: &Daemon, subcommand: &str, arguments: &[&str]) -> Result<(f64, Vec<u8>)> {
    let (mut command, start) = (daemon.command(subcommand)?, Instant::now());
    let output = host::bytes(command.args(arguments))?;
    Ok((start.elapsed().as_secs_f64() * 1e3, output))
}

pub(crate) fn table(bench: &Bench, file_systems: &[FileSystem]) -> Result<bool> {
    println!(
        "| A million files | `snapshot` | `cat` from a point | Under {SNAPSHOT_MILLIS} and {CAT_MILLIS} ms |"
    );
    println!("|---|--:|--:|---|");
    let mut are_met = true;
    for &fs in file_systems {
        let image = images::flat(&bench.blksight, fs)?;
        let (daemon, last_block) = (
            bench.serve_with_history(&image)?,
            image.metadata()?.len() - BLOCK as u64,
        );
        let (mut client, mut random) = (
            Client::connect(&daemon.socket(), 1, BLOCK)?,
            fastrand::Rng::with_seed(1),
        );
        let (mut snapshots, mut cats) = (Vec::new(), Vec::new());
        for round in 0..4 * bench.rounds {
            // A free block is written with its own content, so that the snapshot needs a new point.
            for request in [Client::read, Client::write] {
                let mut done = Vec::new();
                request(&mut client, 0, last_block);
                while done.is_empty() {
                    client.poll(&mut done)?;
                }
            }
            snapshots.push(time(&daemon, "snapshot", &["d", &format!("s{round}")])?.0);
            let name = images::flat_file(&mut random);
            let (millis, content) = time(&daemon, "cat", &["d@start", &format!("/d/{name}")])?;
            ensure!(
                content == format!("{name}\n").as_bytes(),
                "/d/{name} has the wrong content"
            );
            cats.push(millis);
        }
        let (snapshot, cat) = (median(snapshots), median(cats));
        let is_met = snapshot < SNAPSHOT_MILLIS && cat < CAT_MILLIS;
        println!(
            "| {fs} | {snapshot:.1} ms | {cat:.1} ms | {} |",
            verdict(is_met)
        );
        are_met &= is_met;
    }
    Ok(are_met)
}

/// The target is met if a disk of 1 TiB takes at most twice as long as one of 1 GiB.
pub(crate) fn rollback_table(bench: &Bench) -> Result<bool> {
    const FILLED: u64 = 1 << 30;
    println!("| Random blocks to roll back | A disk of 1 GiB | Of 1 TiB | At most twice as long |");
    println!("|--:|--:|--:|---|");
    let counts = [256, 4096, 65_536];
    let load = Load {
        is_write: true,
        len: BLOCK,
        depth: 32,
    };
    let measure = |size: u64| {
        let image = bench.path("image");
        random_image(&image, FILLED, size)?;
        let daemon = bench.serve_with_history(&image)?;
        let once = |count| {
            daemon.lines("snapshot", &["d", "before"])?;
            load.run(&daemon.socket(), random_offsets(FILLED, count))?;
            wait_until("the client to leave", || {
                Ok((daemon.status()?["state"] == "waiting").then_some(()))
            })?;
            let (millis, _) = time(&daemon, "rollback", &["d@before", "--yes"])?;
            time(&daemon, "snapshot", &["d", "before", "--delete"]).map(|_| millis)
        };
        let medians = counts.map(|count| {
            (0..bench.rounds)
                .map(|_| once(count))
                .collect::<Result<Vec<_>>>()
                .map(median)
        });
        medians.into_iter().collect::<Result<Vec<_>>>()
    };
    let (small, large, mut are_met) = (measure(FILLED)?, measure(1 << 40)?, true);
    for (count, (small, large)) in counts.iter().zip(small.into_iter().zip(large)) {
        println!(
            "| {count} | {small:.0} ms | {large:.0} ms | {} |",
            verdict(large <= 2.0 * small)
        );
        are_met &= large <= 2.0 * small;
    }
    Ok(are_met)
}
