//! The daemons that are measured, pinned to a core, and what they use.

use std::fmt::Write;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Result, ensure};
use blksight_integration::{Blksight, oracle, scratch_dir};
use blksight_vm_images::{Process, host, wait_until};
use tempfile::TempDir;

/// The client has core 0.
const CORE: &str = "1";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Backend {
    /// With introspection and `enforce`.
    Verdict,
    NoIntrospect,
    NoPolling,
    /// With a RAM cache as large as the whole disk.
    Cached,
    /// qemu-storage-daemon, with an iothread and this `aio`.
    Peer(&'static str),
}

pub(crate) struct Running {
    process: Process,
    dir: TempDir,
}

impl Backend {
    /// Returns once every image is served and, if it is looked into, attached.
    pub(crate) fn start(
        self,
        blksight: &Blksight,
        images: &[&Path],
        direct: bool,
    ) -> Result<Running> {
        let dir = scratch_dir(&std::env::temp_dir())?;
        let command = match self {
            Self::Peer(aio) => peer(dir.path(), images, direct, aio)?,
            _ => self.ours(blksight, dir.path(), images, direct)?,
        };
        let mut pinned = host::command("taskset")?;
        pinned.args(["-c", CORE]).arg(command.get_program());
        pinned.args(command.get_args());
        let process = Process::spawn(&pinned, Stdio::null(), &dir.path().join("log"))?;
        let running = Running { process, dir };
        let to_attach = match self {
            Self::Peer(_) | Self::NoIntrospect => 0,
            _ => images.len(),
        };
        wait_until("the backend to be ready", || {
            running.process.health().check()?;
            let is_served = (0..images.len()).all(|disk| running.socket(disk).exists());
            let attached = running.events().matches("\"fs.attach\"").count();
            Ok((is_served && attached == to_attach).then_some(()))
        })?;
        Ok(running)
    }

    fn ours(
        self,
        blksight: &Blksight,
        dir: &Path,
        images: &[&Path],
        direct: bool,
    ) -> Result<Command> {
        let mut config = String::from("events = 'events'\n");
        if self == Self::Cached {
            config += "[cache]\nsize = '2GiB'\n";
        }
        let mode = match self {
            Self::NoIntrospect => "introspect = false",
            Self::NoPolling => "verify = 'enforce'\npoll_us = 0",
            _ => "verify = 'enforce'",
        };
        for (disk, image) in images.iter().enumerate() {
            let image = image.display();
            writeln!(config, "[disk.d{disk}]\nimage = '{image}'")?;
            writeln!(config, "socket = '{disk}'\ndirect = {direct}\n{mode}")?;
        }
        fs::write(dir.join("config"), config)?;
        let mut command = blksight.command("serve")?;
        command.arg("--config").arg(dir.join("config"));
        Ok(command)
    }
}

fn peer(dir: &Path, images: &[&Path], direct: bool, aio: &str) -> Result<Command> {
    let escaped = |path: &Path| path.to_string_lossy().replace(',', ",,");
    let mut command = host::command("qemu-storage-daemon")?;
    command.args(["--object", "iothread,id=io"]);
    let direct = if direct { "on" } else { "off" };
    for (disk, image) in images.iter().enumerate() {
        let (image, socket) = (escaped(image), escaped(&dir.join(disk.to_string())));
        command.arg("--blockdev").arg(format!(
            "file,node-name=d{disk},filename={image},aio={aio},cache.direct={direct}"
        ));
        command.arg("--export").arg(format!(
            "vhost-user-blk,id=e{disk},node-name=d{disk},writable=on,iothread=io,\
             addr.type=unix,addr.path={socket}"
        ));
    }
    Ok(command)
}

impl Running {
    pub(crate) fn socket(&self, disk: usize) -> PathBuf {
        self.dir.path().join(disk.to_string())
    }

    fn events(&self) -> String {
        fs::read_to_string(self.dir.path().join("events")).unwrap_or_default()
    }

    /// Resource use of the current threads, the kernel's workers for its io_uring included.
    pub(crate) fn cpu_time(&self) -> Result<Duration> {
        let tasks = fs::read_dir(format!("/proc/{}/task", self.process.id()))?;
        let nanoseconds = tasks.flatten().filter_map(|task| {
            let text = fs::read_to_string(task.path().join("schedstat")).ok()?;
            text.split(' ').next()?.parse::<u64>().ok()
        });
        Ok(Duration::from_nanos(nanoseconds.sum()))
    }

    /// Its resident memory, with its code and libraries.
    pub(crate) fn mebibytes(&self) -> Result<f64> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.process.id()))?;
        Ok(oracle::number_after(&status, "VmRSS:")? as f64 / 1024.0)
    }

    /// Fails if the load has made it do anything but follow and verify its volumes.
    pub(crate) fn finish(self) -> Result<()> {
        self.process.health().check()?;
        let events = self.events();
        let is_expected = |line: &&str| line.contains("\"fs.attach\"") || line.contains("\"disk.");
        let other = events.lines().find(|line| !is_expected(line));
        ensure!(other.is_none(), "an unexpected event: {other:?}");
        Ok(())
    }
}
