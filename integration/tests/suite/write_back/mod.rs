//! The write-back log, with libblkio in the place of a guest. `survival` has real guests on it.

mod faults;
mod recovery;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Result, ensure};
use blksight_integration::{Daemon, Event};
use blksight_vm_images::{host, wait_until};
use tempfile::TempDir;

use crate::driver::{BLOCK, Driver, Write};
use crate::rig::{blksight, scratch};

const SIZE: usize = 8 << 20;

/// A disk with no file system, and a copy in memory of what it should contain.
struct Logged {
    dir: TempDir,
    image: PathBuf,
    log: PathBuf,
    content: Vec<u8>,
    rng: fastrand::Rng,
}

impl Logged {
    /// The first `filled` bytes are random.
    fn new(filled: usize) -> Result<Self> {
        let (dir, mut rng) = (scratch()?, fastrand::Rng::with_seed(1));
        let (image, mut content) = (dir.path().join("image"), vec![0; SIZE]);
        rng.fill(&mut content[..filled]);
        fs::write(&image, &content)?;
        Ok(Self {
            log: dir.path().join("log"),
            dir,
            image,
            content,
            rng,
        })
    }

    fn keys(&self) -> String {
        format!("writeback = {:?}\nwriteback_size = '4MiB'\n", self.log)
    }

    fn serve(&self, more: &str) -> Result<Daemon> {
        let daemon = blksight().serve_configured(&self.image, "d", &(self.keys() + more))?;
        daemon.await_idle().map(|()| daemon)
    }

    /// Overwrites the first block and `count` random ones, and flushes.
    fn scribble(&mut self, driver: &mut Driver, count: usize) -> Result<()> {
        for index in 0..=count {
            let offset = self.rng.usize(..SIZE / BLOCK) * BLOCK * index.min(1);
            let mut data = vec![0; BLOCK];
            // As in Ext4's first block, the boot sector stays empty.
            self.rng.fill(&mut data[1024..]);
            self.content[offset..][..BLOCK].copy_from_slice(&data);
            let offset = offset as u64;
            driver.write(&[Write { offset, data }])?;
        }
        driver.flush()
    }

    /// Leaves flushed writes in the log alone.
    fn crash(&mut self, daemon: Daemon) -> Result<Daemon> {
        let mut driver = Driver::connect(&daemon.socket())?;
        self.scribble(&mut driver, 20)?;
        daemon.kill()?;
        wait_until("its end", || Ok(daemon.health().check().err()))?;
        Ok(daemon)
    }

    fn drain(&self, options: &[&str]) -> Result<Command> {
        drain(&self.image, &self.log, options)
    }

    fn check_image(&self) -> Result<()> {
        ensure!(fs::read(&self.image)? == self.content, "the image is wrong");
        Ok(())
    }

    /// Reads the disk through its daemon, with libnbd.
    fn check_served(&self, daemon: &Daemon) -> Result<()> {
        let found = host::bytes(host::command("nbdcopy")?.args([&daemon.nbd_uri("d@now"), "-"]))?;
        ensure!(found == self.content, "the disk is wrong");
        Ok(())
    }
}

fn drain(image: &Path, log: &Path, options: &[&str]) -> Result<Command> {
    let mut command = blksight().command("drain")?;
    command.arg(image).arg("--writeback").arg(log).args(options);
    Ok(command)
}

/// Waits for an event about the log whose reason has `text`.
fn await_report(daemon: &Daemon, name: &str, text: &str) -> Result<()> {
    let is_it = |it: &Event| {
        it.name() == name && it["policy"] == "writeback" && it["reason"].to_string().contains(text)
    };
    daemon
        .wait_for(text, |events| events.iter().any(is_it))
        .map(drop)
}

#[test]
fn small_log_takes_any_amount_and_a_stop_drains_it() -> Result<()> {
    for (filled, more) in [(0, ""), (SIZE, "direct = true")] {
        let mut disk = Logged::new(filled)?;
        let daemon = disk.serve(more)?;
        let mut driver = Driver::connect(&daemon.socket())?;
        (0..30).try_for_each(|_| disk.scribble(&mut driver, 60))?;
        let logged = daemon.status()?["writeback"]["logged"].as_u64();
        ensure!(logged > Some(6 << 20), "only {logged:?} bytes were logged");
        disk.check_served(&daemon)?;
        let report = daemon.stop()?;
        ensure!(report.named("policy.inactive").is_empty(), "{}", report.log);
        disk.check_image()?;
        ensure!(fs::metadata(&disk.log)?.len() == 4 << 20);
    }
    Ok(())
}

#[test]
fn idle_log_is_written_back_and_removing_the_key_unmarks_the_image() -> Result<()> {
    let mut disk = Logged::new(0)?;
    let daemon = disk.serve("")?;
    disk.scribble(&mut Driver::connect(&daemon.socket())?, 20)?;
    wait_until("the write-back", || {
        Ok((daemon.status()?["writeback"]["pending"] == 0).then_some(()))
    })?;
    let image = fs::read(&disk.image)?;
    ensure!(image[512..] == disk.content[512..] && image.starts_with(b"blksight-mrk"));

    disk.scribble(&mut Driver::connect(&daemon.socket())?, 20)?;
    daemon.await_idle()?;
    let config = daemon.socket().with_file_name("config");
    fs::write(
        &config,
        fs::read_to_string(&config)?.replace(&disk.keys(), ""),
    )?;
    host::bytes(&mut daemon.command("reload")?)?;
    disk.check_image()?;
    disk.check_served(&daemon)
}

#[test]
fn marker_leaves_a_sector_that_the_guest_fills() -> Result<()> {
    let disk = Logged::new(0)?;
    let daemon = disk.serve("")?;
    let (offset, data) = (0, vec![7; BLOCK]);
    Driver::connect(&daemon.socket())?.write(&[Write { offset, data }])?;
    wait_until("the marker to move", || {
        let image = fs::read(&disk.image)?;
        let has_moved = image[(1 << 20) - 512..].starts_with(b"blksight-mrk");
        Ok((has_moved && image[..BLOCK] == [7; BLOCK]).then_some(()))
    })
}
