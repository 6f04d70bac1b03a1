//! Maintenance of an existing file system: trimming, freezing, checking, resizing.

use anyhow::{Result, ensure};
use blksight_vm_images::FileSystem::{self, Btrfs, Ext4, F2fs};
use blksight_vm_images::{Guest, Kernel};

use crate::checked_disk::{self, CheckedDisk, step, unmount};
use crate::rig::{self, Subject};

/// A name, a script, and the events that it gives. The script finds the device `$dev` mounted on
/// `$dir` and leaves it so. `offline` runs a command with it unmounted.
type Step = (&'static str, &'static str, &'static str);

const FOR_ALL: &[Step] = &[
    (
        "trimmed",
        "seq 200000 >$dir/big; sync; rm $dir/big; sync; fstrim $dir",
        "",
    ),
    (
        "frozen",
        "mkdir $dir/before-freeze; fsfreeze -f $dir; fsfreeze -u $dir",
        "",
    ),
    (
        "remounted",
        "mount -o remount,ro $dir; mount -o remount,rw $dir",
        "",
    ),
    ("mounted-again", "offline true", ""),
];

/// The last files are in the last groups, so a shrink must move their blocks and inodes.
const FILL: &str = "for i in $(seq 24); do mkdir $dir/far$i; seq 2000 >$dir/far$i/file; done";

/// A tool may rewrite file data beside its own blocks. That is no write, even after a `chmod`.
const CHECK: &str = "seq 2000 >$dir/kept; sync; chmod 600 $dir/kept; check() {
        block=$(debugfs -R 'bmap kept 0' $dev)
        dd if=$dev of=$dev bs=1k skip=$block seek=$block count=1 conv=fsync
        e2fsck -fyD $dev
    }; offline check";

const RENEW_JOURNAL: &str =
    "renew() { tune2fs -O ^has_journal $dev; tune2fs -j -J size=1 $dev; }; offline renew";

const EXT4: &[Step] = &[
    ("filled", FILL, ""),
    ("labelled", "tune2fs -L new -m 1 -c 30 $dev", ""),
    ("checked", CHECK, "maintenance"),
    ("journal-renewed", RENEW_JOURNAL, "maintenance"),
    ("tuned", "offline tune2fs -O quota $dev", "maintenance"),
    (
        "shrunk",
        "offline resize2fs -f $dev 20M",
        "maintenance resize files",
    ),
    (
        "grown-offline",
        "offline resize2fs -f $dev 40M",
        "maintenance resize",
    ),
    ("grown", "resize2fs $dev 100M", "resize"),
    // This is more than the reserved descriptor blocks allow for.
    ("grown-to-meta_bg", "resize2fs $dev 400M", "resize"),
];

const BTRFS: &[Step] = &[
    ("labelled", "btrfs filesystem label $dir new", ""),
    ("checked", "offline btrfs check $dev", ""),
    ("grown", "btrfs filesystem resize max $dir", "resize"),
    ("shrunk", "btrfs filesystem resize 300M $dir", "resize"),
];

const F2FS: &[Step] = &[
    ("checked", "offline fsck.f2fs -f $dev", ""),
    (
        "grown-offline",
        "offline resize.f2fs $dev",
        "maintenance resize",
    ),
];

/// The size and options to make it with, its tools, and its own steps.
fn plan(fs: FileSystem) -> (u64, &'static str, &'static [&'static str], &'static [Step]) {
    match fs {
        Ext4 => (
            64 << 20,
            "-b 1024 -N 2048 -J size=2 -G 2 -E resize=200000",
            &["debugfs", "e2fsck", "tune2fs", "resize2fs"],
            EXT4,
        ),
        Btrfs => (256 << 20, "", &["btrfs", "btrfstune"], BTRFS),
        F2fs => (128 << 20, "", &["fsck.f2fs", "resize.f2fs"], F2FS),
    }
}

#[test]
fn maintenance_gives_the_right_events() -> Result<()> {
    let file_systems = rig::file_systems()?;
    let mut vm =
        checked_disk::vm(Kernel::V6_12, &file_systems, &["fstrim", "fsfreeze"]).module("quota_v2");
    let (mut subjects, mut disks) = (Vec::new(), Vec::new());
    for (index, &fs) in file_systems.iter().enumerate() {
        let (size, options, tools, _) = plan(fs);
        let options: Vec<_> = options.split_whitespace().collect();
        let subject = Subject::format(index, fs, size, &options)?;
        std::fs::File::options()
            .write(true)
            .open(&subject.image)?
            .set_len(512 << 20)?;
        let disk = CheckedDisk::serve(subject.image.clone(), &[])?;
        vm = disk
            .daemon
            .plug_into(tools.iter().fold(vm, |vm, tool| vm.program(tool)));
        subjects.push(subject);
        disks.push(disk);
    }

    let mut guest = vm.boot()?;
    guest.sh("ln -s /proc/mounts /etc/mtab")?;
    rig::each_with(&subjects, &mut disks, |subject, disk| {
        run_steps(&mut guest, subject, disk)
    })?;
    guest.power_off()?;
    checked_disk::check_all(disks)?;

    for subject in subjects.iter().filter(|subject| subject.fs == Ext4) {
        let features = &rig::blksight().inspect(&subject.image)?[0]["features"];
        ensure!(features.to_string().contains("meta_bg"), "{features}");
    }
    Ok(())
}

fn run_steps(guest: &mut Guest, subject: &Subject, disk: &mut CheckedDisk) -> Result<()> {
    let Subject {
        fs,
        device,
        mount_point: dir,
        ..
    } = subject;
    subject.mount(guest, "")?;
    disk.expect("0", &format!("attach:{fs}"));
    let prelude = format!(
        r#"dev={device} dir={dir}
        offline() {{ umount $dir; "$@"; mount -t {fs} $dev $dir; }}"#
    );
    for (name, script, events) in FOR_ALL.iter().chain(plan(*fs).3) {
        step(guest, dir, name, &format!("{prelude}\n{script}"))?;
        disk.expect("0", &format!("{events} [{name}]"));
    }
    let last = unmount(guest, dir)?;
    rig::blksight()
        .ls(&subject.image, &[])?
        .check_against(&last)?;
    disk.expect_listings("0", subject.first_names()?, last.clone());

    // With another UUID it is another file system, to the guest's fstab as to the events.
    let renew = match fs {
        Ext4 => format!("e2fsck -fy {device} || [ $? = 1 ]; tune2fs -U random {device}"),
        Btrfs => format!("btrfstune -f -u {device}"),
        F2fs => return Ok(()),
    };
    let script = format!("{renew}; mount -t {fs} {device} {dir}");
    step(guest, dir, "new-uuid", &script)?;
    disk.expect("0", &format!("maintenance detach attach:{fs} [new-uuid]"));
    disk.expect_listings("0", last, unmount(guest, dir)?);
    Ok(())
}
