//! Disks whose content is not understood, read back with QEMU's and libnbd's tools.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use anyhow::{Context, Result, ensure};
use blksight_integration::Daemon;
use blksight_vm_images::{LoopDevice, host, wait_until};
use serde_json::{Value, json};

use super::{Plain, numbers, snapshot};
use crate::driver::{BLOCK, Driver};
use crate::rig::{blksight, expect_error};

/// Snapshots survive a kill and a restart, and a rollback and its undo restore them.
fn exercise(mut disk: Plain, format: &str, config: &str) -> Result<()> {
    let mut daemon = disk.serve(&format!("format = '{format}'\n{config}"))?;
    let mut states = Vec::new();
    for name in ["a", "b", "c"] {
        let mut driver = Driver::connect(&daemon.socket())?;
        disk.scribble(&mut driver, 150)?;
        snapshot(&daemon, name)?;
        states.push((name, disk.content.clone()));
        disk.scribble(&mut driver, 150)?;
        let report;
        (report, daemon) = match name {
            "b" => daemon.restart(|| Ok(()))?,
            _ => daemon.kill().and_then(|()| daemon.revive())?,
        };
        ensure!(
            report.named("history.lost").is_empty(),
            "{:?}",
            report.events
        );
        disk.check_point(&daemon, "now", &disk.content)?;
    }
    for (name, content) in &states {
        disk.check_point(&daemon, name, content)?;
    }

    let driver = Driver::connect(&daemon.socket())?;
    expect_error(
        daemon.command("rollback")?.args(["d@a", "--yes"]),
        "a VMM is connected",
    )?;
    drop(driver);
    daemon.await_idle()?;
    expect_error(daemon.command("rollback")?.arg("d@a"), "not confirmed")?;
    let done = daemon.lines("rollback", &["d@a", "--yes"])?.remove(0);
    let first = Driver::connect(&daemon.socket())?.read(0)?;
    ensure!(first == states[0].1[..BLOCK]);
    disk.check_point(&daemon, "now", &states[0].1)?;
    disk.check_point(&daemon, &done["undo"].to_string(), &disk.content)?;
    let report = daemon.stop()?;
    let event = json!({ "event": "disk.rollback", "point": done["point"], "undo": done["undo"] });
    ensure!(
        report.events.iter().any(|it| it.matches(&event)),
        "{:?}",
        report.events
    );
    ensure!(
        report.named("history.lost").is_empty(),
        "{:?}",
        report.events
    );

    // With the daemon stopped, the image is an ordinary one, and the rollback can be undone.
    let expected = disk.dir.path().join("expected");
    let compare = |content: &[u8]| {
        fs::write(&expected, content)?;
        let mut compare = host::command("qemu-img")?;
        compare.args(["compare", "-f", format, "-F", "raw"]);
        host::bytes(compare.args([&disk.image, &expected]))
    };
    compare(&states[0].1)?;
    let target = format!("{}@{}", disk.image.display(), done["undo"]);
    let mut undo = blksight().command("rollback")?;
    undo.args([&target, "--yes", "--format", format, "--history"]);
    host::bytes(undo.arg(&disk.history))?;
    compare(&disk.content)?;
    if format == "qcow2" {
        host::bytes(host::command("qemu-img")?.arg("check").arg(&disk.image))?;
    }
    Ok(())
}

#[test]
fn points_of_a_raw_file_are_exact() -> Result<()> {
    exercise(Plain::new()?, "raw", "[cache]\nsize = '4M'")?;
    exercise(Plain::new()?, "raw", "direct = true\nintrospect = false")
}

#[test]
fn points_of_a_qcow2_overlay_are_exact() -> Result<()> {
    let mut disk = Plain::new()?;
    let overlay = disk.dir.path().join("overlay");
    let mut create = host::command("qemu-img")?;
    create.args(["create", "-f", "qcow2", "-F", "raw", "-b"]);
    host::bytes(create.args([&disk.image, &overlay]))?;
    disk.image = overlay;
    exercise(disk, "qcow2", "")
}

#[test]
fn privileged_points_of_a_block_device_are_exact() -> Result<()> {
    let mut disk = Plain::new()?;
    let device = LoopDevice::over(&disk.image)?;
    disk.image = device.path().into();
    exercise(disk, "raw", "")
}

/// The start and the length of each range that has data, with adjacent ones joined.
fn data_ranges(map: &str, start: &str, has_data: fn(&Value) -> bool) -> Result<Vec<(u64, u64)>> {
    let (runs, mut ranges): (Vec<Value>, Vec<(u64, u64)>) =
        (serde_json::from_str(map)?, Vec::new());
    for run in runs.iter().filter(|it| has_data(it)) {
        let (start, len) = run[start]
            .as_u64()
            .zip(run["length"].as_u64())
            .context("no range")?;
        match ranges.last_mut() {
            Some(last) if last.0 + last.1 == start => last.1 += len,
            _ => ranges.push((start, len)),
        }
    }
    Ok(ranges)
}

fn nbdinfo(daemon: &Daemon, export: &str, option: &str) -> Result<String> {
    host::text(host::command("nbdinfo")?.args(["--json", option, &daemon.nbd_uri(export)]))
}

#[test]
fn qemu_and_libnbd_agree_on_the_export() -> Result<()> {
    let mut disk = Plain::new()?;
    let daemon = disk.serve("")?;
    let expected = disk.dir.path().join("expected");
    fs::write(&expected, &disk.content)?;
    snapshot(&daemon, "a")?;
    disk.run_vm(&daemon, 300)?;

    let uri = daemon.nbd_uri("d@a");
    host::bytes(
        host::command("qemu-img")?
            .args(["compare", "-f", "raw", "-F", "raw", &uri])
            .arg(expected),
    )?;
    let qemu =
        host::text(host::command("qemu-img")?.args(["map", "--output=json", "-f", "raw", &uri]))?;
    let qemu = data_ranges(&qemu, "start", |run| run["data"] == true)?;
    let libnbd = data_ranges(&nbdinfo(&daemon, "d@a", "--map")?, "offset", |run| {
        run["type"] == 0
    })?;
    ensure!(
        qemu == libnbd && qemu == [(0, 12 << 20)],
        "{qemu:?} and {libnbd:?}"
    );

    let listed: Value = serde_json::from_str(&nbdinfo(&daemon, "", "--list")?)?;
    let [only] = &listed["exports"].as_array().context("no exports")?[..] else {
        anyhow::bail!("{listed}");
    };
    ensure!(
        only["export-name"] == "d@a" && only["export-size"] == Plain::SIZE,
        "{only}"
    );
    ensure!(
        only["is_read_only"] == true && only["contexts"] == json!(["base:allocation"]),
        "{only}"
    );
    for export in ["d@b", "d@99", "e@a", "d", "d@2001-01-01T00:00:00Z"] {
        ensure!(
            nbdinfo(&daemon, export, "--no-content").is_err(),
            "{export} exists"
        );
    }

    let time = daemon
        .lines("points", &["d"])?
        .into_iter()
        .find(|it| it["names"] == json!(["a"]));
    let time = time.context("no snapshot")?["time"].take();
    let original = fs::read(disk.dir.path().join("expected"))?;
    disk.check_point(&daemon, time.as_str().context("no time")?, &original)?;

    let files = fs::read_dir(&disk.history)?.map(|it| Ok(it?.path()));
    let staged = daemon.socket().with_added_extension("staged");
    for path in files.chain([disk.history.clone(), daemon.nbd_socket(), staged].map(anyhow::Ok)) {
        let path = path?;
        ensure!(
            fs::metadata(&path)?.permissions().mode() & 0o77 == 0,
            "{path:?} is not private"
        );
    }
    Ok(())
}

#[test]
fn snapshots_have_unique_names_and_outlast_expiry() -> Result<()> {
    let mut disk = Plain::new()?;
    let daemon = disk.serve("history_keep = '1s'\nhistory_interval = '0s'")?;
    let (kept, content) = (snapshot(&daemon, "kept")?, disk.content.clone());
    for (name, error) in [
        ("kept", "exists"),
        ("17", "cannot name"),
        ("now", "cannot name"),
        ("a@b", "cannot name"),
    ] {
        expect_error(daemon.command("snapshot")?.args(["d", name]), error)?;
    }
    disk.run_vm(&daemon, 50)?;
    snapshot(&daemon, "deleted")?;
    host::bytes(
        daemon
            .command("snapshot")?
            .args(["d", "deleted", "--delete"]),
    )?;
    expect_error(
        daemon
            .command("snapshot")?
            .args(["d", "deleted", "--delete"]),
        "no snapshot",
    )?;
    disk.run_vm(&daemon, 50)?;
    let last = snapshot(&daemon, "last")?;
    wait_until("the other points to expire", || {
        Ok((numbers(&daemon.lines("points", &["d"])?) == [kept, last]).then_some(()))
    })?;
    disk.check_point(&daemon, "kept", &content)?;
    ensure!(daemon.stop()?.named("history.lost").is_empty());
    Ok(())
}

#[test]
fn completed_writes_survive_a_kill_even_if_history_is_then_turned_off() -> Result<()> {
    let mut disk = Plain::new()?;
    // The daemon applies staged writes after a moment, so a kill may find none.
    for _ in 0..20 {
        let daemon = disk.serve("")?;
        snapshot(&daemon, &format!("s{}", disk.rng.u32(..)))?;
        let mut driver = Driver::connect(&daemon.socket())?;
        disk.scribble(&mut driver, 40)?;
        daemon.kill()?;
        let config = daemon.socket().with_file_name("config");
        fs::write(
            &config,
            fs::read_to_string(&config)?.replace("history =", "#"),
        )?;
        let was_staged = fs::read(&disk.image)? != disk.content;
        let (_, daemon) = daemon.revive()?;
        disk.check_point(&daemon, "now", &disk.content)?;
        expect_error(daemon.command("points")?.arg("d"), "has no history")?;
        if was_staged {
            return Ok(());
        }
    }
    anyhow::bail!("no kill found a staged write")
}
