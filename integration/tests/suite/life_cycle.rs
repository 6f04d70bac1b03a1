//! One daemon that outlasts guests and VMMs.

use anyhow::{Result, ensure};
use blksight_vm_images::Kernel;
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
        report.check_promise(&subject.first_names()?, listing)?;
        subject.check_image(listing)
    })
    .map(drop)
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
