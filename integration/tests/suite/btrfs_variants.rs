//! Btrfs made and mounted with other than the default options.

use anyhow::{Context, Result, ensure};
use blksight_integration::{Daemon, Listing, oracle};
use blksight_vm_images::FileSystem::Btrfs;
use blksight_vm_images::{Kernel, host};

use crate::btrfs_image::Image;
use crate::rig::{self, Subject, blksight, each};

#[derive(Debug)]
struct Variant {
    mkfs: &'static str,
    mount: &'static str,
    /// What btrfs-progs must find on the disk afterwards, which shows that the options took effect.
    shows: &'static [&'static str],
}

/// Linux keeps no free space cache for the small block groups of a smaller disk.
const SIZE: u64 = 2 << 30;
/// A variant that is to show this is converted after mkfs.
const BLOCK_GROUP_TREE: &str = "owner BLOCK_GROUP_TREE";
/// The newest kernel accepts `space_cache=v1`, and writes no such cache.
const SPACE_CACHE: &str = "(FREE_SPACE UNTYPED";

const FOR_LINUX_6_1: &[Variant] = &[
    Variant {
        mkfs: "--csum xxhash -n 4096 -O ^skinny-metadata,^no-holes",
        mount: "compress-force=lzo",
        shows: &[
            "(xxhash64)",
            "tree block key",
            "disk byte 0 nr 0",
            "(lzo)",
            "INODE_EXTREF",
        ],
    },
    Variant {
        mkfs: "--csum sha256 -n 65536 -m single -R quota",
        mount: "compress-force=zlib",
        shows: &["(sha256)", "METADATA|single", "QGROUP_INFO", "(zlib)"],
    },
    Variant {
        mkfs: "-n 32768 -R ^free-space-tree",
        mount: "space_cache=v1,nodatacow,max_inline=0",
        shows: &[SPACE_CACHE, "NODATACOW", "METADATA|DUP"],
    },
];

const FOR_LINUX_6_12: &[Variant] = &[
    Variant {
        mkfs: "--csum blake2 -n 8192 -d dup -R quota",
        mount: "compress-force=zstd",
        shows: &[
            "(blake2)",
            "type DATA|DUP",
            "QGROUP_INFO",
            "(zstd)",
            "INODE_EXTREF",
        ],
    },
    Variant {
        mkfs: "--mixed",
        mount: "discard=sync",
        shows: &["DATA|METADATA", "FREE_SPACE_INFO"],
    },
    Variant {
        mkfs: "-O ^extref,^skinny-metadata -R ^free-space-tree",
        mount: "nospace_cache,flushoncommit,autodefrag",
        shows: &["tree block key"],
    },
    Variant {
        mkfs: "-R quota",
        mount: "discard=async",
        shows: &[BLOCK_GROUP_TREE],
    },
];

/// What the storm does not do. The clone is overwritten in its middle, so that the two files refer
/// to different parts of one extent, and a snapshot refers to all of it.
const SHARING: &str = "mkdir shared; cd shared
    seq 200000 >first; echo inline >small; setfattr -n user.colour -v blue small
    cp --reflink=always first clone; sync
    dd if=/dev/urandom of=clone bs=4096 seek=50 count=3 conv=notrunc
    for n in $(seq 32); do ln small $(printf %0250d $n); done
    btrfs subvolume snapshot .. ../snapshot
    truncate -s 300000 first; rm $(printf %0250d 1); mv $(printf %0250d 32) last";

const ALWAYS_SHOWS: &[&str] = &["(inline)", "XATTR_ITEM"];

#[test]
fn events_match_on_btrfs_variants_on_linux_6_1() -> Result<()> {
    variants(Kernel::V6_1, FOR_LINUX_6_1)
}

#[test]
fn events_match_on_btrfs_variants_on_linux_6_12() -> Result<()> {
    variants(Kernel::V6_12, FOR_LINUX_6_12)
}

fn variants(kernel: Kernel, variants: &[Variant]) -> Result<()> {
    let format = |(index, variant): (usize, &Variant)| {
        let options: Vec<_> = variant.mkfs.split_whitespace().collect();
        if !variant.shows.contains(&BLOCK_GROUP_TREE) {
            return Subject::format(index, Btrfs, SIZE, &options);
        }
        let subject = Subject::format(index, Btrfs, 256 << 20, &options)?;
        Image::open(&subject.image)?.move_block_groups_to_their_own_tree()?;
        oracle::fsck(Btrfs, &subject.image)?;
        Ok(subject)
    };
    let subjects = variants.iter().enumerate().map(format);
    let subjects = subjects.collect::<Result<Vec<_>>>()?;
    let daemons = rig::serve(&subjects)?;
    let vm = rig::vm(kernel, &subjects).module("xxhash_generic");
    let has_tree = variants
        .iter()
        .any(|it| it.shows.contains(&BLOCK_GROUP_TREE));
    let vm = vm.since(if has_tree {
        Kernel::V6_1
    } else {
        Kernel::V5_10
    });
    let vm = vm.module("blake2b_generic").program("btrfs");
    let mut guest = rig::plug(vm.program("cp").program("setfattr"), &daemons).boot()?;
    let listings = each(&subjects, |subject| {
        subject.mount(&mut guest, variants[subject.index].mount)?;
        subject.short_storm(&mut guest, 70 + subject.index as u64)?;
        subject.sh(&mut guest, SHARING)?;
        subject.unmount(&mut guest)
    })?;
    guest.power_off()?;

    let check_outcome = |subject: &Subject, daemon, listing: &Listing| {
        check_outcome(subject, &variants[subject.index], daemon, listing)
    };
    rig::check_variants(&subjects, variants, daemons, &listings, check_outcome)
}

fn check_outcome(
    subject: &Subject,
    variant: &Variant,
    daemon: Daemon,
    listing: &Listing,
) -> Result<()> {
    let report = daemon.stop()?;
    report.check_events_match(&subject.first_names()?, listing)?;
    report.check_self_checks(10)?;
    let unexplained = report.named("fs.maintenance");
    ensure!(unexplained.is_empty(), "unexpected {unexplained:?}");
    subject.check_image(listing)?;

    let metadump = subject.path("metadump");
    host::bytes(
        host::command("btrfs-image")?
            .arg("-c1")
            .args([&subject.image, &metadump]),
    )?;
    blksight().ls(&metadump, &[])?.check_against(listing)?;
    host::bytes(blksight().command("check")?.arg(&metadump))?;

    let dump = oracle::dump_btrfs(&subject.image)?;
    let is_newest = Kernel::V6_1.unless_overridden()? == Kernel::Newest;
    let signs = variant.shows.iter().chain(ALWAYS_SHOWS);
    for sign in signs.filter(|sign| !(is_newest && **sign == SPACE_CACHE)) {
        dump.find(sign)
            .with_context(|| format!("the disk has no {sign:?}"))?;
    }
    Ok(())
}
