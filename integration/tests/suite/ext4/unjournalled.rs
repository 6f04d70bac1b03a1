//! Without a journal there are no commits, and changes are reported when they are whole on the disk.

use anyhow::{Result, ensure};
use blksight_integration::{Daemon, Event, Fold, Listing};
use blksight_vm_images::{Guest, Kernel};
use serde_json::json;

use super::{MIB, confirm, debugfs, format};
use crate::rig::{self, Subject, each_with};

/// The size, and the options for mke2fs and for mount. The second has 128 MiB of inode tables for
/// its driver to zero in the background.
#[rustfmt::skip]
const DISKS: [(u64, &str, &str); 2] = [
    (256 * MIB, "-t ext2", ""),
    (8 << 30, "-O ^has_journal -E lazy_itable_init=1,nodiscard", "init_itable=0"),
];

/// Keeps a timer from completing what a test leaves half written.
const NO_WRITEBACK: &str = "echo 0 >/proc/sys/vm/dirty_writeback_centisecs";

#[test]
fn events_match_without_a_journal() -> Result<()> {
    let make = |(index, (size, mkfs, _))| format(index, size, mkfs);
    let subjects = DISKS.into_iter().enumerate().map(make);
    let subjects = subjects.collect::<Result<Vec<_>>>()?;
    let daemons = rig::serve(&subjects)?;
    let vm = rig::vm(Kernel::V6_12, &subjects);
    let mut guest = rig::plug(vm, &daemons).boot()?;
    guest.sh(NO_WRITEBACK)?;
    let listings = each_with(&subjects, &daemons, |subject, daemon| {
        subject.mount(&mut guest, DISKS[subject.index].2)?;
        writes_need_not_pause(subject, daemon, &mut guest)?;
        sync_is_enough(subject, daemon, &mut guest)?;
        rename_in_two_parts_is_reported(subject, daemon, &mut guest)?;
        storms_with_pauses(subject, daemon, &mut guest)?;
        subject.unmount(&mut guest)
    })?;
    guest.power_off()?;
    confirm(&subjects[1].image, "dumpe2fs", "UNINIT, ITABLE_ZEROED]")?;

    each_with(&subjects, daemons, |subject, daemon| {
        let (report, listing) = (daemon.stop()?, &listings[subject.index]);
        // The inode that a journal would have.
        confirm(&subject.image, "stat <8>", "Size: 0 File ACL")?;
        let notices = report.events.iter().filter(|e| e.name().starts_with("fs."));
        let notices: Vec<_> = notices.collect();
        let attach = json!({"event": "fs.attach", "verifiable": false});
        ensure!(
            matches!(notices[..], [only] if only.matches(&attach)),
            "{notices:?}"
        );
        report.check_events_match(&subject.first_names()?, listing)?;
        subject.check_image(listing)
    })
    .map(drop)
}

#[test]
fn file_that_a_power_cut_left_nameless_is_followed_into_lost_and_found() -> Result<()> {
    let subjects = [format(0, 16 * MIB, "-t ext2")?];
    let [subject] = &subjects;
    let daemons = rig::serve(&subjects)?;
    let vm = rig::vm(Kernel::V6_1, &subjects).program("e2fsck");
    let vm = rig::plug(vm, &daemons);

    let mut guest = vm.boot()?;
    guest.sh(NO_WRITEBACK)?;
    subject.mount(&mut guest, "")?;
    sync_is_enough(subject, &daemons[0], &mut guest)?;
    subject.sh(&mut guest, "mv from/file to; sync from")?;
    guest.kill();

    let mut guest = vm.boot()?;
    // The status 1 means that e2fsck has repaired something.
    ensure!(guest.run("e2fsck -y /dev/vda")?.status == 1);
    subject.mount(&mut guest, "")?;
    subject.sh(&mut guest, "seq 9 | cmp - lost+found/*")?;
    let listing = subject.unmount(&mut guest)?;
    guest.power_off()?;
    each_with(&subjects, daemons, |subject, daemon| {
        daemon
            .stop()?
            .check_events_match(&subject.first_names()?, &listing)?;
        subject.check_image(&listing)
    })
    .map(drop)
}

fn wait_for_path(daemon: &Daemon, path: &str) -> Result<Vec<Event>> {
    daemon.wait_for(path, |events| events.iter().any(|e| e["path"] == path))
}

fn sync_is_enough(subject: &Subject, daemon: &Daemon, guest: &mut Guest) -> Result<()> {
    subject.sh(guest, "mkdir from to; seq 9 >from/file; sync")?;
    wait_for_path(daemon, "/from/file").map(drop)
}

/// fsync writes the directory that lost the name, and not the one that gained it.
/// [`pauses`](super::pauses) tests a scan between the two.
fn rename_in_two_parts_is_reported(
    subject: &Subject,
    daemon: &Daemon,
    guest: &mut Guest,
) -> Result<()> {
    subject.sh(guest, "mv from/file to; sync from")?;
    for request in ["ls from", "ls to"] {
        let names = debugfs(&subject.image, request)?;
        ensure!(names.contains("..") && !names.contains("file"), "{names}");
    }
    guest.sh("sync")?;
    let events = wait_for_path(daemon, "/to/file")?;
    let rename = json!({"event": "file.rename", "old_path": "/from/file"});
    ensure!(events.iter().any(|e| e.matches(&rename)), "{events:#?}");
    Ok(())
}

fn writes_need_not_pause(subject: &Subject, daemon: &Daemon, guest: &mut Guest) -> Result<()> {
    let script = "dd if=/dev/zero of=log bs=4K count=1; touch /tmp/busy; sync
        while [ -e /tmp/busy ]; do
            dd if=/dev/zero of=log bs=4K count=1 conv=notrunc oflag=direct; sleep 0.05
        done >/dev/null 2>&1 &
        touch while-busy; sync";
    subject.sh(guest, script)?;
    wait_for_path(daemon, "/while-busy")?;
    let script = "rm /tmp/busy; while pidof ext4lazyinit; do sleep 0.1; done";
    guest.sh(script).map(drop)
}

/// A reader that waits after `sync` comes to know what the guest sees, with no unmount.
fn storms_with_pauses(subject: &Subject, daemon: &Daemon, guest: &mut Guest) -> Result<()> {
    for round in 60..62 {
        let options = "--operations 400 --fsync-heavy --big-directory 300 --extents 50";
        // Each stop is a pause with whatever fsync happens to have written.
        let script = format!(
            "{} & storm=$!
            for stop in 1 2; do
                sleep 0.3; kill -STOP $storm || break; sleep 0.5; kill -CONT $storm || break
            done; wait $storm",
            Subject::storm_command(round, options)?
        );
        subject.sh(guest, &script)?;
        let listing = Listing::from_guest(guest, &subject.mount_point)?;
        guest.sh("sync")?;
        let first_names = subject.first_names()?;
        daemon.wait_for("the events to catch up with the guest", |events| {
            // A contradiction ends the wait too, and shows when the events are checked.
            let fold = Fold::new(&first_names).and_then(|mut f| f.apply(events).map(|()| f));
            fold.map_or(true, |fold| fold.check_against(&listing).is_ok())
                || events.iter().any(|event| event.name() == "fs.blind")
        })?;
    }
    Ok(())
}
