//! `blksight serve`

use std::fs::{self, File};
use std::io;
use std::os::fd::AsFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread;

use anyhow::{Context, Result, ensure};
use blksight_introspect::Tracker;
use blksight_policies::{EventStream, WhenFull};
use blksight_vhost_blk::{Engine, Hook, Server, ServerOptions};
use clap::{Args, ValueEnum};
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use super::{Outcome, TrackerArgs};
use crate::image::ImageArgs;
use crate::interpreter::{Connections, Interpreter};
use crate::output::Help;
use crate::verification::VerifyArgs;

#[derive(Clone, Copy, ValueEnum)]
enum EngineName {
    Auto,
    IoUring,
    Threads,
}

#[derive(Args)]
pub(crate) struct Serve {
    #[command(flatten)]
    image: ImageArgs,

    /// Where the VMM connects. It appears when the disk is ready.
    #[arg(long, value_name = "PATH")]
    socket: PathBuf,

    /// Append events to this file [default: standard output]
    #[arg(long, value_name = "PATH")]
    events: Option<PathBuf>,

    /// What events call the disk [default: the image's name without its extension]
    #[arg(long)]
    name: Option<String>,

    /// Let the guest only read.
    #[arg(long)]
    read_only: bool,

    /// Bypass the host's page cache.
    #[arg(long)]
    direct: bool,

    /// How many queues to offer. Only those that the guest uses cost anything [default: 256]
    #[arg(long, value_name = "N")]
    queues: Option<u16>,

    /// The serial number that the guest reads, of at most 20 bytes.
    #[arg(long, value_name = "TEXT")]
    serial: Option<String>,

    /// How to wait for storage. `auto` is io_uring where the kernel allows it.
    #[arg(long, default_value = "auto")]
    engine: EngineName,

    /// Serve the disk without looking at its contents.
    #[arg(long, conflicts_with_all = ["self_check", "verify", "rules"])]
    no_introspect: bool,

    #[command(flatten)]
    verify: VerifyArgs,

    #[command(flatten)]
    tracker: TrackerArgs,
}

impl Serve {
    pub(super) fn run(self) -> Result<Outcome> {
        // From here on a signal waits, so that it never leaves a socket behind.
        let mut signals = Signals::new([SIGTERM, SIGINT])?;
        let policies = self.verify.policies()?;
        let disk = self
            .image
            .open(|options| (options.read_only, options.direct) = (self.read_only, self.direct))?;
        let stream = EventStream::start(self.open_events()?, WhenFull::Drop)?;
        let events = stream.disk(&self.name.clone().unwrap_or_else(|| self.image.name()));

        let (interpreter, hook): (_, Arc<dyn Hook>) = if self.no_introspect {
            (None, Arc::new(Connections(events)))
        } else {
            let policies = policies.with(events.clone());
            let tracker = Tracker::new(
                Arc::new(disk.clone()),
                Box::new(policies),
                self.tracker.options(),
            );
            let (interpreter, hook) = Interpreter::start(tracker, events)?;
            (Some(interpreter), hook)
        };

        let server = Server::bind(&self.socket, disk.image, Some(hook), &self.server_options())?;
        let stopper = server.stopper();
        thread::Builder::new()
            .name("signals".into())
            .spawn(move || signals.forever().for_each(|_| stopper.stop()))?;
        self.print_vmm_options();
        let served = server.run();

        let counters = interpreter.map(Interpreter::stop).unwrap_or_default();
        drop(stream);
        tracing::info!(
            commits = counters.commits,
            self_checks = counters.self_checks,
            "stopped"
        );
        served?;
        Ok(Outcome::Fine)
    }

    fn server_options(&self) -> ServerOptions {
        let mut options = ServerOptions::default();
        options.queues = self.queues;
        options.serial = self.serial.clone().unwrap_or_default();
        options.sector_size = self.image.sector_size;
        options.engine = match self.engine {
            EngineName::Auto => Engine::Auto,
            EngineName::IoUring => Engine::IoUring,
            EngineName::Threads => Engine::Threads,
        };
        options
    }

    fn open_events(&self) -> Result<File> {
        let file = match &self.events {
            Some(path) => open_to_append(path)
                .with_context(|| format!("cannot open {} for events", path.display()))
                .context(Help(
                    "give --events a file in a directory that exists and is writable",
                ))?,
            None => io::stdout().as_fd().try_clone_to_owned()?.into(),
        };
        let identity = |file: fs::Metadata| (file.dev(), file.ino());
        ensure!(
            identity(file.metadata()?) != identity(fs::metadata(&self.image.path)?),
            "the events would be written into the image"
        );
        Ok(file)
    }

    fn print_vmm_options(&self) {
        let socket = std::path::absolute(&self.socket).unwrap_or_else(|_| self.socket.clone());
        let (image, socket) = (self.image.path.display(), socket.display());
        tracing::info!("serving {image} on {socket}");
        tracing::info!(
            "for QEMU, with shared memory: -chardev socket,id=disk,path={socket} -device vhost-user-blk-pci,chardev=disk"
        );
        tracing::info!(
            "for Cloud Hypervisor, with shared memory: --disk vhost_user=on,socket={socket}"
        );
    }
}

fn open_to_append(path: &Path) -> io::Result<File> {
    // A named pipe that is also open for reading never waits for a reader, and outlasts each one.
    let is_pipe = fs::metadata(path).is_ok_and(|file| file.file_type().is_fifo());
    // Events name a customer's files.
    File::options()
        .read(is_pipe)
        .append(true)
        .create(true)
        .mode(0o640)
        .open(path)
}
