//! The block device, as Linux's driver sees it.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use blksight_vm_images::{Guest, Kernel, Vm, device};

use crate::rig::{blksight, scratch};

const MIB: usize = 1 << 20;
const SIZE: usize = 8 * MIB;

/// The options of each writable disk.
const WRITABLE: &[&[&str]] = &[
    &[],
    &["--engine", "threads"],
    &["--direct"],
    &["--direct", "--engine", "threads"],
    &["--no-introspect", "--queues", "2"],
];

/// A missed kick or interrupt would hang the guest.
#[test]
fn busy_queue_misses_no_notification() -> Result<()> {
    let dir = scratch()?;
    let (image, mut contents) = (dir.path().join("image"), vec![0; SIZE]);
    fastrand::Rng::with_seed(1).fill(&mut contents);
    fs::write(&image, &contents)?;
    let daemon = blksight().serve(&image, &["--cache=16M", "--no-introspect"])?;
    let mut guest = daemon.plug_into(Vm::new(Kernel::V6_12)).boot()?;
    guest.sh("echo 4 >/sys/block/vda/queue/max_sectors_kb
        rewrite() { dd if=/dev/vda of=/dev/vda bs=32k iflag=direct oflag=direct; }
        for job in 1 2 3; do (for pass in $(seq 10); do rewrite; done) & done; wait")?;
    let writes = guest.sh("set -- $(cat /sys/block/vda/stat); echo $5")?;
    assert!(writes.parse::<usize>()? >= 3 * 10 * SIZE / 4096);
    guest.power_off()?;
    daemon.stop()?.check_healthy()?;
    assert!(fs::read(&image)? == contents);
    Ok(())
}

#[test]
fn linux_gets_every_feature_of_the_device() -> Result<()> {
    let dir = scratch()?;
    let mut contents = vec![0; SIZE];
    fastrand::Rng::with_seed(2).fill(&mut contents);

    let mut vm = Vm::new(Kernel::V6_12).cpus(2).program("blkdiscard");
    let mut disks = Vec::new();
    for (index, options) in WRITABLE.iter().chain([&&["--read-only"][..]]).enumerate() {
        let image = dir.path().join(format!("{index}.img"));
        fs::write(&image, &contents)?;
        let serial = format!("twenty-bytes-long-{index:02}");
        let daemon = blksight().serve(&image, &[*options, &["--serial", &serial]].concat())?;
        vm = daemon.plug_into(vm);
        disks.push((image, serial, daemon));
    }

    let mut guest = vm.boot()?;
    assert_eq!(guest.sh("nproc")?, "2");
    for (index, (image, serial, _)) in disks.iter().enumerate() {
        let mut disk = Disk {
            guest: &mut guest,
            device: device(index),
            image,
        };
        disk.expect("serial", serial)?;
        disk.expect("size", &(SIZE / 512).to_string())?;
        match WRITABLE.get(index) {
            Some(options) => disk
                .check_writable(contents.clone())
                .with_context(|| format!("with {options:?}"))?,
            None => disk.check_read_only(&contents)?,
        }
    }
    guest.power_off()?;
    let mut daemons = disks.into_iter().map(|(_, _, daemon)| daemon);
    daemons.try_for_each(|daemon| daemon.stop()?.check_healthy())
}

#[test]
fn firmware_and_boot_loader_start_a_guest_from_the_disk() -> Result<()> {
    let dir = scratch()?;
    let image = dir.path().join("cloud.img");
    let vm = Vm::new(Kernel::V6_12).install(&image)?;
    let daemon = blksight().serve(&image, &[])?;
    let mut guest = daemon.plug_into(vm).boot()?;
    guest.sh("echo remembered >/etc/note")?;
    guest.reboot()?;
    assert_eq!(guest.sh("cat /etc/note")?, "remembered");
    guest.power_off()?;
    daemon.stop()?.check_healthy()
}

struct Disk<'a> {
    guest: &'a mut Guest,
    device: String,
    image: &'a Path,
}

impl Disk<'_> {
    /// Runs a script in the disk's sysfs directory, with its device in `$d`.
    fn sh(&mut self, script: &str) -> Result<String> {
        let sysfs = self.device.replace("/dev", "/sys/block");
        let device = &self.device;
        self.guest.sh(&format!("d={device}; cd {sysfs}; {script}"))
    }

    fn expect(&mut self, attribute: &str, value: &str) -> Result<()> {
        let found = self.sh(&format!("cat {attribute}"))?;
        ensure!(found == value, "{attribute} is {found}, not {value}");
        Ok(())
    }

    fn check_writable(&mut self, mut model: Vec<u8>) -> Result<()> {
        self.expect("ro", "0")?;
        self.expect("queue/write_cache", "write back")?;
        let cpus = self.sh("sort mq/*/cpu_list")?;
        ensure!(cpus == "0\n1", "the queues have the CPUs {cpus:?}");

        // Each CPU, and so each queue, makes a copy at once: one of large requests, one of sectors.
        self.sh(
            "copy=\"dd if=$d of=$d iflag=direct oflag=direct conv=fsync\"
            taskset 1 $copy bs=1M skip=6 count=2 & first=$!
            taskset 2 $copy bs=512 skip=12289 seek=4099 count=100
            wait $first",
        )?;
        model.copy_within(6 * MIB..8 * MIB, 0);
        model.copy_within(12289 * 512..12389 * 512, 4099 * 512);
        self.check_contents(&model)?;

        let offered = self.sh("cat queue/write_zeroes_max_bytes")?;
        ensure!(offered != "0", "write-zeroes is not offered");
        self.sh("blkdiscard -f -z -o 3146240 -l 70144 $d")?;
        model[3_146_240..][..70_144].fill(0);
        self.check_contents(&model)?;

        let before = self.image.metadata()?.blocks();
        self.sh("blkdiscard -f -o 4M -l 2M $d")?;
        let freed = before.saturating_sub(self.image.metadata()?.blocks()) * 512;
        ensure!(freed >= MIB as u64, "the discard freed {freed} bytes");
        model[4 * MIB..6 * MIB].fill(0);
        self.check_contents(&model)
    }

    fn check_read_only(&mut self, contents: &[u8]) -> Result<()> {
        self.expect("ro", "1")?;
        self.sh("if dd if=/dev/zero of=$d count=1 conv=fsync; then exit 1; fi; sync $d")?;
        self.check_contents(contents)
    }

    fn check_contents(&mut self, model: &[u8]) -> Result<()> {
        ensure!(fs::read(self.image)? == model, "the image is wrong");
        let read = format!("dd if={} bs=1M iflag=direct", self.device);
        ensure!(self.guest.bytes(&read)? == model, "the guest reads wrongly");
        Ok(())
    }
}
