//! The first boot of a cloud image: from a served qcow2 overlay that is larger than its base.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use blksight_integration::Listing;
use blksight_vm_images::{Kernel, host};
use serde_json::Value;

use crate::checked_disk::{self, CheckedDisk, step};
use crate::rig::{blksight, scratch};

const QCOW2: [&str; 2] = ["--format", "qcow2"];
const ROOT: [&str; 4] = ["--format", "qcow2", "--volume", "1"];

/// What cloud-init does. The backup GPT moves to the new end of the disk.
const GROW: &str = "echo , + | sfdisk -q --no-reread --no-tell-kernel -N 1 /dev/vda
    partx -u -n 1 /dev/vda
    resize2fs /dev/vda1";

/// The root, without what is mounted below it, for the storm and the listing.
const BIND: &str = "mkdir /tmp/root; mount --bind / /tmp/root";
const WORK: &str = "/tmp/root/work";

fn qemu_img(dir: &Path, arguments: &str) -> Result<String> {
    host::text(
        host::command("qemu-img")?
            .args(arguments.split(' '))
            .current_dir(dir),
    )
}

/// How many bytes of the disk are allocated in the overlay itself.
fn allocated_in_overlay(dir: &Path) -> Result<u64> {
    let map: Vec<Value> = serde_json::from_str(&qemu_img(dir, "map -U --output=json top")?)?;
    let own = map
        .iter()
        .filter(|run| run["depth"] == 0 && run["data"] == true);
    own.map(|run| run["length"].as_u64().context("no length"))
        .sum()
}

#[test]
fn guest_boots_from_a_served_overlay_and_grows_its_root() -> Result<()> {
    let scratch = scratch()?;
    let dir = scratch.path();
    let programs = ["sfdisk", "partx", "resize2fs", "fstrim"];
    let vm = checked_disk::vm(Kernel::V6_1, &[], &programs).install(&dir.join("base"))?;
    qemu_img(dir, "create -f qcow2 -b base -F raw middle")?;
    qemu_img(dir, "create -f qcow2 -b middle -F qcow2 top 2G")?;
    let backing = || ["base", "middle"].map(|name| fs::metadata(dir.join(name))?.modified());
    let written_before = backing().map(Result::ok);

    let top = dir.join("top");
    let first = blksight().ls(&top, &ROOT)?;
    let mut disk = CheckedDisk::serve(top.clone(), &QCOW2)?;
    let mut guest = disk.daemon.plug_into(vm).boot()?;
    let work = format!("{BIND}; mkdir {WORK}; ln -s /proc/mounts /etc/mtab");
    step(&mut guest, WORK, "booted", &work)?;
    step(&mut guest, WORK, "grown", GROW)?;

    guest.sh("yes | head -c 8388608 >/large; sync")?;
    let held = allocated_in_overlay(dir)?;
    guest.sh("rm /large; sync; fstrim /; touch /trimmed; sync")?;
    let freed = held.saturating_sub(allocated_in_overlay(dir)?);
    ensure!(freed >= 7 << 20, "the discard freed only {freed} bytes");

    // The boot loader reads the journal's home blocks only.
    guest.sh("mount -o remount,ro /")?;
    guest.reboot()?;
    step(&mut guest, WORK, "rebooted", BIND)?;
    guest.sh("mount -o remount,ro /")?;
    let last = Listing::from_guest(&mut guest, "/tmp/root")?;
    let sectors = guest.sh("cat /sys/block/vda/vda1/start /sys/block/vda/vda1/size")?;
    guest.power_off()?;

    disk.expect("1", "attach:ext4 [booted] resize [grown] [rebooted]");
    disk.expect("15", "unsupported:vfat");
    disk.expect_listings("1", first, last.clone());
    disk.check()?;

    qemu_img(dir, "check top")?;
    ensure!(
        backing().map(Result::ok) == written_before,
        "a backing file was written"
    );
    blksight().ls(&top, &ROOT)?.check_against(&last)?;
    let volumes = blksight().inspect_with(&top, &QCOW2)?;
    let names: Vec<_> = volumes.iter().map(|volume| &volume["volume"]).collect();
    ensure!(names == ["1", "14", "15"], "{volumes:?}");
    let (start, size) = sectors.split_once('\n').context("no size")?;
    let (start, size) = (start.parse::<u64>()? * 512, size.parse::<u64>()? * 512);
    let root = &volumes[0];
    ensure!(root["offset"] == start && root["size"] == size, "{root}");
    ensure!(root["fs_size"].as_u64() > Some(2000 << 20), "{root}");

    qemu_img(dir, "convert -f qcow2 -O raw top flat")?;
    let mut e2fsck = host::command("e2fsck")?;
    e2fsck.args(["-fn", &format!("flat?offset={start}")]);
    host::bytes(e2fsck.current_dir(dir)).map(drop)
}
