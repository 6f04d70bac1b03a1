//! The guest's disks.

use std::fs::File;
use std::io::{Seek, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use crate::{Tools, host};

/// Creates or replaces `path` with `size` bytes of zeroes that take no space.
pub fn sparse_file(path: &Path, size: u64) -> Result<()> {
    File::create(path)
        .and_then(|file| file.set_len(size))
        .with_context(|| format!("cannot create {}", path.display()))
}

/// Writes a partition table, given as a script for sfdisk.
pub fn partition(image: &Path, script: &str) -> Result<()> {
    let mut input = tempfile::tempfile()?;
    input.write_all(script.as_bytes())?;
    input.rewind()?;
    let mut sfdisk = host::command("sfdisk")?;
    sfdisk.args(["--quiet", "--no-tell-kernel"]);
    host::bytes(sfdisk.arg(image).stdin(input)).map(drop)
}

/// The guest's name for the disk that was added at `index`: "/dev/vda" for 0.
pub fn device(index: usize) -> String {
    let mut letters = String::new();
    let mut rest = Some(index);
    while let Some(n) = rest {
        letters.insert(0, char::from(b"abcdefghijklmnopqrstuvwxyz"[n % 26]));
        rest = (n / 26).checked_sub(1);
    }
    format!("/dev/vd{letters}")
}

/// A virtio disk of the guest.
#[derive(Clone, Debug)]
pub struct Disk {
    backend: Backend,
    properties: String,
}

#[derive(Clone, Debug)]
enum Backend {
    VhostUser { socket: PathBuf, reconnects: bool },
    Plain { image: PathBuf },
    Qcow2 { image: PathBuf },
    Recorded { image: PathBuf, log: PathBuf },
}

impl Disk {
    /// A disk served on a vhost-user-blk socket, with one queue for each CPU.
    pub fn vhost_user(socket: impl Into<PathBuf>) -> Self {
        Self::new(Backend::VhostUser {
            socket: socket.into(),
            reconnects: false,
        })
    }

    /// Makes QEMU reconnect when the backend of a vhost-user disk goes away.
    #[must_use]
    pub fn reconnecting(mut self) -> Self {
        if let Backend::VhostUser { reconnects, .. } = &mut self.backend {
            *reconnects = true;
        }
        self
    }

    /// A raw image that QEMU serves itself.
    pub fn plain(image: impl Into<PathBuf>) -> Self {
        Self::new(Backend::Plain {
            image: image.into(),
        })
    }

    /// A qcow2 image that QEMU serves itself.
    pub fn qcow2(image: impl Into<PathBuf>) -> Self {
        Self::new(Backend::Qcow2 {
            image: image.into(),
        })
    }

    /// Like [`plain`](Self::plain), with every write, flush and discard also recorded to a new
    /// file `log`, in the dm-log-writes format with 512-byte sectors.
    pub fn recorded(image: impl Into<PathBuf>, log: impl Into<PathBuf>) -> Self {
        Self::new(Backend::Recorded {
            image: image.into(),
            log: log.into(),
        })
    }

    /// Sets a property of QEMU's device, such as `num-queues` or `logical_block_size`.
    #[must_use]
    pub fn property(mut self, name: &str, value: impl std::fmt::Display) -> Self {
        self.properties += &format!(",{name}={value}");
        self
    }

    fn new(backend: Backend) -> Self {
        Self {
            backend,
            properties: String::new(),
        }
    }

    /// Creates the disk's log, if it has one, and returns the QEMU arguments that attach the disk.
    pub(crate) fn attach(&self, index: usize, qemu: Tools) -> Result<[String; 4]> {
        let id = format!("disk{index}");
        // A test never outlives the host, so its flushes need not reach the host's disk.
        let file = |prefix: &str, path: &Path| {
            format!(
                "{prefix}driver=file,{prefix}filename={},{prefix}discard=unmap,\
                 {prefix}cache.no-flush=on",
                escape(path)
            )
        };
        let (option, backend, frontend) = match &self.backend {
            Backend::VhostUser { socket, reconnects } => {
                let more = if *reconnects {
                    reconnect_option(qemu)?
                } else {
                    ""
                };
                let backend = format!("socket,id={id},path={}{more}", escape(socket));
                ("-chardev", backend, "vhost-user-blk-pci,chardev")
            }
            Backend::Plain { image } => (
                "-blockdev",
                format!("node-name={id},{}", file("", image)),
                "virtio-blk-pci,drive",
            ),
            Backend::Qcow2 { image } => (
                "-blockdev",
                format!("node-name={id},driver=qcow2,{}", file("file.", image)),
                "virtio-blk-pci,drive",
            ),
            Backend::Recorded { image, log } => {
                sparse_file(log, 0)?;
                // Updating the count after every entry keeps the log valid if QEMU is killed.
                let backend = format!(
                    "node-name={id},driver=blklogwrites,discard=unmap,log-sector-size=512,\
                     log-super-update-interval=1,{},{}",
                    file("file.", image),
                    file("log.", log)
                );
                ("-blockdev", backend, "virtio-blk-pci,drive")
            }
        };
        // Linux names disks in the order of their addresses. Eight to a slot leaves room for 200.
        let (slot, function) = (4 + index / 8, index % 8);
        let device = format!(
            "{frontend}={id},addr={slot:x}.{function},multifunction=on{}",
            self.properties
        );
        Ok([option.into(), backend, "-device".into(), device])
    }
}

/// The chardev option for reconnecting. QEMU 9.2 changed its name and unit.
fn reconnect_option(qemu: Tools) -> Result<&'static str> {
    let help = host::text(qemu.qemu()?.arg("-help"))?;
    Ok(match help.contains("reconnect-ms") {
        true => ",reconnect-ms=1000",
        false => ",reconnect=1",
    })
}

/// Escapes a path for use as the value of a QEMU option.
pub(crate) fn escape(path: &Path) -> String {
    path.to_string_lossy().replace(',', ",,")
}

/// A loop device over a file. It needs root.
pub struct LoopDevice(PathBuf);

impl LoopDevice {
    /// The device.
    pub fn path(&self) -> &Path {
        &self.0
    }

    /// Sets one up.
    pub fn over(file: &Path) -> Result<Self> {
        let name = host::text(
            host::command("losetup")?
                .args(["--find", "--show"])
                .arg(file),
        )?;
        Ok(Self(name.trim().into()))
    }
}

impl Drop for LoopDevice {
    fn drop(&mut self) {
        let _ = host::command("losetup").map(|mut it| it.arg("--detach").arg(&self.0).output());
    }
}
