//! `journal = true`, checked with e2fsck.

use std::path::Path;
use std::time::Duration;
use std::{env, fs, thread};

use anyhow::{Context, Result, ensure};
use blksight_integration::{Daemon, Event, oracle};
use blksight_vm_images::FileSystem::Ext4;
use blksight_vm_images::{Disk, Guest, Kernel, host, partition, sparse_file, wait_until};

use super::{MIB, confirm, format};
use crate::driver::{BLOCK, Driver, Write, debugfs_writes};
use crate::rig::{self, Subject, blksight, each, each_with, scratch};

fn serve(image: &Path, more: &str) -> Result<Daemon> {
    let history = image.with_extension("history");
    let keys = format!("history = {history:?}\njournal = true\n{more}");
    let daemon = blksight().serve_configured(image, "d", &keys)?;
    daemon.await_idle().map(|()| daemon)
}

fn has_bookmark(daemon: &Daemon, prefix: &str) -> Result<bool> {
    let points = daemon.lines("points", &["d"])?;
    Ok(points
        .iter()
        .any(|it| it["names"].to_string().contains(prefix)))
}

fn await_transaction(daemon: &Daemon, is_open: bool) -> Result<()> {
    wait_until("a transaction to begin or end", || {
        Ok((has_bookmark(daemon, "journal:")? == is_open).then_some(()))
    })
}

/// Waits until the daemon has dealt with a crash. Reading `now` waits for its interpreter.
fn await_recovery(daemon: &Daemon) -> Result<()> {
    daemon.await_idle()?;
    wait_until("the recovery", || {
        Ok(has_bookmark(daemon, "journal-undo:")?.then_some(()))
    })?;
    export(daemon, "now").map(drop)
}

fn export(daemon: &Daemon, point: &str) -> Result<Vec<u8>> {
    let uri = daemon.nbd_uri(&format!("d@{point}"));
    host::bytes(host::command("nbdcopy")?.args([&uri, "-"]))
}

fn rollbacks(daemon: &Daemon) -> Result<Vec<Event>> {
    let events = daemon.events()?.into_iter();
    Ok(events.filter(|it| it.name() == "disk.rollback").collect())
}

fn passes_fsck(subject: &Subject, content: &[u8]) -> Result<bool> {
    let copy = subject.path("copy");
    fs::write(&copy, content)?;
    Ok(host::command("e2fsck")?
        .arg("-fn")
        .arg(copy)
        .output()?
        .status
        .success())
}

/// The disk passes e2fsck, and is marked as clean.
fn check_needs_no_fsck(subject: &Subject, daemon: &Daemon) -> Result<()> {
    let copy = subject.path("copy");
    fs::write(&copy, export(daemon, "now")?)?;
    oracle::fsck(Ext4, &copy)?;
    confirm(&copy, "dumpe2fs", "Filesystem state: clean ")
}

/// Works until it is stopped, with a `sync` and a pause now and then.
fn start_load(subject: &Subject, guest: &mut Guest, round: u64) -> Result<()> {
    let options = "--operations 800 --big-directory 40 --extents 20 --fsync-heavy";
    let (storm, index) = (Subject::storm_command(round, options)?, subject.index);
    let script = format!(
        "(rm -rf work; for n in $(seq 999); do
            mkdir -p work/$n; (cd work/$n; {storm})
            rm -rf work/$((n - 2)); [ $((n % 3)) != 1 ] || {{ sync -f .; sleep 0.4; }}
        done) >/dev/null 2>/tmp/errors{index} &"
    );
    subject.sh(guest, &script).map(drop)
}

#[test]
fn power_cuts_leave_a_disk_that_needs_no_fsck() -> Result<()> {
    let cuts = env::var("BLKSIGHT_GUEST_CUTS").map_or(Ok(5), |it| it.parse::<u64>())?;
    let subjects = [
        format(0, 48 * MIB, "-t ext2")?,
        format(1, 48 * MIB, "-b 4096 -O ^has_journal")?,
        format(2, 48 * MIB, "-t ext2")?,
    ];
    let (journalled, control) = (&subjects[..2], &subjects[2]);
    let logged = format!(
        "writeback = {:?}\nwriteback_size = '8MiB'",
        subjects[1].path("log")
    );
    let daemons = [
        serve(&subjects[0].image, "")?,
        serve(&subjects[1].image, &logged)?,
    ];
    let vm =
        rig::plug(rig::vm(Kernel::V6_12, &subjects), &daemons).disk(Disk::plain(&control.image));
    let (mut rng, mut needed_fsck, mut rolled_back) = (fastrand::Rng::with_seed(1), 0, 0);
    for cut in 0..cuts {
        let mut guest = vm.boot()?;
        guest.sh(
            "cd /proc/sys/vm; echo 20 >dirty_writeback_centisecs; echo 30 >dirty_expire_centisecs",
        )?;
        each(&subjects, |subject| subject.mount(&mut guest, ""))?;
        // What was part of a consistent state is never given up.
        each_with(journalled, &daemons, |subject, daemon| {
            subject.sh(
                &mut guest,
                &format!("[ {cut} = 0 ] || seq {cut} | cmp - kept"),
            )?;
            subject.sh(&mut guest, &format!("seq {} >kept; sync", cut + 1))?;
            await_transaction(daemon, false)
        })?;
        each(&subjects, |subject| start_load(subject, &mut guest, cut))?;
        thread::sleep(Duration::from_millis(rng.u64(300..3000)));
        let before = rollbacks(&daemons[0])?.len();
        // On the plain disk, one run of e2fsck does not always repair everything.
        let errors = guest.sh("grep . /tmp/errors0 /tmp/errors1 || true")?;
        ensure!(
            errors.is_empty(),
            "before cut {cut}: {errors}\n{}",
            guest.console()
        );
        guest.kill();

        each_with(journalled, &daemons, |subject, daemon| {
            await_recovery(daemon)?;
            check_needs_no_fsck(subject, daemon).with_context(|| format!("after cut {cut}"))
        })?;
        oracle::fsck(Ext4, &subjects[0].image)?;
        // The point that was given up is the very same cut without the journal.
        if let Some(event) = rollbacks(&daemons[0])?.get(before) {
            let given_up = export(&daemons[0], &event["undo"].to_string())?;
            rolled_back += u64::from(!passes_fsck(&subjects[0], &given_up)?);
        }
        needed_fsck += u64::from(!passes_fsck(control, &fs::read(&control.image)?)?);
        host::command("e2fsck")?
            .arg("-fy")
            .arg(&control.image)
            .output()?;
    }
    println!(
        "of {cuts} cuts, {rolled_back} needed the rollback, and {needed_fsck} on a plain disk needed fsck"
    );
    ensure!(
        needed_fsck > 0 && rolled_back > 0,
        "the cuts are too gentle"
    );
    each_with(journalled, daemons, |subject, daemon| {
        let report = daemon.stop()?;
        report.check_healthy()?;
        ensure!(
            report.named("policy.inactive").is_empty(),
            "{:?}",
            report.named("policy.inactive")
        );
        oracle::fsck(Ext4, &subject.image)
    })
    .map(drop)
}

/// Leaves a renamed file with no name on the disk, for as long as nothing else is synced.
const HALF_A_RENAME: &str =
    "echo 0 >/proc/sys/vm/dirty_writeback_centisecs; mv from/file to; sync from";
const AND_BACK: &str = "mv to/file from; sync";

#[test]
fn only_a_guest_that_has_crashed_is_rolled_back() -> Result<()> {
    let subjects = [format(0, 16 * MIB, "-t ext2")?];
    let ([subject], dir) = (&subjects, tempfile::tempdir()?);
    let (mut daemon, link) = (serve(&subject.image, "")?, dir.path().join("link"));
    std::os::unix::fs::symlink(daemon.socket(), &link)?;
    let vm = rig::vm(Kernel::V6_12, &subjects).suspendable();
    let mut guest = vm.disk(Disk::vhost_user(&link).reconnecting()).boot()?;
    subject.mount(&mut guest, "")?;
    subject.sh(&mut guest, "mkdir from to; seq 9 >from/file; sync")?;
    let begin = |guest: &mut Guest, daemon: &Daemon| {
        await_transaction(daemon, false)?;
        subject.sh(guest, HALF_A_RENAME)?;
        await_transaction(daemon, true)
    };

    begin(&mut guest, &daemon)?;
    guest.sh(
        "echo 0 >/sys/module/suspend/parameters/pm_test_delay; cd /sys/power
        echo 0 >sync_on_suspend; echo devices >pm_test; echo mem >state",
    )?;
    subject.sh(&mut guest, AND_BACK)?;
    begin(&mut guest, &daemon)?;
    daemon.kill()?;
    let (killed, revived) = daemon.revive()?;
    subject.sh(&mut guest, AND_BACK)?;
    begin(&mut guest, &revived)?;

    // The VMM cannot find the next daemon for so long that the guest is taken to have crashed.
    fs::remove_file(&link)?;
    let stopped;
    (stopped, daemon) = revived.restart(|| Ok(()))?;
    ensure!(killed.named("disk.rollback").is_empty() && stopped.named("disk.rollback").is_empty());
    await_recovery(&daemon)?;
    check_needs_no_fsck(subject, &daemon)?;
    std::os::unix::fs::symlink(daemon.socket(), &link)?;
    // An idle guest gets its volume back too.
    wait_until("the undo", || {
        Ok((rollbacks(&daemon)?.len() == 2).then_some(()))
    })?;
    subject.sh(&mut guest, "touch other; sync other")?;
    let [back, forth] = &rollbacks(&daemon)?[..] else {
        anyhow::bail!("the rollback was not undone");
    };
    ensure!(back["undo"] == forth["point"] && back["volume"] == "0");
    subject.sh(&mut guest, AND_BACK)?;
    daemon.wait_for("a consistent state", |all| {
        all.iter().any(|it| it.name() == "policy.active")
    })?;

    // A reset within one connection, as after a panic.
    begin(&mut guest, &daemon)?;
    guest.reboot_with("reboot -nf")?;
    subject.mount(&mut guest, "")?;
    subject.sh(&mut guest, "seq 9 | cmp - from/file; [ -e other ]")?;
    ensure!(rollbacks(&daemon)?.len() == 3);
    let listing = subject.unmount(&mut guest)?;
    guest.power_off()?;
    daemon.stop()?;
    subject.check_image(&listing)
}

/// The superblock of a mount and a bitmap of a new file, which leave the file system inconsistent.
fn half_a_file(image: &Path, start: u64) -> Result<Vec<Write>> {
    let copy = image.with_extension("edited");
    fs::copy(image, &copy)?;
    let mut writes = debugfs_writes(&copy, "mkdir half\nssv state 0")?;
    writes.truncate(3);
    writes.iter_mut().for_each(|it| it.offset += start);
    Ok(writes)
}

#[test]
fn nothing_is_rolled_back_after_the_limit() -> Result<()> {
    let subject = format(0, 16 * MIB, "-t ext2 -b 4096")?;
    let writes = half_a_file(&subject.image, 0)?;
    let daemon = serve(&subject.image, "journal_limit = '1s'")?;
    let mut driver = Driver::connect(&daemon.socket())?;
    driver.write(&writes)?;
    let is_report = |it: &Event| {
        it.name() == "policy.inactive"
            && it["reason"]
                .to_string()
                .contains("not been consistent for 1s")
    };
    daemon.wait_for("the report", |all| all.iter().any(is_report))?;
    let before = fs::read(&subject.image)?;
    drop(driver);
    daemon.await_idle()?;
    ensure!(daemon.stop()?.named("disk.rollback").is_empty());
    ensure!(fs::read(&subject.image)? == before && !passes_fsck(&subject, &before)?);
    Ok(())
}

#[test]
fn volume_that_was_unmounted_is_not_rolled_back() -> Result<()> {
    let subject = format(0, 16 * MIB, "-t ext2 -b 4096")?;
    let (mut writes, data) = (
        half_a_file(&subject.image, 0)?,
        fs::read(&subject.image)?[..BLOCK].into(),
    );
    writes.push(Write { offset: 0, data });
    let daemon = serve(&subject.image, "")?;
    Driver::connect(&daemon.socket())?.write(&writes)?;
    daemon.await_idle()?;
    ensure!(daemon.stop()?.named("disk.rollback").is_empty());
    ensure!(!passes_fsck(&subject, &fs::read(&subject.image)?)?);
    Ok(())
}

#[test]
fn rollback_after_a_crash_of_the_host_spares_the_rest_of_the_disk() -> Result<()> {
    // The volume begins and ends within a block of the history.
    const START: usize = 63 * 512;
    let (subject, dir) = (format(0, 16 * MIB, "-t ext2 -b 4096")?, scratch()?);
    let (image, volume) = (dir.path().join("disk"), fs::read(&subject.image)?);
    sparse_file(&image, 24 * MIB)?;
    partition(&image, "63,32768\n32831,8192")?;
    let mut expected = fs::read(&image)?;
    expected[START..][..volume.len()].copy_from_slice(&volume);
    fs::write(&image, &expected)?;

    let daemon = serve(&image, "")?;
    let mut driver = Driver::connect(&daemon.socket())?;
    driver.write(&half_a_file(&subject.image, START as u64)?)?;
    // This write covers the volume's last sector, and the start of the next.
    let (end, data) = (START + volume.len(), vec![7; BLOCK]);
    let offset = end as u64 - 512;
    driver.write(&[Write { offset, data }])?;
    driver.flush()?;
    expected[end..][..BLOCK - 512].fill(7);
    daemon.kill()?;
    drop(driver);

    let report = daemon.revive()?.1.stop()?;
    let [event] = report.named("disk.rollback")[..] else {
        anyhow::bail!("there was no rollback: {}", report.log);
    };
    // The superblock's write alone was a consistent state, and it stays.
    let (found, superblock) = (fs::read(&image)?, START + 1024..START + 2048);
    expected[superblock.clone()].copy_from_slice(&found[superblock]);
    ensure!(event["volume"] == "1" && found == expected, "{event:?}");
    Ok(())
}

#[test]
fn disk_whose_file_system_has_a_journal_says_that_it_needs_none() -> Result<()> {
    let subject = format(0, 16 * MIB, "")?;
    let is_report = |it: &Event| it.name() == "policy.inactive" && it["policy"] == "journal";
    serve(&subject.image, "")?
        .wait_for("the report", |all| all.iter().any(is_report))
        .map(drop)
}
