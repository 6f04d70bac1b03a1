//! Measures the cache beside plain LRU, on slow storage, and fails if a target is missed.

mod client;
mod daemons;
mod experiments;
mod images;

use std::env;
use std::path::PathBuf;

use anyhow::{Result, ensure};
use blksight_integration::{Blksight, scratch_dir};
use blksight_vm_images::target_dir;
use clap::Parser;

use daemons::{IOPS, SlowStorage};
use experiments::Subject;

const BLOCK: u64 = 4096;
const CACHE: u64 = 16 << 20;

/// Measures the cache beside plain LRU, on storage that qemu-storage-daemon slows down
#[derive(Parser)]
struct Options {
    /// The blksight program; by default, the one built along with the benchmark
    #[arg(long)]
    program: Option<PathBuf>,
}

#[derive(Default)]
struct Targets {
    missed: u32,
}

impl Targets {
    fn check_outcome(&mut self, is_met: bool) -> &'static str {
        self.missed += u32::from(!is_met);
        blksight_integration::bench::verdict(is_met)
    }
}

fn main() -> Result<()> {
    let sibling = env::current_exe()?.with_file_name("blksight-under-test");
    let blksight = &Blksight::at(Options::parse().program.unwrap_or(sibling));
    let dir = scratch_dir(&target_dir())?;
    eprintln!("a guest is filling the disks");
    let slow = |image: images::Image| SlowStorage::over(&image.path).map(|slow| (image, slow));
    let images = images::make(blksight, dir.path())?.into_iter();
    let subjects: Vec<Subject> = images.map(slow).collect::<Result<_>>()?;
    let mut targets = Targets::default();
    println!("A cache of {} MiB, on storage of {IOPS} IOPS", CACHE >> 20);

    println!(
        "\nThe favoured of two file servers: twice LRU's rate, and 90% of its hit ratio alone"
    );
    for subject in &subjects {
        let run =
            |replacement, is_alone| experiments::favoured(blksight, subject, replacement, is_alone);
        let (lru, ours, alone) = (
            run("lru", false)?,
            run("priority", false)?,
            run("priority", true)?,
        );
        let gain = 100.0 * (ours.files_per_second / lru.files_per_second - 1.0);
        println!(
            "  {:<5}  files/s: LRU {:.0}, ours {:.0} ({gain:+.0}%)  \
             hits: LRU {:.1}%, ours {:.1}%, alone {:.1}%  {}",
            subject.0.fs,
            lru.files_per_second,
            ours.files_per_second,
            lru.hit_ratio,
            ours.hit_ratio,
            alone.hit_ratio,
            targets.check_outcome(gain >= 100.0 && ours.hit_ratio >= 0.9 * alone.hit_ratio),
        );
    }

    println!("\nA hot set after a scan: 90% still hits");
    for subject in &subjects {
        let run = |replacement| experiments::scan(blksight, subject, replacement);
        let (lru, ours, fs) = (run("lru")?, run("priority")?, subject.0.fs);
        let verdict = targets.check_outcome(ours >= 90.0);
        println!("  {fs:<5}  hits: LRU {lru:.1}%, ours {ours:.1}%  {verdict}");
    }

    println!("\nA quiet tenant beside a noisy one: under 5% of its hits are lost");
    let pair = [&subjects[0], &subjects[1]];
    let run =
        |replacement, is_alone| experiments::neighbours(blksight, pair, replacement, is_alone);
    let (lru, ours, alone) = (
        run("lru", false)?,
        run("priority", false)?,
        run("priority", true)?,
    );
    let verdict = targets.check_outcome(ours > 0.95 * alone);
    println!("  hits: LRU {lru:.1}%, ours {ours:.1}%, alone {alone:.1}%  {verdict}");

    println!("\nBookkeeping: under 64 bytes for each 4 KiB");
    let bytes = experiments::bookkeeping(blksight, dir.path())?;
    println!("  {bytes} bytes  {}", targets.check_outcome(bytes < 64));

    ensure!(
        targets.missed == 0,
        "{} targets were missed",
        targets.missed
    );
    Ok(())
}
