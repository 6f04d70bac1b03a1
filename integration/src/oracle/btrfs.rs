//! `btrfs check` and `btrfs inspect-internal`.

use std::collections::BTreeSet;
use std::ops::Range;
use std::path::Path;

use anyhow::{Context, Result};
use blksight_vm_images::host;
use serde_json::{Value, json};

use super::{Claim, WITHIN, number_after, word_after};

/// The copies of the superblock, which may lie inside a chunk without being in any extent.
const SUPERBLOCKS: [u64; 3] = [64 << 10, 64 << 20, 256 << 30];
const SECTOR: u64 = 4096;

pub(super) fn fsck(image: &Path) -> Result<()> {
    let mut check = host::command("btrfs")?;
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

pub(super) fn claims(image: &Path) -> Result<Vec<Claim>> {
    let mut dump = Dump {
        node_size: number_after(&inspect("dump-super", image)?, "\nnodesize")?,
        ..Dump::default()
    };
    for paragraph in paragraphs(&inspect("dump-tree", image)?) {
        dump.read(paragraph)?;
    }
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

#[derive(Default)]
struct Dump {
    node_size: u64,
    chunks: Vec<Chunk>,
    /// The start and end of everything that the extent tree lists.
    allocated: BTreeSet<(u64, u64)>,
    /// Owners by the logical address of a sector.
    logical: Vec<(u64, Value)>,
    /// The subvolume being dumped, if the tree is one.
    subvolume: Option<u64>,
}

impl Dump {
    fn read(&mut self, paragraph: &str) -> Result<()> {
        let words: Vec<_> = paragraph.split_whitespace().take(6).collect();
        match words[..] {
            ["leaf" | "node", address, "items" | "level", ..] => {
                let start: u64 = address.parse()?;
                for sector in [start, start + self.node_size - SECTOR] {
                    self.logical.push((sector, json!({"class": "metadata"})));
                }
            }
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
        let mut owner = json!({"class": "data", "inode": inode, "subvolume": self.subvolume});
        // A byte of compressed data has no one place in the file.
        if word_after(details, "extent compression").is_some_and(|method| method != "0") {
            self.logical.push((start, owner));
            return Ok(());
        }
        let (_, used) = details.split_once("data offset").context("no offset")?;
        let start = start + number_after(details, "data offset")?;
        for within in [0, number_after(used, " nr ")? - SECTOR] {
            owner["file_offset"] = (position + within + WITHIN).into();
            self.logical.push((start + within, owner.clone()));
        }
        Ok(())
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
