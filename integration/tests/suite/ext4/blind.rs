//! A volume that cannot be followed is reported once, and is still served.

use std::fs;

use anyhow::{Result, ensure};
use blksight_integration::Report;
use blksight_vm_images::{Kernel, host};

use super::{MIB, confirm, debugfs, edit, format};
use crate::rig::{self, blksight};

/// Fails unless the file system's last event is its only `fs.blind`, with this reason.
fn check_blind(report: &Report, reason: &str) -> Result<()> {
    let events = report.events.iter();
    let events: Vec<_> = events
        .filter(|e| !e.name().starts_with("disk.") && !e.name().starts_with("policy."))
        .collect();
    let blind = report.named("fs.blind");
    ensure!(
        blind.len() == 1 && blind[0].text("reason")?.contains(reason),
        "not blind once for {reason:?}: {events:?}"
    );
    ensure!(events[events.len() - 1].name() == "fs.blind", "{events:?}");
    Ok(())
}

#[test]
fn external_journal_and_unknown_feature_are_served_blind() -> Result<()> {
    let subjects = (0..3).map(|index| format(index, 16 * MIB, ""));
    let subjects = subjects.collect::<Result<Vec<_>>>()?;
    let [journal, external, unknown] = [0, 1, 2].map(|index| &subjects[index]);
    edit(&unknown.image, "feature FEATURE_I25")?;
    let mut expected = fs::read(&unknown.image)?;

    let daemons = rig::serve(&subjects)?;
    let vm = rig::vm(Kernel::V6_12, &subjects).program("mke2fs");
    let mut guest = rig::plug(vm, &daemons).boot()?;
    // mke2fs joins a file system to a journal only if that is a block device.
    guest.sh("mke2fs -qF -b 1024 -O journal_dev /dev/vda
        mke2fs -qF -b 1024 -t ext4 -J device=/dev/vda /dev/vdb")?;
    external.mount(&mut guest, "")?;
    let contents = external.sh(&mut guest, "mkdir d; sync; seq 9000 | tee d/f; sync")?;
    external.unmount(&mut guest)?;
    ensure!(unknown.mount(&mut guest, "").is_err(), "Linux knows it");
    guest.sh("dd if=/dev/vdc of=/dev/vdc bs=1M seek=9 count=1 conv=fsync")?;
    guest.power_off()?;

    let reasons = ["journal_dev", "external journal", "0x2000000"];
    for ((subject, daemon), reason) in subjects.iter().zip(daemons).zip(reasons) {
        check_blind(&daemon.stop()?, reason)?;
        let ls = blksight().command("ls")?.arg(&subject.image).output()?;
        let says_why = String::from_utf8_lossy(&ls.stderr).contains(reason);
        ensure!(ls.status.code() == Some(2) && says_why, "{ls:?}");
    }

    confirm(&external.image, "stats -h", "Journal device: ")?;
    let mut fsck = host::command("e2fsck")?;
    host::bytes(fsck.arg("-fnj").args([&journal.image, &external.image]))?;
    ensure!(debugfs(&external.image, "cat d/f")?.trim_end() == contents);
    expected.copy_within(..1 << 20, 9 << 20);
    ensure!(fs::read(&unknown.image)? == expected, "it is damaged");
    Ok(())
}
