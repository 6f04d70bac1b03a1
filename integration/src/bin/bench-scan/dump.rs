//! `blksight dump` beside `btrfs inspect-internal dump-tree`.

use anyhow::Result;
use blksight_integration::Blksight;
use blksight_integration::bench::images::{self, CHECKED_FILES};
use blksight_integration::bench::{interleave, median_ratio};
use blksight_vm_images::{FileSystem, host};

use crate::cost::{cell, cost};

pub(crate) const HEAD: &str = "\
Dumping a Btrfs of 200,000 files to /dev/null: time, CPU time and peak memory

| Output | `blksight dump` | `btrfs inspect-internal dump-tree` | Times as fast | Target |
|---|---|---|---|---|";

const SYNTAXES: [&str; 2] = ["json", "xml"];

/// Prints the rows of the table, and returns how many miss the target.
pub(crate) fn rows(blksight: &Blksight, rounds: usize) -> Result<u32> {
    let image = images::populated(FileSystem::Btrfs, CHECKED_FILES)?;
    let [json, xml, theirs] = interleave(rounds, |contender| {
        let (mut command, options) = match SYNTAXES.get(contender) {
            Some(syntax) => (blksight.command("dump")?, ["--output", syntax]),
            None => (host::command("btrfs")?, ["inspect-internal", "dump-tree"]),
        };
        cost(command.args(options).arg(&image), None)
    })?;
    let mut missed = 0;
    for (syntax, ours) in SYNTAXES.into_iter().zip([json, xml]) {
        let ratio = median_ratio(&theirs, &ours, |cost| cost.seconds);
        missed += u32::from(ratio <= 1.0);
        let (ours, theirs, verdict) = (cell(&ours), cell(&theirs), crate::verdict(ratio > 1.0));
        println!("| {syntax} | {ours} | {theirs} | {ratio:.2} | 1: {verdict} |");
    }
    Ok(missed)
}
