//! Points of real guests' disks, compared with what the guests themselves recorded.

use std::fs;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use blksight_integration::{Daemon, Listing, oracle};
use blksight_vm_images::{Disk, FileSystem, Guest, Kernel, Vm, device, host};
use serde_json::json;

use super::{export, numbers, serve, snapshot};
use crate::driver::{BLOCK, Driver, Write};
use crate::rig::{self, Subject, each, each_with, scratch};

const ROUNDS: u64 = 6;
/// Storms make sparse files of many gigabytes.
const CHECKSUMS: &str = "find . -type f -size -2048k -print0 | sort -z | xargs -0 cat | md5sum";
const CONFIG: &str = "verify = 'enforce'
history_interval = '0s'
reclaim = true
shred = ['/secret']
shred_deadline = '1s'";

/// What the guest saw after a sync.
struct Moment {
    point: u64,
    listing: Listing,
    checksums: String,
}

impl Moment {
    fn record(subject: &Subject, guest: &mut Guest, daemon: &Daemon) -> Result<Self> {
        subject.sh(guest, "sync")?;
        Ok(Self {
            point: numbers(&daemon.lines("points", &["d"])?)
                .pop()
                .context("no point")?,
            listing: Listing::from_guest(guest, &subject.mount_point)?,
            checksums: subject.sh(guest, CHECKSUMS)?,
        })
    }

    /// Reads the point with `ls` and `extract`.
    fn check_files(&self, subject: &Subject, daemon: &Daemon) -> Result<()> {
        let source = format!("d@{}", self.point);
        Listing::from_ls(&daemon.lines("ls", &[&source])?)?.check_against(&self.listing)?;
        let target = tempfile::tempdir_in(subject.path(""))?;
        host::bytes(
            daemon
                .command("extract")?
                .args([&source, "/", "--to"])
                .arg(target.path()),
        )?;
        let checksums = host::text(host::shell(CHECKSUMS)?.current_dir(target.path()))?;
        ensure!(checksums.trim() == self.checksums, "the contents differ");
        Ok(())
    }

    fn check_mounted(&self, guest: &mut Guest, dir: &str) -> Result<()> {
        Listing::from_guest(guest, dir)?.check_against(&self.listing)?;
        ensure!(
            guest.sh(&format!("cd {dir}; {CHECKSUMS}"))? == self.checksums,
            "the contents differ"
        );
        Ok(())
    }
}

/// Runs storms on a nearly full disk, so that freed blocks are soon used again.
fn record_moments(
    subject: &Subject,
    guest: &mut Guest,
    daemon: &mut Option<Daemon>,
) -> Result<Vec<Moment>> {
    subject.mount(guest, "noatime")?;
    let fill = "fallocate -l $(( $(df -k . | awk 'END { print $4 }') - 30000 ))K filler";
    subject.sh(guest, &format!("mkdir storm; {fill}"))?;
    let mut moments = Vec::new();
    for round in 0..ROUNDS {
        let heavy = if round % 2 == 0 { "--fsync-heavy" } else { "" };
        let options = format!("--operations 150 --big-directory 200 --extents 30 {heavy}");
        let storm = Subject::storm_command(round, &options)?;
        let grow = match (round, subject.fs) {
            (4, FileSystem::Ext4) => format!("resize2fs {} 2>&1", subject.device),
            (4, FileSystem::Btrfs) => "btrfs filesystem resize max .".into(),
            _ => String::new(),
        };
        let script = format!(
            "rm -f churn*; sync; fstrim .; {grow}
            yes {round} | head -c 2000000 | tee churn1 churn2 churn3 >churn4
            echo {round} >>journal
            cd storm; {storm} >/dev/null"
        );
        subject.sh(
            guest,
            &format!("rm -f /tmp/done; (({script}) 2>/tmp/errors; echo $? >/tmp/done) &"),
        )?;
        if round == 2 {
            let old = daemon.take().context("no daemon")?;
            let seen = old.events()?.len();
            old.wait_for("the storm", |events| events.len() > seen + 40)?;
            old.kill()?;
            *daemon = Some(old.restart_after_kill()?.1);
        }
        guest.sh("until [ -s /tmp/done ]; do sleep 0.1; done; cat /tmp/errors >&2; exit $(cat /tmp/done)")?;
        moments.push(Moment::record(
            subject,
            guest,
            daemon.as_ref().context("no daemon")?,
        )?);
    }
    Ok(moments)
}

/// `log` and `diff` show the file that grew by a line in each round.
fn check_log(daemon: &Daemon, moments: &[Moment]) -> Result<()> {
    let log = daemon.lines("log", &["d", "/journal"])?;
    ensure!(
        log.first().is_some_and(|it| it["event"] == "file.create"),
        "{log:?}"
    );
    for (round, moment) in (1..).zip(moments) {
        let last = log
            .iter()
            .rfind(|it| it["point"].as_u64() <= Some(moment.point));
        ensure!(
            last.is_some_and(|it| it["size"] == 2 * round && it["path"] == "/journal"),
            "{log:?}"
        );
    }
    let [old, new] = [0, 1].map(|at| format!("d@{}", moments[at].point));
    let diff = daemon
        .command("diff")?
        .args([&old, &new, "/journal", "--patch"])
        .output()?;
    ensure!(
        diff.status.code() == Some(1) && diff.stdout.ends_with(b" 0\n+1\n"),
        "{diff:?}"
    );
    Ok(())
}

/// A file is overwritten and then deleted. No version of it may stay in the history.
fn check_shred(subject: &Subject, guest: &mut Guest, daemon: &Daemon) -> Result<()> {
    let holds_marker = |paths: &[PathBuf]| {
        anyhow::Ok(
            host::command("grep")?
                .args(["-rqa", "TOP-SECRET"])
                .args(paths)
                .status()?
                .success(),
        )
    };
    for version in 0..2 {
        let write =
            format!("yes TOP-SECRET-{version} | head -c 100000 | dd of=secret conv=notrunc 2>&1");
        subject.sh(guest, &format!("{write}; sync"))?;
    }
    let (point, copy) = (
        snapshot(daemon, "with-secret")?,
        subject.path("with-secret"),
    );
    export(daemon, point, &copy)?;
    ensure!(holds_marker(std::slice::from_ref(&copy))?);
    subject.sh(
        guest,
        "rm secret; for i in 1 2 3 4; do sync; touch commit$i; done; sync",
    )?;
    let done = json!({ "event": "shred.done", "remaining": 0 });
    let last_word = |events: &[blksight_integration::Event]| {
        let deleted = events
            .iter()
            .rposition(|it| it.matches(&json!({ "event": "file.delete", "path": "/secret" })));
        deleted.is_some_and(|at| events[at..].iter().any(|it| it.matches(&done)))
    };
    daemon.wait_for("the shredding", last_word)?;
    export(daemon, point, &copy)?;
    ensure!(
        !holds_marker(&[copy, subject.path("history"), subject.image.clone()])?,
        "the secret is left"
    );
    Ok(())
}

#[test]
fn every_point_has_the_files_that_the_guest_recorded() -> Result<()> {
    let format = |(index, fs)| {
        let subject = Subject::format(index, fs, 256 << 20, &[])?;
        fs::File::options()
            .write(true)
            .open(&subject.image)?
            .set_len(288 << 20)?;
        Ok(subject)
    };
    let subjects = rig::file_systems()?
        .into_iter()
        .enumerate()
        .map(format)
        .collect::<Result<Vec<_>>>()?;
    let daemons = each(&subjects, |it| {
        serve(&it.image, &it.path("history"), CONFIG)
    })?;
    let programs = ["fallocate", "fstrim", "resize2fs", "btrfs"].into_iter();
    let vm = programs.fold(
        rig::vm(Kernel::V6_12, &subjects).since(Kernel::V6_12),
        Vm::program,
    );
    let disks = daemons
        .iter()
        .map(|it| Disk::vhost_user(it.socket()).reconnecting());
    let mut vm = disks.fold(vm, Vm::disk);
    let mut guest = vm.boot()?;
    let runs = each_with(&subjects, daemons, |subject, daemon| {
        let mut daemon = Some(daemon);
        let moments = record_moments(subject, &mut guest, &mut daemon)?;
        let daemon = daemon.context("no daemon")?;
        check_shred(subject, &mut guest, &daemon)?;
        // On Btrfs and F2FS only the fsync log has this file.
        subject.sh(&mut guest, "seq 30000 | dd of=logged conv=fsync 2>&1")?;
        export(&daemon, "now", &subject.path("logged"))?;
        Ok((daemon, moments))
    })?;
    guest.kill();

    // The next guest recovers copies of the points, and the disks themselves after a rollback.
    let mut copies = Vec::new();
    each_with(&subjects, &runs, |subject, (daemon, moments)| {
        daemon.await_idle()?;
        check_log(daemon, moments)?;
        daemon.lines("rollback", &[&format!("d@{}", moments[1].point), "--yes"])?;
        for moment in moments {
            moment.check_files(subject, daemon).context(moment.point)?;
            let copy = subject.path(&moment.point.to_string());
            export(daemon, moment.point, &copy)?;
            copies.push((subject.fs, copy, Some(moment)));
        }
        copies.push((subject.fs, subject.path("logged"), None));
        Ok(())
    })?;
    vm = copies.iter().fold(vm, |vm, it| vm.disk(Disk::plain(&it.1)));
    let mut guest = vm.boot()?;
    for (index, (fs, copy, moment)) in (subjects.len()..).zip(&copies) {
        guest.mount(*fs, &device(index), "/mnt/copy", "noatime")?;
        let checked = match moment {
            Some(moment) => moment.check_mounted(&mut guest, "/mnt/copy"),
            None => guest.sh("seq 30000 | cmp - /mnt/copy/logged").map(drop),
        };
        guest.sh("umount /mnt/copy")?;
        (checked.and_then(|()| oracle::fsck(*fs, copy)))
            .with_context(|| format!("on {fs}, in {copy:?}"))?;
    }
    let listings = each_with(&subjects, &runs, |subject, (_, moments)| {
        subject.mount(&mut guest, "noatime")?;
        moments[1].check_mounted(&mut guest, &subject.mount_point)?;
        subject.sh(&mut guest, "rm filler")?;
        subject.short_storm(&mut guest, 9)?;
        subject.unmount(&mut guest)
    })?;
    guest.power_off()?;
    drop(copies);
    each_with(&subjects, runs, |subject, (daemon, _)| {
        let report = daemon.stop()?;
        report.check_healthy()?;
        ensure!(report.named("history.lost").is_empty(), "{}", report.log);
        let mut offline = rig::blksight().command("rollback")?;
        offline.arg(format!("{}@with-secret", subject.image.display()));
        offline
            .args(["--yes", "--history"])
            .arg(subject.path("history"));
        rig::expect_error(&mut offline, "has files to shred")?;
        subject.check_image(&listings[subject.index])
    })
    .map(drop)
}

#[test]
fn guest_boots_from_an_overlay_on_a_point() -> Result<()> {
    let dir = scratch()?;
    let [image, history, overlay] = ["image", "history", "overlay"].map(|it| dir.path().join(it));
    let vm = Vm::new(Kernel::V6_1).install(&image)?;
    let daemon = serve(&image, &history, "")?;
    snapshot(&daemon, "installed")?;
    // This destroys the partition table and the boot loader.
    let zeros = (0..1024).map(|block| Write {
        offset: block * BLOCK as u64,
        data: vec![0; BLOCK],
    });
    Driver::connect(&daemon.socket())?.write(&Vec::from_iter(zeros))?;

    let mut create = host::command("qemu-img")?;
    create.args([
        "create",
        "-f",
        "qcow2",
        "-F",
        "raw",
        "-b",
        &daemon.nbd_uri("d@installed"),
    ]);
    host::bytes(create.arg(&overlay))?;
    let mut guest = vm.disk(Disk::qcow2(overlay)).boot()?;
    ensure!(guest.sh("echo booted >/new; sync; cat /new")? == "booted");
    guest.power_off()
}
