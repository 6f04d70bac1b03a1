//! The guest itself, on disks that QEMU serves.

use std::fs;
use std::time::Duration;

use anyhow::Result;
use blksight_vm_images::{Disk, Kernel, Vm, device, host, sparse_file};

#[test]
fn scripts_return_exact_results_until_one_hangs() -> Result<()> {
    let mut guest = Vm::new(Kernel::V6_1).boot()?;

    let output = guest.run(r"printf 'a\0\377\r\n'; echo 'it'\''s' >&2; exit 3")?;
    assert_eq!(output.stdout, b"a\0\xff\r\n");
    assert_eq!(output.stderr, b"it's\n");
    assert_eq!(output.status, 3);

    assert_eq!(
        guest.bytes("cat /usr/bin/busybox")?,
        fs::read(host::locate("busybox")?)?
    );
    assert_ne!(guest.run("false; true")?.status, 0);
    assert_ne!(guest.run("echo 'unclosed")?.status, 0);

    guest.sh("echo '<0>last words' >/dev/kmsg")?;
    guest.set_timeout(Duration::from_millis(1));
    let error = guest.run("sleep 1000").unwrap_err().to_string();
    assert!(
        error.contains("timed out") && error.contains("last words"),
        "{error}"
    );
    Ok(())
}

#[test]
fn many_disks_keep_their_order() -> Result<()> {
    let dir = tempfile::tempdir()?;
    let mut vm = Vm::new(Kernel::V6_12);
    let mut script = String::new();
    let mut expected = String::new();
    for index in 0..28 {
        let image = dir.path().join(format!("with,comma{index}"));
        let sectors = 1 + index as u64;
        sparse_file(&image, sectors * 512)?;
        vm = vm.disk(Disk::plain(image));
        let name = device(index).replace("/dev", "/sys/block");
        script += &format!(" {name}/size");
        expected += &format!("{sectors}\n");
    }
    let mut guest = vm.boot()?;
    assert_eq!(guest.sh(&format!("cat{script}"))?, expected.trim_end());
    guest.power_off()
}

#[test]
fn installed_guest_boots_from_its_disk_and_can_grow_it() -> Result<()> {
    let dir = tempfile::tempdir()?;
    let image = dir.path().join("cloud.img");
    let vm = Vm::new(Kernel::V6_1).program("sfdisk").program("resize2fs");
    let vm = vm.program("partx").install(&image)?;
    let file = fs::File::options().write(true).open(&image)?;
    file.set_len(1 << 30)?;

    let mut guest = vm.disk(Disk::plain(&image)).boot()?;
    assert!(guest.sh("cat /proc/mounts")?.contains("/dev/vda1 / ext4"));
    assert_eq!(
        guest.sh("echo /dev/vda?*")?,
        "/dev/vda1 /dev/vda14 /dev/vda15"
    );
    let blocks = guest.sh("ln -s /proc/mounts /etc/mtab
        { echo , + | sfdisk --no-reread --no-tell-kernel -N 1 /dev/vda
        partx -u -n 1 /dev/vda; resize2fs /dev/vda1; } >&2
        stat -f -c %b /")?;
    assert!(blocks.parse::<u64>()? * 4096 > 900 << 20, "{blocks} blocks");
    guest.power_off()
}
