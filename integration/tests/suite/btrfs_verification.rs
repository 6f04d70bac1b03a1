//! Btrfs-specific writes that verification must refuse, and ones that it must accept.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use anyhow::{Context, Result, bail, ensure};
use blksight_integration::{Event, oracle};
use blksight_spec::btrfs::{
    BTRFS_FIRST_MIRROR_OFFSET, BTRFS_FS_TREE, BTRFS_LOG_TREE, BTRFS_SUPER_OFFSET, BtrfsKeyType,
    BtrfsLeaf, BtrfsSuperBlock,
};
use blksight_spec::{Path, Place, View};
use blksight_vm_images::FileSystem::Btrfs;
use blksight_vm_images::{Disk, Kernel, host};

use crate::rig::{self, Subject, blksight};

const NODE_SIZE: usize = 4096;
const NAME: &str = "precious";

fn subject() -> Result<Subject> {
    Subject::format(0, Btrfs, 256 << 20, &["-n", &NODE_SIZE.to_string()])
}

/// Runs a script on a kernel no later than `newest`, and leaves a log of its writes.
fn record(subject: &Subject, newest: Kernel, script: &str) -> Result<()> {
    let vm = rig::vm(Kernel::V6_12, std::slice::from_ref(subject));
    let vm = vm
        .only_on(Kernel::V5_10..=newest)
        .program("btrfs")
        .program("seq");
    let mut guest = vm
        .disk(Disk::recorded(&subject.image, subject.path("log")))
        .boot()?;
    subject.mount_without_timer(&mut guest)?;
    subject.sh(&mut guest, script)?;
    guest.sh(&format!("umount {}", subject.mount_point))?;
    guest.power_off()
}

/// Up to 6.12, Linux sends each first superblock before its mirror. QEMU logs writes as they finish,
/// which on a busy host can be the other way round.
fn record_in_order(script: &str) -> Result<Subject> {
    for _ in 0..8 {
        let subject = subject()?;
        record(&subject, Kernel::V6_12, script)?;
        let (log, mut newest) = (fs::read(subject.path("log"))?, 0);
        let blocks = log.windows(BtrfsSuperBlock::FIXED_SIZE).step_by(512);
        let copies = blocks.flat_map(|it| BtrfsSuperBlock::parse(it, Place::default(), Path::ROOT));
        if copies.filter(|sb| sb.has_magic()).all(|sb| {
            if sb.bytenr() == BTRFS_SUPER_OFFSET {
                newest = sb.generation();
            }
            sb.generation() <= newest
        }) {
            return Ok(subject);
        }
    }
    bail!("every log has a mirror before its first superblock")
}

fn superblock(subject: &Subject, offset: u64) -> Result<Vec<u8>> {
    let mut bytes = vec![0; BtrfsSuperBlock::FIXED_SIZE];
    File::open(&subject.image)?.read_exact_at(&mut bytes, offset)?;
    Ok(bytes)
}

/// Replays the log onto the pristine image, with `field` of one item set to `value` in every leaf
/// of `owner` that has it. The item is the entry of [`NAME`] of that type.
fn replay_damaged(
    subject: &Subject,
    owner: u64,
    kind: BtrfsKeyType,
    (field, value): (&str, i128),
) -> Result<Vec<Event>> {
    let sb = superblock(subject, BTRFS_SUPER_OFFSET)?;
    let sb = BtrfsSuperBlock::parse(&sb, Place::default(), Path::ROOT)?;
    let (mut log, mut damaged) = (fs::read(subject.path("log"))?, 0);
    for start in (0..log.len() - NODE_SIZE).step_by(512) {
        let bytes = &mut log[start..][..NODE_SIZE];
        let Ok(leaf) = BtrfsLeaf::parse(bytes, Place::default(), sb.path()) else {
            continue;
        };
        if leaf.header().fsid() != sb.fsid() || leaf.header().owner() != owner {
            continue;
        }
        let slot = leaf.items()?.flatten().position(|item| {
            let body =
                &bytes[item.body_offset().try_into().unwrap()..][..item.size().try_into().unwrap()];
            item.key().r#type() == kind && body.ends_with(NAME.as_bytes())
        });
        if let Some(slot) = slot {
            let mut editor = BtrfsLeaf::edit(bytes, Place::default(), sb.path());
            editor
                .set(&format!("items[{slot}].{field}"), value)?
                .mend()?;
            damaged += 1;
        }
    }
    ensure!(damaged > 0, "no leaf has the name");
    let path = subject.path("damaged.log");
    fs::write(&path, log)?;
    let mut copy = host::command("cp")?;
    host::bytes(
        copy.arg("--sparse=always")
            .args([&subject.pristine, &subject.image]),
    )?;
    let mut replay = blksight().command("replay")?;
    let replay = replay
        .args(["--json", "--verify=enforce"])
        .args([&path, &subject.image]);
    Event::parse_all(&replay.output()?.stdout)
}

#[test]
fn damaged_name_in_a_btrfs_commit_or_log_reaches_no_superblock() -> Result<()> {
    let subject = record_in_order(&format!(
        "touch other; sync; echo >{NAME}; sync {NAME}; sync"
    ))?;
    let inode = ("body.entries[0].location.objectid", 257);
    for (owner, kind, change, rule) in [
        (BTRFS_FS_TREE, BtrfsKeyType::DIR_ITEM, inode, "name-records"),
        (
            BTRFS_FS_TREE,
            BtrfsKeyType::DIR_INDEX,
            inode,
            "name-records",
        ),
        (
            BTRFS_LOG_TREE,
            BtrfsKeyType::INODE_REF,
            ("body.entries[0].name_len", 0),
            "constraint",
        ),
        (
            BTRFS_LOG_TREE,
            BtrfsKeyType::INODE_REF,
            ("key.objectid", 1),
            "unreadable",
        ),
    ] {
        let events = replay_damaged(&subject, owner, kind, change)?;
        let is_refused = |event: &Event| event["rule"] == rule && event["action"] == "refused";
        ensure!(events.iter().any(is_refused), "{change:?} gave {events:#?}");

        let mut copies = Vec::new();
        for offset in [BTRFS_SUPER_OFFSET, BTRFS_FIRST_MIRROR_OFFSET] {
            let bytes = superblock(&subject, offset)?;
            let sb = BtrfsSuperBlock::parse(&bytes, Place::default(), Path::ROOT)?;
            copies.push((sb.generation(), sb.root()));
        }
        ensure!(
            copies[0] == copies[1],
            "after {change:?} the superblocks are {copies:?}"
        );
        let has_log = oracle::needs_recovery(Btrfs, &subject.image)?;
        ensure!(
            has_log == (owner != BTRFS_LOG_TREE),
            "{change:?} was refused at another write"
        );
        oracle::fsck(Btrfs, &subject.image).with_context(|| format!("after {change:?}"))?;
    }
    Ok(())
}

/// The cleaner must wait for each block that it reads, which lets a commit in.
const DROPS: &str = "btrfs subvolume create a; seq -f a/%0200g 1500 | xargs touch; seq 90000 >a/f
    btrfs subvolume snapshot a s; seq -f a/%0200g 1 30 1500 | xargs touch
    btrfs subvolume snapshot a t; seq -f t/%0200g 1 17 1500 | xargs touch; sync
    for doomed in a 't s'; do
        echo 3 >/proc/sys/vm/drop_caches; btrfs subvolume delete $doomed
        storm . --commit-loop & loop=$!
        btrfs filesystem sync .; sleep 3; kill $loop; wait; btrfs subvolume sync .
        (while [ ! -e stop ]; do : >tick; btrfs filesystem sync .; done) &
        btrfs balance start --full-balance .; touch stop; wait; rm stop
    done";

#[test]
fn btrfs_trees_that_are_dropped_over_several_commits_raise_no_alarm() -> Result<()> {
    let is_half_dropped =
        |line: &str| line.contains("btrfs_root_item 25") && line.contains("drop_level: 0 -> 1");
    // Whether a commit falls within a drop is up to the guest's scheduler.
    for _ in 0..8 {
        let subject = subject()?;
        record(&subject, Kernel::Newest, DROPS)?;
        let options = ["--verify=enforce", "--changes"];
        let report = blksight().replay(&subject.path("log"), &subject.pristine, &options)?;
        report.check_healthy()?;
        host::bytes(blksight().command("check")?.arg(&subject.pristine))?;
        if report.log.lines().any(is_half_dropped) {
            return Ok(());
        }
    }
    bail!("each subvolume was dropped in one commit")
}

/// About one commit in a hundred falls where a removed directory still has a child in its index.
const REMOVALS: &str = r"chain=$(printf 'd/%.0s' $(seq 60))
    for i in $(seq 24); do mkdir -p t$i/$chain; done; sync
    storm . --commit-loop & loop=$!
    for j in 0 1 2; do (for i in $(seq 8); do rm -r t$((8 * j + i)); done) & all=$all\ $!; done
    wait $all; kill $loop; wait";

#[test]
fn btrfs_directories_that_are_removed_during_commits_raise_no_alarm() -> Result<()> {
    let subjects = [subject()?];
    let (subject, daemon) = (
        &subjects[0],
        blksight().serve(&subjects[0].image, &["--verify=enforce"])?,
    );
    let mut guest = daemon.plug_into(rig::vm(Kernel::V6_1, &subjects)).boot()?;
    subject.mount(&mut guest, "")?;
    subject.sh(&mut guest, REMOVALS)?;
    let listing = subject.unmount(&mut guest)?;
    guest.power_off()?;
    daemon
        .stop()?
        .check_events_match(&subject.first_names()?, &listing)?;
    oracle::fsck(Btrfs, &subject.image)
}

/// Linux 7.3.4 runs no delayed references in such a commit, which is damage and must be refused.
#[test]
#[ignore = "long"]
fn commit_within_a_rebuild_of_the_free_space_tree_is_not_blamed_for_free_space() -> Result<()> {
    // There are many block groups, and a busy process slows the mount.
    const SCRIPT: &str = "mount -t btrfs /dev/vda /mnt; fallocate -l 900G /mnt/space; umount /mnt
        (until [ -e /tmp/end ]; do :; done) &
        sh -c 'renice -n 19 -p $$; exec mount -t btrfs -o clear_cache,commit=1 /dev/vda /mnt' || true
        : >/tmp/end; wait; umount /mnt || true";
    let subjects = [Subject::format(0, Btrfs, 1 << 40, &[])?];
    let daemon = blksight().serve(&subjects[0].image, &[])?;
    let vm = rig::vm(Kernel::Newest, &subjects).program("fallocate");
    let mut guest = daemon.plug_into(vm).boot()?;
    guest.sh(SCRIPT)?;
    guest.power_off()?;

    let mut report = daemon.stop()?;
    for violation in report.named("violation") {
        let rule = violation.text("rule")?;
        ensure!(rule.contains("reference"), "{violation:?}");
    }
    report.mark_expected("violation");
    report.check_healthy()?;
    oracle::fsck(Btrfs, &subjects[0].image)
}
