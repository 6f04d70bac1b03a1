//! What may use an image, and its log, after a crash.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::time::Duration;

use anyhow::{Result, ensure};
use blksight_vm_images::{LoopDevice, host, wait_until};

use super::{Logged, SIZE, await_report, drain};
use crate::driver::{BLOCK, Driver, Write};
use crate::rig::{blksight, expect_error};

const NOT_DRAINED: &str = "its latest writes are in the write-back log";
const CHANGED: &str = "something else has written to the image";

#[test]
fn stale_image_is_refused_until_it_is_drained() -> Result<()> {
    for format in ["raw", "qcow2"] {
        let mut disk = Logged::new(SIZE / 2)?;
        let (raw, served) = (disk.image.clone(), disk.dir.path().join("served"));
        let convert = |from: [&str; 2], paths: [_; 2]| {
            let mut convert = host::command("qemu-img")?;
            host::bytes(
                convert
                    .args(["convert", "-f", from[0], "-O", from[1]])
                    .args(paths),
            )
        };
        convert(["raw", format], [&raw, &served])?;
        disk.image = served.clone();
        let command = |name: &str| {
            let mut command = blksight().command(name)?;
            command.arg(&served).args(["--format", format]);
            anyhow::Ok(command)
        };
        let daemon = disk.serve(&format!("format = '{format}'"))?;
        if format == "raw" {
            expect_error(&mut command("inspect")?, "DISK@now")?;
        }
        expect_error(&mut disk.drain(&["--format", format])?, "stop what uses it")?;
        disk.crash(daemon)?;

        for name in ["inspect", "ls", "check"] {
            expect_error(&mut command(name)?, NOT_DRAINED)?;
        }
        expect_error(
            command("convert")?.args(["--to=f2fs", "--yes"]),
            NOT_DRAINED,
        )?;
        let socket = disk.dir.path().join("s");
        for more in [&[][..], &["--read-only"]] {
            expect_error(
                command("serve")?.arg("--socket").arg(&socket).args(more),
                NOT_DRAINED,
            )?;
        }
        convert([format, "raw"], [&served, &raw])?;
        ensure!(fs::read(&raw)? != disk.content, "the log was not used");

        for said in ["drained", "nothing to drain"] {
            let output = host::text(&mut disk.drain(&["--format", format])?)?;
            ensure!(output.starts_with(said), "{output}");
        }
        convert([format, "raw"], [&served, &raw])?;
        ensure!(fs::read(&raw)? == disk.content, "the image is wrong");
    }
    Ok(())
}

#[test]
fn log_is_not_applied_to_another_image_or_to_one_that_has_changed() -> Result<()> {
    let (mut disk, mut other) = (Logged::new(0)?, Logged::new(0)?);
    disk.crash(disk.serve("")?)?;
    let blank = other.dir.path().join("blank");
    fs::copy(&other.image, &blank)?;
    other.crash(other.serve("")?)?;
    let copy = disk.dir.path().join("copy");
    host::bytes(host::command("cp")?.arg("-p").args([&disk.image, &copy]))?;
    let files =
        || [&disk.image, &disk.log, &other.image, &blank, &copy].map(|it| fs::read(it).ok());
    let before = files();

    expect_error(&mut drain(&blank, &disk.log, &[])?, "has not been drained")?;
    expect_error(&mut drain(&copy, &disk.log, &[])?, "it belongs to")?;
    for options in [&[][..], &["--force", "--yes"]] {
        expect_error(
            &mut drain(&other.image, &disk.log, options)?,
            "log of another image",
        )?;
    }
    expect_error(
        &mut drain(&disk.image, &blank, &[])?,
        "not a write-back log",
    )?;
    let mut serve = blksight().command("serve")?;
    serve
        .arg(&blank)
        .arg("--socket")
        .arg(disk.dir.path().join("s"));
    expect_error(
        serve.arg("--writeback").arg(&disk.log),
        "has not been drained",
    )?;
    ensure!(files() == before, "a refusal has changed a file");

    // A modification time is only as fine as the kernel's tick.
    std::thread::sleep(Duration::from_millis(20));
    let last = &disk.content[SIZE - 512..];
    File::options()
        .write(true)
        .open(&disk.image)?
        .write_all_at(last, SIZE as u64 - 512)?;
    expect_error(&mut disk.drain(&[])?, CHANGED)?;
    host::bytes(&mut disk.drain(&["--force", "--yes"])?)?;
    disk.check_image()?;

    // The log is now newer than the copy, and cannot complete it.
    expect_error(
        &mut drain(&copy, &disk.log, &["--force", "--yes"])?,
        "an older copy",
    )?;
    fs::remove_file(&other.log)?;
    expect_error(&mut other.drain(&[])?, "--discard")?;
    host::bytes(&mut other.drain(&["--discard", "--yes"])?)?;
    ensure!(
        fs::read(&other.image)? == fs::read(&blank)?,
        "the marker is still there"
    );
    Ok(())
}

#[test]
fn log_is_kept_when_its_image_is_replaced() -> Result<()> {
    let mut disk = Logged::new(0)?;
    disk.crash(disk.serve("")?)?;
    let (original, log) = (disk.dir.path().join("original"), fs::read(&disk.log)?);
    fs::rename(&disk.image, &original)?;
    fs::write(&disk.image, vec![0; SIZE])?;
    let daemon = disk.serve("")?;
    await_report(&daemon, "policy.inactive", "no marker for")?;
    daemon.stop()?;
    ensure!(fs::read(&disk.image)? == vec![0; SIZE] && fs::read(&disk.log)? == log);
    fs::rename(&original, &disk.image)?;
    host::bytes(&mut disk.drain(&[])?)?;
    disk.check_image()
}

#[test]
fn log_is_not_applied_to_an_older_copy_of_its_own_image() -> Result<()> {
    let mut disk = Logged::new(0)?;
    let (daemon, copy) = (disk.serve("")?, disk.dir.path().join("copy"));
    fs::copy(&disk.image, &copy)?;
    let mut driver = Driver::connect(&daemon.socket())?;
    (0..30).try_for_each(|_| disk.scribble(&mut driver, 60))?;
    drop(driver);
    disk.crash(daemon)?;
    fs::rename(copy, &disk.image)?;
    expect_error(&mut disk.drain(&["--force", "--yes"])?, "an older copy")
}

#[test]
fn guest_that_imitates_a_marker_does_not_hide_the_real_one() -> Result<()> {
    let (mut disk, other) = (Logged::new(512)?, Logged::new(0)?);
    let imitation = {
        let _daemon = other.serve("")?;
        fs::read(&other.image)?[..BLOCK].to_vec()
    };
    let daemon = disk.serve("")?;
    let mut driver = Driver::connect(&daemon.socket())?;
    disk.content[..BLOCK].copy_from_slice(&imitation);
    driver.write(&[Write {
        offset: 0,
        data: imitation,
    }])?;
    wait_until("the write-back", || {
        Ok((daemon.status()?["writeback"]["pending"] == 0).then_some(()))
    })?;
    daemon.kill()?;
    disk.check_served(&daemon.revive()?.1)
}

#[test]
fn mount_by_another_host_is_noticed_on_a_block_device() -> Result<()> {
    let mut disk = Logged::new(0)?;
    let (file, device) = (disk.image.clone(), LoopDevice::over(&disk.image)?);
    disk.image = device.path().into();
    let daemon = disk.crash(disk.serve("")?)?.revive()?.1;
    disk.check_served(&daemon)?;
    disk.crash(daemon)?;
    // This is not counted by the device, and is where Btrfs has its superblock.
    let file = File::options().write(true).open(file)?;
    file.write_all_at(b"mounted", 64 << 10)?;
    expect_error(&mut disk.drain(&[])?, CHANGED)?;
    file.write_all_at(&[0; 7], 64 << 10)?;
    host::bytes(&mut disk.drain(&[])?)?;
    disk.check_image()
}

#[test]
fn history_outlasts_a_drain_and_not_a_discard() -> Result<()> {
    let mut disk = Logged::new(SIZE)?;
    let history = disk.dir.path().join("history");
    let keys = format!("history = {history:?}");
    let daemon = disk.serve(&keys)?;
    disk.scribble(&mut Driver::connect(&daemon.socket())?, 20)?;
    daemon.lines("snapshot", &["d", "logged"])?;
    let at_snapshot = disk.content.clone();
    let daemon = disk.crash(daemon)?;
    // This is longer than the history's own lease.
    std::thread::sleep(Duration::from_millis(3500));
    host::bytes(&mut disk.drain(&[])?)?;
    disk.check_image()?;

    let daemon = daemon.revive()?.1;
    let mut copy = host::command("nbdcopy")?;
    ensure!(host::bytes(copy.args([&daemon.nbd_uri("d@logged"), "-"]))? == at_snapshot);
    disk.scribble(&mut Driver::connect(&daemon.socket())?, 20)?;
    daemon.await_idle()?;
    daemon.lines("rollback", &["d@logged", "--yes"])?;
    disk.content = at_snapshot;
    disk.check_served(&daemon)?;
    ensure!(
        !daemon
            .events()?
            .iter()
            .any(|it| it.name() == "history.lost")
    );

    let daemon = disk.crash(daemon)?;
    fs::remove_file(&disk.log)?;
    expect_error(&mut disk.drain(&["--discard", "--yes"])?, "--history")?;
    host::bytes(
        disk.drain(&["--discard", "--yes", "--history"])?
            .arg(&history),
    )?;
    let points = daemon.revive()?.1.lines("points", &["d"])?;
    ensure!(!format!("{points:?}").contains("logged"), "{points:?}");
    Ok(())
}
