//! Power cuts under the modes of the journal that change what a commit is.

use anyhow::{Context, Result, ensure};
use blksight_integration::{Daemon, Listing, Report, oracle};
use blksight_vm_images::{Guest, Kernel};
use serde_json::json;

use super::{MIB, all, confirm, format, keep_as_pristine};
use crate::rig::{self, Subject, blksight, each};

/// Options for mke2fs and for mount, and a request with what it must show after the cut.
type Mode = (
    &'static str,
    &'static str,
    &'static str,
    &'static [&'static str],
);

/// These are cut in the middle of a storm.
#[rustfmt::skip]
const STORMY: &[Mode] = &[
    ("-b 4096 -J size=4", "data=journal", "dumpe2fs", &["journal_checksum_v3"]),
    ("-b 4096 -J size=4", "data=writeback,journal_async_commit",
        "dumpe2fs", &["journal_async_commit journal_checksum_v3"]),
    ("-b 4096 -J size=4 -O ^metadata_csum", "data=journal,journal_async_commit",
        "dumpe2fs", &["journal_async_commit", "Journal checksum type: crc32 "]),
];

/// These are cut after [`BEFORE_CUT`]. The second gets a new daemon while the power is off.
#[rustfmt::skip]
const SCRIPTED: &[Mode] = &[
    ("-b 4096 -O fast_commit", "commit=300", "logdump", &["tag ADD_ENTRY", "tag DEL_ENTRY"]),
    ("-b 4096 -O fast_commit", "commit=300", "logdump", &["tag ADD_ENTRY", "tag DEL_ENTRY"]),
    ("-b 4096 -O orphan_file", "commit=300", "dumpe2fs", &["orphan_present"]),
];

/// Leaves an orphan, and changes that only fsync has made durable.
const BEFORE_CUT: &str = "mkdir d; seq 9000 >d/grown; touch d/gone; seq 9000 >orphan; sync -f .
    exec 3<orphan; sleep 1000 & rm orphan; touch d/first; sync d/first; sync -f .
    touch d/second; sync d/second
    seq 9000 >d/new; sync d/new; seq 9000 >>d/grown; rm d/gone; ln d/new d/link; sync d/grown";

#[test]
fn events_match_across_a_power_cut_in_every_mode() -> Result<()> {
    let modes = [STORMY, SCRIPTED].concat();
    let make = |(index, mode): (_, &Mode)| format(index, 256 * MIB, mode.0);
    let subjects = modes.iter().enumerate().map(make);
    let subjects = subjects.collect::<Result<Vec<_>>>()?;
    let (stormy, scripted) = subjects.split_at(STORMY.len());
    let mut daemons = rig::serve(&subjects)?;
    // Linux 5.10 makes a full commit for some of the changes that are to be fast ones.
    let vm = rig::vm(Kernel::V6_12, &subjects).since(Kernel::V6_1);

    let mut guest = rig::plug(vm.clone(), &daemons).boot()?;
    each(&subjects, |s| s.mount(&mut guest, modes[s.index].1))?;
    each(scripted, |subject| subject.sh(&mut guest, BEFORE_CUT))?;
    start_storms(stormy, &daemons, &mut guest)?;
    guest.kill();

    let restarted = &scripted[1];
    daemons.remove(restarted.index).stop()?.check_healthy()?;
    keep_as_pristine(restarted)?;
    let daemon = blksight().serve(&restarted.image, &["--self-check"])?;
    daemons.insert(restarted.index, daemon);
    each(&subjects, |subject| {
        let (.., request, expected) = modes[subject.index];
        all(expected
            .iter()
            .map(|text| confirm(&subject.image, request, text)))
    })?;
    each(scripted, |subject| {
        ensure!(oracle::needs_recovery(subject.fs, &subject.image)?);
        Ok(())
    })?;

    let dirty = each(stormy, |subject| blksight().ls(&subject.image, &[]))?;

    let mut guest = rig::plug(vm, &daemons).boot()?;
    let listings = each(&subjects, |subject| {
        subject.mount(&mut guest, modes[subject.index].1)?;
        if let Some(dirty) = dirty.get(subject.index) {
            dirty.check_against(&Listing::from_guest(&mut guest, &subject.mount_point)?)?;
        }
        subject.sh(&mut guest, "mkdir after; sync -f .; seq 9000 >after/f")?;
        subject.unmount(&mut guest)
    })?;
    guest.power_off()?;

    let runs = subjects.iter().zip(daemons).zip(listings);
    all(runs.map(|((subject, daemon), listing)| {
        let mode = &modes[subject.index];
        check_outcome(subject, mode, daemon, &listing).with_context(|| format!("{mode:?}"))
    }))
}

fn start_storms(subjects: &[Subject], daemons: &[Daemon], guest: &mut Guest) -> Result<()> {
    let options = "--endless --fsync-heavy --big-directory 100 --extents 50";
    let storm = Subject::storm_command(70, options)? + " 2>>/tmp/errors &";
    guest.sh("touch /tmp/errors")?;
    each(subjects, |subject| subject.sh(guest, &storm))?;
    for daemon in &daemons[..subjects.len()] {
        // Sleeping in the guest paces the polling, and leaves its CPU to the storms.
        daemon.wait_for("the storm to get going", |events| {
            events.len() > 400 || guest.sh("sleep 0.2; [ ! -s /tmp/errors ]").is_err()
        })?;
    }
    let errors = guest.sh("cat /tmp/errors")?;
    ensure!(errors.is_empty(), "a storm ended early: {errors}");
    Ok(())
}

fn check_outcome(subject: &Subject, mode: &Mode, daemon: Daemon, listing: &Listing) -> Result<()> {
    let report = daemon.stop()?;
    report.check_events_match(&subject.first_names()?, listing)?;
    report.check_self_checks(2)?;
    ensure!(report.named("fs.attach").len() == 1, "it was lost");
    // Only fast commits are replayed in place. If they were not, full commits took their turn.
    let is_fast = mode.0.contains("fast_commit");
    let notices = report.named("fs.maintenance");
    ensure!(notices.len() == usize::from(is_fast), "{notices:?}");
    if subject.index >= STORMY.len() {
        check_changes_before_cut(&report)?;
    }
    subject.check_image(listing)
}

fn check_changes_before_cut(report: &Report) -> Result<()> {
    for pattern in [
        json!({"event": "file.delete", "path": "/d/gone"}),
        json!({"event": "file.write", "path": "/d/grown"}),
        json!({"path": "/d/link"}),
    ] {
        let events = &report.events;
        let is_given = events.iter().any(|event| event.matches(&pattern));
        ensure!(is_given, "no {pattern} in {events:#?}");
    }
    Ok(())
}
