//! Boots the test guest on the given disks and runs a shell script in it.

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result};
use blksight_vm_images::{Disk, FileSystem, Kernel, Tools, Vm};
use clap::Parser;

/// Runs a shell script in a Linux guest, and exits with the script's status
///
/// The images are /dev/vda, /dev/vdb and so on, and the sockets follow them. The script runs under
/// `set -e` with dash, GNU find and busybox. Nothing is mounted or unmounted for it.
#[derive(Parser)]
struct Options {
    /// The script, or - for standard input
    script: PathBuf,
    /// 5.10, 6.1, 6.12 or newest
    #[arg(long, default_value_t = Kernel::V6_12)]
    kernel: Kernel,
    /// A raw image for QEMU to serve
    #[arg(long, value_name = "IMAGE")]
    disk: Vec<PathBuf>,
    /// Record the writes to an image in the dm-log-writes format: the first log is the first image's
    #[arg(long, value_name = "FILE")]
    log: Vec<PathBuf>,
    /// A vhost-user-blk socket
    #[arg(long, value_name = "PATH")]
    socket: Vec<PathBuf>,
    /// A host program to copy into the guest, by name or path
    #[arg(long)]
    program: Vec<PathBuf>,
    /// Take the programs from Debian's newest packages, and not from the host
    #[arg(long)]
    newest_tools: bool,
    /// A file system whose driver to load; all three by default
    #[arg(long)]
    fs: Vec<FileSystem>,
    /// A further kernel module to load
    #[arg(long)]
    module: Vec<String>,
    /// How many CPUs, and so queues, the guest has
    #[arg(long, default_value_t = 1)]
    cpus: u32,
    /// End with a power cut instead of a sync
    #[arg(long)]
    power_cut: bool,
}

impl Options {
    fn vm(&self) -> Result<Vm> {
        anyhow::ensure!(
            self.log.len() <= self.disk.len(),
            "every --log needs a --disk"
        );
        let images = self.disk.iter().enumerate();
        let images = images.map(|(index, image)| match self.log.get(index) {
            Some(log) => Disk::recorded(image, log),
            None => Disk::plain(image),
        });
        let disks = images.chain(self.socket.iter().map(Disk::vhost_user));
        let file_systems = match &self.fs[..] {
            [] => &FileSystem::ALL,
            chosen => chosen,
        };

        let vm = disks.fold(Vm::new(self.kernel).cpus(self.cpus), Vm::disk);
        let vm = vm.tools(if self.newest_tools {
            Tools::Newest
        } else {
            Tools::Host
        });
        let vm = self.program.iter().fold(vm, Vm::program);
        let vm = self.module.iter().fold(vm, |vm, name| vm.module(name));
        Ok(file_systems.iter().copied().fold(vm, Vm::file_system))
    }

    fn script(&self) -> Result<String> {
        if self.script.as_os_str() == "-" {
            return Ok(io::read_to_string(io::stdin())?);
        }
        std::fs::read_to_string(&self.script)
            .with_context(|| format!("cannot read {}", self.script.display()))
    }
}

fn main() -> Result<ExitCode> {
    let options = Options::parse();
    let script = options.script()?;
    let mut guest = options.vm()?.boot()?;
    let output = guest.run(&script)?;
    let console = guest.console();
    if options.power_cut {
        guest.kill();
    } else {
        guest.power_off()?;
    }
    io::stdout().write_all(&output.stdout)?;
    io::stderr().write_all(&output.stderr)?;
    eprint!("{console}");
    Ok(output.status.into())
}
