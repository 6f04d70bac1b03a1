//! Runs a seeded storm of file operations in a directory. It is meant for the test guest.
//!
//! It prints one line for each kind of operation: the name, how many ran, and how many the file
//! system declined in a way that is allowed. Any other error ends the storm.

mod attributes;
mod big_directory;
mod contents;
mod names;
mod operations;
mod renames;
mod tree;

use std::collections::VecDeque;
use std::fs::File;
use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::Parser;
use fastrand::Rng;

use big_directory::BigDirectory;
use operations::{OPERATIONS, Operation, Outcome, Role};
use tree::Tree;

/// With more names than this, only operations that add none are chosen.
const CROWDED: usize = 600;

#[derive(Parser)]
#[command(about = "Runs a seeded storm of file operations, resuming on whatever is there")]
struct Options {
    /// Where to work
    dir: PathBuf,
    /// The same seed on the same tree gives the same operations
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// How many operations to run
    #[arg(long, default_value_t = 2000)]
    operations: usize,
    /// How many entries the directory "big" has at the end
    #[arg(long, default_value_t = 10_000)]
    big_directory: usize,
    /// How many extents the most fragmented files have
    #[arg(long, default_value_t = 1500)]
    extents: u64,
    /// Call fsync very often and syncfs seldom
    #[arg(long)]
    fsync_heavy: bool,
    /// Go on until killed
    #[arg(long)]
    endless: bool,
    /// Do nothing but make the file system commit, again and again, until killed
    #[arg(long)]
    commit_loop: bool,
}

/// The state that the operations work on. Paths are relative to the current directory.
struct Storm {
    options: Options,
    rng: Rng,
    tree: Tree,
    big: BigDirectory,
    /// Files with no name, held open so that they are orphans across commits.
    orphans: VecDeque<File>,
}

impl Storm {
    fn weight(&self, operation: &Operation, step: usize) -> usize {
        // A stretch with no sync makes a large transaction, where changes overlap and cancel.
        let calm = step % 400 >= 340;
        match operation.role {
            Role::Adds if self.tree.len() > CROWDED => 0,
            Role::Fsync | Role::Syncfs if calm => 0,
            Role::Fsync if self.options.fsync_heavy => operation.weight * 4,
            Role::Syncfs if self.options.fsync_heavy => operation.weight / 8,
            _ => operation.weight,
        }
    }

    fn choose(&mut self, step: usize) -> usize {
        let weights = OPERATIONS.iter().map(|op| self.weight(op, step));
        let bounds: Vec<usize> = weights
            .scan(0, |sum, weight| {
                *sum += weight;
                Some(*sum)
            })
            .collect();
        let draw = self.rng.usize(..bounds[bounds.len() - 1]);
        bounds.partition_point(|&bound| bound <= draw)
    }
}

#[derive(Clone, Copy, Default)]
struct Count {
    done: usize,
    declined: usize,
}

/// Each commit has a file event, by which a reader can count them.
fn commit_loop() -> Result<()> {
    // The others then run while it waits for the disk, and are cut off in the middle of their work.
    rustix::process::nice(-19)?;
    loop {
        if std::fs::remove_file("tick").is_err() {
            // Others may have filled the disk.
            let _ = std::fs::write("tick", "");
        }
        rustix::fs::syncfs(std::fs::File::open(".")?)?;
    }
}

fn main() -> Result<()> {
    let options = Options::parse();
    std::env::set_current_dir(&options.dir)
        .with_context(|| format!("cannot enter {}", options.dir.display()))?;
    if options.commit_loop {
        return commit_loop();
    }
    let mut storm = Storm {
        rng: Rng::with_seed(options.seed),
        big: BigDirectory::open()?,
        tree: Tree::scan()?,
        orphans: VecDeque::new(),
        options,
    };

    let mut counts = vec![Count::default(); OPERATIONS.len()];
    let mut step = 0;
    while storm.options.endless || step < storm.options.operations {
        // Every so often, a kind that chance has passed over gets its turn.
        let untried = |count: &Count| count.done + count.declined == 0;
        let index = match counts.iter().position(untried) {
            Some(index) if step >= 50 && storm.rng.u8(..4) == 0 => index,
            _ => storm.choose(step),
        };
        let operation = &OPERATIONS[index];
        match operation
            .run(&mut storm)
            .with_context(|| format!("step {step}: {}", operation.name))?
        {
            Outcome::Done => counts[index].done += 1,
            Outcome::Declined => counts[index].declined += 1,
            Outcome::NothingToWorkOn => continue,
        }
        step += 1;
    }

    // Whatever the storm tore down, the final state has a full directory and a deep extent tree.
    big_directory::fill(&mut storm, usize::MAX)?;
    contents::deep_extents(&mut storm)?;
    storm.orphans.clear();
    contents::syncfs(&mut storm)?;

    for (operation, count) in OPERATIONS.iter().zip(counts) {
        println!("{} {} {}", operation.name, count.done, count.declined);
    }
    Ok(())
}
