//! When the eraser has to wait, and when it must not, with the guest's own drivers and tools.

use anyhow::{Context, Result, ensure};
use blksight_vm_images::FileSystem::{Btrfs, Ext4, F2fs};
use blksight_vm_images::{Guest, Kernel, host, unpacked_program};
use serde_json::json;

use super::{Served, vm};

#[test]
fn deadline_ends_the_wait_for_fallbacks_but_not_for_a_boot_loader() -> Result<()> {
    let options = "--shred /key* --shred-deadline 1s --reclaim";
    let serve = |(index, fs)| Served::new(index, (fs, "", ""), 128, options);
    let disks = [Btrfs, F2fs, Ext4].into_iter().enumerate().map(serve);
    let disks = disks.collect::<Result<Vec<_>>>()?;
    let mut guest = vm(Kernel::V6_12, &disks).boot()?;
    for disk in &disks {
        disk.mount(&mut guest)?;
        disk.put(&mut guest, "put key1 A; put key2 B; put key3 C; commit 2")?;
        // The rename must not make two files of it.
        disk.sh(
            &mut guest,
            "truncate -s 128k key1; sync -f .; mv key1 key0; sync -f .",
        )?;
        disk.sh(&mut guest, "rm key0; sync -f .")?;
        disk.await_shredded("/key0")?;
        ensure!(disk.find('A')?.is_empty(), "on {:?}", disk.variant);
    }

    let [btrfs, f2fs, ext4] = <[_; 3]>::try_from(disks).ok().context("too few")?;
    for disk in [btrfs, f2fs] {
        disk.sh(&mut guest, "rm key2")?;
        let listing = disk.subject.unmount(&mut guest)?;
        disk.await_shredded("/key2")?;
        ensure!(disk.find('B')?.is_empty(), "on {:?}", disk.variant);
        let report = disk.daemon.stop()?;
        report.check_healthy()?;
        let done = report.named("shred.done");
        assert_eq!(done.iter().filter(|it| it["remaining"] == 0).count(), 2);
        disk.subject.check_image(&listing)?;
    }

    // An fsync commits, and leaves the checkpoint for half a minute later.
    let old = guest.bytes(&format!("cat {}/key2", ext4.subject.mount_point))?;
    ext4.sh(&mut guest, "mv key3 key2; sync .; touch later; sync later")?;
    guest.kill();
    let report = ext4.daemon.stop()?;
    let replaced = json!({ "event": "file.delete", "path": "/key2" });
    ensure!(report.events.iter().any(|it| it.matches(&replaced)));
    let mut grub = host::command("grub-fstest")?;
    let found = host::bytes(grub.arg(&ext4.subject.image).args(["cat", "/key2"]))?;
    // On a slow host the checkpoint may have come.
    ensure!(found == old || found.starts_with(b"<<<-marker-C-"));
    Ok(())
}

#[test]
#[ignore = "long"]
fn raid_members_repairs_and_shrinking_lose_nothing() -> Result<()> {
    let options = "--shred /key --reclaim --keep-fallbacks false --verify off";
    let serve = |index| Served::new(index, (Btrfs, "", ""), 384, options);
    let disks = (0..3).map(serve).collect::<Result<Vec<_>>>()?;
    let vm = vm(Kernel::V6_12, &disks).file_system(Ext4).module("raid1");
    let vm = vm.program(unpacked_program("mdadm", "mdadm")?);
    let programs = ["mke2fs", "sfdisk", "wipefs"];
    let mut guest = programs
        .into_iter()
        .fold(vm, |vm, it| vm.program(it))
        .boot()?;
    repair(&disks[2], &mut guest).context("in a repair")?;
    for (metadata, is_partitioned, letter) in [("1.0", false, 'D'), ("0.90", true, 'E')] {
        mirror(&disks[..2], &mut guest, metadata, is_partitioned, letter)
            .with_context(|| format!("with metadata {metadata}"))?;
    }
    Ok(())
}

/// The tool commits an empty extent tree, in which every block looks free.
fn repair(disk: &Served, guest: &mut Guest) -> Result<()> {
    disk.mount(guest)?;
    let sums = disk.put(guest, "for i in $(seq 20); do put f$i K; done; md5sum f*")?;
    let (device, dir) = (&disk.subject.device, &disk.subject.mount_point);
    let script = format!("umount {dir}; btrfs check --force --init-extent-tree {device} 2>&1");
    let said = guest.sh(&script)?;
    ensure!(said.contains("Creating a new extent tree"), "{said}");
    disk.mount(guest)?;
    assert_eq!(disk.sh(guest, "md5sum f*")?, sums);

    disk.put(guest, "put key A; sync -f .; rm key; commit 2")?;
    disk.await_shredded("/key")?;
    disk.sh(guest, "btrfs filesystem resize -64M .; commit 2")?;
    assert_eq!(
        disk.sh(guest, "echo 3 >/proc/sys/vm/drop_caches; md5sum f*")?,
        sums
    );
    Ok(())
}

fn mirror(
    legs: &[Served],
    guest: &mut Guest,
    metadata: &str,
    is_partitioned: bool,
    letter: char,
) -> Result<()> {
    let devices = format!("{} {}", legs[0].subject.device, legs[1].subject.device);
    let (partition, device) = match is_partitioned {
        true => ("echo ,64M | sfdisk -q /dev/md0", "/dev/md0p1"),
        false => (":", "/dev/md0"),
    };
    guest.sh(&format!(
        "wipefs -qa {devices}; mdadm -C /dev/md0 -R -l1 -n2 -e {metadata} --assume-clean {devices}
        {partition}; mke2fs -qF -t ext4 {device}; mkdir -p /md; mount {device} /md
        yes '<<<-marker-{letter}->>' | head -c 262144 >/md/key; sync; touch /md/a; sync
        rm /md/key; sync; umount /md; mdadm -S /dev/md0"
    ))?;
    let volume = if is_partitioned { "1" } else { "0" };
    for leg in legs {
        leg.await_event(&json!({ "event": "shred.lost", "volume": volume, "path": "/key" }))?;
        let inactive = json!({ "event": "policy.inactive", "volume": volume, "fs": "ext4" });
        let inactive = leg.await_event(&inactive)?;
        ensure!(
            inactive.text("reason")?.contains("linux_raid_member"),
            "{inactive:?}"
        );
        assert_eq!(leg.find(letter)?.len(), 16384);
    }
    Ok(())
}
