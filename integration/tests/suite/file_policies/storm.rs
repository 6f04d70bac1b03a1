//! Shred and reclaim on a nearly full disk whose guest reuses every block at once.

use anyhow::{Context, Result, ensure};
use blksight_integration::Event;
use blksight_vm_images::FileSystem::{Btrfs, Ext4, F2fs};
use blksight_vm_images::{Guest, Kernel, wait_until};

use super::{Served, Variant, on_each_kernel, rounds, variants, vm};

const USUAL: &[Variant] = &[
    (Ext4, "-b 4096", "data=writeback"),
    (Btrfs, "", ""),
    (F2fs, "", ""),
];
const FURTHER: &[Variant] = &[
    (Ext4, "-b 1024", ""),
    (Ext4, "-b 4096 -O bigalloc -C 16384", "discard"),
    (Btrfs, "--mixed", "discard=sync"),
    (F2fs, "", "discard"),
];

/// It leaves 5 MiB.
const FILL: &str = "dd if=/dev/zero of=room bs=1M count=5; sync -f .
    dd if=/dev/zero of=ballast bs=1M || true; sync -f .; rm room; sync -f .";
const KILLS: usize = 3;

#[test]
fn no_file_is_lost_to_power_cuts_and_kills() -> Result<()> {
    on_each_kernel(storm)
}

fn shredded(events: &[Event], field: &str) -> u64 {
    let done = events.iter().filter(|it| it.name() == "shred.done");
    done.filter_map(|it| it[field].as_u64()).sum()
}

fn check_guest(guest: &mut Guest) -> Result<()> {
    let errors = guest.sh("cat /tmp/errors")?;
    ensure!(errors.is_empty(), "{errors}\n{}", guest.console());
    Ok(())
}

/// Mounts every disk, and reads every file.
fn verify(disks: &[Served], guest: &mut Guest) -> Result<()> {
    disks.iter().try_for_each(|disk| {
        disk.mount(guest)?;
        let count = disk.sh(guest, "churn verify churn");
        let count: u64 = count
            .with_context(|| format!("on {:?}", disk.variant))?
            .parse()?;
        ensure!(count > 0, "no file has survived on {:?}", disk.variant);
        Ok(())
    })
}

fn storm(kernel: Kernel) -> Result<()> {
    let serve = |(index, variant): (usize, Variant)| {
        let mib = match variant.0 {
            Ext4 => 24,
            Btrfs => 114,
            F2fs => 64,
        };
        // Erasing at once races with more of the guest's writes.
        let ways = ["--direct", "--cache 4M", "--shred-passes 3"];
        let (way, keeps) = (ways[index % ways.len()], index >= USUAL.len());
        let options = format!("--shred /churn/0/** --reclaim --keep-fallbacks {keeps} {way}");
        Served::new(index, variant, mib, &options)
    };
    let disks = variants(USUAL, FURTHER)?.into_iter().enumerate().map(serve);
    let mut disks = disks.collect::<Result<Vec<_>>>()?;
    let (vm, mut lives) = (vm(kernel, &disks), vec![Vec::new(); disks.len()]);
    let mut guest = vm.boot()?;
    for disk in &disks {
        disk.mount(&mut guest)?;
        disk.sh(&mut guest, FILL)?;
    }

    for _ in 0..rounds()?.unwrap_or(1) {
        for disk in &disks {
            let is_unordered = disk.variant.2 == "data=writeback";
            let verb = if is_unordered { "run-unordered" } else { "run" };
            disk.sh(
                &mut guest,
                &format!("churn {verb} churn >>/tmp/errors 2>&1 &"),
            )?;
        }
        for _ in 0..KILLS {
            await_shredding(&disks, &mut guest)?;
            disks = crash(disks, &mut lives)?;
        }
        await_shredding(&disks, &mut guest)?;
        guest.kill();
        if fastrand::bool() {
            disks = crash(disks, &mut lives)?;
        }
        guest = vm.boot()?;
        verify(&disks, &mut guest)?;
    }

    for (disk, mut events) in disks.into_iter().zip(lives) {
        let listing = disk.subject.unmount(&mut guest)?;
        let report = disk.daemon.stop()?;
        report.check_healthy()?;
        disk.subject.check_image(&listing)?;
        events.extend(report.events);
        let [bytes, reused] = ["bytes", "reused"].map(|field| shredded(&events, field));
        println!(
            "{:?}: {bytes} bytes shredded, {reused} reused first",
            disk.variant
        );
    }
    Ok(())
}

fn crash(disks: Vec<Served>, lives: &mut [Vec<Event>]) -> Result<Vec<Served>> {
    let crash = |(disk, life): (Served, &mut Vec<Event>)| {
        let (events, disk) = disk.crash()?;
        life.extend(events);
        Ok(disk)
    };
    disks.into_iter().zip(lives).map(crash).collect()
}

/// Waits until every daemon has shredded a megabyte more.
fn await_shredding(disks: &[Served], guest: &mut Guest) -> Result<()> {
    let sum = |disk: &Served| anyhow::Ok(shredded(&disk.daemon.events()?, "bytes"));
    let before = disks.iter().map(sum).collect::<Result<Vec<_>>>()?;
    for (disk, before) in disks.iter().zip(before) {
        wait_until(&format!("shredding on {:?}", disk.variant), || {
            std::thread::sleep(std::time::Duration::from_millis(300));
            disk.daemon.health().check()?;
            check_guest(guest)?;
            Ok((sum(disk)? > before + (1 << 20)).then_some(()))
        })?;
    }
    Ok(())
}
