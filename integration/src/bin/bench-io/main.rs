//! Measures the data path beside qemu-storage-daemon, and prints Markdown tables.

mod backend;
mod chart;
mod contest;
mod crowd;
mod image;
mod load;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;
use std::{env, fs, process};

use anyhow::Result;
use blksight_integration::Blksight;
use blksight_integration::bench::images::directory;
use blksight_vm_images::{FileSystem, host};
use clap::Parser;

use contest::Contest;
use image::{Contents, Image};

const LARGE: Contents = Contents {
    large_file: 1 << 30,
    small_files: 20_000,
};

/// Measures the data path beside qemu-storage-daemon. It needs two idle cores
#[derive(Parser)]
struct Options {
    /// Run only the rows whose titles end with one of these texts
    rows: Vec<String>,

    /// The blksight program; by default, the one built along with the benchmark
    #[arg(long)]
    program: Option<PathBuf>,

    /// How many times the contenders take turns. Close contests have three times as many
    #[arg(long, default_value_t = 7)]
    rounds: usize,

    /// The length of a turn, in milliseconds
    #[arg(long, default_value_t = 400)]
    turn_ms: u64,

    /// Draw the comparison with the peer in this SVG file
    #[arg(long)]
    chart: Option<PathBuf>,
}

struct Bench {
    blksight: Blksight,
    rounds: usize,
    turn: Duration,
}

fn main() -> Result<()> {
    let options = Options::parse();
    let sibling = env::current_exe()?.with_file_name("blksight-under-test");
    let bench = Bench {
        blksight: Blksight::at(options.program.unwrap_or(sibling)),
        rounds: options.rounds,
        turn: Duration::from_millis(options.turn_ms),
    };
    let is_wanted =
        |title: &str| options.rows.is_empty() || options.rows.iter().any(|it| title.ends_with(it));
    host::bytes(host::command("taskset")?.args(["-pc", "0", &process::id().to_string()]))?;

    fs::create_dir_all(directory())?;
    let mut images = BTreeMap::new();
    let mut outcomes = Vec::new();
    println!("{}", contest::HEADING);
    for contest in Contest::all().iter().filter(|it| is_wanted(&it.title)) {
        let name = format!("io-{}.img", contest.fs);
        if !images.contains_key(&name) {
            let image = Image::at(directory().join(&name), contest.fs, LARGE)?;
            images.insert(name.clone(), image);
        }
        let outcome = contest.run(&bench, &images[&name])?;
        println!("{outcome}");
        outcomes.extend(outcome.bar());
    }
    if let Some(path) = options.chart {
        fs::write(path, chart::draw(&outcomes))?;
    }
    if is_wanted("idle, and 64 disks") {
        let path = directory().join("io-small.img");
        crowd::run(&bench, &Image::at(path, FileSystem::Ext4, crowd::SMALL)?)?;
    }
    Ok(())
}
