//! Measures `convert` beside copying the files out and back. It fails if the target is missed.

use std::env;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::Result;
use blksight_integration::bench::{images, median};
use blksight_integration::{Blksight, scratch_dir};
use blksight_vm_images::{FileSystem, host};
use clap::Parser;
use rustix::fs::Advice;

const TARGET: f64 = 30.0;

/// Measures converting in place, and copying out and back, from a cold cache to a durable result
#[derive(Parser)]
struct Options {
    /// The blksight program; by default, the one built along with the benchmark
    #[arg(long)]
    program: Option<PathBuf>,

    /// Only these sources
    #[arg(long, default_values_t = [FileSystem::Ext4, FileSystem::Btrfs])]
    fs: Vec<FileSystem>,

    /// The size of all the files. Their volume is twice as large
    #[arg(long, default_value_t = 4)]
    gib: u64,

    /// How many files there are
    #[arg(long, default_values_t = [100, 5000], value_parser = clap::value_parser!(u64).range(1..))]
    files: Vec<u64>,

    /// How many runs each median is of. With 0, it only makes the images
    #[arg(long, default_value_t = 3)]
    rounds: u8,
}

/// In seconds.
struct Round {
    convert: f64,
    out: f64,
    back: f64,
}

/// Made on first use. The sizes of its files vary, and few end with a block.
fn source(fs: FileSystem, gib: u64, files: u64) -> Result<PathBuf> {
    let image = images::directory().join(format!("{fs}-{files}-in-{gib}GiB.img"));
    if image.exists() {
        return Ok(image);
    }
    eprintln!("making {}", image.display());
    fs::create_dir_all(images::directory())?;
    let (tree, mut rng) = (
        scratch_dir(&images::directory())?,
        fastrand::Rng::with_seed(files),
    );
    let mean = usize::try_from((gib << 30) / files)?;
    let mut noise = vec![0; 2 * mean];
    rng.fill(&mut noise);
    let mut size = 0;
    for index in 0..files {
        let file = tree.path().join(images::file_path(index));
        fs::create_dir_all(file.parent().unwrap_or(tree.path()))?;
        // Each pair has twice the mean.
        size = if index % 2 == 0 {
            rng.usize(..2 * mean)
        } else {
            2 * mean - size
        };
        fs::write(file, &noise[..size])?;
    }
    let partial = image.with_extension("partial");
    let load = if fs == FileSystem::Ext4 {
        "-d"
    } else {
        "--rootdir"
    };
    fs.create(&partial, gib << 31, &[load, &tree.path().to_string_lossy()])?;
    fs::rename(partial, &image)?;
    Ok(image)
}

/// Starts with `cold` out of the host's cache, and ends when all that `work` wrote is durable.
fn timed(cold: &Path, work: impl FnOnce() -> Result<Vec<u8>>) -> Result<f64> {
    let file = File::open(cold)?;
    rustix::fs::syncfs(&file)?;
    rustix::fs::fadvise(&file, 0, None, Advice::DontNeed)?;
    let start = Instant::now();
    work()?;
    rustix::fs::syncfs(&file)?;
    Ok(start.elapsed().as_secs_f64())
}

fn round(blksight: &Blksight, fs: FileSystem, source: &Path) -> Result<Round> {
    let dir = scratch_dir(&images::directory())?;
    let (image, tree) = (dir.path().join("image"), dir.path().join("tree"));
    host::bytes(
        host::command("cp")?
            .arg("--reflink=never")
            .args([source, &image]),
    )?;
    fs::create_dir(&tree)?;
    // Copying out leaves the image as it was, and copying back needs only its place.
    let out = timed(&image, || match fs {
        FileSystem::Ext4 => {
            let request = format!("rdump / \"{}\"", tree.display());
            host::bytes(host::command("debugfs")?.args(["-R", &request]).arg(&image))
        }
        _ => host::bytes(
            host::command("btrfs")?
                .args(["restore", "-m"])
                .args([&image, &tree]),
        ),
    })?;
    let convert = timed(&image, || {
        host::bytes(
            blksight
                .command("convert")?
                .arg(&image)
                .args(["--to", "f2fs", "--yes"]),
        )
    })?;
    host::bytes(
        host::command("fsck.f2fs")?
            .args(["-f", "--dry-run"])
            .arg(&image),
    )?;
    // The copied files stay in the cache, which favours the copy.
    let back = timed(&image, || {
        host::bytes(
            host::command("mkfs.f2fs")?
                .args(["-q", "-f", "-t", "0"])
                .arg(&image),
        )?;
        host::bytes(host::command("sload.f2fs")?.arg("-f").args([&tree, &image]))
    })?;
    Ok(Round { convert, out, back })
}

fn main() -> Result<()> {
    let options = Options::parse();
    let sibling = env::current_exe()?.with_file_name("blksight-under-test");
    let (blksight, mut missed) = (Blksight::at(options.program.unwrap_or(sibling)), 0);
    println!(
        "| Source | Files in {} GiB | `convert` | Out | Back | Times as fast | Target |",
        options.gib
    );
    println!("|---|--:|--:|--:|--:|--:|---|");
    for &fs in &options.fs {
        for &files in &options.files {
            let source = source(fs, options.gib, files)?;
            if options.rounds == 0 {
                continue;
            }
            let rounds = (0..options.rounds).map(|_| round(&blksight, fs, &source));
            let rounds = rounds.collect::<Result<Vec<_>>>()?;
            let of = |figure: fn(&Round) -> f64| median(rounds.iter().map(figure));
            let ratio = of(|it| (it.out + it.back) / it.convert);
            missed += u32::from(ratio < TARGET);
            println!(
                "| {fs} | {files} | {:.2} s | {:.1} s | {:.1} s | {ratio:.0} | {TARGET}: {} |",
                of(|it| it.convert),
                of(|it| it.out),
                of(|it| it.back),
                blksight_integration::bench::verdict(ratio >= TARGET)
            );
        }
    }
    anyhow::ensure!(missed == 0, "{missed} targets were missed");
    Ok(())
}
