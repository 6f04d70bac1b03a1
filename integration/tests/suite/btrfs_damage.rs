//! Btrfs images that are damaged.

use std::fs;

use anyhow::{Context, Result, ensure};
use blksight_integration::{Listing, oracle};
use blksight_vm_images::FileSystem::Btrfs;
use blksight_vm_images::{Disk, Kernel, device, sparse_file};

use crate::btrfs_image::Image;
use crate::rig::{self, Subject, blksight};

const FILES: usize = 100;

/// A small file system whose trees have several levels.
fn populated(profile: &str) -> Result<Subject> {
    let dir = rig::scratch()?;
    for n in 0..FILES {
        fs::write(dir.path().join(format!("{n:050}")), vec![b'x'; 100 * n])?;
    }
    let files = dir.path().to_str().context("the path is not UTF-8")?;
    let options = ["-n", "4096", "-m", profile, "--rootdir", files];
    Subject::format(0, Btrfs, 128 << 20, &options)
}

#[test]
fn btrfs_is_read_from_the_second_copy_where_the_first_is_damaged() -> Result<()> {
    let subject = populated("dup")?;
    let image = Image::open(&subject.image)?;
    let mut blocks = image.blocks()?;
    blocks.sort_by_key(|block| (block.address, block.offset));
    let mut damage = |copy: usize| {
        let pairs = blocks.chunk_by_mut(|a, b| a.address == b.address);
        pairs
            .filter_map(|pair| pair.get_mut(copy))
            .try_for_each(|block| {
                block.bytes[2000] ^= 1;
                image.write(block)
            })
    };

    damage(0)?;
    let listing = blksight().ls(&subject.image, &[])?;
    ensure!(listing.entries.len() == FILES, "ls gave {listing:?}");
    damage(1)?;
    let ls = blksight().command("ls")?.arg(&subject.image).output()?;
    let said = String::from_utf8_lossy(&ls.stderr);
    ensure!(
        ls.status.code() == Some(2) && said.contains("csum"),
        "{ls:?}"
    );
    Ok(())
}

#[test]
fn btrfs_may_repair_its_bad_copies_and_move_to_another_disk() -> Result<()> {
    const SIZE: u64 = 128 << 20;
    let subjects = [Subject::format(0, Btrfs, SIZE, &["-m", "dup"])?];
    let (subject, mut daemons) = (&subjects[0], rig::serve(&subjects)?);
    let spare = subject.path("spare.img");
    sparse_file(&spare, SIZE)?;
    let vm = rig::plug(rig::vm(Kernel::V6_12, &subjects), &daemons);
    let mut guest = vm.program("btrfs").disk(Disk::plain(&spare)).boot()?;
    subject.mount_without_timer(&mut guest)?;
    subject.sh(&mut guest, "seq 300 | xargs touch; sync")?;

    // A read repairs the copy that it tries first, and a scrub the rest.
    let image = Image::open(&subject.image)?;
    let mut blocks = image.blocks()?;
    blocks.sort_by_key(|block| (block.address, block.offset));
    for (n, pair) in blocks.chunks_mut(2).enumerate() {
        pair[n % 2].bytes[9000] ^= 1;
        image.write(&pair[n % 2])?;
    }
    let script = "echo 3 >/proc/sys/vm/drop_caches; ls -l >/dev/null
        btrfs scrub start -B . | grep 'Corrected: *[1-9]'
        btrfs scrub start -B . | grep 'no errors found'; touch mended; sync";
    subject.sh(&mut guest, script)?;
    let listing = Listing::from_guest(&mut guest, &subject.mount_point)?;

    let script = format!("btrfs replace start -BK {} {} .", subject.device, device(1));
    subject.sh(&mut guest, &script)?;
    subject.unmount(&mut guest)?;
    guest.power_off()?;

    let report = daemons.remove(0).stop()?;
    report.check_events_match(&subject.first_names()?, &listing)?;
    let first = report.events.iter().take_while(|e| e["path"] != "/mended");
    let notices: Vec<_> = first.filter(|e| e.name().starts_with("fs.")).collect();
    ensure!(notices.len() == 1, "mending gave {notices:?}");
    ensure!(report.named("fs.detach").len() == 1, "it was not wiped");
    oracle::fsck(Btrfs, &spare)
}

#[test]
fn no_damage_behind_a_right_checksum_crashes_a_command_on_btrfs() -> Result<()> {
    let subject = populated("single")?;
    let image = Image::open(&subject.image)?;
    let blocks = image.blocks()?;
    let owned = oracle::claims(Btrfs, &subject.image, &Listing::default())?;
    let offsets: Vec<_> = owned.iter().map(|claim| claim.offset.to_string()).collect();

    let (mut rng, mut noticed) = (fastrand::Rng::with_seed(1), 0);
    for round in 0..200 {
        let intact = &blocks[rng.usize(..blocks.len())];
        let mut block = intact.clone();
        // Keys and pointers are at the start of a block, and bodies at its end.
        let region = if rng.bool() { 90..400 } else { 3000..4088 };
        for _ in 0..rng.usize(1..4) {
            let byte = [0, 1, 0xff, rng.u8(..)][rng.usize(..4)];
            block.bytes[rng.usize(region.clone())..][..rng.usize(1..=8)].fill(byte);
        }
        image.seal(&mut block)?;
        image.write(&block)?;
        for (command, arguments) in [("ls", &[][..]), ("owner", &offsets)] {
            let mut command = blksight().command(command)?;
            let output = command.arg(&subject.image).args(arguments).output()?;
            let said = String::from_utf8_lossy(&output.stderr);
            let code = output.status.code();
            ensure!(matches!(code, Some(0..=2)), "round {round}: {said}");
            noticed += usize::from(code != Some(0));
        }
        image.write(intact)?;
    }
    ensure!(noticed > 10, "only {noticed} commands met the damage");
    Ok(())
}
