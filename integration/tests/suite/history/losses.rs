//! What gives up points, and that the guest does not notice.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use blksight_integration::Daemon;
use blksight_vm_images::{LoopDevice, host, wait_until};

use super::{Plain, await_loss, numbers, serve, snapshot};
use crate::driver::Driver;
use crate::rig::{blksight, expect_error};

/// Changes a block that no fingerprint covers.
fn write_behind(disk: &mut Plain) -> Result<()> {
    const OFFSET: usize = (9 << 20) + 8192;
    disk.content[OFFSET] ^= 1;
    let image = File::options().write(true).open(&disk.image)?;
    image.write_all_at(&disk.content[OFFSET..][..1], OFFSET as u64)?;
    Ok(image.sync_all()?)
}

/// The snapshot `old` is gone and reported, and a new history works.
fn expect_new_history(disk: &mut Plain, daemon: &Daemon, old: u64, reason: &str) -> Result<()> {
    let served = super::export(daemon, old, &disk.dir.path().join("copy"));
    ensure!(served.is_err(), "a wrong point was served");
    await_loss(daemon, old, reason)?;
    let name = format!("after{old}");
    let new = wait_until("a new history", || Ok(snapshot(daemon, &name).ok()))?;
    ensure!(new > old, "a number was used again");
    let content = disk.content.clone();
    disk.run_vm(daemon, 20)?;
    disk.check_point(daemon, &name, &content)
}

fn foreign_writes(mut disk: Plain, idle: Duration) -> Result<()> {
    let mut daemon = disk.serve("")?;
    for how in ["stopped", "killed", "running"] {
        let old = snapshot(&daemon, how)?;
        disk.run_vm(&daemon, 20)?;
        if how == "stopped" {
            daemon = daemon.restart(|| write_behind(&mut disk))?.1;
        } else {
            thread::sleep(idle);
            if how == "killed" {
                daemon.kill()?;
            }
            write_behind(&mut disk)?;
            if how == "killed" {
                daemon = daemon.revive()?.1;
            }
        }
        expect_new_history(&mut disk, &daemon, old, "something else has written").context(how)?;
    }
    Ok(())
}

#[test]
fn write_by_another_program_is_noticed() -> Result<()> {
    foreign_writes(Plain::new()?, Duration::from_millis(3500))
}

#[test]
fn privileged_write_to_a_block_device_is_noticed() -> Result<()> {
    let mut disk = Plain::new()?;
    let (file, device) = (disk.image.clone(), LoopDevice::over(&disk.image)?);
    disk.image = device.path().into();
    // This host's kernel does not count what another host writes.
    let daemon = disk.serve("")?;
    let old = snapshot(&daemon, "old")?;
    disk.content[2048] ^= 1;
    let other_host = || {
        Ok(File::options()
            .write(true)
            .open(&file)?
            .write_all_at(&disk.content[..4096], 0)?)
    };
    let (_, daemon) = daemon.restart(other_host)?;
    expect_new_history(&mut disk, &daemon, old, "something else has written")?;
    daemon.stop()?;
    foreign_writes(disk, Duration::from_secs(5))
}

#[test]
fn resizing_the_image_starts_a_new_history() -> Result<()> {
    let mut disk = Plain::new()?;
    let daemon = disk.serve("")?;
    let old = snapshot(&daemon, "old")?;
    let mut resize = host::command("qemu-img")?;
    resize
        .args(["resize", "-f", "raw"])
        .arg(&disk.image)
        .arg("+1M");
    let (_, daemon) = daemon.restart(|| host::bytes(&mut resize).map(drop))?;
    disk.content.resize(Plain::SIZE + (1 << 20), 0);
    expect_new_history(&mut disk, &daemon, old, "resized")
}

fn files_of(directory: &Path) -> Result<Vec<(PathBuf, Vec<u8>)>> {
    let read = |path: PathBuf| Ok((path.clone(), fs::read(path)?));
    let mut files = fs::read_dir(directory)?
        .map(|it| read(it?.path()))
        .collect::<Result<Vec<_>>>()?;
    files.sort();
    Ok(files)
}

#[test]
fn history_of_another_image_or_version_is_refused_and_left_alone() -> Result<()> {
    let (mut disk, other) = (Plain::new()?, Plain::new()?);
    let daemon = disk.serve("")?;
    let (old, content) = (snapshot(&daemon, "old")?, disk.content.clone());
    disk.run_vm(&daemon, 20)?;
    let refuses = |image: &Path, reason: &str| {
        let error = serve(image, &disk.history, "")
            .err()
            .context("it started")?;
        ensure!(format!("{error:#}").contains(reason), "{error:#}");
        Ok(())
    };
    refuses(&other.image, "another process is using it")?;
    daemon.kill()?;
    let modified = fs::metadata(&disk.image)?.modified()?;
    File::open(&other.image)?.set_modified(modified)?;
    refuses(&other.image, "belongs to another image")?;
    File::open(&other.image)?.set_modified(modified - Duration::from_hours(1))?;
    daemon.revive()?.1.stop()?;
    let files = files_of(&disk.history)?;
    refuses(&other.image, "belongs to another image")?;
    for (path, bytes) in &files {
        File::options()
            .write(true)
            .open(path)?
            .write_all_at(&[2], 12)?;
        refuses(&disk.image, "version 2")?;
        fs::write(path, bytes)?;
    }
    ensure!(files_of(&disk.history)? == files);

    // An image may be renamed.
    let renamed = disk.dir.path().join("renamed");
    fs::rename(&disk.image, &renamed)?;
    disk.image = renamed;
    let daemon = disk.serve("")?;
    disk.check_point(&daemon, &old.to_string(), &content)?;
    daemon.stop()?;
    write_behind(&mut disk)?;
    let mut ls = blksight().command("ls")?;
    ls.arg(format!("{}@old", disk.image.display()))
        .arg("--history")
        .arg(&disk.history);
    expect_error(&mut ls, "something else has written")
}

#[test]
fn privileged_rollback_by_root_leaves_the_files_to_their_owner() -> Result<()> {
    let mut disk = Plain::new()?;
    let daemon = disk.serve("")?;
    snapshot(&daemon, "old")?;
    disk.run_vm(&daemon, 20)?;
    daemon.stop()?;
    host::bytes(
        host::command("chown")?
            .args(["-R", "65534"])
            .arg(&disk.history),
    )?;
    let before = files_of(&disk.history)?.len();
    let mut rollback = blksight().command("rollback")?;
    rollback.arg(format!("{}@old", disk.image.display()));
    host::bytes(rollback.args(["--yes", "--history"]).arg(&disk.history))?;
    let files = files_of(&disk.history)?;
    ensure!(files.len() > before, "no file was created");
    for (path, _) in files {
        ensure!(path.metadata()?.uid() == 65534, "{path:?}");
    }
    Ok(())
}

#[test]
fn full_history_drops_old_points_first_and_snapshots_last() -> Result<()> {
    let mut disk = Plain::new()?;
    let daemon = disk.serve("history_size = '4MiB'")?;
    let (named, content) = (snapshot(&daemon, "named")?, disk.content.clone());
    let size = |disk: &Plain| {
        anyhow::Ok(
            files_of(&disk.history)
                .ok()
                .map(|it| it.iter().map(|it| it.1.len()).sum::<usize>()),
        )
    };
    // The same blocks are overwritten for each point, so the snapshot needs only one copy of them.
    for round in 0..12 {
        disk.rng.seed(7);
        disk.run_vm(&daemon, 200)?;
        disk.check_point(&daemon, "now", &disk.content)
            .context(round)?;
    }
    await_loss(&daemon, named + 1, "history_size")?;
    let points = numbers(&daemon.lines("points", &["d"])?);
    ensure!(points[0] == named && points[1] > named + 1, "{points:?}");
    ensure!(wait_until("a size", || size(&disk))? <= 4 << 20);
    disk.check_point(&daemon, "named", &content)?;
    let time = daemon.lines("points", &["d"])?[0]["time"].to_string();
    let mut inspect = daemon.command("inspect")?;
    let warnings = inspect
        .arg(format!("d@{}", time.trim_matches('"')))
        .output()?
        .stderr;
    ensure!(String::from_utf8(warnings)?.contains("those just after it are gone"));

    disk.run_vm(&daemon, 2000)?;
    ensure!(!numbers(&daemon.lines("points", &["d"])?).contains(&named));
    disk.check_point(&daemon, "now", &disk.content)
}

struct Tmpfs(PathBuf);

impl Drop for Tmpfs {
    fn drop(&mut self) {
        let _ = host::command("umount").map(|mut it| it.arg("--lazy").arg(&self.0).output());
    }
}

#[test]
fn privileged_full_history_disk_costs_points_and_no_request() -> Result<()> {
    let mut disk = Plain::new()?;
    fs::create_dir(&disk.history)?;
    let mut mount = host::command("mount")?;
    host::bytes(
        mount
            .args(["-t", "tmpfs", "-o", "size=4M", "history"])
            .arg(&disk.history),
    )?;
    let _mounted = Tmpfs(disk.history.clone());
    let daemon = disk.serve("")?;
    let first = snapshot(&daemon, "first")?;
    disk.run_vm(&daemon, 2000)?;
    await_loss(&daemon, first, "file system is full")?;

    // Something else takes all the space at once.
    let (old, filler) = (snapshot(&daemon, "second")?, disk.history.join("filler"));
    let mut driver = Driver::connect(&daemon.socket())?;
    ensure!(fs::write(&filler, vec![1; 4 << 20]).is_err());
    disk.scribble(&mut driver, 50)?;
    drop(driver);
    await_loss(&daemon, old, "")?;
    fs::remove_file(filler)?;
    wait_until("a new history", || Ok(snapshot(&daemon, "third").ok()))?;
    disk.check_point(&daemon, "third", &disk.content)?;
    ensure!(
        daemon
            .stop()?
            .events
            .iter()
            .all(|it| it.name() != "disk.error")
    );
    ensure!(fs::read(&disk.image)? == disk.content);
    Ok(())
}

#[test]
fn damaged_block_is_an_error_and_drops_its_points() -> Result<()> {
    let mut disk = Plain::new()?;
    let daemon = disk.serve("")?;
    let old = snapshot(&daemon, "old")?;
    disk.run_vm(&daemon, 100)?;
    let (_, content) = (snapshot(&daemon, "new")?, disk.content.clone());
    let files = files_of(&disk.history)?;
    let (path, bytes) = files
        .iter()
        .max_by_key(|it| it.1.len())
        .context("no file")?;
    let middle = bytes.len() / 2;
    File::options()
        .write(true)
        .open(path)?
        .write_all_at(&[0xa5; 200], middle as u64)?;
    ensure!(super::export(&daemon, old, &disk.dir.path().join("copy")).is_err());
    await_loss(&daemon, old, "checksum")?;
    disk.check_point(&daemon, "new", &content)
}
