//! A power cut at every flush. A conversion depends on nothing but its source, so however often it
//! is cut, it must end in the very bytes that an undisturbed one gives.

use std::path::Path;
use std::{env, fs};

use anyhow::{Context, Result, ensure};
use blksight_convert::{Conversion, Options, Plan};
use blksight_integration::oracle;
use blksight_introspect::{Error, Inventory, volumes};
use blksight_vm_images::{FileSystem, Tools, host};

use super::power::{Bytes, Epoch, Recorder};
use super::{compare_with_grub, convert, create_tree, filled, find, overwrite, refused, sh};
use crate::rig::{blksight, scratch};

const OPTIONS: &[&str] = &["--no-extra-attr"];

#[test]
fn ext4_survives_a_cut_at_every_flush() -> Result<()> {
    survives(FileSystem::Ext4)
}

#[test]
fn btrfs_survives_a_cut_at_every_flush() -> Result<()> {
    survives(FileSystem::Btrfs)
}

/// Does what the command does.
fn record(bytes: Bytes) -> Result<(Bytes, Vec<Epoch>)> {
    let disk = Recorder::new(bytes);
    let volume = &volumes(&disk)?[0];
    match blksight_introspect::FileSystem::identify(&disk, volume) {
        Ok("f2fs") => {}
        Err(Error::Unfinished { record }) => {
            Conversion::resume(&disk, volume, record)?.finish(&mut |_, _| ())?
        }
        _ => {
            let mut options = Options::default();
            options.extra_attr = false;
            let plan = Plan::new(&disk, volume, Inventory::take(&disk, volume)?, &options)?;
            plan.stage(&mut |_, _| ())?.finish(&mut |_, _| ())?;
        }
    }
    Ok(disk.end())
}

/// Empty for no file system. It fails if there are two.
fn probe(image: &Path) -> Result<String> {
    Ok(sh("blkid -p -o value -s TYPE $1 || [ $? = 2 ]", &[image])?
        .trim()
        .into())
}

fn expect_whole(fs: FileSystem, image: &Path, tree: &Path) -> Result<()> {
    oracle::fsck(fs, image)?;
    let extract = match fs {
        FileSystem::Ext4 => "debugfs -R \"rdump / $1.out\" $1",
        _ => "btrfs restore $1 $1.out",
    };
    let script = format!("mkdir $1.out; {extract}; diff -r -x lost+found $1.out $2; rm -r $1.out");
    sh(&script, &[image, tree]).map(drop)
}

/// What a guest's start-up or an operator might do to a volume that has lost its superblock.
fn try_to_repair(fs: FileSystem, image: &Path) -> Result<()> {
    let script = match fs {
        FileSystem::Ext4 => "for at in 8192 16384; do e2fsck -y -B 4096 -b $at $1 || :; done",
        _ => "btrfs rescue super-recover -y $1 || :",
    };
    sh(script, &[image]).map(drop)
}

/// Checks the image after a cut with other projects' tools. Returns what they identify it as.
fn check_outcome(
    fs: FileSystem,
    left: &Bytes,
    (image, tree): (&Path, &Path),
) -> Result<&'static str> {
    left.store(image)?;
    match probe(image)? {
        found if found == fs.to_string() => expect_whole(fs, image, tree).map(|()| "source"),
        found if found == "f2fs" => oracle::fsck(FileSystem::F2fs, image).map(|()| "result"),
        found => {
            ensure!(found.is_empty(), "blkid finds {found}");
            for command in ["inspect", "ls", "check"] {
                let output = blksight().command(command)?.arg(image).output()?;
                let said = String::from_utf8([output.stdout, output.stderr].concat())?;
                ensure!(said.contains("is unfinished"), "{command} says {said}");
            }
            try_to_repair(fs, image)?;
            if probe(image)?.is_empty() {
                return Ok("unfinished");
            }
            expect_whole(fs, image, tree)?;
            blksight().ls(image, &[])?;
            left.store(image).map(|()| "revivable")
        }
    }
}

fn survives(fs: FileSystem) -> Result<()> {
    let dir = scratch()?;
    let tree = create_tree(dir.path())?;
    fs::write(tree.join("text"), "compressible\n".repeat(30_000))?;
    let image = filled(fs, &tree, &[])?;
    if fs == FileSystem::Btrfs {
        // Only a newer mkfs can compress.
        let mut mkfs = Tools::Newest.command("mkfs.btrfs")?;
        mkfs.args(["-qf", "--compress", "zstd", "--rootdir"]);
        host::bytes(mkfs.args([&tree, &image]))?;
        let trees = sh("btrfs inspect-internal dump-tree $1", &[&image])?;
        ensure!(trees.contains("compression 3"), "nothing is compressed");
    }
    let (result, epochs) = record(Bytes::load(&image)?)?;

    // The command makes the same bytes, with as many flushes.
    let (program, trace) = (blksight().command("convert")?, dir.path().join("trace"));
    let mut traced = host::command("strace")?;
    traced
        .args(["-f", "--seccomp-bpf", "-e", "trace=fsync,fdatasync", "-o"])
        .arg(&trace);
    traced
        .arg(program.get_program())
        .args(["convert", "--to=f2fs", "--yes"]);
    host::bytes(traced.args(OPTIONS).arg(&image))?;
    let syncs = fs::read_to_string(trace)?.matches("sync(").count();
    ensure!(
        syncs == epochs.len(),
        "{syncs} syncs for {} flushes",
        epochs.len()
    );
    ensure!(
        Bytes::load(&image)? == result,
        "the command has another result"
    );
    oracle::fsck(FileSystem::F2fs, &image)?;
    compare_with_grub(&image, &tree, "")?;
    try_to_repair(fs, &image)?;
    ensure!(
        Bytes::load(&image)? == result,
        "a backup superblock is left"
    );

    let rounds = env::var("BLKSIGHT_CUTS").map_or(Ok(1), |cuts| cuts.parse::<u64>())?;
    let mut seen = Vec::new();
    for (number, epoch) in (0..).zip(&epochs) {
        let seeds = number * 1_000_001..;
        for (turn, seed) in (0..3 * rounds).zip(seeds) {
            let left = epoch.cut(seed);
            let mut try_it = || {
                if turn % 3 == 0 {
                    seen.push(check_outcome(fs, &left, (&image, &tree))?);
                    convert(&image, OPTIONS)?;
                    ensure!(Bytes::load(&image)? == result, "the command ends otherwise");
                }
                let (end, again) = record(left.clone())?;
                ensure!(end == result, "the second run ends otherwise");
                for (second, epoch) in (0..).zip(again).filter(|_| turn % 3 == 1) {
                    let (end, _) = record(epoch.cut(seed + second))?;
                    ensure!(
                        end == result,
                        "it ends otherwise after another cut, at flush {second}"
                    );
                }
                Ok(())
            };
            try_it()
                .with_context(|| format!("after a cut at flush {number}, with the seed {seed}"))?;
        }
    }
    // After two flushes, only the record has touched the source.
    ensure!(check_outcome(fs, epochs[2].durable(), (&image, &tree))? == "revivable");
    ensure!(
        seen[0] == "source" && seen.contains(&"unfinished"),
        "{seen:?}"
    );
    damaged_log_is_not_replayed(&epochs[2], &image)
}

fn damaged_log_is_not_replayed(committed: &Epoch, image: &Path) -> Result<()> {
    committed.durable().store(image)?;
    let record = find(image, b"blksight convert")?[0];
    // The field after the magic number and the advice.
    overwrite(image, record + 128, &[2])?;
    refused(image, &["--yes"], "has version 2")?;
    overwrite(image, record + 128, &[1])?;
    refused(image, &[], "not confirmed")?;
    // The new superblock names its maker.
    overwrite(image, find(image, b"blksight 0")?[0], b"x")?;
    refused(image, &["--yes"], "redo log is damaged").map(drop)
}
