//! What Cloud Hypervisor needs of the daemon, after a kill and for a snapshot.

use std::fs;
use std::io::{Read, Write};
use std::os::fd::OwnedFd;
use std::os::unix::fs::FileExt;
use std::os::unix::net::UnixStream;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use blksight_integration::Daemon;
use blksight_vm_images::wait_until;
use rustix::process::{Pid, PidfdFlags, PidfdGetfdFlags, pidfd_getfd, pidfd_open};

use super::commits::Sample;
use crate::driver::Driver;
use crate::rig::blksight;

/// Kills a daemon, and returns the next once that listens. With it comes a copy of the dead one's
/// descriptor of its image, which keeps that file open as a transfer does.
fn restart_during_transfer(
    image: &Path,
    meanwhile: impl FnOnce(&Daemon) -> Result<()>,
) -> Result<(Daemon, OwnedFd)> {
    let image = image.canonicalize()?;
    let daemon = blksight().serve_configured(&image, "a", "verify = 'enforce'")?;
    let id = daemon.usage("status", "Tgid")?;
    let process = Pid::from_raw(id.try_into()?).context("no process")?;
    let mut descriptors = fs::read_dir(format!("/proc/{id}/fd"))?.flatten();
    let of_image = descriptors.find(|it| fs::read_link(it.path()).is_ok_and(|to| to == image));
    let number = of_image.context("the image is not open")?.file_name();
    let transfer = pidfd_getfd(
        pidfd_open(process, PidfdFlags::empty())?,
        number.to_string_lossy().parse()?,
        PidfdGetfdFlags::empty(),
    )?;
    daemon.kill()?;
    meanwhile(&daemon)?;

    let (_, daemon) = daemon.restart_after_kill()?;
    wait_until("the new daemon to listen", || {
        daemon.health().check()?;
        Ok(UnixStream::connect(daemon.socket()).ok())
    })?;
    Ok((daemon, transfer))
}

/// A VMM gives up on a socket that nothing listens on.
#[test]
fn vmm_is_answered_and_its_guest_waits_for_the_last_transfer() -> Result<()> {
    let sample = Sample::small()?;
    let (daemon, transfer) = restart_during_transfer(&sample.image("a")?, |_| Ok(()))?;
    let mut driver = Driver::connect(&daemon.socket())?;
    driver.0.read(0, 0);
    driver.0.send()?;
    wait_until("the log to say why the guest waits", || {
        let log = daemon.health().log();
        Ok(log.contains("has not finished the transfers").then_some(()))
    })?;
    let mut done = Vec::new();
    driver.0.poll(&mut done)?;
    ensure!(done.is_empty(), "a request was answered");

    drop(transfer);
    driver.wait()?;
    driver.write(sample.all())?;
    daemon.wait_for("the commit's event", |events| {
        events
            .iter()
            .any(|it| it.text("path").is_ok_and(|path| path == "/made"))
    })?;
    daemon.stop().map(drop)
}

#[test]
fn refusal_of_writes_outlasts_a_reconnect_during_that_wait() -> Result<()> {
    // The record's note, and the word that gives its length and its place.
    let refuse_writes = |daemon: &Daemon| {
        let (note, path) = (
            br#"["0"]"#,
            daemon.socket().with_added_extension("inflight"),
        );
        let record = fs::File::options().write(true).open(path)?;
        record.write_all_at(note, 512 * 8)?;
        Ok(record.write_all_at(&(2 * note.len() as u64).to_ne_bytes(), 4 * 8)?)
    };
    let sample = Sample::small()?;
    let (daemon, transfer) = restart_during_transfer(&sample.image("a")?, refuse_writes)?;
    drop(Driver::connect(&daemon.socket())?);
    daemon.wait_for("the disconnect", |events| {
        events.iter().any(|it| it.name() == "disk.disconnect")
    })?;
    drop(transfer);
    let _driver = Driver::connect(&daemon.socket())?;
    daemon.wait_for("the scan", |events| {
        events.iter().any(|it| it.name() == "fs.attach")
    })?;
    assert_eq!(daemon.status()?["volumes"][0]["refuses_writes"], true);
    Ok(())
}

/// Whether the reply to `VHOST_USER_GET_PROTOCOL_FEATURES` has `VHOST_USER_PROTOCOL_F_DEVICE_STATE`.
fn offers_device_state(daemon: Daemon) -> Result<bool> {
    let (mut socket, mut reply) = (UnixStream::connect(daemon.socket())?, [0; 20]);
    socket.write_all([15, 1, 0].map(u32::to_ne_bytes).as_flattened())?;
    socket.read_exact(&mut reply)?;
    daemon.stop()?;
    Ok(u64::from_ne_bytes(reply[12..].try_into()?) & 1 << 19 != 0)
}

#[test]
fn device_state_is_offered_unless_the_key_or_the_option_says_not_to() -> Result<()> {
    let sample = Sample::small()?;
    let image = sample.image("a")?;
    ensure!(offers_device_state(blksight().serve(&image, &[])?)?);
    let by_option = blksight().serve(&image, &["--device-state=false"])?;
    ensure!(!offers_device_state(by_option)?);
    let by_key = blksight().serve_configured(&image, "a", "device_state = false")?;
    ensure!(!offers_device_state(by_key)?);
    Ok(())
}
