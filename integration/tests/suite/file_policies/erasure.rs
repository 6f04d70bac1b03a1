//! Which data shred and reclaim remove from an image, and which they keep.

use std::collections::HashSet;
use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};

use anyhow::{Context, Result, ensure};
use blksight_integration::Event;
use blksight_vm_images::FileSystem::{Btrfs, Ext4, F2fs};
use blksight_vm_images::{Guest, Kernel, wait_until};
use memchr::memmem;
use rustix::fs::{SeekFrom, seek};
use serde_json::json;

use super::{Served, Variant, on_each_kernel, variants, vm};

const USUAL: &[Variant] = &[(Ext4, "-b 4096", ""), (Btrfs, "", ""), (F2fs, "", "")];
const FURTHER: &[Variant] = &[
    (Ext4, "-b 1024 -O fast_commit", "data=writeback"),
    (Ext4, "-b 4096 -O bigalloc -C 16384", ""),
    (Btrfs, "-d dup -R ^free-space-tree", "space_cache=v1"),
    (F2fs, "-s 2", "mode=lfs"),
];

const SIZE: usize = 256 << 10;
/// The length of a line of a marked file.
const LINE: usize = 16;

/// `put FILE LETTER` fills a file with that letter's marker.
const PUT: &str = "put() { yes \"<<<-marker-$2->>\" | head -c 262144 >>$1; }";

impl Served {
    /// The bytes of the image at which a marker begins.
    pub(super) fn find(&self, letter: char) -> Result<Vec<u64>> {
        let (image, marker) = (
            File::open(&self.subject.image)?,
            format!("-marker-{letter}-"),
        );
        let (mut found, mut end) = (Vec::new(), 0);
        while let Ok(start) = seek(&image, SeekFrom::Data(end)) {
            end = seek(&image, SeekFrom::Hole(start))?;
            let mut bytes = vec![0; usize::try_from(end - start)?];
            image.read_exact_at(&mut bytes, start)?;
            found.extend(memmem::find_iter(&bytes, &marker).map(|at| start + at as u64));
        }
        Ok(found)
    }

    /// How many bytes of a marked file the image has, in each copy.
    fn left_of(&self, letter: char) -> Result<usize> {
        let copies = 1 + usize::from(self.variant.1.contains("dup"));
        Ok(self.find(letter)?.len() * LINE / copies)
    }

    pub(super) fn put(&self, guest: &mut Guest, script: &str) -> Result<String> {
        self.sh(guest, &format!("{PUT}; {script}"))
    }

    pub(super) fn await_event(&self, pattern: &serde_json::Value) -> Result<Event> {
        let is_there = |events: &[Event]| events.iter().any(|it| it.matches(pattern));
        let events = self.daemon.wait_for(&pattern.to_string(), is_there)?;
        let found = events.into_iter().find(|it| it.matches(pattern));
        found.context("it has gone")
    }

    pub(super) fn await_shredded(&self, path: &str) -> Result<Event> {
        self.await_event(&json!({ "event": "shred.done", "path": path, "remaining": 0 }))
    }

    fn await_left(&self, letter: char, bytes: usize) -> Result<()> {
        wait_until(&format!("{bytes} bytes of {letter} to be left"), || {
            std::thread::sleep(std::time::Duration::from_millis(100));
            Ok((self.left_of(letter)? == bytes).then_some(()))
        })
    }
}

#[test]
fn freed_blocks_are_shredded_and_reclaimed() -> Result<()> {
    on_each_kernel(erase)
}

fn erase(kernel: Kernel) -> Result<()> {
    let (variants, mut disks) = (variants(USUAL, FURTHER)?, Vec::new());
    for options in [
        "--shred /secrets/** --shred-passes 2 --shred-deadline 1h --cache 8M",
        "--reclaim",
    ] {
        for variant in &variants {
            disks.push(Served::new(disks.len(), *variant, 384, options)?);
        }
    }
    let mut guest = vm(kernel, &disks).boot()?;
    for disk in disks {
        let context = format!("on {} {:?}", disk.subject.device, disk.variant);
        disk.mount(&mut guest)?;
        let disk = match disk.subject.index < variants.len() {
            true => shred(disk, &mut guest),
            false => reclaim(disk, &mut guest),
        };
        let disk = disk.context(context)?;
        let listing = disk.subject.unmount(&mut guest)?;
        let report = disk.daemon.stop()?;
        report.check_healthy()?;
        ensure!(report.named("shred.lost").is_empty());
        check_done(&report.named("shred.done"))?;
        disk.subject.check_image(&listing)?;
    }
    Ok(())
}

#[test]
fn shredded_data_is_not_left_in_the_write_back_log() -> Result<()> {
    let (dir, mut disks) = (crate::rig::scratch()?, Vec::new());
    let log = |index: usize| dir.path().join(index.to_string());
    for (index, variant) in variants(USUAL, &[])?.into_iter().enumerate() {
        let file = log(index).display().to_string();
        let options = format!(
            "--shred /secret --writeback {file} --writeback-size 8M --writeback-everything"
        );
        disks.push(Served::new(index, variant, 384, &options)?);
    }
    let mut guest = vm(Kernel::V6_12, &disks).boot()?;
    for disk in disks {
        let is_logged = || {
            anyhow::Ok(memmem::find(&fs::read(log(disk.subject.index))?, b"-marker-A-").is_some())
        };
        disk.mount(&mut guest)?;
        disk.put(&mut guest, "put secret A; put kept K; sync -f .")?;
        ensure!(is_logged()?);
        disk.sh(&mut guest, "rm secret; commit 5")?;
        disk.await_shredded("/secret")?;
        ensure!(!is_logged()? && disk.left_of('A')? == 0 && disk.left_of('K')? == SIZE);
        let listing = disk.subject.unmount(&mut guest)?;
        disk.daemon.stop()?.check_healthy()?;
        disk.subject.check_image(&listing)?;
    }
    Ok(())
}

/// No event is empty, and no file is finished twice.
fn check_done(events: &[&Event]) -> Result<()> {
    let mut finished = HashSet::new();
    for event in events {
        let is_last = event["remaining"] == 0;
        ensure!(
            event["bytes"] != 0 || is_last && event["reused"] != 0,
            "{event:?}"
        );
        ensure!(
            !is_last || finished.insert(event.text("path")?),
            "{events:?}"
        );
    }
    Ok(())
}

fn shred(disk: Served, guest: &mut Guest) -> Result<Served> {
    // The blocks of other files are interleaved with those of the secrets.
    disk.put(
        guest,
        "mkdir secrets plain incoming
        for i in 1 2; do
            put secrets/deleted A; put plain/kept K; put secrets/moved M; put plain/deleted P
            sync -f .
        done
        put secrets/cut B; put secrets/rewritten C; put secrets/open D; put secrets/renamed E
        put incoming/file F; put secrets/kept L; put secrets/late G; sync -f .
        mv incoming secrets/dir; mv secrets/renamed plain; sync -f .",
    )?;
    let verify = "echo 3 >/proc/sys/vm/drop_caches; md5sum plain/kept secrets/kept secrets/moved";
    // With smaller blocks, the first 4 KiB may begin before the file.
    let (sums, block) = (disk.sh(guest, verify)?, disk.find('A')?[0] / 4096 + 1);
    let peek = format!("dd if=$dev bs=4096 skip={block} count=1 iflag=direct | tr -cd A | wc -c");
    assert_eq!(disk.sh(guest, &peek)?, "256");

    disk.put(
        guest,
        "exec 3<secrets/open
        rm -r secrets/deleted plain/deleted plain/renamed secrets/dir secrets/open
        truncate -s 0 secrets/cut; put /tmp/new N; cat /tmp/new 1<>secrets/rewritten; rm /tmp/new
        commit 5; [ $(grep -c D <&3) = 16384 ]; exec 3<&-; commit 5",
    )?;
    let event = disk.await_shredded("/secrets/deleted")?;
    ensure!(event["passes"] == 2 && disk.left_of('A')? == 0, "{event:?}");
    assert_eq!(disk.sh(guest, &peek)?, "0", "the cache still has it");
    for letter in "BCDEF".chars() {
        disk.await_left(letter, 0)?;
    }
    ensure!(disk.left_of('P')? > 0, "another file has been shredded");

    // Ext4 moves no blocks under bigalloc.
    if !disk.variant.1.contains("bigalloc") {
        let place = disk.find('M')?;
        disk.sh(guest, "move secrets/moved; commit 4")?;
        disk.await_left('M', 2 * SIZE)?;
        ensure!(disk.find('M')? != place, "the file has not moved");
    }

    let disk = rewrite_and_kill(disk, guest)?;
    assert_eq!(disk.sh(guest, verify)?, sums);
    disk.sh(guest, "rm secrets/moved; commit 4")?;
    disk.await_left('M', 0)?;
    match disk.subject.fs {
        Btrfs => wait_for_the_last_owner(disk, guest),
        Ext4 | F2fs => Ok(disk),
    }
}

/// The guest rewrites a block that is waiting to be erased, without a commit. Then the daemon is
/// killed.
fn rewrite_and_kill(disk: Served, guest: &mut Guest) -> Result<Served> {
    // On Ext4, only what was written since the last commit has to wait.
    let rewrite = match disk.subject.fs {
        Ext4 => "put /tmp/new G; dd if=/tmp/new of=secrets/late bs=256k conv=notrunc oflag=direct",
        Btrfs | F2fs => ":",
    };
    disk.put(
        guest,
        &format!("{rewrite}; rm -f secrets/late /tmp/new; sync -f ."),
    )?;
    disk.await_event(&json!({ "event": "shred.pending", "path": "/secrets/late" }))?;
    let block = disk.find('G')?[SIZE / LINE / 2] / 4096;
    let write = format!("dd if=/tmp/new of=$dev bs=4096 seek={block} count=1 oflag=direct");
    disk.put(guest, &format!("put /tmp/new W; {write}; rm /tmp/new"))?;

    let disk = disk.crash()?.1;
    disk.await_event(&json!({ "event": "fs.attach" }))?;
    let copies = disk.find('G')?.len() + disk.find('W')?.len();
    ensure!(copies.is_multiple_of(SIZE / LINE), "it has not waited");
    disk.sh(guest, "commit 3")?;
    disk.await_shredded("/secrets/late")?;
    assert_eq!(
        (disk.find('G')?.len(), disk.find('W')?.len() * LINE),
        (0, 4096)
    );
    Ok(disk)
}

fn wait_for_the_last_owner(disk: Served, guest: &mut Guest) -> Result<Served> {
    disk.put(
        guest,
        "put secrets/shared S; sync -f .; btrfs subvolume snapshot . snap
        rm secrets/shared; commit 4; btrfs balance start -m .; commit 4",
    )?;
    let disk = disk.crash()?.1;
    let intact = "commit 4; echo 3 >/proc/sys/vm/drop_caches; grep -c S snap/secrets/shared";
    assert_eq!(disk.sh(guest, intact)?, (SIZE / LINE).to_string());
    disk.sh(guest, "rm snap/secrets/shared; commit 4")?;
    disk.await_shredded("/secrets/shared")?;
    assert_eq!(disk.left_of('S')?, 0);
    Ok(disk)
}

fn reclaim(disk: Served, guest: &mut Guest) -> Result<Served> {
    disk.put(
        guest,
        "mkdir gone; put kept K; put seed R; for i in 1 2 3 4; do cat seed seed seed seed; done >4M
        for i in $(seq 7); do cat 4M; done >gone/large; for i in $(seq 32); do cp seed gone/$i; done
        commit 4",
    )?;
    let deleted = (36 << 20) * (1 + u64::from(disk.variant.1.contains("dup")));
    let allocated = || anyhow::Ok(fs::metadata(&disk.subject.image)?.blocks() * 512);
    let (before, sums) = (allocated()?, disk.sh(guest, "md5sum kept 4M")?);
    disk.sh(guest, "rm -r gone; commit 4")?;
    let fall = wait_until("the image to shrink", || {
        let fall = before.saturating_sub(allocated()?);
        Ok((fall * 100 >= deleted * 95).then_some(fall))
    })?;
    let verify = "echo 3 >/proc/sys/vm/drop_caches; md5sum kept 4M";
    assert_eq!(disk.sh(guest, verify)?, sums);
    let fall = fall.max(before.saturating_sub(allocated()?));
    println!("{:?}: {fall} of {deleted} bytes came back", disk.variant);
    Ok(disk)
}
