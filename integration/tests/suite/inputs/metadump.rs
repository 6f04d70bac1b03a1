//! Dumps from `btrfs-image`, against their source and against what `btrfs-image -r` restores.

use std::fs;
use std::path::Path;

use anyhow::{Result, ensure};
use serde_json::json;

use super::{run, sh};
use crate::rig::{blksight, scratch};

/// Makes `source`, whose metadata takes several items of a dump.
fn make_source(dir: &Path, mkfs: &str) -> Result<()> {
    fs::create_dir_all(dir.join("tree/many"))?;
    for number in 0..600 {
        let name = format!("tree/many/{number:0100}");
        fs::write(dir.join(name), "inline content")?;
    }
    let script = format!(
        "seq 100000 >tree/large; ln -sf large tree/link
        rm -f source; truncate -s 256M source; mkfs.btrfs -q {mkfs} --rootdir tree source"
    );
    sh(dir, &script).map(drop)
}

fn expect_same(dir: &Path, command: &str, images: [&str; 2]) -> Result<()> {
    let [ours, theirs] = images.map(|image| run(dir, &command.replace("IMAGE", image)));
    let (ours, theirs) = (ours?, theirs?);
    ensure!(ours.status == 0, "{command} of {images:?}: {}", ours.err);
    ensure!(ours.out == theirs.out, "{command} differs in {images:?}");
    Ok(())
}

/// The commands whose output does not depend on what a dump leaves out.
const AS_THE_SOURCE: [&str; 4] = [
    "ls IMAGE --json",
    "check IMAGE",
    "space IMAGE --extents",
    "owner IMAGE 65536 0xd00000 0x2500000 0xfffffff",
];

#[test]
fn dump_reads_as_its_source_and_as_the_restored_image() -> Result<()> {
    let dir = scratch()?;
    let dir = dir.path();
    for (mkfs, options) in [
        ("", ""),
        ("", "-c9"),
        ("-m single -n 64K", "-w -c1"),
        ("--mixed", "-c1"),
    ] {
        make_source(dir, mkfs)?;
        let script = format!("btrfs-image {options} source dump; btrfs-image -r dump restored");
        sh(dir, &format!("rm -f dump restored; {script}"))?;
        for command in AS_THE_SOURCE {
            expect_same(dir, command, ["dump", "source"])?;
            expect_same(dir, command, ["restored", "source"])?;
        }
        for command in ["dump IMAGE --contents", "inspect IMAGE --json"] {
            expect_same(dir, command, ["dump", "restored"])?;
        }
    }
    Ok(())
}

#[test]
fn dump_is_read_whichever_checksum_the_file_system_has() -> Result<()> {
    let dir = scratch()?;
    for checksum in ["xxhash", "sha256", "blake2"] {
        make_source(dir.path(), &format!("--csum {checksum}"))?;
        sh(dir.path(), "btrfs-image -c1 source dump")?;
        for command in AS_THE_SOURCE {
            expect_same(dir.path(), command, ["dump", "source"])?;
        }
    }
    Ok(())
}

#[test]
fn dump_is_neither_converted_nor_followed() -> Result<()> {
    let dir = scratch()?;
    let dir = dir.path();
    make_source(dir, "")?;
    sh(dir, "btrfs-image source dump; btrfs-image -r dump restored")?;
    for (image, event, words) in [
        ("dump", "fs.unsupported", "a Btrfs metadata dump"),
        ("restored", "fs.blind", "metadump"),
    ] {
        ensure!(blksight().inspect(&dir.join(image))?[0]["metadata_only"] == true);
        let convert = run(dir, &format!("convert {image} --to f2fs --yes"))?;
        ensure!(
            convert.status == 2 && convert.err.contains(words),
            "{convert:?}"
        );
        let daemon = blksight().serve(&dir.join(image), &[])?;
        let events = daemon.wait_for("an event", |events| !events.is_empty())?;
        ensure!(events[0].matches(&json!({"event": event})), "{events:?}");
        daemon.stop()?;
    }
    ensure!(run(dir, "ls dump --format raw")?.status == 2);
    Ok(())
}

#[test]
fn damaged_dump_is_an_error_or_a_finding_and_never_clean() -> Result<()> {
    let dir = scratch()?;
    let dir = dir.path();
    make_source(dir, "")?;
    sh(dir, "btrfs-image -c1 source dump")?;
    let whole = fs::read(dir.join("dump"))?;
    for len in [100, 1024, whole.len() / 2, whole.len() - 1024] {
        fs::write(dir.join("cut"), &whole[..len])?;
        let ls = run(dir, "ls cut")?;
        ensure!(ls.status == 2 && ls.err.contains("cut short"), "{ls:?}");
    }
    // The index's own fields and its first two entries, and then the items.
    for byte in (8..45).chain((1100..whole.len() - 1024).step_by(whole.len() / 10)) {
        let mut damaged = whole.clone();
        damaged[byte] ^= 0x55;
        fs::write(dir.join("damaged"), damaged)?;
        let check = run(dir, "check damaged")?;
        ensure!(matches!(check.status, 1 | 2), "byte {byte}: {check:?}");
    }
    Ok(())
}
