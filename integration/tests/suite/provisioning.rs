//! Blank disks that a guest partitions, formats, and formats again.

use anyhow::{Result, ensure};
use blksight_vm_images::{FileSystem, Guest, Kernel};

use crate::checked_disk::{self, CheckedDisk, first_names, make, step, unmount};
use crate::rig;

#[test]
fn guest_partitions_formats_and_reformats_blank_disks() -> Result<()> {
    let file_systems = rig::file_systems()?;
    let mut disks = [
        CheckedDisk::blank(2 << 30, &[])?,
        CheckedDisk::blank(256 << 20, &["--sector-size", "4096"])?,
        CheckedDisk::blank(128 << 20, &[])?,
    ];
    let programs = ["sfdisk", "mkfs.fat", "mkfs.xfs", "mkswap"];
    let vm = checked_disk::vm(Kernel::V6_12, &file_systems, &programs).module("xfs");
    let mut guest = disks
        .iter()
        .fold(vm, |vm, disk| disk.daemon.plug_into(vm))
        .boot()?;

    let [shared, repartitioned, reformatted] = &mut disks;
    share_a_disk(&mut guest, shared, &file_systems)?;
    repartition(&mut guest, repartitioned)?;
    reformat(&mut guest, reformatted, &file_systems)?;
    guest.power_off()?;
    checked_disk::check_all(disks)
}

/// Every file system at once, behind three that are not interpreted.
fn share_a_disk(guest: &mut Guest, disk: &mut CheckedDisk, all: &[FileSystem]) -> Result<()> {
    let table = format!(
        r"label: gpt\n,16M,U\n,16M,S\n,300M\n{}",
        r",128M\n".repeat(all.len())
    );
    guest.sh(&format!(
        "printf '{table}' | sfdisk -q /dev/vda
        mkfs.fat /dev/vda1; mkswap /dev/vda2; swapon /dev/vda2
        mkfs.xfs -q /dev/vda3; mkdir /xfs; mount -t xfs /dev/vda3 /xfs; seq 50000 >/xfs/file"
    ))?;
    disk.expect("1", "unsupported:vfat");
    disk.expect("2", "unsupported:swap");
    disk.expect("3", "unsupported:xfs");

    for (number, &fs) in (4..).zip(all) {
        make(
            guest,
            fs,
            &format!("/dev/vda{number}"),
            &format!("/mnt/{fs}"),
        )?;
    }
    // The table changes under them, and their writes are interleaved.
    guest.sh(
        r"echo ,8M | sfdisk -q --no-reread --no-tell-kernel --append /dev/vda
        for dir in /xfs /mnt/*; do
            (cd $dir; for i in 1 2 3 4; do mkdir beside$i; seq 999 >beside$i/file; sync .; done) &
        done; wait",
    )?;
    for (number, &fs) in (4..).zip(all) {
        let (volume, dir) = (number.to_string(), format!("/mnt/{fs}"));
        step(guest, &dir, "appended", "")?;
        disk.expect(&volume, &format!("attach:{fs} [made] [appended]"));
        disk.expect_listings(&volume, first_names(fs)?, unmount(guest, &dir)?);
    }
    guest.sh("umount /xfs; mount -t xfs /dev/vda3 /xfs; seq 50000 | cmp - /xfs/file")?;
    Ok(())
}

/// With large sectors: no table, an MBR, a GPT, and no table again.
fn repartition(guest: &mut Guest, disk: &mut CheckedDisk) -> Result<()> {
    let fs = FileSystem::Ext4;
    ensure!(guest.sh("cat /sys/block/vdb/queue/logical_block_size")? == "4096");
    let layouts = [
        ("", "0"),
        (r"label: dos\n,16M\n,,E\n,16M\n,64M\n", "6"),
        (r"label: gpt\n,40M\n,64M\n", "2"),
        ("", "0"),
    ];
    for (round, (table, volume)) in layouts.into_iter().enumerate() {
        if !table.is_empty() {
            guest.sh(&format!("printf '{table}' | sfdisk -q /dev/vdb"))?;
        }
        let device = format!("/dev/vdb{}", volume.trim_start_matches('0'));
        make(guest, fs, &device, "/mnt/b")?;
        disk.expect_listings(volume, first_names(fs)?, unmount(guest, "/mnt/b")?);
        // A file system that is overwritten is seen to change before it is gone.
        let end = ["maintenance detach", "detach", "maintenance detach", ""][round];
        disk.expect(volume, &format!("attach:ext4 [made] {end}"));
    }
    Ok(())
}

/// From every file system to every one, itself included.
fn reformat(guest: &mut Guest, disk: &mut CheckedDisk, all: &[FileSystem]) -> Result<()> {
    let mut order = Vec::new();
    for (index, &fs) in all.iter().enumerate() {
        order.push(fs);
        order.extend(all[index + 1..].iter().flat_map(|&later| [fs, later]));
    }
    order.push(all[0]);
    for fs in order {
        make(guest, fs, "/dev/vdc", "/mnt/c")?;
        disk.expect_listings("0", first_names(fs)?, unmount(guest, "/mnt/c")?);
        disk.expect("0", &format!("attach:{fs} [made] maintenance detach"));
    }
    guest.sh("mkfs.fat -I /dev/vdc")?;
    disk.expect("0", "unsupported:vfat");
    Ok(())
}
