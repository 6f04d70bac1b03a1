//! Partition tables of offline images, compared with `partx`.

use std::fs::{self, File};
use std::io::{Seek, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use blksight_vm_images::{FileSystem, host, partition, sparse_file};
use serde_json::Value;
use tempfile::TempDir;

use crate::rig::{blksight, scratch};

const MIB: u64 = 1 << 20;
const SIZE: u64 = 64 * MIB;

/// Out of order and with gaps in its numbers, like a cloud image's.
const GPT: &str = "label: gpt
p14: start=1MiB, size=3MiB
p15: start=4MiB, size=4MiB, type=uefi
p1: start=8MiB, size=20MiB
p128: start=30MiB, size=8MiB
";

const MBR: &str = "label: dos
p1: start=1MiB, size=7MiB, bootable
p3: start=8MiB, size=40MiB, type=5
p4: start=50MiB, size=8MiB
p5: start=30MiB, size=4MiB
p6: start=10MiB, size=8MiB
p7: start=40MiB, size=2MiB, type=82
";

/// A volume's name, first byte and size.
type Place = (String, u64, u64);

struct Image {
    path: PathBuf,
    sector_size: u64,
    dir: TempDir,
}

impl Image {
    fn blank(sector_size: u64) -> Result<Self> {
        let dir = scratch()?;
        let path = dir.path().join("disk.img");
        sparse_file(&path, SIZE)?;
        Ok(Self {
            path,
            sector_size,
            dir,
        })
    }

    /// Uses fdisk, since sfdisk cannot be told the size of a sector.
    fn with(script: &str, sector_size: u64) -> Result<Self> {
        let image = Self::blank(sector_size)?;
        let file = image.dir.path().join("script");
        fs::write(&file, script)?;
        let mut keys = tempfile::tempfile()?;
        write!(keys, "I\n{}\nw\n", file.display())?;
        keys.rewind()?;
        let mut fdisk = host::command("fdisk")?;
        fdisk.args(["-b", &sector_size.to_string()]);
        host::bytes(fdisk.arg(&image.path).stdin(keys))?;
        Ok(image)
    }

    fn file(&self) -> Result<File> {
        Ok(File::options().read(true).write(true).open(&self.path)?)
    }

    fn expected(&self) -> Result<Vec<Place>> {
        let mut partx = host::command("partx")?;
        partx.args(["--raw", "--noheadings", "--output", "NR,START,SECTORS,TYPE"]);
        partx.args(["--sector-size", &self.sector_size.to_string()]);
        let place = |line: &str| {
            let fields: Vec<_> = line.split(' ').collect();
            let bytes = |index: usize| anyhow::Ok(fields[index].parse::<u64>()? * 512);
            Ok((fields[0].into(), bytes(1)?, bytes(2)?))
        };
        let lines = host::text(partx.arg(&self.path))?;
        let with_content = lines.lines().filter(|line| !line.ends_with(" 0x5"));
        with_content.map(place).collect()
    }

    fn found(&self) -> Result<Vec<Place>> {
        let sector_size = self.sector_size.to_string();
        let volumes = blksight().inspect_with(&self.path, &["--sector-size", &sector_size])?;
        volumes.iter().map(place).collect()
    }

    fn whole() -> Vec<Place> {
        vec![("0".into(), 0, SIZE)]
    }
}

fn place(volume: &Value) -> Result<Place> {
    let number = |field: &str| volume[field].as_u64().context("no number");
    let name = volume["volume"].as_str().context("no name")?;
    Ok((name.into(), number("offset")?, number("size")?))
}

fn run(program: &str, arguments: &[&str], image: &Path) -> Result<()> {
    host::bytes(host::command(program)?.args(arguments).arg(image)).map(drop)
}

#[test]
fn partitions_are_numbered_and_placed_as_linux_has_them() -> Result<()> {
    for (script, count) in [(GPT, 4), (MBR, 5)] {
        for sector_size in [512, 4096] {
            let image = Image::with(script, sector_size)?;
            let expected = image.expected()?;
            assert_eq!(expected.len(), count, "{expected:?}");
            assert_eq!(image.found()?, expected, "{sector_size}: {script}");
        }
    }
    Ok(())
}

#[test]
fn gpt_shows_its_own_sector_size() -> Result<()> {
    let mut image = Image::with(GPT, 4096)?;
    let expected = image.expected()?;
    image.sector_size = 512;
    assert_eq!(image.found()?, expected);
    Ok(())
}

#[test]
fn backup_gpt_is_used_if_the_primary_is_damaged_even_on_a_grown_disk() -> Result<()> {
    for sector_size in [512, 4096] {
        // A byte of the header, and one of the first entry.
        for damaged in [sector_size + 56, 2 * sector_size + 33] {
            for size in [SIZE, 3 * SIZE] {
                let image = Image::with(GPT, sector_size)?;
                let (expected, file) = (image.expected()?, image.file()?);
                file.set_len(size)?;
                assert_eq!(image.found()?, expected);

                let mut byte = [0];
                file.read_exact_at(&mut byte, damaged)?;
                file.write_all_at(&[!byte[0]], damaged)?;
                assert_eq!(image.found()?, expected, "byte {damaged} of {size}");

                file.write_all_at(&[0; 8], SIZE - sector_size)?;
                assert_eq!(image.found()?, [("0".into(), 0, size)]);
            }
        }
    }
    Ok(())
}

#[test]
fn looping_chain_gives_each_logical_partition_once() -> Result<()> {
    let image = Image::with(MBR, 512)?;
    let (expected, file) = (image.expected()?, image.file()?);
    // The last link is just before its partition. It gets the first one's pointer to the second.
    let mut pointer = [0; 16];
    file.read_exact_at(&mut pointer, 8 * MIB + 462)?;
    let mut magic = [0; 2];
    file.read_exact_at(&mut magic, 39 * MIB + 510)?;
    assert_eq!(magic, [0x55, 0xaa]);
    file.write_all_at(&pointer, 39 * MIB + 462)?;
    assert_eq!(image.found()?, expected);
    Ok(())
}

#[test]
fn boot_sector_of_a_file_system_is_no_partition_table() -> Result<()> {
    let makers: [(_, &[_]); 4] = [
        ("mkfs.fat", &[]),
        ("mkfs.fat", &["--mbr=y"]),
        ("mkfs.exfat", &[]),
        ("mkntfs", &["--force", "--quick"]),
    ];
    for (program, arguments) in makers {
        let image = Image::blank(512)?;
        run(program, arguments, &image.path)?;
        assert_eq!(image.found()?, Image::whole(), "{program} {arguments:?}");
    }
    Ok(())
}

#[test]
fn newer_of_a_table_and_a_file_system_counts() -> Result<()> {
    for script in [GPT, MBR] {
        // Each leaves the backup GPT, or the logical partitions, where they were.
        let image = Image::with(script, 512)?;
        run("mke2fs", &["-qF", "-E", "nodiscard"], &image.path)?;
        assert_eq!(image.found()?, Image::whole());

        FileSystem::Ext4.create(&image.path, SIZE, &[])?;
        partition(&image.path, script)?;
        assert_eq!(image.found()?, Image::with(script, 512)?.expected()?);

        sparse_file(&image.path, SIZE)?;
        run("mkfs.fat", &[], &image.path)?;
        partition(&image.path, script)?;
        assert_eq!(image.found()?, Image::with(script, 512)?.expected()?);
    }

    let (image, mbr) = (
        Image::with(GPT, 512)?,
        Image::with("label: dos\n,9MiB\n", 512)?,
    );
    let mut sector = [0; 512];
    mbr.file()?.read_exact_at(&mut sector, 0)?;
    image.file()?.write_all_at(&sector, 0)?;
    assert_eq!(image.found()?, image.expected()?);
    assert_eq!(image.found()?.len(), 1);
    Ok(())
}
