//! fsck.f2fs and dump.f2fs.

use std::collections::HashMap;
use std::fs;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use blksight_vm_images::{Tools, host};
use serde_json::{Value, json};
use tempfile::TempDir;

use super::{Claim, WITHIN, number_after};
use crate::{Kind, Listing};

const BLOCK: u64 = 4096;
/// Each block in use costs one run of dump.f2fs, so only about this many of a sort are asked for.
const SAMPLES: usize = 400;
/// The SIT's segment types below this are for data, and the rest for nodes.
const FIRST_NODE_TYPE: u64 = 3;

/// A private copy of an image. The tools write to the superblock, and dump into the directory.
struct Scratch(TempDir);

impl Scratch {
    fn of(image: &Path) -> Result<Self> {
        let dir = tempfile::tempdir()?;
        let mut copy = host::command("cp")?;
        copy.arg("--sparse=always").arg(image);
        host::bytes(copy.arg(dir.path().join("image")))?;
        Ok(Self(dir))
    }

    fn run(&self, tool: &str, options: &[&str]) -> Result<String> {
        self.run_with(Tools::Host, tool, options)
    }

    fn run_with(&self, tools: Tools, tool: &str, options: &[&str]) -> Result<String> {
        let mut tool = tools.command(tool)?;
        host::text(tool.args(options).arg("image").current_dir(&self.0))
    }
}

pub(super) fn fsck(tools: Tools, image: &Path) -> Result<()> {
    let output = Scratch::of(image)?.run_with(tools, "fsck.f2fs", &["--dry-run", "-f"])?;
    ensure!(
        output.contains("[Ok..]") && !output.contains("[Fail]") && !output.contains("[ASSERT]"),
        "fsck.f2fs is not content:\n{}",
        host::tail(output.as_bytes())
    );
    Ok(())
}

pub(super) fn needs_recovery(image: &Path) -> Result<bool> {
    let output = Scratch::of(image)?.run("dump.f2fs", &[])?;
    let state = output.lines().find(|l| l.contains("checkpoint state"));
    Ok(!state.context("no checkpoint state")?.contains(" unmount"))
}

pub(super) fn claims(image: &Path, guest: &Listing) -> Result<Vec<Claim>> {
    let scratch = Scratch::of(image)?;
    let claim = |block: u64, owner| Claim {
        offset: block * BLOCK + WITHIN,
        owner,
    };
    let superblock = scratch.run("dump.f2fs", &["-d", "1"])?;
    let area = |name: &str| {
        let (_, rest) = superblock
            .split_once(&format!("\n{name}_blkaddr"))
            .with_context(|| format!("no {name} area"))?;
        let (value, _) = rest.split_once(']').context("no value")?;
        number_after(value, ":")
    };
    let mut claims = Vec::new();
    for name in ["sit", "nat", "ssa"] {
        claims.push(claim(area(name)?, json!({"class": "metadata"})));
    }

    scratch.run("dump.f2fs", &["-s", "0~-1"])?;
    let sit = fs::read_to_string(scratch.0.path().join("dump_sit"))?;
    let blocks = Blocks::parse(&sit, area("main")?)?;
    let kinds = guest.entries.values().map(|e| (e.inode, e.kind)).collect();
    for block in sample(&blocks.free) {
        claims.push(claim(block, json!({"class": "free"})));
    }
    for block in sample(&blocks.nodes).chain(sample(&blocks.data)) {
        let reply = scratch.run("dump.f2fs", &["-b", &block.to_string()])?;
        claims.push(claim(block, owner(&reply, &kinds)?));
    }
    Ok(claims)
}

fn sample(blocks: &[u64]) -> impl Iterator<Item = u64> {
    blocks.iter().copied().step_by(1 + blocks.len() / SAMPLES)
}

/// Reads what `dump.f2fs -b` says of a block in use.
fn owner(reply: &str, kinds: &HashMap<u64, Kind>) -> Result<Value> {
    let inode = number_after(reply, "Inode block       : id =")?;
    if !reply.contains("Data block from") {
        return Ok(json!({"class": "metadata", "inode": inode}));
    }
    let mut owner = json!({"inode": inode});
    // The root and the quota files are not listed.
    let Some(&kind) = kinds.get(&inode) else {
        return Ok(owner);
    };
    owner["class"] = if kind == Kind::Dir {
        "metadata"
    } else {
        "data"
    }
    .into();
    // Beyond the inode's own pointers, dump.f2fs miscounts the room that inline xattrs take.
    if number_after(reply, "Direct node block : id =")? == inode {
        let position = number_after(reply, "Data offset       :")?;
        owner["file_offset"] = (position * BLOCK + WITHIN).into();
    }
    Ok(owner)
}

/// The blocks of the main area.
#[derive(Default)]
struct Blocks {
    nodes: Vec<u64>,
    data: Vec<u64>,
    /// Only those in segments that are partly in use, where a mistake is likeliest.
    free: Vec<u64>,
}

impl Blocks {
    fn parse(sit: &str, main_area: u64) -> Result<Self> {
        let mut blocks = Self::default();
        for segment in sit.split("\nsegno:").skip(1) {
            let (header, bitmap) = segment.split_once('\n').unwrap_or((segment, ""));
            let first = main_area + 512 * number_after(&format!("={header}"), "=")?;
            let used = match number_after(header, "seg_type:")? {
                ..FIRST_NODE_TYPE => &mut blocks.data,
                _ => &mut blocks.nodes,
            };
            let bytes = bitmap.split_whitespace().take(64);
            let bytes = bytes.map_while(|byte| u8::from_str_radix(byte, 16).ok());
            let bits = bytes.flat_map(|byte| (0..8).map(move |bit| byte << bit & 0x80 != 0));
            for (block, valid) in (first..).zip(bits) {
                if valid { &mut *used } else { &mut blocks.free }.push(block);
            }
        }
        Ok(blocks)
    }
}
