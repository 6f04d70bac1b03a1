//! F2FS made and mounted with other than the default options.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use blksight_integration::{Daemon, Listing, oracle};
use blksight_vm_images::FileSystem::F2fs;
use blksight_vm_images::{Guest, Kernel};
use rustix::fs::{SeekFrom, seek};

use crate::rig::{self, Subject, blksight, each};

const BLOCK: u64 = 4096;
const SMALL: u64 = 256 << 20;

#[derive(Debug)]
struct Variant {
    size: u64,
    mkfs: &'static str,
    mount: &'static str,
    /// Run in the empty directory that the storm then works in.
    prepare: &'static str,
}

const fn variant(mkfs: &'static str, mount: &'static str) -> Variant {
    Variant {
        size: SMALL,
        mkfs,
        mount,
        prepare: ":",
    }
}

const EXTRA: &str = "-O extra_attr,inode_checksum,inode_crtime,sb_checksum,lost_found";
const FLEXIBLE: &str = "-O extra_attr,flexible_inline_xattr,inode_checksum";

const ON_6_1: &[Variant] = &[
    variant("", "noinline_data,noinline_dentry,noinline_xattr"),
    variant(FLEXIBLE, "inline_xattr_size=120,fastboot"),
    variant("-O extra_attr,quota,project_quota", "usrquota,grpquota"),
    Variant {
        prepare: "f2fs_io setflags casefold .; touch Straße; test -e STRASSE",
        ..variant("-O casefold -C utf8", "")
    },
];

const ON_6_12: &[Variant] = &[
    variant(EXTRA, "noinline_xattr,active_logs=2"),
    Variant {
        prepare: "chattr +c .; seq 300000 >packed; sync; test $(f2fs_io get_cblocks packed) -gt 0",
        ..variant("-O extra_attr,compression", "compress_log_size=3")
    },
    // The NAT's version bitmap runs on into payload blocks.
    Variant {
        size: 300 << 30,
        ..variant("-i", "")
    },
];

/// Blocks that the inode maps, and each of its direct, indirect and double-indirect nodes.
const DEPTHS: [u64; 8] = [
    5,
    1000,
    2500,
    5000,
    1_100_000,
    2_100_000,
    500_000_000,
    1_000_000_000,
];

/// The start of each of those blocks, before its number.
const MARK: &str = "block of the sparse file: ";

#[test]
fn events_match_on_every_variant_on_linux_6_1() -> Result<()> {
    run(Kernel::V6_1, ON_6_1)
}

#[test]
fn events_match_on_every_variant_on_linux_6_12() -> Result<()> {
    run(Kernel::V6_12, ON_6_12)
}

fn run(kernel: Kernel, variants: &[Variant]) -> Result<()> {
    let format = |(index, variant): (usize, &Variant)| {
        let options: Vec<_> = variant.mkfs.split_whitespace().collect();
        Subject::format(index, F2fs, variant.size, &options)
    };
    let subjects = variants.iter().enumerate().map(format);
    let subjects = subjects.collect::<Result<Vec<_>>>()?;
    let daemons = rig::serve(&subjects)?;
    // Debian's Linux 5.10 has no casefold.
    let has_casefold = variants.iter().any(|it| it.mkfs.contains("casefold"));
    let vm = rig::vm(kernel, &subjects).module("quota_v2");
    let vm = vm.since(if has_casefold {
        Kernel::V6_1
    } else {
        Kernel::V5_10
    });
    let vm = vm.program("f2fs_io").program("chattr");
    let mut guest = rig::plug(vm, &daemons).boot()?;
    let listings = each(&subjects, |subject| {
        let variant = &variants[subject.index];
        fill(subject, variant, &mut guest).with_context(|| format!("{variant:?}"))
    })?;
    guest.power_off()?;

    rig::check_variants(&subjects, variants, daemons, &listings, check_outcome)
}

fn fill(subject: &Subject, variant: &Variant, guest: &mut Guest) -> Result<Listing> {
    subject.mount(guest, variant.mount)?;
    let options = "--operations 200 --big-directory 300 --extents 20";
    let storm = Subject::storm_command(70 + subject.index as u64, options)?;
    let depths = DEPTHS.map(|block| block.to_string()).join(" ");
    let script = format!(
        "mkdir work; cd work; {}; {storm}
        for name in cut sparse; do
            for n in {depths}; do
                echo {MARK}$n | dd of=$name bs={BLOCK} seek=$n conv=notrunc 2>/dev/null
            done
            sync
        done
        for size in 3000000000000 5000000000 6000000 0; do truncate -s $size cut; sync; done",
        variant.prepare
    );
    subject.sh(guest, &script)?;
    subject.unmount(guest)
}

fn check_outcome(subject: &Subject, daemon: Daemon, listing: &Listing) -> Result<()> {
    let report = daemon.stop()?;
    report.check_events_match(&subject.first_names()?, listing)?;
    report.check_self_checks(10)?;
    let maintenance = report.named("fs.maintenance");
    ensure!(maintenance.is_empty(), "unexpected {maintenance:?}");
    if subject.image.metadata()?.len() == SMALL {
        subject.check_image(listing)?;
    } else {
        // Each of the many runs of dump.f2fs would read the large tables anew.
        oracle::fsck(F2fs, &subject.image)?;
        blksight().ls(&subject.image, &[])?.check_against(listing)?;
    }

    let marks = marked_blocks(&subject.image)?;
    let owners = blksight().owner(&subject.image, &Vec::from_iter(marks.keys().copied()))?;
    let mut found = BTreeSet::new();
    for owner in owners.iter().filter(|owner| owner["class"] != "free") {
        let block = marks[&owner["offset"].as_u64().context("no offset")?];
        ensure!(
            owner["path"] == "/work/sparse" && owner["file_offset"] == block * BLOCK,
            "block {block} of the sparse file is taken for {owner}"
        );
        found.insert(block);
    }
    ensure!(
        found == DEPTHS.into(),
        "only the blocks {found:?} are owned"
    );
    Ok(())
}

/// The number in each block of the image that has the [`MARK`], by the block's first byte.
fn marked_blocks(image: &Path) -> Result<BTreeMap<u64, u64>> {
    let (image, mut marks, mut end) = (File::open(image)?, BTreeMap::new(), 0);
    while let Ok(start) = seek(&image, SeekFrom::Data(end)) {
        end = seek(&image, SeekFrom::Hole(start))?;
        for at in (start / BLOCK..end.div_ceil(BLOCK)).map(|block| block * BLOCK) {
            let mut bytes = [0; 64];
            image.read_exact_at(&mut bytes, at)?;
            if let Some(rest) = String::from_utf8_lossy(&bytes).strip_prefix(MARK) {
                marks.insert(at, rest.trim_end_matches(['\n', '\0']).parse()?);
            }
        }
    }
    Ok(marks)
}

#[test]
fn encrypted_names_are_those_that_a_guest_without_the_key_sees() -> Result<()> {
    let subjects = [Subject::format(0, F2fs, SMALL, &["-O", "encrypt"])?];
    let (subject, mut daemons) = (&subjects[0], rig::serve(&subjects)?);
    // Linux 5.10 shows such names in another base64.
    let vm = rig::vm(Kernel::V6_12, &subjects).since(Kernel::V6_1);
    let vm = ["cts", "sha512_generic", "xts"]
        .into_iter()
        .fold(vm, |vm, m| vm.module(m));
    let mut guest = rig::plug(vm, &daemons).boot()?;
    subject.mount(&mut guest, "test_dummy_encryption")?;
    let script = "mkdir -p d/few; cd d; seq 400 | xargs touch; seq 9000 >few/numbers; sync
        rm 1*; mv 20 few/twenty; mv 30 thirty; ln -s 40 link";
    subject.sh(&mut guest, script)?;
    subject.unmount(&mut guest)?;
    subject.mount(&mut guest, "")?;
    let listing = subject.unmount(&mut guest)?;
    guest.power_off()?;

    let report = daemons.remove(0).stop()?;
    report.check_healthy()?;
    report.check_self_checks(2)?;
    oracle::fsck(F2fs, &subject.image)?;
    let mut paths = BTreeMap::new();
    for event in report.events.iter().filter(|e| e.changes_names_or_files()) {
        match event.name() {
            "file.delete" => paths.remove(&event.number("inode")?),
            _ => paths.insert(event.number("inode")?, event.text("path")?.to_owned()),
        };
    }
    let mut expected = BTreeMap::new();
    for (name, entry) in &listing.entries {
        let mut path = String::from("/d");
        // Such a guest shows eight bytes of hash before each stored name.
        for shown in name.0.split(|byte| *byte == b'/').skip(2) {
            let stored = &URL_SAFE_NO_PAD.decode(shown)?[8..];
            path += &format!("/{}", URL_SAFE_NO_PAD.encode(stored));
        }
        expected.insert(entry.inode, path);
    }
    ensure!(expected.len() > 200, "the guest sees only {expected:?}");
    assert_eq!(paths, expected);
    Ok(())
}
