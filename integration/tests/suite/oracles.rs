//! The oracles themselves, on disks that QEMU serves. One that misread its tool would blame the
//! daemon, or excuse it.

use std::fs::File;
use std::os::unix::fs::FileExt;

use anyhow::{Context, Result, ensure};
use blksight_integration::{Listing, oracle};
use blksight_vm_images::{Disk, FileSystem, Kernel};

use crate::rig::{self, Subject, each, each_with};

#[test]
fn oracles_locate_a_files_bytes_and_notice_damage() -> Result<()> {
    let subjects = Subject::of(&FileSystem::ALL)?;
    let disks = subjects.iter().map(|s| Disk::plain(&s.image));
    let vm = rig::vm(Kernel::V6_1, &subjects);
    let mut guest = disks.fold(vm, |vm, disk| vm.disk(disk)).boot()?;
    let listings = each(&subjects, |subject| {
        subject.mount(&mut guest, "")?;
        subject.short_storm(&mut guest, 40)?;
        subject.sh(&mut guest, "seq 100000 >numbers")?;
        subject.unmount(&mut guest)
    })?;
    guest.power_off()?;
    each_with(&subjects, &listings, check).map(drop)
}

fn check(subject: &Subject, listing: &Listing) -> Result<()> {
    let Subject { fs, image, .. } = subject;
    oracle::fsck(*fs, image)?;
    ensure!(!oracle::needs_recovery(*fs, image)?, "it was unmounted");

    let numbers: String = (1..=100_000).map(|n| format!("{n}\n")).collect();
    let inode = listing.entries[&"/numbers".into()].inode;
    let disk = File::options().read(true).write(true).open(image)?;
    let claims = oracle::claims(*fs, image, listing)?;
    let mut located = 0;
    for claim in &claims {
        let same_byte = claims.iter().filter(|other| other.offset == claim.offset);
        let mut classes = same_byte.map(|other| &other.owner["class"]);
        let agreed = classes.all(|class| *class == claim.owner["class"]);
        ensure!(agreed, "another claim contradicts {claim:?}");

        if claim.owner["inode"] == inode && claim.owner["class"] == "data" {
            let position = claim.owner["file_offset"].as_u64().context("no offset")?;
            let mut found = [0; 32];
            disk.read_exact_at(&mut found, claim.offset)?;
            let expected = &numbers.as_bytes()[usize::try_from(position)?..];
            ensure!(expected.starts_with(&found), "{claim:?} is wrong");
            located += 1;
        }
    }
    ensure!(located >= 2, "the file's blocks were not found");

    let metadata = claims.iter().filter(|c| c.owner["class"] == "metadata");
    for claim in metadata.filter(|claim| claim.offset > 128 << 10) {
        disk.write_all_at(&[0xff; 64], claim.offset - claim.offset % 128)?;
    }
    ensure!(oracle::fsck(*fs, image).is_err(), "damage went unnoticed");
    Ok(())
}
