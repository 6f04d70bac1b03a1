//! Guests and VMMs that restart under one daemon, and a daemon that restarts under one guest.

use anyhow::{Result, ensure};
use blksight_integration::{Daemon, Event, Listing};
use blksight_vm_images::{Disk, Kernel, Vm};
use serde_json::json;

use crate::rig::{self, Subject, blksight, each, each_with};

#[test]
fn daemon_follows_a_reboot_and_then_a_second_vmm() -> Result<()> {
    let subjects = Subject::all()?;
    let daemons = rig::serve(&subjects)?;

    let mut guest = rig::plug(rig::vm(Kernel::V6_1, &subjects), &daemons).boot()?;
    for round in [30, 31] {
        each(&subjects, |subject| {
            subject.mount(&mut guest, "")?;
            subject.short_storm(&mut guest, round)
        })?;
        if round == 30 {
            guest.reboot()?;
        }
    }
    guest.power_off()?;

    // The second VMM differs in kernel, in memory and in the number of queues.
    let vm = rig::vm(Kernel::V6_12, &subjects).cpus(2).memory_mib(384);
    let mut guest = rig::plug(vm, &daemons).boot()?;
    let listings = each(&subjects, |subject| {
        subject.mount(&mut guest, "")?;
        subject.short_storm(&mut guest, 32)?;
        subject.unmount(&mut guest)
    })?;
    guest.power_off()?;

    each_with(&subjects, daemons, |subject, daemon| {
        daemon.wait_for("both VMMs to have left", |events| {
            let left = events.iter().filter(|e| e.name() == "disk.disconnect");
            left.count() >= 2
        })?;
        let report = daemon.stop()?;
        let names = report.events.iter().map(|event| event.name());
        let visits: Vec<_> = names.filter(|name| name.starts_with("disk.")).collect();
        ensure!(
            visits == ["disk.connect", "disk.disconnect"].repeat(2),
            "two VMMs gave {visits:?}"
        );
        let listing = &listings[subject.index];
        report.check_events_match(&subject.first_names()?, listing)?;
        subject.check_image(listing)
    })
    .map(drop)
}

#[test]
#[ignore = "long"]
fn events_match_when_the_daemon_starts_under_a_busy_guest() -> Result<()> {
    let subjects = Subject::all()?;
    let daemons = rig::serve(&subjects)?;
    let plug = |vm: Vm, daemon: &Daemon| vm.disk(Disk::vhost_user(daemon.socket()).reconnecting());
    let mut guest = daemons
        .iter()
        .fold(rig::vm(Kernel::V6_12, &subjects), plug)
        .boot()?;

    each_with(&subjects, daemons, |subject, daemon| {
        subject.mount(&mut guest, "")?;
        let storm = Subject::storm_command(33, "--endless --big-directory 50 --extents 10")?;
        let storm = subject.sh(
            &mut guest,
            &format!("{storm} >/dev/null 2>>/tmp/errors & echo $!"),
        )?;
        let is_busy = |events: &[Event]| events.len() > 200;
        daemon.wait_for("the storm to get going", is_busy)?;

        // The guest's requests wait while there is no daemon.
        let mut at_attach = Listing::default();
        let (report, daemon) = daemon.restart(|| {
            at_attach = blksight().ls(&subject.image, &[])?;
            Ok(())
        })?;
        report.check_events_match(&subject.first_names()?, &at_attach)?;
        daemon.wait_for("the storm to go on", is_busy)?;
        guest.sh(&format!(
            "kill {storm}; while [ -e /proc/{storm}/cwd ]; do sleep 0.1; done"
        ))?;
        let listing = subject.unmount(&mut guest)?;

        let report = daemon.stop()?;
        let names = report.events.iter().map(Event::name);
        let notices: Vec<_> = names.filter(|name| name.starts_with("fs.")).collect();
        ensure!(notices == ["fs.attach"], "the new daemon gave {notices:?}");
        report.check_events_match(&at_attach, &listing)?;
        subject.check_image(&listing)
    })?;
    let errors = guest.sh("cat /tmp/errors")?;
    ensure!(errors.is_empty(), "a storm failed: {errors}");
    Ok(())
}

#[test]
fn file_system_is_announced_before_any_vmm_comes() -> Result<()> {
    each(&Subject::all()?, |subject| {
        let fs = subject.fs.to_string();
        let volumes = blksight().inspect(&subject.image)?;
        ensure!(volumes.len() == 1, "inspect gave {volumes:?}");
        let expected = json!({
            "volume": "0", "offset": 0, "size": subject.image.metadata()?.len(),
            "fs": fs, "supported": true, "block_size": 4096,
        });
        for (field, value) in expected.as_object().into_iter().flatten() {
            ensure!(volumes[0][field] == *value, "{field} in {}", volumes[0]);
        }

        for (options, disk) in [(&[][..], &*fs), (&["--name", "web1"], "web1")] {
            let daemon = blksight().serve(&subject.image, options)?;
            daemon.wait_for("the first event", |events| !events.is_empty())?;
            let events = daemon.stop()?.events;
            let attach = json!({"event": "fs.attach", "disk": disk, "volume": "0", "fs": fs});
            ensure!(events[0].matches(&attach), "the events are {events:?}");
        }
        Ok(())
    })
    .map(drop)
}
