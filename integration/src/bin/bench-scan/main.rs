//! Measures `check`, `dump` and `extract` beside the file systems' own tools, and attaching to many
//! files, protecting them and reading one of them. It fails if a target is missed.

mod attach;
mod check;
mod cost;
mod dump;
mod protect;
mod read;

use std::env;
use std::path::PathBuf;

use anyhow::{Result, ensure};
use blksight_integration::Blksight;
use blksight_integration::bench::images::{self, CHECKED_FILES};
use blksight_integration::bench::verdict;
use blksight_vm_images::FileSystem;
use clap::{Parser, ValueEnum};

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Part {
    Check,
    Dump,
    Attach,
    Protect,
    Read,
}

/// Measures the commands that read a whole file system, on images in the page cache
#[derive(Parser)]
struct Options {
    /// The blksight program; by default, the one built along with the benchmark
    #[arg(long)]
    program: Option<PathBuf>,

    /// Only these file systems
    #[arg(long, default_values_t = FileSystem::ALL)]
    fs: Vec<FileSystem>,

    /// Only this table
    #[arg(long)]
    only: Option<Part>,

    /// How many runs each median is of
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u8).range(1..))]
    rounds: u8,
}

fn main() -> Result<()> {
    let options = Options::parse();
    let sibling = env::current_exe()?.with_file_name("blksight-under-test");
    let blksight = &Blksight::at(options.program.unwrap_or(sibling));
    let mut missed = 0;
    let wants = |part| options.only.is_none_or(|only| only == part);
    if wants(Part::Check) {
        images::prepare(&options.fs, CHECKED_FILES)?;
        println!("{}", check::HEAD);
        for &fs in &options.fs {
            missed += u32::from(!check::row(blksight, fs, options.rounds.into())?);
        }
        println!();
    }
    if wants(Part::Dump) && options.fs.contains(&FileSystem::Btrfs) {
        println!("{}", dump::HEAD);
        missed += dump::rows(blksight, options.rounds.into())?;
        println!();
    }
    if wants(Part::Protect) && options.fs.contains(&FileSystem::Btrfs) {
        println!("{}", protect::HEAD);
        missed += protect::rows(blksight, options.rounds.into())?;
        println!();
    }
    if wants(Part::Read) {
        missed += read::extract_table(blksight, &options.fs, options.rounds.into())?;
        missed += read::cat_table(blksight, &options.fs, options.rounds.into())?;
    }
    if wants(Part::Attach) {
        for files in attach::FILES {
            images::prepare(&options.fs, files)?;
        }
        println!("{}", attach::HEAD);
        for &fs in &options.fs {
            missed += u32::from(!attach::row(blksight, fs, options.rounds.into())?);
        }
    }
    ensure!(missed == 0, "{missed} targets were missed");
    Ok(())
}
