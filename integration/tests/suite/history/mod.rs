//! History: points, snapshots, rollback and the NBD export.

mod blocks;
mod guests;
mod losses;

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use blksight_integration::{Daemon, Event};
use blksight_vm_images::host;
use serde_json::Value;
use tempfile::TempDir;

use crate::driver::{BLOCK, Driver, Write};
use crate::rig::{blksight, scratch};

/// Serves `image` as the disk `d`, with its history in `directory`.
fn serve(image: &Path, directory: &Path, more: &str) -> Result<Daemon> {
    let config = format!("history = {directory:?}\n{more}");
    let daemon = blksight().serve_configured(image, "d", &config)?;
    daemon.await_idle().map(|()| daemon)
}

fn numbers(points: &[Value]) -> Vec<u64> {
    points
        .iter()
        .filter_map(|it| it["point"].as_u64())
        .collect()
}

fn snapshot(daemon: &Daemon, name: &str) -> Result<u64> {
    numbers(&daemon.lines("snapshot", &["d", name])?)
        .pop()
        .context("no point")
}

/// Copies a point to a file with libnbd.
fn export(daemon: &Daemon, point: impl std::fmt::Display, to: &Path) -> Result<()> {
    let uri = daemon.nbd_uri(&format!("d@{point}"));
    host::bytes(host::command("nbdcopy")?.arg(uri).arg(to)).map(drop)
}

/// Waits for an event that reports the loss of `point` for this `reason`.
fn await_loss(daemon: &Daemon, point: u64, reason: &str) -> Result<()> {
    let is_it = |it: &Event| {
        let covers = Some(point) >= it["first"].as_u64() && Some(point) <= it["last"].as_u64();
        it.name() == "history.lost" && covers && it["reason"].to_string().contains(reason)
    };
    daemon
        .wait_for(reason, |events| events.iter().any(is_it))
        .map(drop)
}

/// A disk with no file system, and a copy in memory of what it should contain.
struct Plain {
    dir: TempDir,
    image: PathBuf,
    history: PathBuf,
    content: Vec<u8>,
    rng: fastrand::Rng,
}

impl Plain {
    const SIZE: usize = 24 << 20;

    /// The first half is random, and the rest is a hole.
    fn new() -> Result<Self> {
        let (dir, mut rng) = (scratch()?, fastrand::Rng::with_seed(1));
        let (image, mut content) = (dir.path().join("image"), vec![0; Self::SIZE / 2]);
        rng.fill(&mut content);
        fs::write(&image, &content)?;
        fs::File::options()
            .write(true)
            .open(&image)?
            .set_len(Self::SIZE as u64)?;
        content.resize(Self::SIZE, 0);
        Ok(Self {
            history: dir.path().join("history"),
            dir,
            image,
            content,
            rng,
        })
    }

    fn serve(&self, more: &str) -> Result<Daemon> {
        serve(&self.image, &self.history, more)
    }

    /// Overwrites random blocks of the first 16 MiB, without a flush.
    fn scribble(&mut self, driver: &mut Driver, count: usize) -> Result<()> {
        for _ in 0..count {
            let offset = self.rng.usize(..4096) * BLOCK;
            let data = &mut self.content[offset..][..BLOCK];
            self.rng.fill(data);
            let (offset, data) = (offset as u64, data.to_vec());
            driver.write(&[Write { offset, data }])?;
        }
        Ok(())
    }

    /// Likewise, as a VM that then stops.
    fn run_vm(&mut self, daemon: &Daemon, count: usize) -> Result<()> {
        self.scribble(&mut Driver::connect(&daemon.socket())?, count)?;
        daemon.await_idle()
    }

    fn check_point(&self, daemon: &Daemon, point: &str, expected: &[u8]) -> Result<()> {
        let copy = self.dir.path().join("copy");
        export(daemon, point, &copy)?;
        ensure!(fs::read(copy)? == expected, "point {point} is wrong");
        Ok(())
    }
}
