//! Thousands of random operations in a guest, on a served disk.

use anyhow::{Result, ensure};
use blksight_integration::{Daemon, Listing};
use blksight_vm_images::Kernel;

use crate::rig::{self, Subject, each, each_with};

const FILE_EVENTS: [&str; 7] = [
    "file.create",
    "file.delete",
    "file.link",
    "file.unlink",
    "file.rename",
    "file.write",
    "file.attr",
];

#[test]
fn events_names_and_owners_are_right_on_the_oldest_kernel() -> Result<()> {
    storm(Kernel::V5_10, 0)
}

#[test]
fn events_names_and_owners_are_right_on_the_newest_kernel() -> Result<()> {
    storm(Kernel::Newest, 1)
}

fn storm(kernel: Kernel, round: u64) -> Result<()> {
    let subjects = Subject::all()?;
    let daemons = rig::serve(&subjects)?;
    let mut guest = rig::plug(rig::vm(kernel, &subjects), &daemons).boot()?;
    let command = Subject::storm_command(round, "--operations 2000 --big-directory 10000")?;
    let listings = each(&subjects, |subject| {
        subject.mount(&mut guest, "")?;
        let tally = subject.sh(&mut guest, &command)?;
        let idle = tally.lines().find(|l| l.split(' ').nth(1) == Some("0"));
        ensure!(idle.is_none(), "an operation never ran: {idle:?}");
        subject.unmount(&mut guest)
    })?;
    guest.power_off()?;
    each_with(&subjects, daemons.into_iter().zip(listings), check_outcome).map(drop)
}

fn check_outcome(subject: &Subject, (daemon, listing): (Daemon, Listing)) -> Result<()> {
    ensure!(listing.entries.len() > 10_000, "the storm left few names");
    let report = daemon.stop()?;
    report.check_events_match(&subject.first_names()?, &listing)?;
    report.check_self_checks(100)?;
    let rehearsed = report.counter("rehearsed")?;
    ensure!(rehearsed >= 10, "only {rehearsed} commits were rehearsed");
    for name in FILE_EVENTS {
        ensure!(!report.named(name).is_empty(), "there was no {name}");
    }
    for name in ["fs.detach", "fs.maintenance", "fs.resize"] {
        let events = report.named(name);
        ensure!(events.is_empty(), "unexpected {events:?}");
    }
    subject.check_image(&listing)
}
