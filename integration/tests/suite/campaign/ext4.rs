//! The campaign's plan for Ext4.

use std::path::Path;

use anyhow::Result;
use blksight_vm_images::{FileSystem, host};

use super::Plan;
use super::cases::{borrowed, inverted, plus, set_to};

/// An index of two levels, and an extent tree with several leaves.
const DEEP: &str = r#"
(cd wide; seq -f "$long%g" 100 600 | xargs touch); sync
(cd wide; seq -f "$long%g" 601 620 | xargs touch)
fallocate -l 400k a/holes; sync
for i in $(seq 1 2 100); do echo x | dd of=a/holes bs=1024 seek=$i conv=notrunc 2>/dev/null; done
sync"#;

const LARGE_VALUE: &str = r#"setfattr -n user.large -v "$(seq 1500)" a/text; sync"#;

pub(super) const PLAN: Plan = Plan {
    fs: FileSystem::Ext4,
    size: 20 << 20,
    variants: &[
        ("-b 4096 -g 2048 -N 512", "commit=300", ""),
        ("-b 1024 -N 1024 -O orphan_file", "commit=300", DEEP),
        (
            "-b 4096 -N 512 -O inline_data,ea_inode",
            "commit=300",
            LARGE_VALUE,
        ),
        ("-t ext3 -b 1024 -N 512", "commit=300", ""),
    ],
    programs: &[],
    fsck_error,
    rule_files: &["names.dl", "directories.dl", "blocks.dl", "ext4.dl"],
    foreign_rules: &[],
    aimed: &[
        ("dangling-entry", "ext4_dir_entry.inode", set_to::<500>),
        ("link-count", "ext4_inode.i_links_count", plus::<1>),
        ("internal-file-named", "ext4_dir_entry.inode", set_to::<12>),
        ("directory-names", "ext4_dir_entry.inode", set_to::<11>),
        ("entry-kind", "ext4_dir_entry.file_type", set_to::<7>),
        (
            "entry-in-removed-directory",
            "ext4_inode.i_links_count",
            set_to::<0>,
        ),
        ("duplicate-name", "ext4_dir_entry.name", borrowed),
        ("lost-directory", "ext4_dir_entry.inode", set_to::<0>),
        ("dot", "ext4_dx_root.dots", inverted::<false>),
        ("dot-dot", "ext4_inline_dir.parent", plus::<1>),
        ("subdirectory-count", "ext4_inode.i_links_count", plus::<1>),
        (
            "block-not-allocated",
            "ext4_extent.ee_start_lo",
            plus::<1000>,
        ),
        (
            "block-freed-in-use",
            "ext4_block_bitmap.bits",
            inverted::<false>,
        ),
        ("block-leaked", "ext4_block_bitmap.bits", inverted::<true>),
        ("block-not-freed", "ext4_extent.ee_start_lo", plus::<1000>),
        ("two-owners", "ext4_extent.ee_start_lo", borrowed),
        ("block-count", "ext4_inode.i_blocks_lo", plus::<8>),
        ("fixed-field", "ext4_super_block.s_mkfs_time", plus::<1>),
        (
            "reserved-blocks",
            "ext4_super_block.s_r_blocks_count_lo",
            plus::<100_000>,
        ),
        (
            "free-count",
            "ext4_group_desc.bg_free_blocks_count_lo",
            plus::<1>,
        ),
        (
            "inode-table-use",
            "ext4_group_desc.bg_itable_unused_lo",
            plus::<1>,
        ),
        ("bitmap-padding", "ext4_block_bitmap.bits", inverted::<true>),
        (
            "directory-count",
            "ext4_group_desc.bg_used_dirs_count_lo",
            plus::<1>,
        ),
        (
            "inode-not-allocated",
            "ext4_inode_bitmap.bits",
            inverted::<false>,
        ),
        (
            "deleted-inode-in-use",
            "ext4_inode.i_dtime",
            set_to::<1_000_000>,
        ),
        ("inode-leaked", "ext4_inode.i_links_count", set_to::<0>),
        (
            "orphan-not-in-use",
            "ext4_orphan_block.inodes",
            set_to::<1000>,
        ),
        (
            "orphan-list",
            "ext4_super_block.s_last_orphan",
            set_to::<500>,
        ),
        ("size", "ext4_inode.i_size_lo", set_to::<1>),
        ("inline-data", "ext4_xattr_entry.e_name_index", set_to::<1>),
        ("extent-order", "ext4_extent.ee_block", set_to::<0>),
        ("extent-bounds", "ext4_extent_idx.ei_block", plus::<1>),
        ("index-order", "ext4_dx_entry.hash", set_to::<0>),
        ("index-block", "ext4_dx_entry.block", plus::<1000>),
        ("name-not-indexed", "ext4_dx_root.hash_version", set_to::<2>),
        ("xattr-owners", "ext4_xattr_block.h_refcount", plus::<1>),
        ("xattr-hash", "ext4_xattr_entry.e_hash", plus::<1>),
        (
            "xattr-overlap",
            "ext4_xattr_entry.e_value_offs",
            plus::<{ -4 }>,
        ),
        (
            "xattr-inode",
            "ext4_xattr_entry.e_value_inum",
            set_to::<400>,
        ),
        ("revoked-in-use", "jbd2_revoke.blocks64", plus::<{ -2 }>),
    ],
    reasons: &[
        (
            "ext4_dx_root.dots",
            "The padding after the name `.`, which no driver reads",
        ),
        ("ext4_extent.ee_block", SIZE_LAGS),
        ("ext4_inode.i_size", SIZE_LAGS),
        (
            "ext4_orphan_block.inodes",
            "A file in use becomes an orphan, as one does that is being truncated",
        ),
        (
            "ext4_super_block.s_state",
            "A driver that meets an error sets this flag itself",
        ),
        (
            "ext4_super_block.s_feature",
            "A feature that is unknown here may be a newer kernel's",
        ),
        (
            "ext4_super_block.s_uuid",
            "It can be changed while mounted, unless checksums depend on it",
        ),
        (
            "jbd2_superblock.s_feature",
            "A feature that is unknown here may be a newer kernel's",
        ),
    ],
};

const SIZE_LAGS: &str = "A file that gains blocks may have them past its size";

/// What e2fsck says of any file system that was not unmounted: the superblock's free counts are
/// hints, and the orphan file is in use.
const ROUTINE: &[&str] = &[
    "Free blocks count wrong (",
    "Free inodes count wrong (",
    "orphan_present",
    "is not clean.",
    "Failed to initialize orphan file.",
    "Optimize?",
];

fn fsck_error(image: &Path) -> Result<Option<String>> {
    for options in [&["-y", "-E", "journal_only"][..], &["-fn"]] {
        let output = host::command("e2fsck")?.args(options).arg(image).output()?;
        let text =
            String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).replace("\n\n", "\n");
        let answer = if options[0] == "-y" { "? yes" } else { "? no" };
        let problems = text
            .split_inclusive(answer)
            .filter(|problem| problem.ends_with(answer));
        let (routine, real): (Vec<_>, Vec<_>) =
            problems.partition(|problem| ROUTINE.iter().any(|words| problem.contains(words)));
        let worst = if routine.iter().any(|problem| problem.contains("rphan")) {
            4
        } else {
            3
        };
        if !real.is_empty() || output.status.code().is_none_or(|status| status > worst) {
            let lines = real
                .first()
                .copied()
                .unwrap_or(&text)
                .lines()
                .filter(|line| !line.starts_with("Pass "));
            return Ok(Some(lines.take(4).collect::<Vec<_>>().join(" ")));
        }
    }
    Ok(None)
}
