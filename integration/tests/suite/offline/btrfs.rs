//! `btrfs inspect-internal`.

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};
use blksight_integration::oracle::{self, number_after};
use serde_json::Value;

use super::{compare, int, list, of_type};
use crate::rig::Subject;

const SUPERBLOCK: &[(&str, &str)] = &[
    ("\ngeneration", "generation"),
    ("\nroot\t", "root"),
    ("\nchunk_root\t", "chunk_root"),
    ("\ntotal_bytes", "total_bytes"),
    ("\nbytes_used", "bytes_used"),
    ("\nincompat_flags", "incompat_flags"),
    ("dev_item.bytes_used", "dev_item/bytes_used"),
];

fn labels(body: &str) -> &'static [(&'static str, &'static str)] {
    match body {
        "btrfs_inode_item" => &[
            ("generation", "generation"),
            ("transid", "transid"),
            (" size", "size"),
            ("nbytes", "nbytes"),
            ("links", "nlink"),
            (" uid", "uid"),
            (" gid", "gid"),
            ("rdev", "rdev"),
            ("sequence", "sequence"),
        ],
        "btrfs_inode_refs" => &[
            ("index", "entries/0/index"),
            ("namelen", "entries/0/name_len"),
        ],
        "btrfs_dir_items" => &[
            ("transid", "entries/0/transid"),
            ("data_len", "entries/0/data_len"),
            ("name_len", "entries/0/name_len"),
        ],
        "btrfs_inline_extent" => &[("generation", "generation"), ("ram_bytes", "ram_bytes")],
        "btrfs_disk_extent" => &[
            ("disk byte", "disk_bytenr"),
            (" nr", "disk_num_bytes"),
            ("data offset", "offset"),
        ],
        "btrfs_root_item" => &[
            ("bytenr", "bytenr"),
            ("bytes_used", "bytes_used"),
            ("refs", "refs"),
        ],
        "btrfs_extent_item" => &[("refs", "refs"), (" gen", "generation")],
        "btrfs_block_group_item" => &[("used", "used")],
        "btrfs_chunk" => &[
            ("length", "length"),
            ("num_stripes", "num_stripes"),
            (" offset", "stripes/0/offset"),
        ],
        "btrfs_dev_extent" => &[("chunk_offset", "chunk_offset"), ("length", "length")],
        "btrfs_free_space_info" => &[("extent count", "extent_count")],
        _ => &[],
    }
}

fn check_item(item: &Value, said: &str) -> Result<()> {
    compare(item, said, &[("itemoff", "offset"), ("itemsize", "size")])?;
    let (first, rest) = said.split_once('\n').unwrap_or((said, ""));
    let kind = item["key"]["type"]["name"].as_str().context("no name")?;
    let is_named_alike = kind.starts_with("uuid") || first.contains(&kind.to_uppercase());
    ensure!(is_named_alike, "{kind} is {first}");
    let body = &item["body"];
    compare(
        body,
        rest,
        labels(body["_type"].as_str().unwrap_or_default()),
    )?;
    let mut texts = Vec::new();
    if body["_type"] == "btrfs_inode_item" {
        texts.push(format!("mode {:o} ", int(body, "mode")?));
        texts.push(format!(
            "ctime {}.{} ",
            int(body, "ctime/sec")?,
            int(body, "ctime/nsec")?
        ));
    }
    let entries = list(&body["entries"])
        .iter()
        .filter(|it| it["name_hex"].is_null());
    let names = entries.filter_map(|it| it["name"].as_str());
    texts.extend(names.map(|name| format!("name: {name}")));
    for text in texts {
        ensure!(said.contains(&text), "no {text:?} in {said}");
    }
    Ok(())
}

/// What follows each line that begins with `marker` and a number, by that number.
fn sections<'a>(text: &'a str, marker: &str) -> BTreeMap<u64, &'a str> {
    let numbered = |part: &'a str| Some((part.split_once(' ')?.0.parse().ok()?, part));
    text.split(marker).skip(1).filter_map(numbered).collect()
}

/// All is free but the first MiB, the extents in each of their copies, and one mirror.
fn check_space(said: &str, report: &Value) -> Result<()> {
    let mut used = (1 << 20) + 4096;
    for group in said.split("\n\t\tblock group used").skip(1) {
        let line = group.lines().next().unwrap_or_default();
        let copies = if line.contains("DUP") { 2 } else { 1 };
        used += copies * number_after(&format!("={line}"), "=")?;
    }
    let free = number_after(said, "\ntotal_bytes")? - used;
    ensure!(
        report["free"] == free,
        "{} bytes are free, and not {free}",
        report["free"]
    );
    Ok(())
}

pub(super) fn check(subject: &Subject, dump: &[Value], report: &Value) -> Result<()> {
    let said = oracle::dump_btrfs(&subject.image)?;
    compare(&dump[0]["fields"], &said, SUPERBLOCK)?;
    // Each block has two such lines, and its items follow the second.
    let (leaves, nodes) = (sections(&said, "\nleaf "), sections(&said, "\nnode "));
    ensure!(leaves.len() == of_type(dump, "btrfs_leaf").count());
    ensure!(nodes.len() == of_type(dump, "btrfs_node").count() && !nodes.is_empty());
    for node in of_type(dump, "btrfs_node") {
        for pointer in list(&node["fields"]["ptrs"]) {
            let (block, generation) = (int(pointer, "blockptr")?, int(pointer, "generation")?);
            let text = format!("block {block} gen {generation}");
            ensure!(nodes[&int(node, "id")?].contains(&text), "no {text}");
        }
    }
    for leaf in of_type(dump, "btrfs_leaf") {
        let theirs = sections(leaves[&int(leaf, "id")?], "\n\titem ");
        ensure!(
            leaf["inode"].is_null(),
            "a whole leaf is given to one inode"
        );
        let ours = list(&leaf["fields"]["items"]);
        ensure!(
            ours.len() == theirs.len(),
            "leaf {} has other items",
            leaf["id"]
        );
        let mut pairs = ours.iter().zip(theirs.values());
        pairs.try_for_each(|(item, said)| check_item(item, said))?;
    }
    check_space(&said, report)
}
