//! `kill -9`, again and again.

use std::time::Duration;
use std::{env, fs, thread};

use anyhow::{Result, ensure};
use blksight_integration::{Daemon, Listing, Report};
use blksight_vm_images::{Disk, Guest, host, wait_until};

use super::{
    IoLoad, await_commits, check_guest, check_history, history_options, log_options, notices,
    options, vm,
};
use crate::rig::{Subject, blksight, each, each_with};

const RULE: &str = r#"violation("forbidden", File, "{Path} is forbidden") :-
    operation("file.create", File, Path), glob("/forbidden", Path)."#;

#[test]
fn guest_loses_nothing_however_often_its_daemons_are_killed() -> Result<()> {
    let kills = env::var("BLKSIGHT_KILLS").map_or(Ok(8), |kills| kills.parse::<usize>())?;
    let subjects = Subject::all()?;
    let daemons = each(&subjects, |subject| {
        let rules = subject.path("rules.dl");
        fs::write(&rules, RULE)?;
        let rules = format!("--rules={}", rules.display());
        // The last daemon has no history, and so writes straight to its image.
        let history = history_options(subject);
        let history = history
            .iter()
            .filter(|_| subject.index < 2)
            .map(String::as_str);
        blksight().serve(
            &subject.image,
            &[options(subject), vec![&rules], history.collect()].concat(),
        )
    })?;
    let (mut guest, daemons) = kill_under_load(&subjects, daemons, kills)?;
    each_with(
        &subjects,
        unmount(&mut guest, &subjects)?,
        |subject, listing| subject.check_image(&listing),
    )?;
    write_block_survives_restarts(&mut guest, &subjects, daemons)?;
    (subjects.iter().take(2)).try_for_each(|it| check_history(it, &it.image, "raw"))
}

#[test]
fn guest_with_a_write_back_log_survives_50_kills() -> Result<()> {
    let subjects = Subject::all()?;
    let daemons = each(&subjects, |subject| {
        let (log, history) = (log_options(subject), history_options(subject));
        let more = log
            .iter()
            .chain(history.iter().filter(|_| subject.index == 1));
        blksight().serve(
            &subject.image,
            &[options(subject), more.map(String::as_str).collect()].concat(),
        )
    })?;
    let (mut guest, daemons) = kill_under_load(&subjects, daemons, 50)?;
    let listings = unmount(&mut guest, &subjects)?;
    // The last daemon is killed too, so the command has the last writes to apply.
    daemons.iter().try_for_each(Daemon::kill)?;
    drop((guest, daemons));
    each_with(&subjects, listings, |subject, listing| {
        let mut drain = blksight().command("drain")?;
        let said = host::text(drain.arg(&subject.image).arg(&log_options(subject)[0]))?;
        ensure!(said.starts_with("drained"), "{said}");
        subject.check_image(&listing)
    })?;
    (subjects.iter().skip(1).take(1)).try_for_each(|it| check_history(it, &it.image, "raw"))
}

fn unmount(guest: &mut Guest, subjects: &[Subject]) -> Result<Vec<Listing>> {
    let listings = each(subjects, |subject| subject.unmount(guest))?;
    check_guest(guest).map(|()| listings)
}

/// Boots a guest that verifies what it writes, and replaces its daemons at least `kills` times.
fn kill_under_load(
    subjects: &[Subject],
    mut daemons: Vec<Daemon>,
    kills: usize,
) -> Result<(Guest, Vec<Daemon>)> {
    let disks = daemons.iter().map(|it| Disk::vhost_user(it.socket()));
    let vm = disks.fold(vm(subjects), |vm, disk| vm.disk(disk.reconnecting()));
    let mut guest = vm.boot()?;
    each(subjects, |subject| subject.mount(&mut guest, ""))?;
    let load = IoLoad::start("load", &mut guest, subjects)?;

    let (mut rng, mut resumed) = (fastrand::Rng::with_seed(1), vec![0; subjects.len()]);
    // Many kills fall between two requests, so it can take more until one has interrupted a request
    // of each disk.
    for run in 0..kills + 200 {
        if run >= kills && !resumed.contains(&0) {
            break;
        }
        await_commits(&mut guest, &daemons)?;
        thread::sleep(Duration::from_micros(rng.u64(..30_000)));
        let reports;
        (reports, daemons) = crash(daemons)?;
        each_with(subjects, reports, |subject, report| {
            resumed[subject.index] += report.counter("requests").unwrap_or(0);
            check_run(&report, run)
        })?;
    }
    await_commits(&mut guest, &daemons)?;
    load.finish(&mut guest)?;
    println!("requests that were in flight at a kill: {resumed:?}");
    ensure!(!resumed.contains(&0), "no kill met a request: {resumed:?}");

    Ok((guest, daemons))
}

fn crash(daemons: Vec<Daemon>) -> Result<(Vec<Report>, Vec<Daemon>)> {
    daemons.iter().try_for_each(Daemon::kill)?;
    daemons
        .into_iter()
        .map(Daemon::restart_after_kill)
        .collect()
}

fn check_run(report: &Report, run: usize) -> Result<()> {
    report.check_healthy()?;
    let mut notices = notices(&report.events);
    if run > 0 {
        ensure!(notices.remove(0) == "events.missed", "the gap is not shown");
    }
    notices.sort_unstable();
    let is_quiet = notices == ["disk.connect", "fs.attach"];
    ensure!(is_quiet, "run {run} has {notices:?}");
    Ok(())
}

fn write_block_survives_restarts(
    guest: &mut Guest,
    subjects: &[Subject],
    daemons: Vec<Daemon>,
) -> Result<()> {
    let takes_writes = |guest: &mut Guest, subject: &Subject| {
        let (device, unused) = (&subject.device, "bs=4096 seek=100000 count=1");
        let script = format!("dd if=/dev/zero of={device} {unused} oflag=direct");
        anyhow::Ok(guest.run(&script)?.status == 0)
    };
    each_with(subjects, &daemons, |subject, daemon| {
        subject.mount(guest, "")?;
        subject.sh(guest, "touch forbidden; sync -f . || true")?;
        daemon.wait_for("the refusal", |all| notices(all).contains(&"violation"))?;
        ensure!(!takes_writes(guest, subject)?);
        Ok(())
    })?;

    let mut daemons = crash(daemons)?.1;
    each(subjects, |subject| {
        ensure!(!takes_writes(guest, subject)?, "a kill ended the refusal");
        guest.sh(&format!("umount {}", subject.mount_point))
    })?;
    let restart = |daemon: Daemon| Ok(daemon.restart(|| Ok(()))?.1);
    daemons = daemons.into_iter().map(restart).collect::<Result<_>>()?;
    each(subjects, |subject| {
        ensure!(!takes_writes(guest, subject)?, "a stop ended the refusal");
        Ok(())
    })?;

    // The driver begins afresh under a daemon that has never seen the old one. The kill comes
    // first, since QEMU 7.2 recovers only if it loses its backend while the device runs.
    daemons.iter().try_for_each(Daemon::kill)?;
    wait_until("the daemons to die", || {
        let is_dead = |daemon: &Daemon| daemon.health().check().is_err();
        Ok(daemons.iter().all(is_dead).then_some(()))
    })?;
    guest.sh("true")?;
    let driver = "/sys/bus/virtio/drivers/virtio_blk";
    guest.sh(&format!(
        "cd {driver}; echo virtio* >/tmp/disks; for d in virtio*; do echo $d >unbind; done"
    ))?;
    let revive = |daemon: Daemon| Ok(daemon.restart_after_kill()?.1);
    daemons = daemons.into_iter().map(revive).collect::<Result<_>>()?;
    each_with(subjects, &daemons, |_, daemon| {
        daemon.wait_for("QEMU", |all| notices(all).contains(&"disk.connect"))
    })?;
    guest.sh(&format!(
        "for d in $(cat /tmp/disks); do echo $d >{driver}/bind; done"
    ))?;
    each_with(subjects, daemons, |subject, daemon| {
        ensure!(takes_writes(guest, subject)?, "a reset left the refusal");
        daemon.stop()?.check_healthy()
    })
    .map(drop)
}
