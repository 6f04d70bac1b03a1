//! The daemon that is measured, and the slow storage behind it.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Stdio;

use anyhow::{Context, Result, ensure};
use blksight_integration::{Blksight, oracle, scratch_dir};
use blksight_vm_images::{Process, host, wait_until};
use serde_json::Value;
use tempfile::TempDir;

use crate::client::Client;

pub(crate) const IOPS: u32 = 500;

/// An image behind qemu-storage-daemon's throttle filter, exported over FUSE.
pub(crate) struct SlowStorage {
    pub(crate) path: PathBuf,
    process: Process,
}

impl SlowStorage {
    pub(crate) fn over(image: &Path) -> Result<Self> {
        let path = image.with_extension("slow");
        let unmounted = fs::File::create(&path)?.metadata()?.dev();
        let [image_name, name] = [image, &path].map(|it| it.to_string_lossy().replace(',', ",,"));
        let mut command = host::command("qemu-storage-daemon")?;
        command.args([
            "--object",
            &format!("throttle-group,id=limits,x-iops-total={IOPS}"),
            "--blockdev",
            &format!("file,node-name=image,filename={image_name}"),
            "--blockdev",
            "throttle,node-name=slow,throttle-group=limits,file=image",
            "--export",
            &format!("fuse,id=export,node-name=slow,mountpoint={name},writable=on"),
        ]);
        let process = Process::spawn(&command, Stdio::null(), &image.with_extension("log"))?;
        wait_until("the FUSE export", || {
            process.health().check()?;
            Ok((fs::metadata(&path)?.dev() != unmounted).then_some(()))
        })?;
        Ok(Self { path, process })
    }
}

impl Drop for SlowStorage {
    /// If it were killed, its mount would stay.
    fn drop(&mut self) {
        let _ = self.process.terminate();
    }
}

pub(crate) struct Daemon<'a> {
    blksight: &'a Blksight,
    process: Process,
    dir: TempDir,
}

/// Blocks that were read.
#[derive(Clone, Copy)]
pub(crate) struct Reads {
    hits: u32,
    misses: u32,
}

impl Reads {
    /// In percent.
    pub(crate) fn hit_ratio_since(self, earlier: Self) -> f64 {
        let (hits, misses) = (self.hits - earlier.hits, self.misses - earlier.misses);
        100.0 * f64::from(hits) / f64::from(hits + misses)
    }
}

/// The table of a disk that is the only one of its tenant, and has the tenant's name.
pub(crate) fn disk(name: &str, image: &Path) -> String {
    let image = image.display();
    format!(
        "[disk.{name}]\nimage = '{image}'\nsocket = '{name}'\ntenant = '{name}'\ndirect = true
        [tenant.{name}]\n"
    )
}

impl<'a> Daemon<'a> {
    pub(crate) fn start(blksight: &'a Blksight, config: &str) -> Result<Self> {
        let dir = scratch_dir(&std::env::temp_dir())?;
        let path = dir.path().join("config");
        fs::write(&path, format!("control = 'control'\n{config}"))?;
        let mut command = blksight.command("serve")?;
        command.arg("--config").arg(path);
        Ok(Self {
            blksight,
            process: Process::spawn(&command, Stdio::null(), &dir.path().join("log"))?,
            dir,
        })
    }

    /// Connects once the disk's file system, if it has one, has been scanned.
    pub(crate) fn connect(&self, disk: &str) -> Result<Client> {
        wait_until("the disk to be attached", || {
            self.process.health().check()?;
            let status = self.status(disk).unwrap_or_default();
            let state = status["volumes"][0]["state"].as_str();
            Ok(matches!(state, Some("attached" | "unsupported")).then_some(()))
        })?;
        Client::connect(&self.dir.path().join(disk))
    }

    pub(crate) fn status(&self, disk: &str) -> Result<Value> {
        let disks = self.blksight.status(&self.dir.path().join("control"))?;
        let status = disks
            .into_iter()
            .find(|it| it["disk"] == disk)
            .context("no such disk")?;
        let is_healthy = ["read", "write"].map(|op| status["io"][op]["errors"] == 0);
        ensure!(is_healthy == [true; 2], "requests have failed: {status}");
        Ok(status)
    }

    pub(crate) fn reads(&self, disk: &str, class: &str) -> Result<Reads> {
        let status = self.status(disk)?;
        let count = |key: &str| -> Result<u32> {
            let count = status["cache"]["tenant_classes"][class][key].as_u64();
            Ok(count.context("no such class")?.try_into()?)
        };
        Ok(Reads {
            hits: count("hits")?,
            misses: count("misses")?,
        })
    }

    /// The bytes of anonymous memory that it has resident.
    pub(crate) fn memory(&self) -> Result<u64> {
        let text = fs::read_to_string(format!("/proc/{}/status", self.process.id()))?;
        Ok(oracle::number_after(&text, "RssAnon:")? << 10)
    }
}
