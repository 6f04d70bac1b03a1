//! Real faults of the log's file. The simulator has them at every step.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use anyhow::{Context, Result, ensure};
use blksight_vm_images::host;
use memchr::memmem;
use rustix::fs::{IFlags, ioctl_getflags, ioctl_setflags};

use super::{Logged, await_report};
use crate::driver::{BLOCK, Driver, Write};
use crate::rig::expect_error;

/// Makes every write to a file fail, even through an open descriptor. It needs root.
struct Immutable(File);

impl Immutable {
    fn set(file: File) -> Result<Self> {
        ioctl_setflags(&file, ioctl_getflags(&file)? | IFlags::IMMUTABLE)?;
        Ok(Self(file))
    }
}

impl Drop for Immutable {
    fn drop(&mut self) {
        let _ = ioctl_getflags(&self.0).map(|it| ioctl_setflags(&self.0, it - IFlags::IMMUTABLE));
    }
}

#[test]
fn disk_writes_through_while_its_log_cannot_be_written() -> Result<()> {
    let mut disk = Logged::new(0)?;
    let daemon = disk.serve("")?;
    let mut driver = Driver::connect(&daemon.socket())?;
    disk.scribble(&mut driver, 20)?;
    let immutable = Immutable::set(File::open(&disk.log)?)?;
    disk.scribble(&mut driver, 20)?;
    disk.check_image()?;
    await_report(&daemon, "policy.inactive", "the image is complete")?;

    drop(immutable);
    await_report(&daemon, "policy.active", "")?;
    drop(driver);
    disk.crash(daemon)?;
    host::bytes(&mut disk.drain(&[])?)?;
    disk.check_image()
}

#[test]
fn unreadable_writes_are_named_and_saved_when_the_log_returns() -> Result<()> {
    let mut disk = Logged::new(0)?;
    let daemon = disk.serve("")?;
    let mut driver = Driver::connect(&daemon.socket())?;
    let writes = [Write {
        offset: 5 << 20,
        data: vec![b'x'; BLOCK],
    }];
    driver.write(&writes)?;
    driver.flush()?;
    disk.content[5 << 20..][..BLOCK].fill(b'x');
    let at = memmem::find(&fs::read(&disk.log)?, &writes[0].data).context("not logged")?;
    let log = File::options().write(true).open(&disk.log)?;
    log.write_all_at(b"y", at as u64)?;

    ensure!(driver.read(5 << 20).is_err(), "damaged data was served");
    await_report(
        &daemon,
        "policy.inactive",
        "4096 bytes of the disk (5242880 to 5246976)",
    )?;
    ensure!(driver.write(&writes).is_err() && driver.read(6 << 20).is_ok());
    log.write_all_at(b"x", at as u64)?;
    await_report(&daemon, "policy.inactive", "the image is complete")?;
    disk.check_image()?;
    disk.scribble(&mut driver, 1)
}

#[test]
fn intact_records_are_not_replayed_over_later_ones_that_were_saved() -> Result<()> {
    let mut disk = Logged::new(0)?;
    let daemon = disk.serve("")?;
    let mut driver = Driver::connect(&daemon.socket())?;
    let write = |offset, byte| Write {
        offset,
        data: vec![byte; BLOCK],
    };
    driver.write(&[
        write(5 << 20, b'a'),
        write(6 << 20, b'x'),
        write(5 << 20, b'b'),
    ])?;
    driver.flush()?;
    let at = memmem::find(&fs::read(&disk.log)?, &[b'x'; BLOCK]).context("not logged")?;
    File::options()
        .write(true)
        .open(&disk.log)?
        .write_all_at(b"y", at as u64)?;
    ensure!(driver.read(6 << 20).is_err(), "damaged data was served");
    await_report(&daemon, "policy.inactive", "--discard")?;
    ensure!(daemon.stop().is_err(), "the stop has not failed");

    expect_error(
        &mut disk.drain(&["--force", "--yes"])?,
        "older than what the image has",
    )?;
    host::bytes(&mut disk.drain(&["--discard", "--yes"])?)?;
    disk.content[5 << 20..][..BLOCK].fill(b'b');
    disk.check_image()
}

#[test]
fn damage_before_the_last_flush_is_not_taken_for_a_torn_end() -> Result<()> {
    let mut disk = Logged::new(0)?;
    let daemon = disk.serve("")?;
    disk.scribble(&mut Driver::connect(&daemon.socket())?, 0)?;
    let (intact, mut driver) = (disk.content.clone(), Driver::connect(&daemon.socket())?);
    disk.scribble(&mut driver, 0)?;
    let at =
        memmem::find(&fs::read(&disk.log)?, &disk.content[1024..BLOCK]).context("not logged")?;
    drop(driver);
    disk.crash(daemon)?;
    File::options()
        .write(true)
        .open(&disk.log)?
        .write_all_at(&[0; 8], at as u64)?;
    expect_error(&mut disk.drain(&[])?, "a record is damaged")?;
    host::bytes(&mut disk.drain(&["--force", "--yes"])?)?;
    disk.content = intact;
    disk.check_image()
}
