//! Guests that lose power.

use anyhow::{Result, ensure};
use blksight_integration::{Listing, oracle};
use blksight_vm_images::{Disk, Guest, Kernel};

use crate::rig::{self, Subject, blksight, each, each_with};

#[test]
fn events_match_across_power_cuts_on_linux_6_1() -> Result<()> {
    power_cuts(Kernel::V6_1)
}

#[test]
fn events_match_across_power_cuts_on_linux_6_12() -> Result<()> {
    power_cuts(Kernel::V6_12)
}

fn power_cuts(kernel: Kernel) -> Result<()> {
    let subjects = Subject::all()?;
    let daemons = rig::serve(&subjects)?;
    let vm = rig::plug(rig::vm(kernel, &subjects), &daemons);

    // The second cut falls on a file system that has itself just been recovered.
    for round in [10, 11] {
        let mut guest = vm.boot()?;
        let options = "--endless --fsync-heavy --big-directory 300 --extents 50";
        let storm = Subject::storm_command(round, options)?;
        let earlier = each_with(&subjects, &daemons, |subject, daemon| {
            subject.mount(&mut guest, "")?;
            Ok(daemon.events()?.len())
        })?;
        each(&subjects, |subject| {
            subject.sh(&mut guest, &format!("{storm} 2>>/tmp/errors &"))
        })?;
        for (daemon, earlier) in daemons.iter().zip(earlier) {
            daemon.wait_for("the storm to get going", |events| {
                events.len() > earlier + 600 || has_failed(&mut guest)
            })?;
        }
        let errors = guest.sh("cat /tmp/errors")?;
        ensure!(errors.is_empty(), "a storm ended early: {errors}");
        guest.kill();
    }

    let listings = recover(vm.boot()?, &subjects)?;
    let runs = daemons.into_iter().zip(listings);
    each_with(&subjects, runs, |subject, (daemon, listing)| {
        let report = daemon.stop()?;
        report.check_events_match(&subject.first_names()?, &listing)?;
        report.check_self_checks(3)?;
        subject.check_image(&listing)
    })
    .map(drop)
}

fn has_failed(guest: &mut Guest) -> bool {
    // Sleeping in the guest paces the polling, and leaves its CPU to the storms.
    guest.sh("sleep 0.2; [ ! -s /tmp/errors ]").is_err()
}

/// Mounts every subject, goes on working in it, and returns the final listings.
fn recover(mut guest: Guest, subjects: &[Subject]) -> Result<Vec<Listing>> {
    let listings = each(subjects, |subject| {
        subject.mount(&mut guest, "")?;
        subject.short_storm(&mut guest, 12)?;
        subject.unmount(&mut guest)
    })?;
    guest.power_off()?;
    Ok(listings)
}

#[test]
fn events_match_when_the_daemon_starts_on_a_dirty_journal() -> Result<()> {
    let subjects = Subject::all()?;
    let vm = rig::vm(Kernel::V6_12, &subjects);
    let disks = subjects.iter().map(|s| Disk::plain(&s.image));
    let mut guest = disks.fold(vm.clone(), |vm, disk| vm.disk(disk)).boot()?;
    each(&subjects, |subject| {
        subject.mount_without_timer(&mut guest)?;
        subject.short_storm(&mut guest, 20)
    })?;
    // The directory's blocks are journalled and then revoked; the open file stays an orphan; and
    // fsync alone makes the last file durable.
    let script = "mkdir kept gone; seq 500 | (cd gone; xargs touch); sync gone
        rm -r gone; seq 9000 >orphan; exec 3<orphan; sleep 1000 & rm orphan; sync kept
        seq 9000 >kept/durable; sync kept/durable";
    each(&subjects, |subject| subject.sh(&mut guest, script))?;
    guest.kill();

    let at_attach = each(&subjects, |subject| {
        let dirty = oracle::needs_recovery(subject.fs, &subject.image)?;
        ensure!(dirty, "the power cut left nothing to recover");
        blksight().ls(&subject.image, &[])
    })?;
    let daemons = rig::serve(&subjects)?;
    let mut guest = rig::plug(vm, &daemons).boot()?;
    let listings = each(&subjects, |subject| {
        subject.mount(&mut guest, "")?;
        subject.sh(&mut guest, "seq 9000 | cmp - kept/durable")?;
        subject.short_storm(&mut guest, 21)?;
        subject.unmount(&mut guest)
    })?;
    guest.power_off()?;

    each_with(&subjects, daemons, |subject, daemon| {
        let listing = &listings[subject.index];
        let report = daemon.stop()?;
        report.check_events_match(&at_attach[subject.index], listing)?;
        report.check_self_checks(10)?;
        subject.check_image(listing)
    })
    .map(drop)
}
