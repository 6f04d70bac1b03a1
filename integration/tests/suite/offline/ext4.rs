//! debugfs and e2freefrag.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use blksight_integration::{Listing, oracle};
use blksight_vm_images::FileSystem;
use serde_json::Value;

use super::{buckets, compare, int, list, of_type, space, tool};
use crate::rig::Subject;

const SUPERBLOCK: &[(&str, &str)] = &[
    ("magic number:", "s_magic"),
    ("Inode count:", "s_inodes_count"),
    ("\nBlock count:", "blocks_count"),
    ("Reserved block count:", "r_blocks_count"),
    ("Free blocks:", "free_blocks_count"),
    ("Free inodes:", "s_free_inodes_count"),
    ("Block size:", "block_size"),
    ("Inodes per group:", "s_inodes_per_group"),
    ("\nMount count:", "s_mnt_count"),
    ("\nChecksum:", "s_checksum"),
];

const GROUP: &[(&str, &str)] = &[
    ("block bitmap at", "block_bitmap"),
    ("inode bitmap at", "inode_bitmap"),
    ("inode table at", "inode_table"),
    ("free blocks,", "free_inodes_count"),
    ("Checksum", "bg_checksum"),
];

const INODE: &[(&str, &str)] = &[
    ("Flags:", "i_flags"),
    ("Generation:", "i_generation"),
    ("User:", "uid"),
    ("Group:", "gid"),
    (" Size:", "size"),
    ("File ACL:", "file_acl"),
    ("Links:", "i_links_count"),
    ("Blockcount:", "blocks"),
    ("Inode checksum:", "checksum"),
];

/// The output of the debugfs `command` for each inode.
fn ask(subject: &Subject, command: &str, inodes: &[u64]) -> Result<BTreeMap<u64, String>> {
    let script = subject.path("script");
    let lines = inodes.iter().map(|inode| format!("{command} <{inode}>\n"));
    fs::write(&script, lines.collect::<String>())?;
    let said = tool(
        "debugfs",
        &["-f", script.to_str().context("not UTF-8")?],
        &subject.image,
    )?;
    let marker = format!("debugfs: {command} <");
    let answers: Vec<_> = said.split(&marker).skip(1).map(String::from).collect();
    ensure!(answers.len() == inodes.len(), "debugfs says {said:.2000}");
    Ok(inodes.iter().copied().zip(answers).collect())
}

fn check_tables(image: &Path, dump: &[Value]) -> Result<()> {
    let said = tool("debugfs", &["-R", "stats"], image)?.replace(']', " ");
    let sb = &dump[0]["fields"];
    compare(sb, &said, SUPERBLOCK)?;
    let line = said
        .lines()
        .find_map(|line| line.strip_prefix("Filesystem features:"));
    let theirs: BTreeSet<_> = line.context("no features")?.split_whitespace().collect();
    let sets = [
        "s_feature_compat",
        "s_feature_incompat",
        "s_feature_ro_compat",
    ];
    let names = sets.iter().flat_map(|set| list(&sb[set]["names"]));
    ensure!(names.filter_map(Value::as_str).collect::<BTreeSet<_>>() == theirs);

    let groups: Vec<_> = said.split("\n Group ").skip(1).collect();
    ensure!(groups.len() == of_type(dump, "ext4_group_desc").count());
    let mut pairs = of_type(dump, "ext4_group_desc").zip(groups);
    pairs.try_for_each(|(ours, theirs)| compare(&ours["fields"], theirs, GROUP))
}

fn check_inodes(subject: &Subject, listing: &Listing, dump: &[Value]) -> Result<()> {
    let inodes = of_type(dump, "ext4_inode").map(|it| Ok((int(it, "inode")?, &it["fields"])));
    let mut inodes = inodes.collect::<Result<BTreeMap<_, _>>>()?;
    inodes.retain(|inode, _| *inode == 2 || *inode > 10);
    let named: BTreeSet<_> = listing
        .entries
        .values()
        .map(|it| it.inode)
        .chain([2])
        .collect();
    ensure!(
        inodes.keys().eq(&named),
        "the dump has other inodes than the guest"
    );
    let numbers: Vec<_> = named.into_iter().collect();
    for (inode, said) in ask(subject, "stat", &numbers)? {
        let fields = inodes[&inode];
        compare(fields, &said, INODE)?;
        let (seconds, extra) = (int(fields, "i_ctime")?, int(fields, "i_ctime_extra")?);
        let mode = int(fields, "i_mode")? & 0o7777;
        for text in [
            format!("ctime: {seconds:#010x}:{extra:08x}"),
            format!("Mode:  0{mode:03o} "),
        ] {
            ensure!(said.contains(&text), "no {text} in {said}");
        }
    }

    let mut extents = BTreeMap::<u64, BTreeSet<Vec<u64>>>::new();
    for extent in super::dump(&subject.image, &["--type", "ext4_extent"])? {
        let row = ["ee_block", "start", "len"].map(|field| int(&extent["fields"], field));
        let of_inode = extents.entry(int(&extent, "inode")?).or_default();
        of_inode.insert(row.into_iter().collect::<Result<_>>()?);
    }
    for (inode, said) in ask(subject, "ex -l", &numbers)? {
        // After the level and the entry: both ends, logical and physical, and the length.
        let row = |line: &str| {
            let numbers = line
                .split([' ', '/', '-'])
                .filter_map(|word| word.parse().ok());
            let numbers: Vec<u64> = numbers.collect();
            (numbers.len() == 9).then(|| vec![numbers[4], numbers[6], numbers[8]])
        };
        let ours = extents.remove(&inode).unwrap_or_default();
        ensure!(
            ours == said.lines().filter_map(row).collect(),
            "{ours:?}, and {said}"
        );
    }
    Ok(())
}

/// The entries in use are the guest's names, and the dots.
fn check_entries(image: &Path, listing: &Listing) -> Result<()> {
    let entries = super::dump(image, &["--type", "ext4_dir_entry"])?;
    let fields = entries.iter().map(|entry| &entry["fields"]);
    let named = fields.filter(|it| it["inode"] != 0 && it["name"] != "." && it["name"] != "..");
    let mut ours = named
        .map(|it| int(it, "inode"))
        .collect::<Result<Vec<_>>>()?;
    let mut theirs: Vec<_> = listing.entries.values().map(|it| it.inode).collect();
    ours.sort_unstable();
    theirs.sort_unstable();
    ensure!(
        ours == theirs,
        "the entries name {ours:?}, and not {theirs:?}"
    );
    Ok(())
}

fn check_space(image: &Path, report: &Value) -> Result<()> {
    let said = tool("e2freefrag", &[], image)?;
    let number = |label| oracle::number_after(&said, label);
    let block = number("Blocksize:")?;
    for (field, value) in [
        ("size", number("Total blocks:")? * block),
        ("free", number("Free blocks:")? * block),
        ("extents", number("Num. free extent:")?),
        ("smallest", number("Min. free extent:")? << 10),
        ("largest", number("Max. free extent:")? << 10),
    ] {
        ensure!(
            report[field] == value,
            "{field} is {}, and {said}",
            report[field]
        );
    }
    let row = |line: &str| {
        let ((from, _), (_, figures)) = (line.trim().split_once("...")?, line.split_once(':')?);
        let (digits, unit) = from.split_at(from.len() - 1);
        let from = digits.parse::<u64>().ok()? << (10 * "_KMGT".find(unit)?);
        let mut figures = figures.split_whitespace().map(|it| it.parse::<u64>().ok());
        Some((from, [figures.next()??, figures.next()?? * block]))
    };
    let ours = buckets(report)?;
    ensure!(
        ours == said.lines().filter_map(row).collect(),
        "{ours:?}, and {said}"
    );
    Ok(())
}

pub(super) fn check(
    subject: &Subject,
    listing: &Listing,
    dump: &[Value],
    report: &Value,
) -> Result<()> {
    check_tables(&subject.image, dump)?;
    check_inodes(subject, listing, dump)?;
    check_entries(&subject.image, listing)?;
    ensure!(int(report, "extents")? > 5, "the guest left no gaps");
    check_space(&subject.image, report)
}

#[test]
fn space_agrees_with_e2freefrag_on_other_layouts() -> Result<()> {
    for options in [
        &["-t", "ext2", "-b", "1024"][..],
        &["-O", "meta_bg,^resize_inode,^flex_bg", "-b", "1024"],
    ] {
        let subject = Subject::format(0, FileSystem::Ext4, 300 << 20, options)?;
        check_space(&subject.image, &space(&subject.image)?).context(options.join(" "))?;
    }
    Ok(())
}

/// Its histogram misses part of such a file system, and only its total is right.
#[test]
fn space_of_clusters_adds_up_to_the_free_blocks() -> Result<()> {
    let options = ["-O", "bigalloc", "-b", "4096", "-C", "16384"];
    let subject = Subject::format(0, FileSystem::Ext4, 300 << 20, &options)?;
    let said = tool("e2freefrag", &[], &subject.image)?;
    let free = oracle::number_after(&said, "Free blocks:")? * 4096;
    ensure!(space(&subject.image)?["free"] == free, "{said}");
    Ok(())
}
