//! Dirty journals in every format. debugfs writes them, since Linux no longer writes version 2
//! checksums, and Linux replays them.

use std::fs;

use anyhow::{Context, Result, ensure};
use blksight_integration::{Listing, oracle};
use blksight_vm_images::Kernel;

use super::{MIB, all, confirm, debugfs, edit, format, keep_as_pristine};
use crate::rig::{self, Subject, each};

const BLOCK: usize = 1024;
const MAGIC: [u8; 4] = [0xc0, 0x3b, 0x39, 0x98];
/// The second group has the inodes from here on, one for each bit of the magic number.
const SECOND_GROUP: usize = 33;
const FIRST_FREE_INODE: usize = 12;

/// Features, the options of `journal_open`, and the journal's features as dumpe2fs lists them.
/// debugfs adds revoke blocks into a version 1 checksum, which Linux rejects. A power cut gives that one.
#[rustfmt::skip]
const FORMATS: &[(&str, &str, &str)] = &[
    ("^metadata_csum,^64bit", "", "journal_incompat_revoke"),
    ("^metadata_csum,64bit", "", "journal_incompat_revoke journal_64bit"),
    ("^64bit", "-c -v 2", "journal_incompat_revoke journal_checksum_v2"),
    ("64bit", "-c -v 2", "journal_incompat_revoke journal_64bit journal_checksum_v2"),
    ("^64bit", "-c -v 3", "journal_incompat_revoke journal_checksum_v3"),
    ("64bit", "-c -v 3", "journal_incompat_revoke journal_64bit journal_checksum_v3"),
];

/// Requests that make files, such that the second group's inode bitmap is the magic number.
fn files_that_spell_the_magic() -> String {
    let inodes = FIRST_FREE_INODE + 1..SECOND_GROUP + 32;
    let made = inodes.map(|inode| format!("write /dev/null logged-{inode}\n"));
    let clear = (0..32).filter(|bit| MAGIC[bit / 8] >> (bit % 8) & 1 == 0);
    made.chain(clear.map(|bit| format!("rm logged-{}\n", SECOND_GROUP + bit)))
        .collect()
}

/// Leaves four transactions in the journal: one that makes files, one that wrecks a directory, one
/// that revokes that, and one that wrecks it again but has no commit block.
fn dirty(subject: &Subject, open: &str) -> Result<()> {
    edit(&subject.image, "mkdir spared")?;
    let later = subject.path("later.img");
    fs::copy(&subject.image, &later)?;
    edit(&later, &files_that_spell_the_magic())?;

    let (old, new) = (fs::read(&subject.image)?, fs::read(&later)?);
    let blocks = old.chunks(BLOCK).zip(new.chunks(BLOCK)).enumerate();
    let (numbers, copies): (Vec<_>, Vec<_>) = blocks
        .filter(|(_, (old, new))| old != new)
        .map(|(number, (_, new))| (number.to_string(), new))
        .unzip();
    let is_escaped = |copy: &&[u8]| copy.starts_with(&MAGIC);
    ensure!(copies.iter().any(is_escaped), "no block needs escaping");
    let files = [subject.path("copies"), subject.path("wreck")];
    fs::write(&files[0], copies.concat())?;
    fs::write(&files[1], [0xaa; BLOCK])?;

    let (numbers, [copies, wreck]) = (numbers.join(","), files.each_ref().map(|f| f.display()));
    let spared = debugfs(&subject.image, "bmap spared 0")?;
    let spared = spared.trim();
    for transaction in [
        format!("-b {numbers} {copies}"),
        format!("-b {spared} {wreck}"),
        format!("-r {spared}"),
        format!("-c -b {spared} {wreck}"),
    ] {
        edit(&subject.image, &format!("jo {open}\njw {transaction}\njc"))?;
    }
    keep_as_pristine(subject)
}

#[test]
fn dirty_journal_of_every_format_is_read_as_linux_replays_it() -> Result<()> {
    let make = |(index, (features, open, listed)): (_, &(&str, &str, &str))| {
        let subject = format(index, 16 * MIB, &format!("-N 64 -O {features}"))?;
        dirty(&subject, open)?;
        let features = format!("Journal features: {listed} Total");
        confirm(&subject.image, "dumpe2fs", &features)?;
        confirm(&subject.image, "logdump -a", "Revoke FS block")?;
        // The flags say "escaped" and "same UUID".
        confirm(&subject.image, "logdump -a", "(flags 0x3)")?;
        ensure!(oracle::needs_recovery(subject.fs, &subject.image)?);
        ensure!(!debugfs(&subject.image, "ls")?.contains("logged"));
        Ok(subject)
    };
    let subjects = FORMATS.iter().enumerate().map(make);
    let subjects = subjects.collect::<Result<Vec<_>>>()?;

    let daemons = rig::serve(&subjects)?;
    let mut guest = rig::plug(rig::vm(Kernel::V6_12, &subjects), &daemons).boot()?;
    let listings = each(&subjects, |subject| {
        subject.mount(&mut guest, "")?;
        let replayed = Listing::from_guest(&mut guest, &subject.mount_point)?;
        subject.sh(&mut guest, "mv logged-64 spared; sync -f .; rm logged-2*")?;
        Ok((replayed, subject.unmount(&mut guest)?))
    })?;
    guest.power_off()?;

    let runs = subjects.iter().zip(daemons).zip(listings);
    all(runs.map(|((subject, daemon), (replayed, last))| {
        let check_outcome = || {
            let report = daemon.stop()?;
            subject.first_names()?.check_against(&replayed)?;
            report.check_events_match(&replayed, &last)?;
            report.check_self_checks(2)?;
            subject.check_image(&last)
        };
        check_outcome().with_context(|| format!("{:?}", FORMATS[subject.index]))
    }))
}
