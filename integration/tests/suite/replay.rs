//! A guest's writes, recorded by QEMU and played back without a guest.

use anyhow::{Result, ensure};
use blksight_vm_images::{Disk, Kernel, host};

use crate::rig::{self, Subject, blksight, each, each_with};

#[test]
fn recorded_storm_gives_the_guests_names_and_the_guests_disk() -> Result<()> {
    let subjects = Subject::all()?;
    let disks = subjects.iter();
    let disks = disks.map(|s| Disk::recorded(&s.image, s.path("log")));
    let vm = rig::vm(Kernel::V6_12, &subjects);
    let mut guest = disks.fold(vm, |vm, disk| vm.disk(disk)).boot()?;
    let listings = each(&subjects, |subject| {
        subject.mount(&mut guest, "")?;
        subject.short_storm(&mut guest, 2)?;
        subject.unmount(&mut guest)?;
        subject.mount(&mut guest, "discard")?;
        subject.short_storm(&mut guest, 3)?;
        subject.sh(&mut guest, "fstrim .")?;
        subject.unmount(&mut guest)
    })?;
    guest.power_off()?;

    each_with(&subjects, listings, |subject, listing| {
        let at_attach = subject.first_names()?;
        let (log, replayed) = (subject.path("log"), &subject.pristine);
        let report = blksight().replay(&log, replayed, &["--self-check"])?;
        report.check_events_match(&at_attach, &listing)?;
        report.check_self_checks(20)?;
        let rehearsed = report.counter("rehearsed")?;
        ensure!(rehearsed >= 10, "only {rehearsed} commits were rehearsed");
        let attached = report.named("fs.attach");
        ensure!(!attached.is_empty(), "there was no fs.attach");

        let mut compare = host::command("qemu-img")?;
        compare.args(["compare", "-f", "raw", "-F", "raw"]);
        host::bytes(compare.args([&subject.image, replayed]))
    })
    .map(drop)
}
