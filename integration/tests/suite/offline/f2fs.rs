//! dump.f2fs.

use std::collections::BTreeSet;
use std::fs::{self, File};

use anyhow::{Context, Result, ensure};
use blksight_integration::Listing;
use blksight_integration::oracle::number_after;
use blksight_vm_images::host;
use serde_json::Value;

use super::{check_histogram, compare, int, of_type};
use crate::rig::Subject;

/// Each takes a run of the tool.
const INODES: usize = 40;

/// It writes its tables into the current directory, and asks before it copies a file out.
fn run(subject: &Subject, options: &[&str]) -> Result<String> {
    fs::write(subject.path("answer"), "N\n")?;
    let mut tool = host::command("dump.f2fs")?;
    tool.stdin(File::open(subject.path("answer"))?);
    host::text(
        tool.args(options)
            .arg(&subject.image)
            .current_dir(subject.path("")),
    )
}

/// Compares the lines like `name[2] [0x1f : 31]` whose names are ours too, of which there are
/// at least `least`.
fn compare_by_name(fields: &Value, said: &str, least: usize) -> Result<()> {
    let mut compared = 0;
    for line in said
        .lines()
        .filter(|line| line.contains("[0x") && line.contains(" : "))
    {
        let name = line.split_whitespace().next().unwrap_or_default();
        if let Ok(ours) = int(fields, &name.replace('[', "/").replace(']', "")) {
            let theirs = number_after(line.trim_end_matches(']'), " : ")?;
            ensure!(
                ours == theirs,
                "{name} is {ours}, and dump.f2fs says {line}"
            );
            compared += 1;
        }
    }
    ensure!(compared >= least, "only {compared} fields are in:\n{said}");
    Ok(())
}

fn check_inodes(subject: &Subject, listing: &Listing, dump: &[Value]) -> Result<()> {
    let inodes: Vec<_> = of_type(dump, "f2fs_inode").collect();
    let ours = inodes
        .iter()
        .map(|it| int(it, "inode"))
        .collect::<Result<BTreeSet<_>>>()?;
    let named = listing.entries.values().map(|it| it.inode).chain([3]);
    ensure!(
        ours == named.collect(),
        "the dump has other inodes than the guest"
    );
    for inode in inodes.iter().step_by(1 + inodes.len() / INODES) {
        let said = run(subject, &["-i", &format!("{:#x}", int(inode, "id")?)])?;
        compare_by_name(&inode["fields"], &said, 18)?;
    }

    run(subject, &["-n", "0~-1"])?;
    let table = fs::read_to_string(subject.path("dump_nat"))?;
    let mut entries = super::dump(&subject.image, &["--type", "f2fs_nat_entry"])?;
    entries.sort_by_key(|entry| entry["id"].as_u64());
    ensure!(
        entries.len() == table.lines().count(),
        "the NAT has other entries"
    );
    for (entry, line) in entries.iter().zip(table.lines()) {
        let pairs = [
            ("nid:", "id"),
            ("ino:", "fields/ino"),
            ("blkaddr:", "fields/block_addr"),
        ];
        compare(entry, line, &pairs)?;
    }
    Ok(())
}

fn check_segments(subject: &Subject, report: &Value) -> Result<()> {
    run(subject, &["-s", "0~-1"])?;
    let table = fs::read_to_string(subject.path("dump_sit"))?;
    let mut entries = super::dump(&subject.image, &["--type", "f2fs_sit_entry"])?;
    entries.sort_by_key(|entry| entry["id"].as_u64());
    let segments: Vec<_> = table.split("\nsegno:").skip(1).collect();
    ensure!(entries.len() == segments.len(), "the SIT has other entries");
    let mut bits = String::new();
    for (entry, said) in entries.iter().zip(segments) {
        compare(
            &entry["fields"],
            said,
            &[("vblocks:", "valid_blocks"), ("seg_type:", "log")],
        )?;
        let words = said
            .lines()
            .skip(1)
            .flat_map(str::split_whitespace)
            .take(64);
        let mut bytes: Vec<_> = words
            .map_while(|it| u8::from_str_radix(it, 16).ok())
            .collect();
        bytes.resize(64, 0);
        let hex: String = bytes.iter().map(|byte| format!("{byte:02x}")).collect();
        ensure!(entry["fields"]["valid_map"] == hex, "{entry}, and {said}");
        bits.extend(bytes.iter().map(|byte| format!("{byte:08b}")));
    }
    let free = bits.split('1').filter(|run| !run.is_empty());
    check_histogram(
        report,
        &Vec::from_iter(free.map(|run| run.len() as u64 * 4096)),
    )
}

pub(super) fn check(
    subject: &Subject,
    listing: &Listing,
    dump: &[Value],
    report: &Value,
) -> Result<()> {
    let said = run(subject, &["-d", "1"])?;
    let checkpoint = of_type(dump, "f2fs_checkpoint")
        .next()
        .context("no checkpoint")?;
    let (before, said) = said.split_once("| Checkpoint").context("no checkpoint")?;
    compare_by_name(&dump[0]["fields"], before, 28)?;
    compare_by_name(&checkpoint["fields"], said, 28)?;
    check_inodes(subject, listing, dump)?;
    check_segments(subject, report)
}
