//! Disks that blksight cannot understand.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use blksight_vm_images::{host, sparse_file};
use serde_json::json;

use crate::driver::{BLOCK, Driver, writes_between};
use crate::rig::{blksight, scratch};

const MIB: usize = 1 << 20;

/// The least that `mkfs.xfs` takes.
const SIZE: u64 = 300 << 20;

/// Fails unless `inspect` and the daemon both call the whole image what `blkid` calls it.
fn check_name(image: &Path) -> Result<()> {
    let mut blkid = host::command("blkid")?;
    blkid.args(["--probe", "--output", "value", "--match-tag", "TYPE"]);
    let name = host::text(blkid.arg(image))?.trim().to_owned();

    let volumes = blksight().inspect(image)?;
    let is_named = matches!(&volumes[..], [v] if v["fs"] == name && v["supported"] == false);
    ensure!(is_named, "blkid says {name}, and inspect {volumes:?}");

    let events = blksight()
        .serve(image, &["--verify", "enforce"])?
        .stop()?
        .events;
    let about = |event| json!({"event": event, "volume": "0", "fs": name});
    let is_reported = matches!(&events[..], [first, second]
        if first.matches(&about("fs.unsupported")) && second.matches(&about("policy.inactive")));
    ensure!(is_reported, "blkid says {name}, and the daemon {events:?}");
    Ok(())
}

#[test]
fn other_formats_have_the_names_that_blkid_gives() -> Result<()> {
    let luks = "luksFormat -q --key-file key --pbkdf pbkdf2 --pbkdf-force-iterations 1000";
    let commands = [
        "mkfs.xfs disk",
        "mkfs.fat -F 16 disk",
        "mkfs.fat -F 32 disk",
        "mkfs.exfat disk",
        "mkntfs --force --quick disk",
        "mkswap disk",
        "mkswap --pagesize 65536 disk",
        &format!("cryptsetup {luks} --type luks1 disk"),
        &format!("cryptsetup {luks} --type luks2 disk"),
        "mksquashfs key disk -noappend",
        "genisoimage -o disk key",
    ];
    for command in commands {
        let dir = scratch()?;
        let image = dir.path().join("disk");
        sparse_file(&image, SIZE)?;
        fs::write(dir.path().join("key"), "a key, and a file to pack")?;
        let (program, arguments) = command.split_once(' ').context("no arguments")?;
        let mut program = host::command(program)?;
        host::bytes(program.args(arguments.split(' ')).current_dir(&dir))?;
        check_name(&image).context(command.to_owned())?;
    }
    Ok(())
}

/// Their tools need a driver or another system, so each is written here, as far as `blkid` asks.
#[test]
fn raid_zfs_bitlocker_and_hibernation_have_the_names_that_blkid_gives() -> Result<()> {
    let words = |words: &[u32]| -> Vec<_> { words.iter().flat_map(|w| w.to_le_bytes()).collect() };
    let md_1 = |at: u64| {
        let mut superblock = words(&[0xa92b_4efc, 1]);
        superblock.resize(144, 0);
        superblock.extend((at / 512).to_le_bytes());
        vec![(at, superblock)]
    };
    let nvlist = b"\x01\x01\0\0\0\0\0\0\0\0\0\x01\0\0\0\x24\0\0\0\x20\0\0\0\x07version\0";
    let uberblocks = (128..132).map(|kib| (kib << 10, words(&[0x00ba_b10c, 0])));
    let images = [
        md_1(0),
        md_1(4096),
        md_1(SIZE - 8192),
        vec![(SIZE - 65536, words(&[0xa92b_4efc, 0, 90]))],
        uberblocks.chain([(16384, nvlist.into())]).collect(),
        vec![(0, b"\xeb\x52\x90-FVE-FS-".into())],
        vec![(4086, b"S1SUSPEND".into())],
        vec![(4086, b"S2SUSPEND".into())],
        vec![(16374, b"ULSUSPEND".into())],
        vec![(65526, b"LINHIB0001".into())],
    ];
    let dir = scratch()?;
    let image = dir.path().join("disk");
    for parts in images {
        sparse_file(&image, SIZE)?;
        let file = File::options().write(true).open(&image)?;
        for (at, bytes) in &parts {
            file.write_all_at(bytes, *at)?;
        }
        check_name(&image).with_context(|| format!("{parts:x?}"))?;
    }
    Ok(())
}

#[test]
fn disk_of_random_bytes_is_served_unharmed() -> Result<()> {
    let dir = scratch()?;
    let image = dir.path().join("random.img");
    let mut contents = vec![0; 8 * MIB];
    fastrand::Rng::with_seed(1).fill(&mut contents);
    fs::write(&image, &contents)?;

    let volumes = blksight().inspect(&image)?;
    assert_eq!(volumes.len(), 1, "{volumes:?}");
    assert_eq!(volumes[0]["supported"], false);
    let ls = blksight().command("ls")?.arg(&image).output()?;
    assert_eq!(ls.status.code(), Some(2), "{ls:?}");

    let daemon = blksight().serve(&image, &[])?;
    let mut driver = Driver::connect(&daemon.socket())?;
    for (offset, block) in (0..).step_by(BLOCK).zip(contents.chunks(BLOCK)) {
        assert!(driver.read(offset)? == block, "at byte {offset}");
    }
    // The copy lands where partition tables and superblocks would be.
    let old = contents.clone();
    contents.copy_within(5 * MIB..7 * MIB, 0);
    driver.write(&writes_between(&old, &contents))?;
    drop(driver);
    let report = daemon.stop()?;

    assert!(fs::read(&image)? == contents, "the image is damaged");

    report.check_healthy()?;
    let mut events = report
        .events
        .iter()
        .filter(|e| !e.name().starts_with("disk."));
    let event = events.next().context("the daemon said nothing")?;
    let expected = json!({"event": "fs.unsupported", "disk": "random", "volume": "0", "fs": null});
    assert!(event.matches(&expected), "{event:?}");
    assert!(
        event.text("reason")?.contains("no file system"),
        "{event:?}"
    );
    let mut others = events.filter(|event| event.name() != "policy.inactive");
    assert!(others.next().is_none(), "{:?}", report.events);
    Ok(())
}
