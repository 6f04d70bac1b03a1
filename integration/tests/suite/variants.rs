//! File systems made and mounted with other than the default options.

use anyhow::{Context, Result, ensure};
use blksight_integration::{Daemon, Listing};
use blksight_vm_images::FileSystem::{self, Btrfs, Ext4, F2fs};
use blksight_vm_images::Kernel;

use crate::rig::{self, Subject, each};

/// A file system, the options for its mkfs, and those for mount.
type Variant = (FileSystem, &'static str, &'static str);

const VARIANTS: &[Variant] = &[
    (Btrfs, "", "compress=zstd,autodefrag"),
    (Ext4, "-b 1024", ""),
    (Ext4, "-b 2048 -I 128", ""),
    (Ext4, "-b 4096 -I 1024", "data=writeback"),
    (Ext4, "-b 4096", "data=journal"),
    (Ext4, "-b 4096", "data=writeback,journal_async_commit"),
    (Ext4, "-t ext3 -b 1024", ""),
    (
        Ext4,
        "-O ^64bit,^flex_bg,^metadata_csum,uninit_bg",
        "journal_checksum",
    ),
    (Ext4, "-b 1024 -g 1024 -O meta_bg,^resize_inode", ""),
    (Ext4, "-O sparse_super2,large_dir,metadata_csum_seed", ""),
    (Ext4, "-b 4096 -O bigalloc -C 16384", ""),
    (Ext4, "-O inline_data", ""),
    (Ext4, "-O ea_inode", ""),
    (Ext4, "-O quota,project,orphan_file", ""),
    (Ext4, "-O fast_commit", ""),
    (F2fs, "-s 4", "mode=lfs,fsync_mode=strict"),
];

#[test]
fn events_match_on_every_variant() -> Result<()> {
    let chosen = rig::file_systems()?;
    let variants = VARIANTS.iter().filter(|(fs, ..)| chosen.contains(fs));
    let variants: Vec<_> = variants.collect();
    let format = |(index, (fs, mkfs, _)): (usize, &&Variant)| {
        let options: Vec<_> = mkfs.split_whitespace().collect();
        Subject::format(index, *fs, 256 << 20, &options)
    };
    let subjects = variants.iter().enumerate().map(format);
    let subjects = subjects.collect::<Result<Vec<_>>>()?;
    ensure!(!subjects.is_empty(), "there is no variant of {chosen:?}");

    let daemons = rig::serve(&subjects)?;
    let vm = rig::vm(Kernel::V6_12, &subjects).module("quota_v2");
    let mut guest = rig::plug(vm, &daemons).boot()?;
    let listings = each(&subjects, |subject| {
        let variant = variants[subject.index];
        let mut fill = || {
            subject.mount(&mut guest, variant.2)?;
            subject.short_storm(&mut guest, 50 + subject.index as u64)?;
            subject.unmount(&mut guest)
        };
        fill().with_context(|| format!("{variant:?}"))
    })?;
    guest.power_off()?;

    rig::check_variants(&subjects, &variants, daemons, &listings, check_outcome)
}

fn check_outcome(subject: &Subject, daemon: Daemon, listing: &Listing) -> Result<()> {
    let report = daemon.stop()?;
    report.check_events_match(&subject.first_names()?, listing)?;
    report.check_self_checks(10)?;
    subject.check_image(listing)
}
