//! A guest that goes on working while its daemons are killed, and while it migrates.

mod crashes;
mod migration;
mod monitor;

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use blksight_integration::{Daemon, Event};
use blksight_vm_images::{Guest, Kernel, Vm, wait_until};

use crate::rig::{Subject, blksight};

fn vm(subjects: &[Subject]) -> Vm {
    let vm = Vm::new(Kernel::V6_12).memory_mib(256);
    let vm = vm.program(env!("CARGO_BIN_EXE_io-load"));
    subjects.iter().fold(vm, |vm, s| vm.file_system(s.fs))
}

/// The options of the daemon for a subject. Each takes another way to the storage.
fn options(subject: &Subject) -> Vec<&'static str> {
    let ways: [&[_]; _] = [&["--direct"], &["--cache=16M"], &[]];
    [ways[subject.index % ways.len()], &["--self-check"]].concat()
}

/// The options that give a subject a history, with a point at every commit.
fn history_options(subject: &Subject) -> [String; 2] {
    let directory = format!("--history={}", subject.path("history").display());
    [directory, "--history-interval=0s".into()]
}

/// The options that give a subject a write-back log, which is so small that it often fills.
fn log_options(subject: &Subject) -> [String; 2] {
    let file = format!("--writeback={}", subject.path("log").display());
    [file, "--writeback-size=2M".into()]
}

/// The history of a stopped image goes back to the files that mkfs made.
fn check_history(subject: &Subject, image: &Path, format: &str) -> Result<()> {
    let options = [&history_options(subject)[0], "--format", format];
    let points = blksight().lines("points", image, &options)?;
    let numbers = [0, points.len() / 2].map(|at| points[at]["point"].to_string());
    ensure!(numbers[0] == "1" && points.len() > 10, "{points:?}");
    let [first, middle] = numbers.map(|it| PathBuf::from(format!("{}@{it}", image.display())));
    blksight()
        .ls(&first, &options)?
        .check_against(&subject.first_names()?)?;
    blksight().lines("check", &middle, &options).map(drop)
}

/// Shows whether a guest that hangs waits for a daemon's answer, or for something of its own.
const DESCRIBE_HANG: &str = "grep . /sys/block/vd*/inflight /proc/*/task/*/stack";

/// An `io-load` process in the guest, which works in a directory of this name on every subject.
struct IoLoad(&'static str);

impl IoLoad {
    fn start(name: &'static str, guest: &mut Guest, subjects: &[Subject]) -> Result<Self> {
        let dir = |subject: &Subject| format!("{}/{name}", subject.mount_point);
        let dirs = subjects.iter().map(dir).collect::<Vec<_>>().join(" ");
        guest.sh(&format!(
            "mkfifo /tmp/{name}; touch /tmp/errors
            (cat /tmp/{name} | io-load {dirs} >/tmp/{name}.verified 2>>/tmp/errors) &"
        ))?;
        Ok(Self(name))
    }

    fn finish(self, guest: &mut Guest) -> Result<()> {
        let name = self.0;
        let verified = guest.sh(&format!(
            ": >/tmp/{name}
            polls=0
            until [ -s /tmp/{name}.verified -o -s /tmp/errors ]; do
                sleep 0.1
                [ $((polls += 1)) -lt 600 ] || {{ {DESCRIBE_HANG}; }} >/tmp/errors
            done
            cat /tmp/{name}.verified"
        ))?;
        check_guest(guest)?;
        ensure!(verified.parse::<u64>()? > 0, "nothing was verified");
        Ok(())
    }
}

fn check_guest(guest: &mut Guest) -> Result<()> {
    let errors = guest.sh("cat /tmp/errors")? + &guest.console();
    ensure!(errors.trim().is_empty(), "the guest complains: {errors}");
    Ok(())
}

/// Waits until every daemon has seen a commit that it had not seen before.
fn await_commits(guest: &mut Guest, daemons: &[Daemon]) -> Result<()> {
    let count = |daemon: &Daemon| {
        daemon.health().check()?;
        let events = daemon.events()?.into_iter();
        anyhow::Ok(events.filter(Event::changes_names_or_files).count())
    };
    let before = daemons.iter().map(count).collect::<Result<Vec<_>>>()?;
    let mut polls = 0;
    for (daemon, before) in daemons.iter().zip(before) {
        wait_until("a commit", || {
            polls += 1;
            if polls % 300 == 0 {
                check_guest(guest)?;
            }
            Ok((count(daemon)? > before).then_some(()))
        })?;
    }
    Ok(())
}

/// The events that are not about files.
fn notices(events: &[Event]) -> Vec<&str> {
    let notices = events.iter().filter(|it| !it.changes_names_or_files());
    notices.map(Event::name).collect()
}
