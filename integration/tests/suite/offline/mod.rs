//! `dump` and `space`, against the file systems' own tools.

mod btrfs;
mod commands;
mod ext4;
mod f2fs;

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use blksight_integration::{Listing, oracle};
use blksight_vm_images::{Disk, FileSystem, Kernel, host};
use serde_json::Value;

use crate::rig::{self, Subject, blksight, each, each_with};

fn dump(image: &Path, options: &[&str]) -> Result<Vec<Value>> {
    blksight().lines("dump", image, options)
}

fn space(image: &Path) -> Result<Value> {
    let report = blksight().lines("space", image, &[])?.pop();
    report.context("space says nothing")
}

fn of_type<'a>(dump: &'a [Value], ty: &'a str) -> impl Iterator<Item = &'a Value> {
    dump.iter().filter(move |record| record["type"] == ty)
}

fn list(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

/// The integer at a path such as `header/level`, whether or not it has names.
fn int(value: &Value, path: &str) -> Result<u64> {
    let found = value.pointer(&format!("/{path}"));
    let found = found.and_then(|it| it.get("value").unwrap_or(it).as_u64());
    found.with_context(|| format!("no number {path} in {:.2000}", value.to_string()))
}

/// Compares each field with the number after its label in a tool's output.
fn compare(fields: &Value, said: &str, pairs: &[(&str, &str)]) -> Result<()> {
    for (label, path) in pairs {
        let (ours, theirs) = (int(fields, path)?, oracle::number_after(said, label)?);
        ensure!(
            ours == theirs,
            "{path} is {ours}, and the tool says:\n{said:.2000}"
        );
    }
    Ok(())
}

/// Compares the histogram with these lengths of free extents.
fn check_histogram(report: &Value, free: &[u64]) -> Result<()> {
    let mut expected = BTreeMap::<u64, [u64; 2]>::new();
    for len in free {
        let [extents, bytes] = expected.entry(1 << len.ilog2()).or_default();
        (*extents, *bytes) = (*extents + 1, *bytes + len);
    }
    let found = buckets(report)?;
    ensure!(
        found == expected,
        "space has {found:?}, and not {expected:?}"
    );
    Ok(())
}

/// The count and the bytes of each bucket that has any.
fn buckets(report: &Value) -> Result<BTreeMap<u64, [u64; 2]>> {
    let used = list(&report["histogram"])
        .iter()
        .filter(|it| it["extents"] != 0);
    used.map(|it| Ok((int(it, "from")?, [int(it, "extents")?, int(it, "bytes")?])))
        .collect()
}

/// The runs cover the disk once, add up to the totals, and agree with the dump tools.
fn check_map(subject: &Subject, listing: &Listing, report: &Value) -> Result<()> {
    let runs = blksight().lines("space", &subject.image, &["--extents"])?;
    let (mut end, mut totals) = (0, BTreeMap::<_, u64>::new());
    for run in &runs {
        ensure!(run["offset"] == end, "{run} does not follow byte {end}");
        end += int(run, "size")?;
        *totals.entry(run["type"].to_string()).or_default() += int(run, "size")?;
    }
    ensure!(
        end == subject.image.metadata()?.len(),
        "the runs end at {end}"
    );
    for total in list(&report["types"]) {
        ensure!(
            total["bytes"] == totals[&total["type"].to_string()],
            "{total}"
        );
    }
    let used = list(&report["cells"]).iter().map(|cell| int(cell, "used"));
    ensure!(used.sum::<Result<u64>>()? + int(report, "free")? == end);
    for claim in oracle::claims(subject.fs, &subject.image, listing)? {
        let run =
            &runs[runs.partition_point(|run| run["offset"].as_u64() <= Some(claim.offset)) - 1];
        let class = claim.owner.get("class");
        ensure!(
            class.is_none_or(|it| *it == run["class"]),
            "{claim:?} lies in {run}"
        );
    }
    Ok(())
}

/// Every structure of the JSON is one element of a document that libxml2 accepts.
fn check_xml(subject: &Subject, dump: &[Value]) -> Result<()> {
    let count = commands::xpath(&subject.image, &[], "count(/dump/volume/structure)")?;
    ensure!(
        count == dump.len().to_string(),
        "the XML has {count} of {}",
        dump.len()
    );
    Ok(())
}

#[test]
fn dump_and_space_agree_with_the_tools_on_what_a_guest_wrote() -> Result<()> {
    let subjects = Subject::all()?;
    let disks = subjects.iter().map(|s| Disk::plain(&s.image));
    let vm = rig::vm(Kernel::V6_12, &subjects);
    let mut guest = disks.fold(vm, |vm, disk| vm.disk(disk)).boot()?;
    let listings = each(&subjects, |subject| {
        subject.mount(&mut guest, "")?;
        let options = "--operations 100 --big-directory 200 --extents 30";
        subject.sh(&mut guest, &Subject::storm_command(90, options)?)?;
        let holes = "for n in $(seq 12); do head -c $((n * n * 4096)) /dev/zero >gap$n; done
            sync; rm gap*[02468]";
        subject.sh(&mut guest, holes)?;
        subject.unmount(&mut guest)
    })?;
    guest.power_off()?;
    each_with(&subjects, &listings, |subject, listing| {
        let (dump, report) = (dump(&subject.image, &[])?, space(&subject.image)?);
        match subject.fs {
            FileSystem::Ext4 => ext4::check(subject, listing, &dump, &report),
            FileSystem::Btrfs => btrfs::check(subject, &dump, &report),
            FileSystem::F2fs => f2fs::check(subject, listing, &dump, &report),
        }?;
        check_map(subject, listing, &report)?;
        check_xml(subject, &dump)
    })
    .map(drop)
}

fn tool(name: &str, options: &[&str], image: &Path) -> Result<String> {
    host::text(host::command(name)?.args(options).arg(image))
}
