//! The campaign's plan for Btrfs.

use std::path::Path;

use anyhow::Result;
use blksight_vm_images::{FileSystem, host};

use super::Plan;
use super::cases::{borrowed, inverted, plus, set_to};

/// More references than an extent's item holds, more names than an inode's, free space in bitmaps,
/// and a subvolume that outlives the one whose blocks it shares.
const SHARING: &str = r#"
btrfs subvolume create sub; seq 3000 >sub/first; fallocate -l 64k sub/unwritten
for i in $(seq 12); do cp --reflink=always sub/first sub/clone$i; done
for i in $(seq 22); do ln a/text "a/$long$i"; done
for i in $(seq 40); do seq 1000 >b/piece$i; done; sync
rm b/piece*[13579]; btrfs subvolume snapshot sub snap
touch sub/*; sync
btrfs subvolume delete sub; btrfs filesystem sync .; btrfs subvolume sync .; sync"#;

/// Relocation trees, and chunks of each type that come and go.
const BALANCE: &str = "btrfs subvolume snapshot . snap; btrfs balance start --full-balance .";

pub(super) const PLAN: Plan = Plan {
    fs: FileSystem::Btrfs,
    size: 256 << 20,
    variants: &[
        ("-n 4096", "commit=300", SHARING),
        (
            "-n 4096 -m single -O ^skinny-metadata",
            "commit=300,compress=zstd",
            BALANCE,
        ),
    ],
    programs: &["btrfs", "cp"],
    fsck_error,
    rule_files: &["names.dl", "blocks.dl", "btrfs.dl"],
    foreign_rules: &[
        "internal-file-named",
        "block-not-allocated",
        "block-freed-in-use",
        "block-leaked",
        "block-not-freed",
    ],
    aimed: &[
        ("dangling-entry", "btrfs_root_item.refs", set_to::<0>),
        ("link-count", "btrfs_inode_item.nlink", plus::<1>),
        ("directory-names", "btrfs_inode_item.nlink", set_to::<0>),
        ("entry-kind", "btrfs_dir_item.type", set_to::<6>),
        (
            "entry-in-removed-directory",
            "btrfs_inode_item.nlink",
            set_to::<0>,
        ),
        ("duplicate-name", "btrfs_dir_item.name", borrowed),
        ("lost-directory", "btrfs_root_ref.dirid", set_to::<5000>),
        ("two-owners", "btrfs_key.offset", plus::<4096>),
        (
            "fixed-field",
            "btrfs_super_block.stripesize",
            set_to::<8192>,
        ),
        (
            "device-size",
            "btrfs_super_block.total_bytes",
            plus::<-8192>,
        ),
        (
            "chunk-records",
            "btrfs_dev_extent.chunk_offset",
            plus::<4096>,
        ),
        ("chunk-use", "btrfs_chunk.type", set_to::<1>),
        ("used-bytes", "btrfs_block_group_item.used", plus::<4096>),
        (
            "back-reference",
            "btrfs_extent_data_ref.objectid",
            plus::<1>,
        ),
        ("reference-count", "btrfs_extent_item.refs", plus::<1>),
        (
            "tree-block-extent",
            "btrfs_extent_item.generation",
            plus::<-1>,
        ),
        ("tree-block-owner", "btrfs_header.owner", set_to::<9>),
        (
            "free-space",
            "btrfs_free_space_bitmap.bits",
            inverted::<false>,
        ),
        (
            "free-count",
            "btrfs_free_space_info.extent_count",
            plus::<1>,
        ),
        ("data-checksums", "btrfs_inode_item.flags", set_to::<1>),
        ("extent-order", "btrfs_disk_extent.num_bytes", plus::<8192>),
        ("stray-item", "btrfs_inode_item.mode", set_to::<0o010_644>),
        ("name-records", "btrfs_inode_ref.index", plus::<1>),
        ("size", "btrfs_inode_item.size", plus::<2>),
        ("block-count", "btrfs_inode_item.nbytes", plus::<4096>),
        ("inode-leaked", "btrfs_inode_item.nlink", set_to::<0>),
        ("subvolume-leaked", "btrfs_root_item.refs", set_to::<0>),
    ],
    reasons: &[
        (
            "btrfs_super_block.incompat_flags",
            "A feature that is unknown here may be a newer kernel's",
        ),
        (
            "btrfs_super_block.compat_ro_flags",
            "A feature that is unknown here may be a newer kernel's",
        ),
        (
            "btrfs_super_block.flags",
            "btrfstune sets these flags, and nothing on the disk shows that it is not mounted",
        ),
    ],
};

fn fsck_error(image: &Path) -> Result<Option<String>> {
    let mut check = host::command("btrfs")?;
    let output = check.args(["check", "--readonly"]).arg(image).output()?;
    let said = String::from_utf8_lossy(&output.stderr);
    let lines = said.lines().filter(|line| !line.starts_with('['));
    Ok((!output.status.success()).then(|| lines.take(3).collect::<Vec<_>>().join(" ")))
}
