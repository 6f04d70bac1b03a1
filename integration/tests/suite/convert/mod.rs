//! `blksight convert`, checked with fsck, GRUB, `blkid` and real guests.

mod cuts;
mod guests;
mod power;
mod refusals;
mod volumes;

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use blksight_vm_images::{FileSystem, host};
use serde_json::Value;

use crate::rig::blksight;

const MIB: u64 = 1 << 20;

/// How a run of `convert --json` ended.
struct Run {
    status: Option<i32>,
    lines: Vec<Value>,
    errors: String,
}

fn run(image: &Path, options: &[&str]) -> Result<Run> {
    let mut command = blksight().command("convert")?;
    let output = command
        .arg(image)
        .args(["--to", "f2fs", "--json"])
        .args(options)
        .output()?;
    let lines = serde_json::Deserializer::from_slice(&output.stdout).into_iter();
    Ok(Run {
        status: output.status.code(),
        lines: lines.collect::<Result<_, _>>()?,
        errors: String::from_utf8(output.stderr)?,
    })
}

/// It must succeed. Returns its first line, which is the plan if there was one to make.
fn convert(image: &Path, options: &[&str]) -> Result<Value> {
    let run = run(image, &[options, &["--yes"]].concat())?;
    ensure!(run.status == Some(0), "{:?}\n{}", run.lines, run.errors);
    run.lines.into_iter().next().context("it said nothing")
}

/// It must fail, say `what`, and leave the image untouched.
fn refused(image: &Path, options: &[&str], what: &str) -> Result<Vec<Value>> {
    File::open(image)?.set_modified(std::time::UNIX_EPOCH)?;
    let run = run(image, options)?;
    ensure!(
        run.status == Some(2) && run.errors.contains(what),
        "in place of {what:?} came {:?}, {:?} and:\n{}",
        run.status,
        run.lines,
        run.errors
    );
    ensure!(
        image.metadata()?.modified()? == std::time::UNIX_EPOCH,
        "it wrote"
    );
    Ok(run.lines)
}

/// Runs a script of the host's tools, with `$1` and so on.
fn sh(script: &str, paths: &[&Path]) -> Result<String> {
    host::text(host::shell(script)?.args(paths))
}

fn noise(seed: u64, len: u64) -> Result<Vec<u8>> {
    let mut bytes = vec![0; len.try_into()?];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    Ok(bytes)
}

/// Files of many sizes, in `dir/tree`.
fn create_tree(dir: &Path) -> Result<PathBuf> {
    let tree = dir.join("tree");
    fs::create_dir_all(tree.join("small"))?;
    fs::write(tree.join("large"), noise(0, 5 * MIB + 77)?)?;
    for number in 1..60 {
        fs::write(
            tree.join(format!("small/{number}")),
            noise(number, number * 211)?,
        )?;
    }
    Ok(tree)
}

/// An image of `tree`, beside it. It is large enough to have a backup superblock.
fn filled(fs: FileSystem, tree: &Path, options: &[&str]) -> Result<PathBuf> {
    let (image, from) = (
        tree.with_file_name(format!("{fs}.img")),
        tree.to_string_lossy(),
    );
    let (size, load): (_, &[&str]) = match fs {
        FileSystem::Ext4 => (
            96 * MIB,
            &["-b", "4096", "-g", "8192", "-N", "512", "-d", &from],
        ),
        _ => (128 * MIB, &["--rootdir", &from]),
    };
    fs.create(&image, size, &[load, options].concat())?;
    Ok(image)
}

/// Has GRUB's own F2FS driver compare a file, or all below a directory. It needs `--no-extra-attr`.
fn compare_with_grub(image: &Path, tree: &Path, name: &str) -> Result<()> {
    let mut grub = host::command("grub-fstest")?;
    host::bytes(
        grub.arg(image)
            .args(["cmp", &format!("(loop0)/{name}")])
            .arg(tree.join(name)),
    )
    .map(drop)
}

/// The offsets of `bytes` in an image.
fn find(image: &Path, bytes: &[u8]) -> Result<Vec<u64>> {
    let all = fs::read(image)?;
    let places: Vec<_> = memchr::memmem::find_iter(&all, bytes)
        .map(|at| at as u64)
        .collect();
    ensure!(!places.is_empty(), "{} lacks them", image.display());
    Ok(places)
}

fn overwrite(image: &Path, offset: u64, bytes: &[u8]) -> Result<()> {
    Ok(File::options()
        .write(true)
        .open(image)?
        .write_all_at(bytes, offset)?)
}
