//! A bit flips in the guest's memory, and the kernel checksums and commits the result.

use anyhow::{Result, ensure};
use blksight_integration::{flip_entry, oracle};
use blksight_vm_images::{Guest, Kernel};
use serde_json::json;

use crate::rig::{self, Subject, blksight, each, each_with};

/// The guest puts the name together itself, so that no script in its memory has it.
fn name(subject: &Subject) -> (String, String) {
    let halves = (
        "precious",
        format!("-on-{}", subject.device.replace('/', "")),
    );
    (
        format!("{}{}", halves.0, halves.1),
        format!("$(printf %s {}){}", halves.0, halves.1),
    )
}

/// Makes a file, damages its entry in memory, and has the guest commit that directory again.
fn damage(subject: &Subject, guest: &mut Guest) -> Result<u64> {
    let (name, in_guest) = name(subject);
    subject.mount_without_timer(guest)?;
    let inode = subject.sh(
        guest,
        &format!("mkdir d; seq 3000 >d/{in_guest}; sync; stat -c %i d/{in_guest}"),
    )?;
    let inode = inode.parse()?;
    flip_entry(guest, &name, inode)?;
    guest.run(&format!("cd {}; touch d/other; sync", subject.mount_point))?;
    Ok(inode)
}

#[test]
fn flipped_bit_is_refused_under_enforce_and_reported_under_alarm() -> Result<()> {
    let file_systems = rig::file_systems()?;
    let subjects = Subject::of(&file_systems.repeat(2))?;
    let (enforced, alarmed) = subjects.split_at(file_systems.len());
    let is_enforced = |subject: &Subject| subject.index < enforced.len();
    let daemons = each(&subjects, |subject| {
        blksight().serve(
            &subject.image,
            &[if is_enforced(subject) {
                "--verify=enforce"
            } else {
                "--verify=alarm"
            }],
        )
    })?;
    let mut guest = rig::plug(rig::vm(Kernel::V6_1, &subjects), &daemons).boot()?;
    let inodes = each(&subjects, |subject| damage(subject, &mut guest))?;
    each(enforced, |subject| {
        let wrote = guest.run(&format!(
            "dd if=/dev/zero of={}/later bs=4k count=1 conv=fsync",
            subject.mount_point
        ))?;
        ensure!(wrote.status != 0, "the guest can still write");
        Ok(())
    })?;
    each(alarmed, |subject| {
        guest.run(&format!("umount {}", subject.mount_point))
    })?;

    guest.reboot()?;
    let listings = each(enforced, |subject| {
        subject.mount(&mut guest, "")?;
        subject.sh(
            &mut guest,
            &format!(
                "seq 3000 | cmp - d/{}; touch d/after-reboot",
                name(subject).0
            ),
        )?;
        subject.unmount(&mut guest)
    })?;
    guest.power_off()?;

    each_with(&subjects, daemons, |subject, daemon| {
        let mut report = daemon.stop()?;
        let action = if is_enforced(subject) {
            "refused"
        } else {
            "reported"
        };
        let violations = report.named("violation");
        let is_named = violations.iter().any(|event| {
            event.matches(&json!({"policy": "verify", "action": action}))
                && (event["inode"] == inodes[subject.index]
                    || event["message"].to_string().contains(&name(subject).0))
        });
        ensure!(is_named, "no violation names the file: {violations:?}");
        if !is_enforced(subject) {
            // `enforce` has prevented this damage on the other disk.
            ensure!(
                oracle::fsck(subject.fs, &subject.image).is_err(),
                "the checker finds no damage"
            );
            return Ok(());
        }
        let listing = &listings[subject.index];
        report.mark_expected("violation");
        report.check_events_match(&subject.first_names()?, listing)?;
        subject.check_image(listing)
    })
    .map(drop)
}
