//! A block device that behaves like network storage, made of real tools. It needs root.
//!
//! qemu-storage-daemon mirrors a file to a null device that has a latency, so each write and each
//! flush waits for that. Its throttle limits bandwidth and reads. nbdfuse and a loop device then
//! turn its NBD export into a block device.

use std::fs;
use std::path::Path;
use std::process::Stdio;
use std::time::Duration;

use anyhow::Result;
use blksight_vm_images::{LoopDevice, Process, host, wait_until};
use serde_json::json;
use tempfile::TempDir;

use crate::scratch_dir;

/// Serves a file slowly, until this is dropped.
pub struct SlowStorage {
    device: Option<LoopDevice>,
    fuse: Process,
    _server: Process,
    dir: TempDir,
}

impl SlowStorage {
    /// `bandwidth` is in bytes a second.
    pub fn over(file: &Path, latency: Duration, bandwidth: u64) -> Result<Self> {
        let dir = scratch_dir(&std::env::temp_dir())?;
        let [socket, mount, ready] = ["nbd", "mount", "ready"].map(|it| dir.path().join(it));
        let limits = json!({
            "bps-total": bandwidth,
            "iops-read": 1_000_000 / u64::try_from(latency.as_micros())?.max(1),
        });
        let group = json!({ "qom-type": "throttle-group", "id": "slow", "limits": limits });
        let (size, latency) = (
            fs::metadata(file)?.len(),
            u64::try_from(latency.as_nanos())?,
        );
        let mirror = json!({
            "driver": "quorum", "vote-threshold": 1, "read-pattern": "fifo",
            "children": [
                { "driver": "file", "filename": file },
                { "driver": "null-co", "size": size, "latency-ns": latency },
            ],
        });
        let node = json!({ "driver": "throttle", "node-name": "d", "throttle-group": "slow", "file": mirror });
        let mut server = host::command("qemu-storage-daemon")?;
        server.args([
            "--object",
            &group.to_string(),
            "--blockdev",
            &node.to_string(),
        ]);
        server
            .arg("--nbd-server")
            .arg(format!("addr.type=unix,addr.path={}", socket.display()));
        server.args(["--export", "type=nbd,id=e,node-name=d,name=,writable=on"]);
        server.arg("--pidfile").arg(&ready);
        let start = |command, name| {
            let process = Process::spawn(&command, Stdio::null(), &dir.path().join(name))?;
            wait_until(name, || {
                process
                    .health()
                    .check()
                    .map(|()| ready.exists().then_some(()))
            })?;
            fs::remove_file(&ready)?;
            anyhow::Ok(process)
        };
        let server = start(server, "server")?;

        fs::create_dir(&mount)?;
        let mut fuse = host::command("nbdfuse")?;
        fuse.arg("--pidfile")
            .args([&ready, &mount])
            .arg("--unix")
            .arg(&socket);
        let mut storage = Self {
            device: None,
            fuse: start(fuse, "nbdfuse")?,
            _server: server,
            dir,
        };
        let device = storage.device.insert(LoopDevice::over(&mount.join("nbd"))?);
        // Requests then overlap, as on a network.
        host::bytes(
            host::command("losetup")?
                .arg("--direct-io=on")
                .arg(device.path()),
        )?;
        Ok(storage)
    }

    /// The block device.
    pub fn path(&self) -> &Path {
        self.device
            .as_ref()
            .map_or(self.dir.path(), LoopDevice::path)
    }
}

impl Drop for SlowStorage {
    fn drop(&mut self) {
        self.device = None;
        let _ = self.fuse.terminate();
    }
}
