//! Blocks that are free in the last commit, and that something still needs.

use std::fs::{self, File};
use std::path::Path;

use anyhow::{Result, ensure};
use blksight_integration::Event;
use blksight_vm_images::{host, unpacked_program};
use serde_json::{Value, json};

use super::super::commits::Sample;
use super::super::{Driver, run};
use super::{BLOCKS, SHRED, sample, secrets, serve};
use crate::driver::{BLOCK, Write};
use crate::rig::{blksight, scratch};

const MIB: usize = 1 << 20;

fn has(pattern: Value) -> impl Fn(&[Event]) -> bool {
    move |events| events.iter().any(|it| it.matches(&pattern))
}

#[test]
fn boot_loader_finds_the_old_file_until_the_checkpoint() -> Result<()> {
    let dir = scratch()?;
    let path = dir.path().join("content");
    // With its holes it needs a block of extents, or an indirect one.
    let content = [[b'S'; BLOCK], [0; BLOCK]].concat().repeat(BLOCKS);
    fs::write(&path, &content)?;
    let before = format!("write {} secret", path.display());
    for mkfs in ["", "-O ^extent,^64bit"] {
        let sample = Sample::new(16, mkfs, &before, "punch secret 0\nrm secret")?;
        let image = sample.image("a")?;
        let options = "--shred /secret --reclaim --keep-fallbacks false --shred-deadline 0s";
        let daemon = blksight().serve(&image, &Vec::from_iter(options.split(' ')))?;
        daemon.wait_for("the scan", has(json!({ "event": "fs.attach" })))?;
        Driver::connect(&daemon.socket())?.write(sample.all())?;
        // The daemon finishes the erases that are due before it exits, and so does the next one.
        let boot = || {
            let mut grub = host::command("grub-fstest")?;
            let found = host::bytes(grub.arg(&image).args(["cat", "/secret"]))?;
            ensure!(found == content, "GRUB reads other bytes with {mkfs:?}");
            Ok(())
        };
        let daemon = daemon.restart(boot)?.1.restart(boot)?.1;

        Driver::connect(&daemon.socket())?.write(sample.checkpoint())?;
        let done = json!({ "event": "shred.done", "bytes": BLOCKS * BLOCK, "remaining": 0 });
        daemon.wait_for("shredding", has(done))?;
        ensure!(secrets(&image)?.is_empty());
    }
    Ok(())
}

#[test]
fn secret_that_waits_too_long_for_a_checkpoint_is_reported() -> Result<()> {
    let sample = sample("")?;
    let image = sample.image("a")?;
    let (fleet, mut driver) = serve(&image, SHRED)?;
    driver.write(sample.all())?;
    ensure!(fleet.process.terminate()?.success());
    let pending = fleet.path("a.shred");
    let aged = fs::read_to_string(&pending)?.replace("\"freed_at\":1", "\"freed_at\":");
    fs::write(&pending, aged.replace("\"freed_at\":0", "\"freed_at\":1"))?;

    let (next, mut driver) = serve(&image, &format!("{SHRED}\npending_file = {pending:?}"))?;
    let about = |event| json!({ "event": event, "policy": "shred", "volume": "0" });
    next.wait_for("events", &about("policy.inactive"))?;
    ensure!(next.run("status")?.1.contains("wait for a checkpoint"));
    driver.write(sample.checkpoint())?;
    next.wait_for("events", &about("policy.active"))?;
    ensure!(secrets(&image)?.is_empty());
    Ok(())
}

/// The last block of a device of `size` bytes, on which `drbdmeta` has made internal metadata.
fn drbd_superblock(version: &str, size: usize) -> Result<Write> {
    let dir = scratch()?;
    let device = dir.path().join("device");
    File::create(&device)?.set_len(size as u64)?;
    let peers = if version == "v09" { "1" } else { "" };
    let program = unpacked_program("drbd-utils", "drbdmeta")?;
    let (program, path) = (program.display(), device.display());
    run(&format!(
        "{program} --force - {version} {path} internal create-md {peers}"
    ))?;
    let data = fs::read(device)?.split_off(size - BLOCK);
    let offset = (size - BLOCK) as u64;
    Ok(Write { offset, data })
}

/// Puts the file system `start` bytes into a disk with a MiB to spare, in a partition if that is
/// not at 0. Returns the size of the disk.
fn enlarge(image: &Path, start: usize) -> Result<usize> {
    let content = fs::read(image)?;
    let sectors = content.len() / 512;
    let disk = [vec![0; start], content, vec![0; MIB]].concat();
    fs::write(image, &disk)?;
    if start > 0 {
        let script = image.with_extension("sfdisk");
        fs::write(&script, format!("start={},size={sectors}", start / 512))?;
        host::bytes(
            host::command("sfdisk")?
                .arg(image)
                .stdin(File::open(script)?),
        )?;
    }
    Ok(disk.len())
}

#[test]
fn drbd_member_is_not_erased_until_its_signature_is_wiped() -> Result<()> {
    let sample = sample("")?;
    for (version, start, is_wiped) in [("v08", 0, false), ("v09", MIB, false), ("v09", MIB, true)] {
        let image = sample.image("a")?;
        let mut superblock = [drbd_superblock(version, enlarge(&image, start)?)?];
        let (fleet, mut driver) = serve(&image, &format!("{SHRED}\nreclaim = true"))?;
        driver.write(&superblock)?;
        for policy in ["shred", "reclaim"] {
            let inactive = json!({ "event": "policy.inactive", "policy": policy });
            fleet.wait_for("events", &inactive)?;
        }
        ensure!(fleet.run("status")?.1.contains("drbd"));
        if is_wiped {
            superblock[0].data.fill(0);
            driver.write(&superblock)?;
            assert_eq!(fleet.run("status --check")?.0, 0);
        }
        let mut writes = sample.synced();
        writes.iter_mut().for_each(|it| it.offset += start as u64);
        driver.write(&writes)?;
        ensure!(fleet.process.terminate()?.success());
        assert_eq!(secrets(&image)?.len(), if is_wiped { 0 } else { BLOCKS });
    }
    Ok(())
}

/// The signature stays where it was until `drbdadm resize`.
#[test]
fn member_of_drbd_is_left_alone_after_its_partition_has_grown() -> Result<()> {
    let sample = sample("")?;
    let image = sample.image("a")?;
    let size = enlarge(&image, MIB)?;
    File::options()
        .write(true)
        .open(&image)?
        .set_len(2 * size as u64)?;
    let table = |mib: usize| {
        let script = format!("start=2048,size={}", mib * MIB / 512);
        blksight_vm_images::partition(&image, &script)?;
        let data = fs::read(&image)?[..BLOCK].to_vec();
        anyhow::Ok(Write { offset: 0, data })
    };
    let (grown, _) = (table(20)?, table(17)?);
    let (fleet, mut driver) = serve(&image, SHRED)?;
    driver.write(&[drbd_superblock("v08", 18 * MIB)?])?;
    fleet.wait_for(
        "events",
        &json!({ "event": "policy.inactive", "volume": "1" }),
    )?;

    let mut writes = sample.synced();
    writes.iter_mut().for_each(|it| it.offset += MIB as u64);
    driver.write(&[grown])?;
    driver.write(&writes)?;
    ensure!(fleet.process.terminate()?.success());
    assert_eq!(secrets(&image)?.len(), BLOCKS);
    Ok(())
}

/// Otherwise any user who can fill the last blocks with a file could stop shredding.
#[test]
fn drbd_signature_within_the_file_system_is_ignored() -> Result<()> {
    let sample = sample("")?;
    let image = sample.image("a")?;
    let (fleet, mut driver) = serve(&image, SHRED)?;
    driver.write(&[drbd_superblock("v08", 16 * MIB)?])?;
    ensure!(fleet.process.terminate()?.success());

    let (fleet, mut driver) = serve(&image, SHRED)?;
    driver.write(&sample.synced())?;
    let done = json!({ "event": "shred.done", "remaining": 0 });
    fleet.wait_for("events", &done).map(drop)
}

/// The file is as the first release wrote it, and the file system has shrunk since.
#[test]
fn pending_work_outside_the_file_system_is_forgotten() -> Result<()> {
    let sample = sample("")?;
    let image = sample.image("a")?;
    let mut bytes = fs::read(&image)?;
    bytes.truncate(16 * MIB - BLOCK);
    bytes.extend([b'X'; 3 * BLOCK]);
    fs::write(&image, bytes)?;
    let daemon = blksight().serve(&image, &[])?;
    let attach = daemon
        .wait_for("the scan", has(json!({ "event": "fs.attach" })))?
        .remove(0);
    daemon.stop()?;

    let (pending, end) = (image.with_extension("shred"), 16 * MIB);
    let file = |path| json!({ "path": path, "inode": 99 });
    let entry = json!({ "volume": "0", "uuid": attach["uuid"], "txn": attach["txn"], "edits": [
        { "bytes": [{ "start": end - BLOCK, "end": end + BLOCK }], "file": file("/a"), "due": 0 },
        { "bytes": [{ "start": end + BLOCK, "end": end + 2 * BLOCK }], "file": file("/b") },
    ]});
    let of_lost_volume = json!({ "volume": "7", "uuid": "u", "txn": 1, "edits": [
        { "bytes": [{ "start": 2 * end, "end": 2 * end + BLOCK }], "file": file("/c"), "due": 0 },
    ]});
    let header = json!({ "format": "blksight-shred", "version": 1 });
    fs::write(&pending, format!("{header}\n{entry}\n{of_lost_volume}\n"))?;
    let (fleet, _) = serve(
        &image,
        &format!("shred = ['/a']\npending_file = {pending:?}"),
    )?;
    for (event, path) in [
        ("shred.lost", "/a"),
        ("shred.lost", "/b"),
        ("shred.lost", "/c"),
        ("shred.done", "/a"),
    ] {
        fleet.wait_for(
            "events",
            &json!({ "event": event, "path": path, "bytes": BLOCK }),
        )?;
    }
    ensure!(fleet.process.terminate()?.success() && !pending.exists());
    let expected = [[0; BLOCK], [b'X'; BLOCK], [b'X'; BLOCK]].concat();
    ensure!(fs::read(&image)?[end - BLOCK..] == expected);
    Ok(())
}
