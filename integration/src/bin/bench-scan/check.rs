//! `blksight check` beside a file system's own checker.

use std::fs;
use std::process::Command;
use std::time::Instant;

use anyhow::{Result, ensure};
use blksight_integration::Blksight;
use blksight_integration::bench::images::{self, CHECKED_FILES};
use blksight_integration::bench::{interleave, median, median_ratio};
use blksight_vm_images::{FileSystem, host};

pub(crate) const HEAD: &str = "\
Checking 200,000 files of 3 KB: time, CPU time and peak memory

| File system | `blksight check` | Its own checker | | Times as fast | Target |
|---|---|---|---|---|---|";

struct Checker {
    command: &'static [&'static str],
    /// What it says only at the end of a full check that found nothing.
    proof: &'static str,
    target: f64,
}

fn checker(fs: FileSystem) -> Checker {
    match fs {
        FileSystem::Ext4 => Checker {
            command: &["e2fsck", "-fn"],
            proof: "Pass 5",
            target: 1.0,
        },
        FileSystem::Btrfs => Checker {
            command: &["btrfs", "check"],
            proof: "no error found",
            target: 4.0,
        },
        FileSystem::F2fs => Checker {
            command: &["fsck.f2fs", "-f", "--dry-run"],
            proof: "valid_inode_count matched with CP",
            target: 1.5,
        },
    }
}

struct Cost {
    seconds: f64,
    cpu_seconds: f64,
    mib: f64,
}

fn cost(command: &Command, proof: &str) -> Result<Cost> {
    let usage = tempfile::NamedTempFile::new()?;
    let mut timed = host::command("time")?;
    timed.args(["--format", "%U %S %M", "--output"]);
    timed.arg(usage.path()).arg(command.get_program());
    let start = Instant::now();
    let said = host::text(timed.args(command.get_args()))?;
    let seconds = start.elapsed().as_secs_f64();
    ensure!(said.contains(proof), "{command:?} says:\n{said}");
    let usage = fs::read_to_string(usage.path())?;
    let figures = usage.split_whitespace().map(str::parse);
    let [user, system, kib] = figures.collect::<Result<Vec<f64>, _>>()?[..] else {
        anyhow::bail!("time says {usage:?}");
    };
    Ok(Cost {
        seconds,
        cpu_seconds: user + system,
        mib: kib / 1024.0,
    })
}

fn cell(costs: &[Cost]) -> String {
    let of = |figure: fn(&Cost) -> f64| median(costs.iter().map(figure));
    format!(
        "{:.2} s, {:.2} s, {:.0} MiB",
        of(|cost| cost.seconds),
        of(|cost| cost.cpu_seconds),
        of(|cost| cost.mib)
    )
}

/// Prints a row of the table, and says whether its target is met.
pub(crate) fn row(blksight: &Blksight, fs: FileSystem, rounds: usize) -> Result<bool> {
    let (image, peer) = (images::populated(fs, CHECKED_FILES)?, checker(fs));
    let (mut ours, mut theirs) = (blksight.command("check")?, host::command(peer.command[0])?);
    ours.arg(&image);
    theirs.args(&peer.command[1..]).arg(&image);
    let [ours, theirs] = interleave(rounds, |contender| match contender {
        0 => cost(&ours, ": clean"),
        _ => cost(&theirs, peer.proof),
    })?;
    let ratio = median_ratio(&theirs, &ours, |cost| cost.seconds);
    let is_met = ratio >= peer.target;
    println!(
        "| {fs} | {} | `{}` | {} | {ratio:.2} | {}: {} |",
        cell(&ours),
        peer.command.join(" "),
        cell(&theirs),
        peer.target,
        crate::verdict(is_met)
    );
    Ok(is_met)
}
