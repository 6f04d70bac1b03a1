//! A temporary directory that simulates the reader's host, with the files that an example names.

use std::fs::{self, File};
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};

use anyhow::Result;
use blksight_client::Client;
use blksight_integration::scratch_dir;
use blksight_vm_images::{FileSystem, Process, host, partition, sparse_file, wait_until};
use tempfile::{NamedTempFile, TempDir};

use super::repository;
use crate::rig::blksight;

/// The host directories that examples use. Paths in them are redirected into the stage.
const ROOTS: [&str; 6] = [
    "/etc/blksight",
    "/mnt/",
    "/run/",
    "/shared/",
    "/srv/vm",
    "/var/log/",
];

pub(super) const SOCKET: &str = "run/blksight/web1.sock";
const CONTROL: &str = "run/blksight/control.sock";

pub(super) struct Stage(TempDir);

impl Stage {
    pub(super) fn new() -> Result<Self> {
        let stage = Self(scratch_dir(&std::env::temp_dir())?);
        for directory in [
            "bin",
            "etc/blksight",
            "mnt/web1",
            "run/blksight",
            "shared",
            "srv/vm",
        ] {
            fs::create_dir_all(stage.path(directory))?;
        }
        let program = blksight().command("help")?;
        symlink(program.get_program(), stage.path("bin/blksight"))?;
        Ok(stage)
    }

    pub(super) fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// Creates the files that a shell command names, and returns the command with its paths
    /// redirected into the stage.
    pub(super) fn prepare(&self, line: &str) -> Result<String> {
        let root = self.0.path().display();
        let moved = |line: String, from| line.replace(from, &format!("{root}{from}"));
        let line = ROOTS.into_iter().fold(line.to_owned(), moved);
        for word in line.split_whitespace() {
            self.create_named_file(&self.path(word), line.contains("--volume"))?;
        }
        Ok(line)
    }

    /// Starts a shell command, after creating the files that it names.
    pub(super) fn start(&self, line: &str) -> Result<Process> {
        self.start_bare(&self.prepare(line)?)
    }

    pub(super) fn start_bare(&self, line: &str) -> Result<Process> {
        let root = self.0.path().display();
        let script = format!("cd {root}; export HOME={root} PATH={root}/bin:$PATH; exec {line}");
        let (_, log) = NamedTempFile::new_in(self.0.path())?.keep()?;
        let output = File::create(self.path("output"))?;
        let mut shell = host::command("dash")?;
        Process::spawn(shell.args(["-c", &script]), output.into(), &log)
    }

    /// The option that directs a command to [the stage's daemon](Self::daemon), and not the host's.
    pub(super) fn control(&self) -> String {
        format!("--control {CONTROL}")
    }

    /// Serves `web1` on [`SOCKET`].
    pub(super) fn daemon(&self) -> Result<Process> {
        let options = format!("--name web1 --socket {SOCKET} --events events --history history");
        let line = format!("blksight serve served.raw {options} {}", self.control());
        let daemon = self.start(&line)?;
        await_log(&daemon, "for Cloud Hypervisor")?;
        Ok(daemon)
    }

    fn create_named_file(&self, path: &Path, is_partitioned: bool) -> Result<()> {
        if path.exists() {
            return Ok(());
        }
        match path.extension().and_then(|it| it.to_str()) {
            Some("raw") => self.image(path, is_partitioned),
            Some("log") => self.log(path),
            Some("toml") => {
                self.image(&path.with_file_name("disk.raw"), false)?;
                let disk = "[disk.web1]\nimage = 'disk.raw'\nsocket = 'disk.sock'";
                Ok(fs::write(path, disk)?)
            }
            Some("dl") => {
                let example = repository().join("policies/rules/examples/setuid.dl");
                Ok(symlink(example, path)?)
            }
            _ => Ok(()),
        }
    }

    /// Creates an Ext4 image with the files `/a` and `/etc/passwd`.
    fn image(&self, path: &Path, is_partitioned: bool) -> Result<()> {
        let tree = self.path("tree");
        fs::create_dir_all(tree.join("etc"))?;
        fs::write(tree.join("a"), "text")?;
        fs::write(tree.join("etc/passwd"), "root:x:0:0::/root:/bin/sh\n")?;
        let options = ["-b", "4096", "-d", &tree.to_string_lossy()];
        if !is_partitioned {
            return FileSystem::Ext4.create(path, 256 << 20, &options);
        }
        sparse_file(path, 258 << 20)?;
        partition(path, "2048,256M")?;
        let mut mkfs = host::command("mke2fs")?;
        mkfs.args(["-q", "-t", "ext4", "-E", "offset=1048576"]);
        host::bytes(mkfs.args(options).arg(path).arg("256M")).map(drop)
    }

    /// Creates a dm-log-writes log with one write, far from any metadata.
    fn log(&self, path: &Path) -> Result<()> {
        let disk = self.path("logged");
        sparse_file(&disk, 256 << 20)?;
        sparse_file(path, 0)?;
        let options = format!(
            "driver=blklogwrites,file.filename={},log.filename={}",
            disk.display(),
            path.display()
        );
        let mut writer = host::command("qemu-io")?;
        writer.args(["--image-opts", &options]);
        host::bytes(writer.args(["-c", "write 250M 4k", "-c", "flush"])).map(drop)
    }
}

/// Reads the first block of the disk on [`SOCKET`].
pub(super) fn read_block(stage: &Stage) -> Result<Vec<u8>> {
    let (mut client, mut done) = (Client::connect(&stage.path(SOCKET), 1, 4096)?, Vec::new());
    client.read(0, 0);
    wait_until("the read", || client.poll(&mut done).map(|()| done.pop()))?;
    Ok(client.buffer(0).into())
}

pub(super) fn await_log(process: &Process, text: &str) -> Result<()> {
    wait_until(text, || {
        process.health().check()?;
        Ok(process.health().log().contains(text).then_some(()))
    })
}
