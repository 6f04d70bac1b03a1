//! Logical volumes that a guest makes, grows and removes, compared with `lvs` and `dmsetup`.

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};
use blksight_vm_images::FileSystem::Ext4;
use blksight_vm_images::{Guest, Kernel};
use serde_json::{Value, json};

use crate::checked_disk::{self, CheckedDisk, first_names, make, step, unmount};
use crate::rig::blksight;

/// One group, on two partitions of the first disk and the whole of the second. The guest has no
/// udev and no other daemon. The metadata areas are small, so that a few changes fill them.
const SET_UP: &str = r#"mkdir -p /etc/lvm /run/lock
    echo 'activation { udev_sync = 0 udev_rules = 0 monitoring = 0 }
        devices { obtain_device_list_from_udev = 0 }
        backup { backup = 0 archive = 0 }
        global { thin_check_executable = "" }' >/etc/lvm/lvm.conf
    ln -s /proc/mounts /etc/mtab
    printf 'label: gpt\n,200M,V\n,200M,V\n,8M,V\n' | sfdisk -q /dev/vda
    lvm pvcreate --metadatasize 64k --dataalignment 64k /dev/vda1 /dev/vda2 /dev/vda3 /dev/vdb
    lvm vgcreate vg /dev/vda1 /dev/vda2 /dev/vdb
    lvm lvcreate -n spare -L 16M vg /dev/vda2
    lvm lvcreate -n root -L 32M vg /dev/vda2
    lvm lvcreate -n far -L 16M vg /dev/vdb"#;

/// The second segment is before the first, on another physical volume.
const EXTEND: &str = "lvm lvextend -L +32M vg/root /dev/vda1
    lvm lvextend -L +32M vg/root /dev/vda2
    resize2fs /dev/vg/root";

/// Stops when the text in force goes round the end of its area.
const WRAP: &str = r"lvm lvchange vg/root $(for i in $(seq 30); do printf ' --addtag %01000d' $i; done)
    for i in $(seq 12); do
        lvm pvck --dump headers /dev/vda1 | grep -q wrapped && exit
        lvm lvchange --addtag round$i vg/root
    done; false";

/// A name, how it is made, and what it is called.
const NOT_FOLLOWED: &[(&str, &str, &str)] = &[
    (
        "striped",
        "-L 8M -i 2 vg /dev/vda1 /dev/vda2",
        "lvm_striped",
    ),
    (
        "raid",
        "-L 4M --type raid1 --nosync vg /dev/vda1 /dev/vda2",
        "lvm_raid",
    ),
    (
        "pool",
        "-L 8M --type thin-pool --poolmetadataspare n vg /dev/vda1",
        "lvm_thin_pool",
    ),
    ("thin", "-V 64M --thinpool pool vg", "lvm_thin"),
];

#[test]
fn logical_volumes_are_followed_or_named() -> Result<()> {
    let mut near = CheckedDisk::blank(512 << 20, &[])?;
    let mut far = CheckedDisk::blank(64 << 20, &[])?;
    let programs = ["lvm", "dmsetup", "sfdisk", "resize2fs"];
    let vm = checked_disk::vm(Kernel::V6_12, &[], &programs);
    let modules = ["dm_snapshot", "dm_thin_pool", "dm_raid", "raid1"];
    let vm = modules.iter().fold(vm, |vm, module| vm.module(module));
    let mut guest = far.daemon.plug_into(near.daemon.plug_into(vm)).boot()?;
    let guest = &mut guest;

    guest.sh(SET_UP)?;
    // These three are members without a logical volume for as long as the guest takes to make one.
    near.ignore("1");
    near.ignore("2");
    far.ignore("0");
    near.expect("3", "unsupported:LVM2_member");

    make(guest, Ext4, "/dev/vg/root", "/mnt/root")?;
    step(guest, "/mnt/root", "extended", EXTEND)?;
    guest.sh(WRAP)?;
    step(guest, "/mnt/root", "wrapped", "")?;
    make(guest, Ext4, "/dev/vg/far", "/mnt/far")?;
    check_extents(guest, &near, &["root", "spare"])?;
    check_extents(guest, &far, &["far"])?;

    snapshot_and_remove(guest, &mut near)?;
    for (name, arguments, kind) in NOT_FOLLOWED {
        guest.sh(&format!("lvm lvcreate -y -n {name} {arguments}"))?;
        near.expect(&format!("vg/{name}"), &format!("unsupported:{kind}"));
    }

    far.expect_listings("vg/far", first_names(Ext4)?, unmount(guest, "/mnt/far")?);
    guest.sh("lvm lvextend -L +4M vg/far /dev/vda1")?;
    far.expect(
        "vg/far",
        "attach:ext4 [made] detach unsupported:lvm_multi_disk",
    );
    near.expect("vg/far", "unsupported:lvm_multi_disk");
    check_sizes(guest, &near)?;

    step(guest, "/mnt/root", "last", "")?;
    let last = unmount(guest, "/mnt/root")?;
    let listed = blksight().ls(&near.image, &["--volume", "vg/root"])?;
    listed.check_against(&last)?;
    near.expect(
        "vg/root",
        "attach:ext4 [made] resize [extended] [wrapped] [last]",
    );
    near.expect_listings("vg/root", first_names(Ext4)?, last);
    checked_disk::check_all([near, far])
}

/// An origin is not followed while it has a snapshot, and is again afterwards.
fn snapshot_and_remove(guest: &mut Guest, disk: &mut CheckedDisk) -> Result<()> {
    make(guest, Ext4, "/dev/vg/spare", "/mnt/spare")?;
    disk.expect_listings(
        "vg/spare",
        first_names(Ext4)?,
        unmount(guest, "/mnt/spare")?,
    );
    guest.sh("lvm lvcreate -s -n copy -L 4M vg/spare /dev/vda1")?;
    disk.wait_until_named("vg/spare")?;
    disk.wait_until_named("vg/copy")?;
    disk.expect(
        "vg/spare",
        "attach:ext4 [made] detach unsupported:lvm_snapshot_origin",
    );
    disk.expect("vg/copy", "unsupported:lvm_snapshot");

    guest.sh("lvm lvremove -y vg/copy")?;
    let first = blksight().ls(&disk.image, &["--volume", "vg/spare"])?;
    step(
        guest,
        "/mnt/spare",
        "alone",
        "mount /dev/vg/spare /mnt/spare",
    )?;
    disk.expect_listings("vg/spare", first, unmount(guest, "/mnt/spare")?);
    guest.sh("lvm lvremove -y vg/spare")?;
    disk.expect("vg/spare", "attach:ext4 [alone] detach");
    Ok(())
}

fn logical_volumes(disk: &CheckedDisk) -> Result<BTreeMap<String, Value>> {
    let volumes = blksight().inspect(&disk.image)?.into_iter();
    let named = |v: Value| Some((v["volume"].as_str()?.strip_prefix("vg/")?.to_owned(), v));
    Ok(volumes.filter_map(named).collect())
}

/// Fails unless the disk has just these volumes, where the device mapper has them.
fn check_extents(guest: &mut Guest, disk: &CheckedDisk, names: &[&str]) -> Result<()> {
    let found = logical_volumes(disk)?;
    ensure!(found.keys().eq(names), "inspect gave {found:?}");
    for (name, volume) in found {
        let table = guest.sh(&format!(
            r#"dmsetup table vg-{name} | while read _ size _ device start; do
                base=$(cat /sys/dev/block/$device/start 2>/dev/null || echo 0)
                echo "{{\"offset\": $((512 * (base + start))), \"size\": $((512 * size))}}"
            done"#
        ))?;
        let extents: Vec<Value> = table.lines().map(str::parse).collect::<Result<_, _>>()?;
        ensure!(
            volume["extents"] == json!(extents),
            "{volume} is not {table}"
        );
    }
    Ok(())
}

/// Fails unless the disk has the volumes that `lvs` lists, with their sizes.
fn check_sizes(guest: &mut Guest, disk: &CheckedDisk) -> Result<()> {
    let lvs = guest.sh("lvm lvs --noheadings --units b --nosuffix -o lv_name,lv_size")?;
    let parse = |line: &str| {
        let (name, size) = line.trim().split_once(' ').context("no size")?;
        anyhow::Ok((name.to_owned(), size.trim().parse::<u64>()?.into()))
    };
    let expected: BTreeMap<_, Value> = lvs.lines().map(parse).collect::<Result<_>>()?;
    let found = logical_volumes(disk)?.into_iter();
    let found: BTreeMap<_, _> = found.map(|(name, v)| (name, v["size"].clone())).collect();
    ensure!(found == expected, "inspect gave {found:?}, and lvs {lvs}");
    Ok(())
}
