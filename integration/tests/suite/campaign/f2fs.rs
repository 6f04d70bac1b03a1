//! The campaign's plan for F2FS.

use std::path::Path;

use anyhow::Result;
use blksight_vm_images::{FileSystem, host};

use super::Plan;
use super::cases::{borrowed, inverted, plus, set_to};

/// Segments that fill up, changes too many for the journals, and a double-indirect node. Then an
/// fsync that needs no checkpoint.
const LARGE: &str = r#"
head -c 5000000 /dev/zero >a/large; echo farthest | dd of=a/farthest bs=4096 seek=2100000 2>/dev/null
(cd wide; seq -f more%g 80 | xargs touch); sync
echo fsynced content | dd of=a/logged conv=fsync 2>/dev/null; sync"#;

const COMPRESSED: &str = "mkdir packed; chattr +c packed; seq 30000 >packed/numbers; sync";

pub(super) const PLAN: Plan = Plan {
    fs: FileSystem::F2fs,
    size: 64 << 20,
    variants: &[
        ("", "background_gc=off", LARGE),
        (
            "-O extra_attr,inode_checksum,inode_crtime,flexible_inline_xattr,compression",
            "background_gc=off,fastboot",
            COMPRESSED,
        ),
        (
            "-O sb_checksum,quota",
            "background_gc=off,noinline_data,noinline_dentry,noinline_xattr",
            "",
        ),
    ],
    programs: &["chattr"],
    fsck_error,
    rule_files: &["names.dl", "directories.dl", "blocks.dl", "f2fs.dl"],
    // The entries of a directory without links are not read, and a version is wrong by itself only
    // if both copies of the checkpoint have it.
    foreign_rules: &["entry-in-removed-directory", "checkpoint-version"],
    aimed: &[
        ("dangling-entry", "f2fs_dir_entry.ino", set_to::<5000>),
        ("link-count", "f2fs_inode.i_links", plus::<1>),
        ("internal-file-named", "f2fs_dir_entry.ino", set_to::<4>),
        ("directory-names", "f2fs_dir_entry.ino", set_to::<3>),
        ("entry-kind", "f2fs_dir_entry.file_type", set_to::<6>),
        ("duplicate-name", "f2fs_name.text", borrowed),
        ("lost-directory", "f2fs_dir_entry.ino", set_to::<5000>),
        ("dot", "f2fs_dir_entry.ino", plus::<1>),
        ("dot-dot", "f2fs_dir_entry.ino", plus::<1>),
        ("subdirectory-count", "f2fs_inode.i_links", plus::<1>),
        ("block-not-allocated", "f2fs_inode.i_addr", plus::<300>),
        ("block-freed-in-use", "f2fs_sit_entry.valid_map", borrowed),
        ("block-leaked", "f2fs_sit_entry.valid_map", inverted::<true>),
        ("block-not-freed", "f2fs_inode.i_addr", set_to::<0>),
        ("two-owners", "f2fs_inode.i_addr", borrowed),
        ("block-count", "f2fs_inode.i_blocks", plus::<1>),
        (
            "fixed-field",
            "f2fs_checkpoint.rsvd_segment_count",
            plus::<1>,
        ),
        (
            "checkpoint-count",
            "f2fs_checkpoint.valid_block_count",
            plus::<1>,
        ),
        (
            "free-segment-count",
            "f2fs_checkpoint.free_segment_count",
            plus::<1>,
        ),
        (
            "log-position",
            "f2fs_checkpoint.cur_node_blkoff",
            plus::<{ -1 }>,
        ),
        (
            "segment-type",
            "f2fs_sit_entry.vblocks",
            plus::<{ 3 << 10 }>,
        ),
        ("summary-type", "f2fs_summary_block.entry_type", set_to::<1>),
        ("summary", "f2fs_summary.nid", plus::<1>),
        ("dangling-node", "f2fs_inode.i_direct_nid", set_to::<5000>),
        ("node-leaked", "f2fs_indirect_node.nid", set_to::<0>),
        ("extent-hint", "f2fs_extent.len", plus::<1>),
        (
            "inode-leaked",
            "f2fs_orphan_block.entry_count",
            plus::<{ -1 }>,
        ),
        ("orphan-not-in-use", "f2fs_orphan_block.ino", set_to::<5000>),
        ("orphan-list", "f2fs_orphan_block.ino", borrowed),
        ("name-hash", "f2fs_dir_entry.hash_code", plus::<2>),
        (
            "name-not-indexed",
            "f2fs_inode.i_current_depth",
            plus::<{ -1 }>,
        ),
        ("size", "f2fs_inode.i_size", set_to::<1>),
        ("entry-slots", "f2fs_dentries.bitmap", inverted::<false>),
        ("parent-hint", "f2fs_inode.i_pino", plus::<1>),
    ],
    reasons: &[
        (
            "f2fs_checkpoint.free_segment_count",
            "A count that is too low is allowed: a driver may lag, and never reads it",
        ),
        (
            "f2fs_checkpoint.ckpt_flags",
            "A driver that meets an error sets the flags that ask for a check itself",
        ),
        (
            "f2fs_inode.inline_data",
            "A checkpoint can catch inline data before the flag that says it exists, and the driver mends that",
        ),
        ("f2fs_inode.i_inline", "As for `inline_data`"),
        (
            "f2fs_inode.i_flags",
            "Without the feature the flag for compression means nothing, and older drivers let it be set",
        ),
    ],
};

/// The checker clears this counter in healthy files too.
const ROUTINE: &str = "reset i_gc_failures";

fn fsck_error(image: &Path) -> Result<Option<String>> {
    let output = host::command("fsck.f2fs")?
        .args(["--dry-run", "-f"])
        .arg(image)
        .output()?;
    let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    let is_complaint = |line: &&str| {
        ["[ASSERT]", "[Fail]", "[FIX]"]
            .iter()
            .any(|mark| line.contains(mark))
    };
    let gave_up = || {
        text.lines()
            .last()
            .or(Some(""))
            .filter(|_| !text.contains("other corrupted bugs"))
    };
    Ok(text
        .lines()
        .filter(|line| !line.contains(ROUTINE))
        .find(is_complaint)
        .or_else(gave_up)
        .map(Into::into))
}
