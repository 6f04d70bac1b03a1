//! The cost of a disk depends on the metadata in use, and not on its size.

use std::path::Path;

use anyhow::{Result, ensure};
use blksight_integration::Kind;
use blksight_integration::oracle::number_after;
use blksight_vm_images::Kernel;

use super::{MIB, debugfs, format};
use crate::rig::{self, blksight};

const SIZE: u64 = 8 << 40;
const MKFS: &str = "-b 4096 -E lazy_itable_init=1,lazy_journal_init=1,nodiscard";

/// A descriptor for each 128 MiB, which no reader can do without. The inode tables are 64 GiB.
const DESCRIPTOR_BYTES: u64 = SIZE / (128 * MIB) * 64;

/// The bytes that a daemon has read, and the most memory that it has had, once it has attached.
fn cost_of_attaching(image: &Path) -> Result<[u64; 2]> {
    let daemon = blksight().serve(image, &[])?;
    daemon.wait_for("the first event", |events| !events.is_empty())?;
    let read = daemon.usage("io", "rchar")?;
    let memory = daemon.usage("status", "VmHWM")? << 10;
    let events = daemon.stop()?.events;
    ensure!(events[0].name() == "fs.attach", "{events:?}");
    Ok([read, memory])
}

#[test]
fn sparse_8_tib_disk_costs_what_its_used_metadata_does() -> Result<()> {
    let small = cost_of_attaching(&format(0, 64 * MIB, MKFS)?.image)?;
    let subjects = [format(0, SIZE, MKFS)?];
    let [subject] = &subjects;
    let empty = cost_of_attaching(&subject.image)?;

    let daemon = blksight().serve(&subject.image, &[])?;
    // Linux 5.10 lacks two of the mount options.
    let mut guest = daemon
        .plug_into(rig::vm(Kernel::V6_12, &subjects).since(Kernel::V6_1))
        .boot()?;
    // The guest is to visit no group in the background, and to put a block beside its inode.
    let options = "noinit_itable,no_prefetch_block_bitmaps,mb_optimize_scan=0";
    subject.mount(&mut guest, options)?;
    // Linux spreads the directories of the root over the whole disk.
    let script = "for n in $(seq 40); do mkdir $n; seq 2000 >$n/file; done; sync
        mv 1 2; rm -r 3; fallocate -l 20G 4/large";
    subject.sh(&mut guest, script)?;
    let listing = subject.unmount(&mut guest)?;
    guest.power_off()?;
    let report = daemon.stop()?;
    report.check_events_match(&subject.first_names()?, &listing)?;
    let listed = blksight().ls(&subject.image, &[])?;
    listed.check_against(&listing)?;

    let inodes = listing
        .entries
        .values()
        .filter(|entry| entry.kind == Kind::Dir);
    let last = inodes.map(|entry| entry.inode).max().unwrap_or_default();
    let block = number_after(&debugfs(&subject.image, &format!("bmap <{last}> 0"))?, "")?;
    ensure!(block * 4096 > SIZE / 2, "the far half was not used");
    let owners = blksight().owner(&subject.image, &[block * 4096])?;
    ensure!(owners[0]["inode"] == last, "{owners:?}");

    let used = cost_of_attaching(&subject.image)?;
    println!("bytes read and peak memory: small {small:?}, empty {empty:?}, used {used:?}");
    // A reader that reads nothing through these counters would pass every bound below.
    ensure!(empty[0] >= DESCRIPTOR_BYTES);
    ensure!(empty[0] <= small[0] + DESCRIPTOR_BYTES + MIB / 4);
    // A name needs at most a bitmap, a block of inodes and a block of its own.
    ensure!(used[0] <= empty[0] + 3 * 4096 * listing.entries.len() as u64);
    ensure!(used[1] <= small[1] + 32 * MIB);
    Ok(())
}
