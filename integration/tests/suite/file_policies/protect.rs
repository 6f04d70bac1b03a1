//! Every way to change a protected file, and the harmless operations that resemble them.

use anyhow::{Context, Result, ensure};
use blksight_integration::{Event, oracle, scratch_dir};
use blksight_vm_images::FileSystem::{self, Btrfs, Ext4, F2fs};
use blksight_vm_images::{Guest, Kernel, host};

use super::{Served, Variant, on_each_kernel, variants, vm};
use crate::rig::blksight;

const USUAL: &[Variant] = &[
    (Ext4, "-b 4096 -O fast_commit", ""),
    (Btrfs, "", ""),
    (F2fs, "", ""),
];
const FURTHER: &[Variant] = &[
    (Ext4, "-b 1024 -O inline_data", ""),
    (Ext4, "-b 4096", "data=journal"),
    (Btrfs, "", "compress=zstd"),
    (Btrfs, "", "nodatacow"),
    (F2fs, "", "mode=lfs,fsync_mode=strict"),
];

/// `tool` is in pieces, so that defragmenting has something to do. It gets its name afterwards.
const INSTALL: &str = "mkdir -p usr/bin/sub usr/share other
    for i in 1 2 3 4; do for f in tool pad; do seq ${i}00000 ${i}19999 >>$f; sync -f .; done; done
    rm pad; mv tool usr/bin; ln usr/bin/tool other/link
    echo small >usr/bin/sub/small; ln -s tool usr/bin/alias; seq 9999 >other/file
    setfattr -n user.a -v 1 usr/bin/tool; sync -f .";

const DESCRIBE: &str = "cd usr/bin; stat -c '%N %i %a %u %g %s %y' alias tool sub/small
    md5sum tool sub/small";

const HARMLESS: &[&str] = &[
    "mount -o remount,strictatime .; cat usr/bin/tool usr/bin/sub/small; sync usr/bin/tool",
    "ln usr/bin/tool other/more; sync usr/bin/tool; mv other/more other/yet; sync other/yet",
    "rm other/yet; sync other usr/bin/tool",
    "seq 5000 >usr/bin/new; sync usr/bin/new usr/bin",
    "echo a >usr/a; sync usr/a; mv usr/a usr/b; sync usr/b; rm usr/b; sync usr .",
    "mv usr/share usr/lib; sync usr/lib; chmod 750 usr; sync usr",
    // A commit sees this file before its content.
    ": >usr/bin/late; sync -f .; seq 5000 >usr/bin/late",
    "move usr/bin/tool; sync usr/bin/tool",
];
const HARMLESS_ON_BTRFS: &[&str] = &[
    "btrfs subvolume snapshot . snap; echo x >>snap/usr/bin/tool; rm -r snap/usr; sync snap",
    "btrfs filesystem defragment -f -czlib usr/bin/new; btrfs balance start --full-balance .",
];

const POKE: &str = "yes | dd bs=4096 count=1 seek=2 iflag=fullblock conv=notrunc";
const RAW: [&str; 2] = [
    "yes | dd bs=4096 count=1 iflag=fullblock oflag=direct of=$dev seek=$block",
    "blkdiscard -o $((block * 4096)) -l 4096 $dev",
];

/// A script, and the file systems on which it is an fsync log that has to be refused.
fn attacks() -> Vec<(String, &'static [FileSystem])> {
    let all = &FileSystem::ALL[..];
    let unseen =
        |write: &str| format!("touch -r usr/bin/$f /tmp/t; {write}; touch -r /tmp/t usr/bin/$f");
    vec![
        // This comes first, since a flood of writes in place is not reported in full.
        (
            format!("f=tool; {}", unseen(&format!("{POKE} of=other/link"))),
            &[],
        ),
        (
            format!("f=sub/small; {}", unseen("echo SMALL 1<>usr/bin/$f")),
            &[],
        ),
        (format!("{POKE} of=other/link"), &[]),
        ("rm usr/bin/tool".into(), &[]),
        ("mv usr/bin/sub/small other".into(), &[]),
        ("mv other/file usr/bin/alias".into(), &[]),
        ("mv usr opt".into(), &[]),
        ("truncate -s 100 other/link".into(), &[]),
        ("setfattr -n user.a -v 2 other/link".into(), &[]),
        (
            "chmod 4755 usr/bin/sub/small; sync usr/bin/sub/small".into(),
            all,
        ),
        (
            format!("{POKE} of=usr/bin/sub/small; sync usr/bin/sub/small"),
            all,
        ),
        (
            "rm usr/bin/tool; echo x >usr/bin/tool; sync usr/bin/tool".into(),
            all,
        ),
        (
            "mv usr/bin/sub/small other; sync other/small".into(),
            &[Ext4],
        ),
        ("rm usr/bin/tool; sync usr/bin".into(), &[Btrfs]),
        ("mv usr/bin other; sync other/bin".into(), &[]),
    ]
}

#[test]
fn protected_files_survive_every_attempt_to_change_them() -> Result<()> {
    on_each_kernel(protect)
}

fn violations(disk: &Served) -> Result<Vec<Event>> {
    let mut events = disk.daemon.events()?;
    let alarms = ["violation", "fs.blind", "fs.unverified", "fs.damage"];
    events.retain(|event| alarms.contains(&event.name()));
    Ok(events)
}

fn protect(kernel: Kernel) -> Result<()> {
    let sockets = scratch_dir(&std::env::temp_dir())?;
    let control = |index: usize| sockets.path().join(index.to_string());
    let serve = |(index, variant)| {
        let control = control(index).display().to_string();
        let options = format!("--protect /usr/bin/** --name d --control {control}");
        Served::new(index, variant, 256, &options)
    };
    let disks = variants(USUAL, FURTHER)?.into_iter().enumerate().map(serve);
    let disks = disks.collect::<Result<Vec<_>>>()?;
    let vm = vm(kernel, &disks);
    let (mut guest, mut described) = (vm.boot()?, Vec::new());
    for disk in &disks {
        let release = || {
            let mut release = blksight().command("release")?;
            release
                .args(["d", "--control"])
                .arg(control(disk.subject.index));
            host::bytes(&mut release).map(drop)
        };
        let tried = try_everything(disk, &mut guest, release);
        described.push(tried.with_context(|| format!("on {:?}", disk.variant))?);
    }

    for disk in &disks {
        disk.sh(&mut guest, "rm -r usr; sync -f . || true")?;
    }
    guest.kill();
    let mut guest = vm.boot()?;
    for (disk, described) in disks.iter().zip(described) {
        disk.mount(&mut guest)?;
        assert_eq!(disk.sh(&mut guest, DESCRIBE)?, described);
        disk.subject.unmount(&mut guest)?;
        oracle::fsck(disk.subject.fs, &disk.subject.image)?;
    }
    Ok(())
}

/// Returns the attributes and checksums of the protected files.
fn try_everything(
    disk: &Served,
    guest: &mut Guest,
    release: impl Fn() -> Result<()>,
) -> Result<String> {
    let (fs, is_usual) = (disk.subject.fs, USUAL.contains(&disk.variant));
    disk.mount(guest)?;
    disk.sh(guest, INSTALL)?;
    let (described, before) = (disk.sh(guest, DESCRIBE)?, place(disk));
    let more = HARMLESS_ON_BTRFS.iter().filter(|_| fs == Btrfs);
    for script in HARMLESS.iter().chain(more) {
        if script.starts_with("move") && disk.variant.2 == "data=journal" {
            continue;
        }
        let ran = disk.sh(guest, &format!("{script}; sync -f ."));
        let alarms = violations(disk)?;
        ensure!(alarms.is_empty(), "`{script}` gives {alarms:?}");
        ran?;
    }
    let remount = |guest: &mut Guest| {
        guest.sh(&format!("umount {}", disk.subject.mount_point))?;
        release()?;
        disk.mount(guest)
    };
    remount(guest)?;
    let place = place(disk)?;
    ensure!(!is_usual || before? != place, "the file has not moved");

    for (script, logged_on) in attacks() {
        let known = violations(disk)?.len();
        // Ext4 makes no fast commit before its first full one.
        disk.sh(
            guest,
            &format!("commit 1; ({script}) || true; sync -f . || true"),
        )?;
        disk.daemon
            .wait_for(&format!("a violation by `{script}`"), |_| {
                violations(disk).is_ok_and(|all| all.len() > known)
            })?;
        remount(guest)?;
        ensure!(
            disk.sh(guest, DESCRIBE)? == described,
            "`{script}` has left its mark"
        );
        let found = violations(disk)?.split_off(known);
        let is_ours = |it: &Event| it["policy"] == "protect" && it["action"] == "refused";
        ensure!(found.iter().all(is_ours), "`{script}` gives {found:?}");
        let is_logged = |it: &Event| it.text("message").is_ok_and(|it| it.contains("fsync log"));
        ensure!(
            !(is_usual && logged_on.contains(&fs)) || found.iter().any(is_logged),
            "`{script}` wrote no fsync log: {found:?}"
        );
    }
    guest.sh(&format!("umount {}", disk.subject.mount_point))?;
    for script in RAW {
        let tried = guest.run(&format!(
            "dev={} block={place}; {script}",
            disk.subject.device
        ))?;
        let said = String::from_utf8_lossy(&tried.stderr);
        ensure!(said.contains("Input/output error"), "`{script}`: {said}");
    }
    disk.mount(guest)?;
    let is_in_place = |it: &Event| it["rule"] == "overwritten" && it["path"] == "/usr/bin/tool";
    ensure!(violations(disk)?.iter().any(is_in_place));
    Ok(described)
}

/// A block of the disk that `blksight owner` gives to `/usr/bin/tool`.
fn place(disk: &Served) -> Result<u64> {
    let offsets: Vec<_> = (0..256 << 20).step_by(16 << 10).collect();
    let owners = blksight().owner(&disk.subject.image, &offsets)?;
    let ours = owners.iter().filter(|it| it["type"] == "data");
    let mut ours = ours.filter(|it| it.to_string().contains("\"/usr/bin/tool\""));
    let offset = ours.next().and_then(|owner| owner["offset"].as_u64());
    Ok(offset.context("the file has no block")? / 4096)
}
