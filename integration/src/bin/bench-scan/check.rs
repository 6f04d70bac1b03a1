//! `blksight check` beside a file system's own checker.

use anyhow::Result;
use blksight_integration::Blksight;
use blksight_integration::bench::images::{self, CHECKED_FILES};
use blksight_integration::bench::{interleave, median_ratio};
use blksight_vm_images::{FileSystem, host};

use crate::cost::{cell, cost};

pub(crate) const HEAD: &str = "\
Checking 200,000 files of 3 KB: time, CPU time and peak memory

| File system | `blksight check` | Its own checker | | Times as fast | Target |
|---|---|---|---|---|---|";

struct Checker {
    command: &'static [&'static str],
    /// The line that is printed only at the end of a full check that found nothing.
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

/// Prints a row of the table, and says whether its target is met.
pub(crate) fn row(blksight: &Blksight, fs: FileSystem, rounds: usize) -> Result<bool> {
    let (image, peer) = (images::populated(fs, CHECKED_FILES)?, checker(fs));
    let (mut ours, mut theirs) = (blksight.command("check")?, host::command(peer.command[0])?);
    ours.arg(&image);
    theirs.args(&peer.command[1..]).arg(&image);
    let [ours, theirs] = interleave(rounds, |contender| match contender {
        0 => cost(&ours, Some(": clean")),
        _ => cost(&theirs, Some(peer.proof)),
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
