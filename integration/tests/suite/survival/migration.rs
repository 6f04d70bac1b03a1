//! One guest, under load throughout, that is paused, given memory, and migrated there and back.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use blksight_integration::{Daemon, Event, Fold, scratch_dir};
use blksight_vm_images::{Guest, Vm, host, wait_until};
use serde_json::json;
use tempfile::TempDir;

use super::monitor::Monitor;
use super::{
    IoLoad, await_commits, check_guest, check_history, history_options, log_options, notices,
    options, vm,
};
use crate::rig::{self, Subject, blksight, each, each_with};

// An emulating QEMU before 9.0 can miss a processor's write to a page that it sends just after it
// has read the dirty log (its commit 03bfc2188f). That spares memory whose size is no multiple of
// 256 KiB. A DIMM's size must be one, so it is the larger, which QEMU sends first. The migration
// then ends before its turn comes again, and still needs the device's log of it.
const MEMORY: &str = "262152K";
const DIMM_MIB: u32 = 384;
const DIMM: u32 = DIMM_MIB << 20;

/// One QEMU.
struct Machine {
    guest: Guest,
    monitor: Monitor,
    dir: TempDir,
}

impl Machine {
    fn start(vm: Vm, is_incoming: bool) -> Result<Self> {
        let dir = scratch_dir(&std::env::temp_dir())?;
        let socket = dir.path().join("monitor");
        let memory = format!("memory-backend-memfd,id=odd,share=on,size={MEMORY}");
        // The usual memory is made and not used. An emulating QEMU 10.0 applies the DIMM's length
        // to that block, and fails an assertion if it is shorter.
        let vm = vm
            .memory_mib(DIMM_MIB)
            .option("-object", memory)
            .option("-machine", "memory-backend=odd")
            .option("-m", format!("{MEMORY},slots=1,maxmem=1G"))
            .option("-qmp", format!("unix:{},server,nowait", socket.display()));
        let dimm = format!("memory-backend-memfd,id=more,share=on,size={DIMM}");
        let guest = match is_incoming {
            true => (vm.option("-object", dimm))
                .option("-device", "pc-dimm,id=dimm,memdev=more")
                .receive(&dir.path().join("migration"))?,
            false => vm.boot()?,
        };
        Ok(Self {
            guest,
            monitor: Monitor::connect(&socket)?,
            dir,
        })
    }

    fn plug_memory(&mut self) -> Result<()> {
        let blocks = "/sys/devices/system/memory";
        let total = "grep MemTotal /proc/meminfo";
        let before = self.guest.sh(&format!(
            "echo online_movable >{blocks}/auto_online_blocks; {total}"
        ))?;
        let backend = "memory-backend-memfd";
        let object = json!({ "qom-type": backend, "id": "more", "share": true, "size": DIMM });
        self.monitor.run_with("object-add", object)?;
        let device = json!({ "driver": "pc-dimm", "id": "dimm", "memdev": "more" });
        self.monitor.run_with("device_add", device)?;
        wait_until("the new memory", || {
            Ok((self.guest.sh(total)? != before).then_some(()))
        })
    }

    /// Migrates until the guest has stopped for the last of its memory to be sent.
    fn begin_migration(&mut self, uri: &str) -> Result<()> {
        let pause = json!([{ "capability": "pause-before-switchover", "state": true }]);
        let monitor = &mut self.monitor;
        monitor.run_with("migrate-set-capabilities", json!({ "capabilities": pause }))?;
        let limits = json!({ "max-bandwidth": 64 << 20, "downtime-limit": 3000 });
        monitor.run_with("migrate-set-parameters", limits)?;
        monitor.run_with("migrate", json!({ "uri": uri }))?;
        monitor.await_migration(|report| report["status"] == "pre-switchover")
    }

    fn cancel_migration(&mut self) -> Result<()> {
        self.monitor.run("migrate_cancel")?;
        (self.monitor).await_migration(|report| report["status"] == "cancelled")
    }

    /// The source's QEMU lives on until the guest has worked on the destination.
    fn migrate(mut self, vm: &Vm, daemons: &[Daemon]) -> Result<Self> {
        let mut next = Self::start(rig::plug(vm.clone(), daemons), true)?;
        let socket = next.dir.path().join("migration");
        self.begin_migration(&format!("unix:{}", socket.display()))?;
        let state = json!({ "state": "pre-switchover" });
        self.monitor.run_with("migrate-continue", state)?;
        (self.monitor).await_migration(|report| report["status"] == "completed")?;
        await_commits(&mut next.guest, daemons)?;
        let console = self.guest.console();
        ensure!(console.trim().is_empty(), "the guest complains: {console}");
        Ok(next)
    }
}

/// The last subject is served from a qcow2 copy of its image.
struct Served {
    path: PathBuf,
    format: &'static str,
}

impl Served {
    fn new(subject: &Subject, is_qcow2: bool) -> Result<Self> {
        let format = if is_qcow2 { "qcow2" } else { "raw" };
        let path = subject.path("served");
        let mut convert = host::command("qemu-img")?;
        convert.args(["convert", "-f", "raw", "-O", format]);
        host::bytes(convert.args([&subject.image, &path]))?;
        Ok(Self { path, format })
    }

    fn serve(&self, subject: &Subject, more: &[&str]) -> Result<Daemon> {
        // Both hosts have the same history, as they have the same image.
        let [history, interval] = history_options(subject);
        // The first subject has no log. The others have the same path for it on both hosts.
        let log = log_options(subject);
        let log = Vec::from_iter(log.iter().map(String::as_str).filter(|_| subject.index > 0));
        let all = [
            &options(subject),
            &["--format", self.format, &history, &interval][..],
            &log,
            more,
        ];
        blksight().serve(&self.path, &all.concat())
    }

    /// Whether QEMU's own locking finds the image locked.
    fn is_locked(&self) -> Result<bool> {
        let mut open = host::command("qemu-io")?;
        // A reader of a raw image tolerates writers.
        open.args(["-f", self.format, "-c", "length"]);
        let output = open.arg(&self.path).output()?;
        let complaint = String::from_utf8_lossy(&output.stderr);
        ensure!(
            output.status.success() || complaint.contains("lock"),
            "{complaint}"
        );
        Ok(!output.status.success())
    }

    fn copy_back(&self, subject: &Subject) -> Result<()> {
        if self.format == "qcow2" {
            host::bytes(host::command("qemu-img")?.arg("check").arg(&self.path))?;
        }
        let mut convert = host::command("qemu-img")?;
        convert.args(["convert", "-f", self.format, "-O", "raw"]);
        host::bytes(convert.args([&self.path, &subject.image])).map(drop)
    }
}

#[test]
fn guest_under_load_is_paused_given_memory_and_migrated_there_and_back() -> Result<()> {
    let subjects = Subject::all()?;
    let images = each(&subjects, |s| Served::new(s, s.index + 1 == subjects.len()))?;
    let serve = |more: &[&str]| each_with(&subjects, &images, |s, image| image.serve(s, more));
    let expect_locked = |expected: bool| {
        each_with(&subjects, &images, |_, image| {
            ensure!(image.is_locked()? == expected, "locked is not {expected}");
            Ok(())
        })
    };
    let (here, there, vm) = (serve(&[])?, serve(&["--incoming"])?, vm(&subjects));
    let mut machine = Machine::start(rig::plug(vm.clone(), &here), false)?;
    each(&subjects, |subject| subject.mount(&mut machine.guest, ""))?;
    let first = IoLoad::start("first", &mut machine.guest, &subjects)?;

    for _ in 0..3 {
        await_commits(&mut machine.guest, &here)?;
        machine.monitor.run("stop")?;
        expect_locked(true)?;
        machine.monitor.run("cont")?;
    }
    machine.plug_memory()?;
    // Its buffers come from the new memory.
    let second = IoLoad::start("second", &mut machine.guest, &subjects)?;
    await_commits(&mut machine.guest, &here)?;
    first.finish(&mut machine.guest)?;

    machine.begin_migration("exec:cat >/dev/null")?;
    expect_locked(false)?;
    machine.cancel_migration()?;
    // The events of the last commits before the handover may still be on their way.
    for daemon in &here {
        daemon.wait_for("the takeover", |all| {
            notices(all).contains(&"disk.takeover")
        })?;
    }
    await_commits(&mut machine.guest, &here)?;
    expect_locked(true)?;

    for daemons in [&there, &here] {
        machine = machine.migrate(&vm, daemons)?;
        expect_locked(true)?;
    }
    second.finish(&mut machine.guest)?;
    let listings = each(&subjects, |subject| subject.unmount(&mut machine.guest))?;
    check_guest(&mut machine.guest)?;
    drop(machine);

    each_with(&subjects, here.into_iter().zip(there), |subject, (a, b)| {
        let (here, there) = (a.stop()?, b.stop()?);
        here.check_healthy()?;
        there.check_healthy()?;
        check_notices(&here.events, 2, 2)?;
        check_notices(&there.events, 1, 1)?;

        // The two streams join into one, with nothing missing at the seams.
        let is_takeover = |event: &Event| event.name() == "disk.takeover";
        let back = here.events.iter().rposition(is_takeover).unwrap_or(0);
        let (before, after) = here.events.split_at(back);
        let mut fold = Fold::new(&subject.first_names()?)?;
        fold.apply(&[before, &there.events, after].concat())?;
        fold.check_against(&listings[subject.index])?;
        let served = &images[subject.index];
        check_history(subject, &served.path, served.format)?;
        served.copy_back(subject)?;
        subject.check_image(&listings[subject.index])
    })
    .map(drop)
}

fn check_notices(events: &[Event], handovers: usize, takeovers: usize) -> Result<()> {
    let all = notices(events);
    let count = |part: &[&str]| all.windows(2).filter(|pair| *pair == part).count();
    ensure!(
        count(&["fs.detach", "disk.handover"]) == handovers
            && count(&["disk.takeover", "fs.attach"]) == takeovers
            && !all.contains(&"fs.maintenance")
            && !all.contains(&"events.missed"),
        "the events are {all:?}"
    );
    Ok(())
}
