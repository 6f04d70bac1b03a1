//! What Cloud Hypervisor needs of the daemon, after a kill and for a snapshot.

use std::fs;
use std::io::{Read, Write};
use std::os::unix::net::UnixStream;

use anyhow::{Context, Result, ensure};
use blksight_integration::Daemon;
use blksight_vm_images::wait_until;
use rustix::process::{Pid, PidfdFlags, PidfdGetfdFlags, pidfd_getfd, pidfd_open};

use super::Driver;
use super::commits::Sample;
use crate::rig::blksight;

/// A VMM gives up on a socket that nothing listens on. A copy of the dead daemon's descriptor of
/// its image keeps that file open, as a transfer does.
#[test]
fn vmm_is_answered_and_its_guest_waits_for_the_last_transfer() -> Result<()> {
    let sample = Sample::small()?;
    let image = sample.image("a")?.canonicalize()?;
    let daemon = blksight().serve(&image, &[])?;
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

    let (_, daemon) = daemon.revive()?;
    wait_until("the new daemon to listen", || {
        daemon.health().check()?;
        Ok(UnixStream::connect(daemon.socket()).ok())
    })?;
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
