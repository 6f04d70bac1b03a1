//! Btrfs features that are not supported, and unknown ones that are harmless.

use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use blksight_integration::{Event, oracle};
use blksight_spec::Editor;
use blksight_spec::btrfs::BtrfsSuperBlock;
use blksight_vm_images::FileSystem::Btrfs;
use blksight_vm_images::{Disk, Kernel, device, sparse_file};

use crate::btrfs_image::Image;
use crate::rig::{self, Subject, blksight};

const SIZE: u64 = 512 << 20;

/// The first event that a daemon gives for a new file system, after `edit` has changed its
/// superblock.
fn first_event_after(
    edit: impl FnOnce(&mut Editor<'_, BtrfsSuperBlock<'_>>) -> blksight_spec::Result<()>,
) -> Result<Event> {
    let subject = Subject::format(0, Btrfs, SIZE, &[])?;
    Image::open(&subject.image)?.edit_superblock(edit)?;
    first_event(&subject.image)
}

fn first_event(image: &Path) -> Result<Event> {
    let daemon = blksight().serve(image, &[])?;
    daemon.wait_for("the first event", |events| !events.is_empty())?;
    Ok(daemon.stop()?.events.remove(0))
}

fn expect_blind(event: &Event, reason: &str) -> Result<()> {
    let is_blind = event.name() == "fs.blind" && event["fs"] == "btrfs";
    let said = event["reason"].as_str().unwrap_or_default();
    ensure!(
        is_blind && said.contains(reason) && said.contains("not supported"),
        "{event:?} is not blind for {reason:?}"
    );
    Ok(())
}

#[test]
fn btrfs_that_cannot_be_followed_is_blind_and_says_why() -> Result<()> {
    for (field, value, reason) in [
        ("incompat_flags", 1 << 12, "zoned"),
        ("incompat_flags", 1 << 13, "extent_tree_v2"),
        ("incompat_flags", 1 << 14, "raid_stripe_tree"),
        ("incompat_flags", 1 << 40, "0x10000000000"),
        ("csum_type", 9, "checksum type 9"),
        ("flags", 1 << 35, "changing_fsid"),
    ] {
        let event = first_event_after(|sb| sb.set(field, value).map(drop))?;
        expect_blind(&event, reason)?;
    }

    let dir = rig::scratch()?;
    let other = dir.path().join("other.img");
    sparse_file(&other, SIZE)?;
    let name = other.to_str().context("the path is not UTF-8")?;
    let subject = Subject::format(0, Btrfs, SIZE, &[name])?;
    for image in [&subject.image, &other] {
        expect_blind(&first_event(image)?, "2 devices")?;
        let ls = blksight().command("ls")?.arg(image).output()?;
        ensure!(ls.status.code() == Some(2), "{ls:?}");
    }
    Ok(())
}

#[test]
fn btrfs_with_unknown_compatible_flags_is_attached() -> Result<()> {
    for field in ["compat_flags", "compat_ro_flags"] {
        let event = first_event_after(|sb| sb.set(field, 1 << 40).map(drop))?;
        ensure!(event.name() == "fs.attach", "{field} gave {event:?}");
    }
    Ok(())
}

#[test]
fn btrfs_that_mkfs_has_not_finished_is_no_file_system() -> Result<()> {
    let event = first_event_after(|sb| sb.set_bytes("magic", b"!BHRfS_M").map(drop))?;
    ensure!(event.name() == "fs.unsupported", "it gave {event:?}");
    Ok(())
}

#[test]
fn btrfs_made_by_the_guest_is_blind_only_while_it_has_a_second_device() -> Result<()> {
    let subjects = [Subject::format(0, Btrfs, SIZE, &[])?];
    let (subject, mut daemons) = (&subjects[0], rig::serve(&subjects)?);
    let second = subject.path("second.img");
    sparse_file(&second, SIZE)?;
    let vm = rig::plug(rig::vm(Kernel::V6_1, &subjects), &daemons);
    let vm = vm.program("btrfs").program("mkfs.btrfs");
    let mut guest = vm.disk(Disk::plain(second)).boot()?;

    guest.sh(&format!("mkfs.btrfs -f -n 4096 {}", subject.device))?;
    subject.mount_without_timer(&mut guest)?;
    let second = device(1);
    // Linux 5.10 writes the new count of devices only with a further commit.
    let script = format!(
        "touch before; sync; btrfs device add {second} .
        seq 9000 >during; sync; btrfs device remove {second} .
        btrfs filesystem label . committed"
    );
    subject.sh(&mut guest, &script)?;
    daemons[0].wait_for("the file system to be attached again", |events| {
        let mut since = events.iter().skip_while(|e| e["path"] != "/before");
        since.any(|event| event.name() == "fs.attach")
    })?;
    subject.sh(&mut guest, "seq 9000 | cmp - during; touch after")?;
    let listing = subject.unmount(&mut guest)?;
    guest.power_off()?;

    let report = daemons.remove(0).stop()?;
    let [blind] = report.named("fs.blind")[..] else {
        bail!("it was not blind once: {:#?}", report.events);
    };
    expect_blind(blind, "2 devices")?;
    let created = report.named("file.create").into_iter();
    let created: Vec<_> = created.map(|event| &event["path"]).collect();
    ensure!(created == ["/before", "/after"], "created {created:?}");
    oracle::fsck(Btrfs, &subject.image)?;
    blksight().ls(&subject.image, &[])?.check_against(&listing)
}
