//! Block devices and a file system that really fills up, both by way of loop devices.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use blksight_storage::{Image, ImageOptions};
use blksight_vhost_blk::Error;
use rustix::process::geteuid;

use crate::locks::is_locked_out;
use crate::migration::{migrate_back_and_forth, stop_for_migration};
use crate::support::{
    Driver, IOERR, LINUX, MIB, OK, Scratch, Setup, alone, assert_same, attempt, client, command,
    noise, options, qemu_img, resize, run,
};

fn require_loop_devices() {
    assert!(
        geteuid().is_root() && Path::new("/dev/loop-control").exists(),
        "this test needs root and loop devices; leave it out with `--skip privileged`"
    );
}

struct LoopDevice(PathBuf);

impl LoopDevice {
    fn over(disk: &Scratch, flags: &str) -> Self {
        require_loop_devices();
        let name = run(&format!("losetup --find --show {flags}"), &[&disk.path]);
        Self(name.trim().into())
    }
}

impl Drop for LoopDevice {
    fn drop(&mut self) {
        attempt(command("losetup --detach", &[&self.0]));
    }
}

struct Mount(PathBuf);

impl Mount {
    fn ext4(disk: &Scratch) -> Self {
        require_loop_devices();
        let point = disk.beside("mounted");
        std::fs::create_dir(&point).unwrap();
        run("mkfs.ext4 -q -F", &[&disk.path]);
        run("mount -o loop", &[&disk.path, &point]);
        Self(point)
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        attempt(command("umount --lazy", &[&self.0]));
    }
}

/// With sectors of 4 KiB, most of the client's direct writes cover only part of one.
#[test]
fn block_device_matches_the_model() {
    for setup in Setup::each() {
        let mut model = noise(1, client::SIZE);
        let disk = Scratch::with(&model);
        let device = LoopDevice::over(&disk, "--sector-size 4096");
        let daemon = setup.serve(&device.0);
        client::exercise(&daemon, &mut model, 3);
        drop(daemon);
        assert_same(&disk.contents(), &model);
    }
}

#[test]
fn qcow2_on_a_block_device_matches_the_model() {
    let disk = Scratch::sparse(16 * MIB);
    let device = LoopDevice::over(&disk, "--sector-size 4096");
    run(
        &format!("qemu-img create -f qcow2 -o size={}", client::SIZE),
        &[&device.0],
    );
    let mut model = vec![0; client::SIZE];
    client::exercise(&qemu_img::setup(true).serve(&device.0), &mut model, 4);
    qemu_img::assert_contents(&disk.path, &model);
}

#[test]
fn served_block_device_keeps_a_second_daemon_and_qemu_out() {
    let disk = Scratch::sparse(MIB);
    let device = LoopDevice::over(&disk, "");
    let _daemon = Setup::default().serve(&device.0);
    let second = Image::open(&device.0, &ImageOptions::default());
    assert!(matches!(second, Err(Error::DeviceBusy { .. })));
    assert!(is_locked_out("qemu-io -f raw -c flush", &device.0));
}

#[test]
fn claim_on_a_block_device_moves_with_the_vm() {
    alone(|| {
        let disk = Scratch::sparse(MIB);
        let device = LoopDevice::over(&disk, "");
        migrate_back_and_forth(Setup::default, &device.0);
    });
}

/// Two devices over one file have a page cache each, and see nothing of each other's locks.
#[test]
fn vm_that_returns_from_another_host_reads_what_it_wrote_there() {
    let disk = Scratch::sparse(MIB);
    let hosts = [(); 2].map(|()| LoopDevice::over(&disk, ""));
    let daemons = (hosts.each_ref()).map(|device| Setup::default().serve(&device.0));
    let Driver { vmm, guest, ring } = &mut Driver::boot(&daemons[0]);
    ring.write(0, &[1; 4096]);
    let base = stop_for_migration(vmm);
    let mut visit = Driver::boot(&daemons[1]);
    visit.ring.write(0, &[2; 4096]);
    stop_for_migration(&visit.vmm);
    vmm.prepare(LINUX, guest);
    vmm.start(0, ring, base);
    assert_same(&ring.read(0, 4096), &[2; 4096]);
}

#[test]
fn vm_that_ran_on_another_host_with_no_handover_reads_what_it_wrote_there() {
    alone(|| {
        let disk = Scratch::sparse(MIB);
        let [here, there] = [(); 2].map(|()| LoopDevice::over(&disk, ""));
        // Linux keeps a device's pages for as long as any program has it open.
        let bystander = File::open(&here.0).unwrap();
        let run_there = |byte| {
            bystander.read_exact_at(&mut [0; 4096], 0).unwrap();
            let daemon = Setup::default().serve(&there.0);
            Driver::boot(&daemon).ring.write(0, &[byte; 4096]);
        };

        run_there(1);
        let (daemon, mut found) = (Setup::default().serve(&here.0), [0; 4096]);
        daemon.image.read_at(&mut found, 0).unwrap();
        assert_same(&found, &[1; 4096]);
        for byte in [2, 3] {
            run_there(byte);
            assert_same(&Driver::boot(&daemon).ring.read(0, 4096), &[byte; 4096]);
        }
    });
}

#[test]
fn read_only_block_device_opens_only_for_reading() {
    let disk = Scratch::sparse(MIB);
    let device = LoopDevice::over(&disk, "--read-only");
    let refusal = Image::open(&device.0, &ImageOptions::default()).unwrap_err();
    assert!(refusal.help().unwrap().starts_with("pass --read-only"));
    let image = Image::open(&device.0, &options(|it| it.read_only = true));
    assert_eq!(image.unwrap().size(), MIB as u64);
}

#[test]
fn full_host_disk_reaches_the_guest_and_a_discard_makes_room() {
    let host = Scratch::sparse(8 * MIB);
    let mount = Mount::ext4(&host);
    let path = mount.0.join("disk");
    let data = noise(1, 128 << 10);
    for setup in Setup::each() {
        resize(&path, 16 * MIB);
        let daemon = setup.serve(&path);
        let Driver { guest, ring, .. } = &mut Driver::boot(&daemon);
        let mut offsets = (0..16 << 20).step_by(data.len());
        let failure = offsets.find_map(|offset| {
            let status = ring.status(&guest.write(offset, &data));
            (status != OK).then_some((offset, status))
        });
        let (offset, status) = failure.expect("the host's disk never filled");
        assert_eq!(status, IOERR);
        assert_same(&ring.read(0, data.len()), &data);

        assert_eq!(ring.status(&guest.discard(0, 16 * MIB)), OK);
        assert_eq!(ring.status(&guest.flush()), OK);
        ring.write(offset, &data);
    }
}
