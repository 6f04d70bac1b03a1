//! Measures history's block layer and its commands, and fails if a target is missed.

mod commands;
mod load;
mod memory;
mod transfers;

use std::path::{Path, PathBuf};
use std::{env, fs};

use anyhow::{Result, ensure};
use blksight_integration::bench::images;
use blksight_integration::bench::verdict;
use blksight_integration::{Blksight, Daemon, scratch_dir};
use blksight_vm_images::{FileSystem, wait_until};
use clap::{Parser, ValueEnum};
use tempfile::TempDir;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Part {
    Transfers,
    Commands,
    Rollback,
    Memory,
}

/// Measures history. It needs two idle cores
#[derive(Parser)]
struct Options {
    /// The blksight program; by default, the one built along with the benchmark
    #[arg(long)]
    program: Option<PathBuf>,

    /// Only this table
    #[arg(long)]
    only: Option<Part>,

    /// The file systems that the commands are measured on
    #[arg(long, default_values_t = FileSystem::ALL)]
    fs: Vec<FileSystem>,

    /// How many runs each median is of
    #[arg(long, default_value_t = 5)]
    rounds: usize,
}

struct Bench {
    blksight: Blksight,
    dir: TempDir,
    rounds: usize,
}

impl Bench {
    fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    /// Serves `image` as the disk `d`, once its volumes have been examined.
    fn serve(&self, image: &Path, config: &str) -> Result<Daemon> {
        let daemon = self.blksight.serve_configured(image, "d", config)?;
        wait_until("the scan", || {
            let is_examined =
                |status: serde_json::Value| status["volumes"][0]["state"] != "attaching";
            Ok(daemon.status().is_ok_and(is_examined).then_some(()))
        })?;
        Ok(daemon)
    }

    /// Like [`serve`](Self::serve), with a new history that has the snapshot `start`.
    fn serve_with_history(&self, image: &Path) -> Result<Daemon> {
        let directory = self.path("history");
        if directory.exists() {
            fs::remove_dir_all(&directory)?;
        }
        let daemon = self.serve(
            image,
            &format!("history = {directory:?}\nhistory_size = '1TiB'"),
        )?;
        daemon.lines("snapshot", &["d", "start"]).map(|_| daemon)
    }
}

fn main() -> Result<()> {
    let options = Options::parse();
    let sibling = env::current_exe()?.with_file_name("blksight-under-test");
    fs::create_dir_all(images::directory())?;
    let bench = Bench {
        blksight: Blksight::at(options.program.unwrap_or(sibling)),
        dir: scratch_dir(&images::directory())?,
        rounds: options.rounds,
    };
    let mut are_met = Vec::new();
    for part in Part::value_variants()
        .iter()
        .filter(|it| options.only.is_none_or(|only| only == **it))
    {
        are_met.push(match part {
            Part::Transfers => transfers::table(&bench)?,
            Part::Commands => commands::table(&bench, &options.fs)?,
            Part::Rollback => commands::rollback_table(&bench)?,
            Part::Memory => memory::table(&bench)?,
        });
        println!();
    }
    ensure!(!are_met.contains(&false), "a target was missed");
    Ok(())
}
