//! e2fsck, dumpe2fs and debugfs.

use std::collections::BTreeMap;
use std::io::Write;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use blksight_vm_images::{Tools, host};
use serde_json::{Value, json};

use super::{Claim, WITHIN, number_after};
use crate::{Kind, Listing};

const ROOT_INODE: u64 = 2;
const SUPERBLOCK_OFFSET: u64 = 1024;

/// What dumpe2fs calls the structures of a group, and what `owner` does.
const GROUP_STRUCTURES: &[(&str, &str)] = &[
    ("superblock at ", "superblock"),
    ("Group descriptors at ", "group_descriptors"),
    ("Group descriptor at ", "group_descriptors"),
    ("Reserved GDT blocks at ", "reserved_descriptors"),
    ("Block bitmap at ", "block_bitmap"),
    ("Inode bitmap at ", "inode_bitmap"),
    ("Inode table at ", "inode_table"),
];

pub(super) fn fsck(tools: Tools, image: &Path) -> Result<()> {
    let output = host::text(tools.command("e2fsck")?.arg("-fn").arg(image))?;
    // Some problems leave the exit status at 0, but each comes with a question.
    let mut questions = output.lines().filter(|line| line.ends_with("? no"));
    ensure!(
        questions.all(|line| line.contains("Optimize?")),
        "e2fsck is not content:\n{output}"
    );
    Ok(())
}

pub(super) fn needs_recovery(image: &Path) -> Result<bool> {
    let header = host::text(host::command("dumpe2fs")?.arg("-h").arg(image))?;
    Ok(header.contains("needs_recovery") && number_after(&header, "Journal start:")? != 0)
}

pub(super) fn claims(image: &Path, guest: &Listing) -> Result<Vec<Claim>> {
    let layout = host::text(host::command("dumpe2fs")?.arg(image))?;
    let mut claims = Claims {
        block_size: number_after(&layout, "Block size:")?,
        all: Vec::new(),
    };
    let (_, groups) = layout.split_once("\nGroup 0:").context("no groups")?;
    groups.lines().try_for_each(|line| claims.group(line))?;

    let entries = guest.entries.values();
    let mut inodes: BTreeMap<_, _> = entries.map(|e| (e.inode, Some(e.kind))).collect();
    inodes.insert(ROOT_INODE, Some(Kind::Dir));
    if let Ok(journal) = number_after(&layout, "Journal inode:") {
        inodes.insert(journal, None);
    }
    let mut script = tempfile::NamedTempFile::new()?;
    for inode in inodes.keys() {
        write!(script, "stat <{inode}>\nimap <{inode}>\n")?;
    }
    let mut debugfs = host::command("debugfs")?;
    let output = host::text(debugfs.arg("-f").arg(script.path()).arg(image))?;
    let replies: Vec<_> = output.split("debugfs: stat <").skip(1).collect();
    ensure!(replies.len() == inodes.len(), "debugfs left inodes out");
    for ((inode, kind), reply) in inodes.into_iter().zip(replies) {
        claims.inode(inode, kind, reply)?;
    }
    Ok(claims.all)
}

struct Claims {
    block_size: u64,
    all: Vec<Claim>,
}

impl Claims {
    fn block(&mut self, block: u64, owner: Value) {
        let offset = match block {
            0 => SUPERBLOCK_OFFSET + WITHIN,
            _ => block * self.block_size + WITHIN,
        };
        self.all.push(Claim { offset, owner });
    }

    /// Claims both ends of each range in one line about a group.
    fn group(&mut self, line: &str) -> Result<()> {
        if let Some(ranges) = line.strip_prefix("  Free blocks: ") {
            for range in ranges.split(", ").filter(|range| !range.is_empty()) {
                for block in ends(range)? {
                    self.block(block, json!({"type": "free", "class": "free"}));
                }
            }
        }
        for (label, structure) in GROUP_STRUCTURES {
            if let Some(range) = super::word_after(line, label) {
                for block in ends(range.trim_end_matches(','))? {
                    self.block(block, json!({"type": structure, "class": "metadata"}));
                }
            }
        }
        Ok(())
    }

    /// Claims an inode's slot and blocks. The journal is the one inode without a kind.
    fn inode(&mut self, inode: u64, kind: Option<Kind>, reply: &str) -> Result<()> {
        let metadata = |structure| json!({"type": structure, "class": "metadata", "inode": inode});
        if kind.is_some() {
            let (_, place) = reply.rsplit_once("located at").context("no location")?;
            let start = number_after(place, "block")? * self.block_size;
            self.all.push(Claim {
                offset: start + number_after(place, "offset")? + WITHIN,
                owner: metadata("inode_table"),
            });
        }
        match number_after(reply, "File ACL:")? {
            0 => {}
            block => self.block(block, metadata("xattr")),
        }

        let lists = ["\nEXTENTS:\n", "\nBLOCKS:\n"];
        let list = lists.iter().find_map(|label| reply.split_once(label));
        let list = list.and_then(|(_, rest)| rest.lines().next());
        let items = list.unwrap_or_default().split(", ");
        for (role, blocks) in items.filter_map(|item| item.strip_prefix('(')?.split_once("):")) {
            let blocks = ends(blocks.trim())?;
            if role.starts_with("ETB") || role.ends_with("IND") {
                let structure = match role.starts_with("ETB") {
                    true => "extent_tree",
                    false => "indirect",
                };
                if kind.is_some() {
                    self.block(blocks[0], metadata(structure));
                }
                continue;
            }
            let positions = ends(role.trim_end_matches("[u]"))?;
            for (position, block) in positions.into_iter().zip(blocks) {
                let mut owner = match kind {
                    None => json!({"type": "journal", "class": "journal"}),
                    Some(Kind::Dir) => metadata("directory"),
                    Some(_) => json!({"type": "data", "class": "data", "inode": inode}),
                };
                if kind.is_some() {
                    owner["file_offset"] = (position * self.block_size + WITHIN).into();
                }
                self.block(block, owner);
            }
        }
        Ok(())
    }
}

/// The ends of "7-9", or the one number of "7".
fn ends(range: &str) -> Result<Vec<u64>> {
    let ends: Result<_, _> = range.split('-').map(str::parse).collect();
    ends.with_context(|| format!("{range:?} is not a range"))
}
