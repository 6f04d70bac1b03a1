//! The daemon's memory with 100 GiB of history.

use std::fs::{self, File};
use std::path::Path;

use anyhow::{Result, ensure};
use blksight_integration::Daemon;
use rustix::fs::{FallocateFlags, fallocate};

use crate::load::{Load, random_image};
use crate::{Bench, verdict};

const SIZE: u64 = 2 << 30;
/// Writes near the ends of a disk are copied for the interpreter, which is not what is measured.
const MARGIN: u64 = 16 << 20;
const PASSES: u64 = 50;
const MOST_MIB: f64 = 32.0;

/// Frees the host's space for the saved data of full segments, and keeps their headers and indexes.
/// The daemon does not read that data here.
fn punch_saved_data(directory: &Path) -> Result<()> {
    for entry in fs::read_dir(directory)? {
        let file = File::options().write(true).open(entry?.path())?;
        if file.metadata()?.len() > 64 << 20 {
            fallocate(
                file,
                FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE,
                4096,
                63 << 20,
            )?;
        }
    }
    Ok(())
}

fn mebibytes(daemon: &Daemon, figure: &str) -> Result<f64> {
    Ok(daemon.usage("status", figure)? as f64 / 1024.0)
}

pub(crate) fn table(bench: &Bench) -> Result<bool> {
    let (image, load) = (
        bench.path("image"),
        Load {
            is_write: true,
            len: 1 << 20,
            depth: 4,
        },
    );
    random_image(&image, MARGIN + SIZE, SIZE + 2 * MARGIN)?;
    let daemon = bench.serve_with_history(&image)?;
    let empty = mebibytes(&daemon, "VmRSS")?;
    for pass in 0..PASSES {
        load.run(&daemon.socket(), (MARGIN..MARGIN + SIZE).step_by(load.len))?;
        daemon.lines("snapshot", &["d", &format!("s{pass}")])?;
        punch_saved_data(&bench.path("history"))?;
    }
    let bytes = daemon.status()?["history"]["bytes"].as_u64().unwrap_or(0);
    ensure!(bytes >= PASSES * SIZE, "only {bytes} bytes were saved");
    let (full, peak) = (mebibytes(&daemon, "VmRSS")?, mebibytes(&daemon, "VmHWM")?);
    println!("| History | The daemon without it | With it | At its peak | Under {MOST_MIB} MiB |");
    println!("|--:|--:|--:|--:|---|");
    println!(
        "| {} GiB | {empty:.1} MiB | {full:.1} MiB | {peak:.1} MiB | {} |",
        bytes >> 30,
        verdict(peak < MOST_MIB)
    );
    Ok(peak < MOST_MIB)
}
