//! `blksight extract` beside `debugfs rdump` and `btrfs restore`, and `blksight cat` among many files.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::{Result, ensure};
use blksight_integration::bench::{images, interleave, median, median_ratio};
use blksight_integration::{Blksight, scratch_dir};
use blksight_vm_images::FileSystem::{self, Btrfs, Ext4};
use blksight_vm_images::{Tools, host};

use crate::cost::{cell, cost};
use crate::verdict;

const SMALL_FILES: u64 = 30_000;
const LARGE_FILES: u64 = 8;
const LARGE_BYTES: usize = 32 << 20;
const CAT_TARGET_MS: f64 = 100.0;

/// Each file system, and the compression of its files.
const EXTRACTED: [(FileSystem, &str); 4] = [
    (Ext4, "no"),
    (Btrfs, "no"),
    (Btrfs, "zlib"),
    (Btrfs, "zstd"),
];

/// Text that compresses to about a third, in small files of up to 16 KB and a few large ones.
fn plant(tree: &Path) -> Result<()> {
    let mut random = fastrand::Rng::with_seed(1);
    let lines = std::iter::repeat_with(|| format!("request {:x} is served\n", random.u64(..)));
    let text: Vec<_> = lines
        .flat_map(String::into_bytes)
        .take(LARGE_BYTES)
        .collect();
    for index in 0..SMALL_FILES + LARGE_FILES {
        let file = tree.join(images::file_path(index));
        fs::create_dir_all(file.with_file_name(""))?;
        let len = if index < SMALL_FILES {
            random.usize(..16_000)
        } else {
            LARGE_BYTES
        };
        fs::write(file, &text[random.usize(..=LARGE_BYTES - len)..][..len])?;
    }
    Ok(())
}

fn mixed_image(fs: FileSystem, compression: &str) -> Result<PathBuf> {
    images::kept(&format!("{fs}-mixed-{compression}"), |image| {
        let tree = scratch_dir(&images::directory())?;
        plant(tree.path())?;
        let source = tree.path().to_string_lossy();
        if fs == Ext4 {
            return fs.create(image, 2 << 30, &["-b", "4096", "-d", &source]);
        }
        // Only a newer mkfs can compress.
        blksight_vm_images::sparse_file(image, 2 << 30)?;
        let mut mkfs = Tools::Newest.command("mkfs.btrfs")?;
        mkfs.args(["-q", "--compress", compression, "--rootdir", &source]);
        host::bytes(mkfs.arg(image)).map(drop)
    })
}

/// Prints the table, and returns how many rows miss the target.
pub(crate) fn extract_table(
    blksight: &Blksight,
    only: &[FileSystem],
    rounds: usize,
) -> Result<u32> {
    println!(
        "Extracting 30,000 small and 8 large files, 500 MB, to tmpfs: time, CPU time and peak memory\n\n\
         | File system | Compression | `blksight extract` | `debugfs rdump` or `btrfs restore` | Times as fast | Target |\n\
         |---|---|---|---|---|---|"
    );
    let mut missed = 0;
    for (fs, compression) in EXTRACTED.into_iter().filter(|(fs, _)| only.contains(fs)) {
        let image = mixed_image(fs, compression)?;
        let [ours, theirs] = interleave(rounds, |contender| {
            let target = scratch_dir(Path::new("/dev/shm"))?;
            let (image, dir) = (&*image.to_string_lossy(), &*target.path().to_string_lossy());
            let (mut command, arguments): (_, &[&str]) = match (contender, fs) {
                (0, _) => (blksight.command("extract")?, &[image, "/", "--to", dir]),
                (_, Ext4) => (
                    host::command("debugfs")?,
                    &["-R", &format!("rdump / {dir}"), image],
                ),
                _ => (host::command("btrfs")?, &["restore", "-mSx", image, dir]),
            };
            let cost = cost(command.args(arguments), None)?;
            let last = target
                .path()
                .join(images::file_path(SMALL_FILES + LARGE_FILES - 1));
            ensure!(
                last.metadata()?.len() == LARGE_BYTES as u64,
                "{command:?} left a file out"
            );
            Ok(cost)
        })?;
        let ratio = median_ratio(&theirs, &ours, |cost| cost.seconds);
        missed += u32::from(ratio <= 1.0);
        let (ours, theirs, verdict) = (cell(&ours), cell(&theirs), verdict(ratio > 1.0));
        println!("| {fs} | {compression} | {ours} | {theirs} | {ratio:.2} | 1: {verdict} |");
    }
    println!();
    Ok(missed)
}

/// Prints the table, and returns how many rows miss the target.
pub(crate) fn cat_table(blksight: &Blksight, only: &[FileSystem], rounds: usize) -> Result<u32> {
    println!(
        "Reading one small file of a million in one directory, with the start of the process\n\n\
         | File system | `blksight cat` | Target |\n|---|---|---|"
    );
    let mut missed = 0;
    for &fs in only {
        let (image, mut random) = (images::flat(blksight, fs)?, fastrand::Rng::with_seed(1));
        let [times] = interleave(10 * rounds, |_| {
            let name = images::flat_file(&mut random);
            let (mut cat, start) = (blksight.command("cat")?, Instant::now());
            let content = host::text(cat.arg(&image).arg(format!("/d/{name}")))?;
            ensure!(
                content.trim() == name.to_string(),
                "/d/{name} has {content:?}"
            );
            Ok(start.elapsed().as_secs_f64() * 1000.0)
        })?;
        let ms = median(times);
        missed += u32::from(ms >= CAT_TARGET_MS);
        println!(
            "| {fs} | {ms:.1} ms | {CAT_TARGET_MS} ms: {} |",
            verdict(ms < CAT_TARGET_MS)
        );
    }
    println!();
    Ok(missed)
}
