//! `btrfs check` and `btrfs inspect-internal`.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::path::Path;

use anyhow::{Context, Result};
use blksight_vm_images::{Tools, host};
use serde_json::{Value, json};

use super::{Claim, WITHIN, number_after, word_after};

/// The copies of the superblock, which may be inside a chunk without being in any extent.
const SUPERBLOCKS: [u64; 3] = [64 << 10, 64 << 20, 256 << 30];
const SECTOR: u64 = 4096;

pub(super) fn fsck(tools: Tools, image: &Path) -> Result<()> {
    let mut check = tools.command("btrfs")?;
    check.args(["check", "--readonly", "--check-data-csum"]);
    host::bytes(check.arg(image)).map(drop)
}

pub(super) fn needs_recovery(image: &Path) -> Result<bool> {
    Ok(number_after(&inspect("dump-super", image)?, "\nlog_root\t")? != 0)
}

fn inspect(what: &str, image: &Path) -> Result<String> {
    let mut btrfs = host::command("btrfs")?;
    host::text(btrfs.args(["inspect-internal", what]).arg(image))
}

/// The superblock and every tree of a Btrfs, as text.
pub fn dump(image: &Path) -> Result<String> {
    Ok(inspect("dump-super", image)? + &inspect("dump-tree", image)?)
}

pub(super) fn claims(image: &Path) -> Result<Vec<Claim>> {
    let mut dump = Dump {
        node_size: number_after(&inspect("dump-super", image)?, "\nnodesize")?,
        ..Dump::default()
    };
    for paragraph in paragraphs(&inspect("dump-tree", image)?) {
        dump.read(paragraph)?;
    }
    dump.claim_data();
    dump.claim_free_space();

    let mut claims = vec![Claim {
        offset: SUPERBLOCKS[0] + WITHIN,
        owner: json!({"class": "metadata"}),
    }];
    for (logical, owner) in &dump.logical {
        let chunk = dump.chunks.iter().find(|c| c.range.contains(logical));
        let chunk = chunk.with_context(|| format!("no chunk holds {logical}"))?;
        let copies = chunk.stripes.iter();
        let copies = copies.map(|stripe| stripe + logical - chunk.range.start);
        for start in copies.filter(|start| !SUPERBLOCKS.contains(start)) {
            claims.push(Claim {
                offset: start + WITHIN,
                owner: owner.clone(),
            });
        }
    }
    Ok(claims)
}

/// Cuts a dump before every line but those that give the details of an item.
fn paragraphs(dump: &str) -> impl Iterator<Item = &str> {
    let line_starts = dump.match_indices('\n').map(|(at, _)| at + 1);
    let cuts = line_starts.filter(|&at| !dump[at..].starts_with("\t\t"));
    cuts.scan(0, |start, end| {
        Some(&dump[std::mem::replace(start, end)..end])
    })
}

struct Chunk {
    range: Range<u64>,
    stripes: Vec<u64>,
}

/// The logical addresses that one item of a file refers to.
struct Share {
    range: Range<u64>,
    owner: Value,
    /// Where in the file they start. A byte of compressed data has no one place there.
    position: Option<u64>,
}

#[derive(Default)]
struct Dump {
    node_size: u64,
    chunks: Vec<Chunk>,
    /// The start and end of every extent and tree block.
    allocated: BTreeSet<(u64, u64)>,
    /// By the address of their extent.
    shares: BTreeMap<u64, Vec<Share>>,
    /// Owners by the logical address of a sector.
    logical: Vec<(u64, Value)>,
    /// The subvolume being dumped, if the tree is one.
    subvolume: Option<u64>,
    /// Its files are the free space cache.
    is_root_tree: bool,
}

impl Dump {
    fn read(&mut self, paragraph: &str) -> Result<()> {
        let words: Vec<_> = paragraph.split_whitespace().take(6).collect();
        match words[..] {
            ["leaf" | "node", address, "items" | "level", ..] => {
                let start: u64 = address.parse()?;
                let is_log = paragraph.contains("owner TREE_LOG");
                let class = if is_log { "journal" } else { "metadata" };
                // The extent tree does not list the blocks of a log.
                self.allocated.insert((start, start + self.node_size));
                for sector in [start, start + self.node_size - SECTOR] {
                    self.logical.push((sector, json!({"class": class})));
                }
            }
            [name, "tree"] => self.is_root_tree = name == "root",
            ["item", _, "key", object, kind, offset] => {
                let object = object.trim_start_matches('(');
                self.item(object, kind, offset.trim_end_matches(')'), paragraph)?;
            }
            [.., "tree", "key", "(FS_TREE", "ROOT_ITEM", _] => self.subvolume = Some(5),
            _ if paragraph.contains(" tree key (") => {
                self.subvolume = number_after(paragraph, " tree key (").ok();
            }
            _ => {}
        }
        Ok(())
    }

    fn item(&mut self, object: &str, kind: &str, offset: &str, details: &str) -> Result<()> {
        match kind {
            "CHUNK_ITEM" => {
                let start = offset.parse()?;
                let stripes = details.lines().filter(|line| line.contains(" devid "));
                let stripes = stripes.map(|line| number_after(line, " offset "));
                self.chunks.push(Chunk {
                    range: start..start + number_after(details, "length")?,
                    stripes: stripes.collect::<Result<_>>()?,
                });
            }
            "EXTENT_ITEM" | "METADATA_ITEM" => {
                let start = object.parse()?;
                let length = match kind {
                    "EXTENT_ITEM" => offset.parse()?,
                    _ => self.node_size,
                };
                self.allocated.insert((start, start + length));
            }
            "EXTENT_DATA" if self.is_root_tree => {
                let start = number_after(details, "disk byte")?;
                self.logical.push((start, json!({"class": "metadata"})));
            }
            "EXTENT_DATA" if self.subvolume.is_some() && details.contains("disk byte") => {
                self.file_extent(object.parse()?, offset.parse()?, details)?;
            }
            _ => {}
        }
        Ok(())
    }

    fn file_extent(&mut self, inode: u64, position: u64, details: &str) -> Result<()> {
        let start = number_after(details, "disk byte")?;
        if start == 0 {
            return Ok(());
        }
        let is_compressed = word_after(details, "extent compression").is_some_and(|m| m != "0");
        let (label, skipped) = match is_compressed {
            true => ("disk byte", 0),
            false => ("data offset", number_after(details, "data offset")?),
        };
        let (_, rest) = details.split_once(label).context("no length")?;
        self.shares.entry(start).or_default().push(Share {
            range: start + skipped..start + skipped + number_after(rest, " nr ")?,
            owner: json!({"class": "data", "inode": inode, "subvolume": self.subvolume}),
            position: (!is_compressed).then_some(position),
        });
        Ok(())
    }

    /// Claims both ends of each share, for every file that refers to them.
    fn claim_data(&mut self) {
        for shares in self.shares.values() {
            let ends = shares.iter().map(|s| [s.range.start, s.range.end - SECTOR]);
            for sector in ends.flatten().collect::<BTreeSet<_>>() {
                for share in shares.iter().filter(|s| s.range.contains(&sector)) {
                    let mut owner = share.owner.clone();
                    let within = sector - share.range.start + WITHIN;
                    owner["file_offset"] = share.position.map(|start| start + within).into();
                    self.logical.push((sector, owner));
                }
            }
        }
    }

    /// Claims both ends of each gap between a chunk's extents.
    fn claim_free_space(&mut self) {
        for Chunk { range, .. } in &self.chunks {
            let extents = self.allocated.range((range.start, 0)..(range.end, 0));
            let mut free_from = range.start;
            for &(start, end) in extents.chain([&(range.end, range.end)]) {
                if free_from < start {
                    let ends = [free_from, start - SECTOR];
                    let free = ends.map(|sector| (sector, json!({"class": "free"})));
                    self.logical.extend(free);
                }
                free_from = end;
            }
        }
    }
}
