//! A guest writes to the device under its own mounted file system.

use anyhow::{Context, Result, ensure};
use blksight_integration::oracle;
use blksight_vm_images::Kernel;
use serde_json::json;

use crate::rig::{self, Subject, blksight, each, each_with};

const BLOCK: u64 = 4096;
/// The type of block that contains inodes, in each file system.
const TARGETS: [&str; 3] = ["inode_table", "tree_block", "inode"];

/// A block that contains committed inodes. The image is read while the guest is idle.
fn target(subject: &Subject) -> Result<u64> {
    let offsets: Vec<_> = (0..(256 << 20) / BLOCK)
        .map(|block| block * BLOCK)
        .collect();
    let owners = blksight().owner(&subject.image, &offsets)?;
    let found = owners
        .iter()
        .find(|owner| TARGETS.iter().any(|ty| owner["type"] == *ty));
    found
        .and_then(|owner| owner["offset"].as_u64())
        .context("no block holds inodes")
}

#[test]
fn dd_and_discard_over_mounted_metadata_are_refused() -> Result<()> {
    let subjects = Subject::all()?;
    let daemons = rig::serve(&subjects)?;
    let vm = rig::vm(Kernel::V6_12, &subjects)
        .program("dd")
        .program("blkdiscard");
    let mut guest = rig::plug(vm, &daemons).boot()?;
    let targets = each(&subjects, |subject| {
        subject.mount_without_timer(&mut guest)?;
        subject.sh(&mut guest, "mkdir d; seq 3000 >d/file; sync")?;
        let (offset, device) = (target(subject)?, &subject.device);
        let block = offset / BLOCK;
        for command in [
            format!("dd if=/dev/urandom of={device} bs={BLOCK} seek={block} count=1 oflag=direct"),
            format!("dd if=/dev/zero of={device} bs=128k count=1 oflag=direct"),
            format!("blkdiscard -f -o {offset} -l {BLOCK} {device}"),
            format!("blkdiscard -f -z -o {offset} -l {BLOCK} {device}"),
        ] {
            ensure!(
                guest.run(&command)?.status != 0,
                "`{command}` was let through"
            );
        }
        Ok(offset)
    })?;

    guest.reboot()?;
    let listings = each(&subjects, |subject| {
        subject.mount(&mut guest, "")?;
        subject.sh(&mut guest, "seq 3000 | cmp - d/file")?;
        subject.unmount(&mut guest)
    })?;
    guest.power_off()?;

    each_with(&subjects, daemons, |subject, daemon| {
        let mut report = daemon.stop()?;
        let violations = report.named("violation");
        let pattern = json!({"action": "refused"});
        ensure!(
            violations.iter().all(|event| event.matches(&pattern)),
            "{violations:?}"
        );
        ensure!(
            violations.first().is_some_and(|first| first
                .matches(&json!({"policy": "placement", "offset": targets[subject.index]}))),
            "{violations:?}"
        );
        report.mark_expected("violation");
        report.check_events_match(&subject.first_names()?, &listings[subject.index])?;
        oracle::fsck(subject.fs, &subject.image)
    })
    .map(drop)
}
