//! `blksight serve`

use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::{ArgGroup, Args};

use super::{Outcome, TrackerArgs};
use crate::config::{
    ByteSize, CacheConfig, Config, DiskConfig, EngineName, HumanDuration, SandboxMode,
};
use crate::daemon::{self, Plan};
use crate::image::{FormatName, parse_sector_size};
use crate::output::Help;
use crate::verification::VerifyMode;

#[derive(Args)]
#[command(group(ArgGroup::new("what").required(true).args(["image", "config"])))]
pub(crate) struct Serve {
    /// Serve the disks that this file lists.
    #[arg(long, value_name = "FILE", conflicts_with_all = ["OneDisk", "self_check"])]
    config: Option<PathBuf>,

    /// Validate the configuration and its rule files, and exit.
    #[arg(long, conflicts_with = "image")]
    check: bool,

    #[command(flatten)]
    disk: OneDisk,

    #[command(flatten)]
    tracker: TrackerArgs,
}

#[derive(Args)]
struct OneDisk {
    /// A disk image or a block device.
    #[arg(requires = "socket")]
    image: Option<PathBuf>,

    /// The vhost-user socket for the VMM. It is created when the disk is ready.
    #[arg(long, value_name = "PATH")]
    socket: Option<PathBuf>,

    /// Append events to this file [default, or with '-': standard output]
    #[arg(long, value_name = "PATH")]
    events: Option<PathBuf>,

    /// What to do about a corrupt commit or a misplaced write [default: alarm]
    #[arg(long, value_name = "MODE")]
    verify: Option<VerifyMode>,

    /// A file of custom rules. Can be repeated.
    #[arg(long, value_name = "FILE")]
    rules: Vec<PathBuf>,

    /// Files that must not change, such as '/usr/bin/**'. Can be repeated.
    #[arg(long, value_name = "PATTERN")]
    protect: Vec<String>,

    /// Files whose blocks are overwritten once the guest frees them. Can be repeated.
    #[arg(long, value_name = "PATTERN")]
    shred: Vec<String>,

    /// How many times --shred overwrites each block [default: 1]
    #[arg(long, value_name = "N", requires = "shred")]
    shred_passes: Option<u32>,

    /// Shred freed blocks after this long, even if a Btrfs backup root or an older F2FS checkpoint
    /// still refers to them [default: 2m]
    #[arg(long, value_name = "DURATION", requires = "shred")]
    shred_deadline: Option<HumanDuration>,

    /// Discard the blocks that the guest frees, to return their space to the host.
    #[arg(long)]
    reclaim: bool,

    /// Whether shred and reclaim wait until no older checkpoint refers to a block [default: true]
    #[arg(long, value_name = "BOOL")]
    keep_fallbacks: Option<bool>,

    /// The file that records pending shred work [default: SOCKET.shred]
    #[arg(long, value_name = "PATH")]
    pending_file: Option<PathBuf>,

    /// Suppress the inactive-policy warning for this volume, or for this pattern matching no file.
    /// Can be repeated.
    #[arg(long, value_name = "VOLUME|PATTERN")]
    accept_inactive: Vec<String>,

    /// Keep the disk's history in this directory.
    #[arg(long, value_name = "DIR")]
    history: Option<PathBuf>,

    /// The most space that the history may take [default: 20GiB]
    #[arg(long, value_name = "SIZE", requires = "history")]
    history_size: Option<ByteSize>,

    /// How far back the history goes, other than for snapshots [default: 7d]
    #[arg(long, value_name = "DURATION", requires = "history")]
    history_keep: Option<HumanDuration>,

    /// The least time between points. 0s takes one at every commit [default: 5s]
    #[arg(long, value_name = "DURATION", requires = "history")]
    history_interval: Option<HumanDuration>,

    /// After a crash of the guest, roll each file system without a journal back to its last
    /// consistent state. This can give up flushed writes.
    #[arg(long, requires = "history")]
    journal: bool,

    /// The oldest write that --journal may give up [default: 2m]
    #[arg(long, value_name = "DURATION", requires = "journal")]
    journal_limit: Option<HumanDuration>,

    /// Keep a write-back log in this file, on a fast device.
    #[arg(long, value_name = "FILE")]
    writeback: Option<PathBuf>,

    /// The size of the write-back log [default: 256MiB]
    #[arg(long, value_name = "SIZE", requires = "writeback")]
    writeback_size: Option<ByteSize>,

    /// For benchmarks: log every write, whatever its class and size.
    #[arg(long, hide = true, requires = "writeback")]
    writeback_everything: bool,

    /// The socket to create for reading points over NBD.
    #[arg(long, value_name = "PATH")]
    nbd: Option<PathBuf>,

    /// The size of an in-memory read cache, such as 512M.
    #[arg(long, value_name = "SIZE")]
    cache: Option<ByteSize>,

    /// The control socket to create, for the commands that talk to the daemon.
    #[arg(long, value_name = "PATH")]
    control: Option<PathBuf>,

    /// The disk's name in events [default: the image's name without its extension]
    #[arg(long)]
    name: Option<String>,

    /// The image's format, which is never detected automatically [default: raw]
    #[arg(long)]
    format: Option<FormatName>,

    /// Serve the disk read-only.
    #[arg(long)]
    read_only: bool,

    /// Be the destination of a live migration: leave the image to the source daemon until the
    /// guest runs here.
    #[arg(long)]
    incoming: bool,

    /// Whether the VMM may save the device's state. Snapshots in Cloud Hypervisor v52 and v53 need
    /// false [default: true]
    #[arg(long, value_name = "BOOL")]
    device_state: Option<bool>,

    /// Bypass the host's page cache.
    #[arg(long)]
    direct: bool,

    /// How many queues to offer. Queues that the guest does not use cost nothing [default: 256]
    #[arg(long, value_name = "N")]
    queues: Option<u16>,

    /// The serial number that the guest sees, at most 20 bytes.
    #[arg(long, value_name = "TEXT")]
    serial: Option<String>,

    /// The logical sector size that the guest sees: 512 or 4096 [default: 512]
    #[arg(long, value_name = "BYTES", value_parser = parse_sector_size)]
    sector_size: Option<u32>,

    /// The I/O engine. `auto` uses io_uring if the kernel allows it [default: auto]
    #[arg(long)]
    engine: Option<EngineName>,

    /// The maximum time to poll a busy queue for its next request, in microseconds. 0 disables
    /// polling [default: 50]
    #[arg(long, value_name = "N")]
    poll_us: Option<u64>,

    /// Whether to confine the daemon with seccomp and Landlock [default: auto]
    #[arg(long, value_name = "MODE")]
    sandbox: Option<SandboxMode>,

    /// Serve the disk without interpreting its file systems.
    #[arg(long, conflicts_with = "self_check")]
    no_introspect: bool,
}

impl Serve {
    pub(super) fn run(self) -> Result<Outcome> {
        let read_config = || match &self.config {
            Some(path) => Config::read(path).context(Help(
                "correct the file or its path; docs/configuration.md describes each key",
            )),
            None => {
                (self.one_disk()).context(Help("`blksight serve --help` describes each option"))
            }
        };
        if self.check {
            let disks = Plan::new(read_config()?)?.config.disks;
            let names: Vec<_> = disks.into_keys().collect();
            println!("the configuration is valid; its disks are {names:?}");
        } else {
            daemon::run(&read_config)?;
        }
        Ok(Outcome::Success)
    }

    fn one_disk(&self) -> Result<Config> {
        let args = &self.disk;
        let disk = DiskConfig {
            image: args.image.clone().context("no image was given")?,
            socket: args.socket.clone().context("no socket was given")?,
            format: args.format,
            direct: args.direct,
            read_only: args.read_only,
            incoming: args.incoming,
            device_state: args.device_state,
            queues: args.queues,
            serial: args.serial.clone().unwrap_or_default(),
            sector_size: args.sector_size,
            engine: args.engine.unwrap_or_default(),
            poll_us: args.poll_us,
            introspect: Some(!args.no_introspect),
            self_check: self.tracker.self_check,
            verify: args.verify,
            rules: args.rules.clone(),
            protect: args.protect.clone(),
            shred: args.shred.clone(),
            shred_passes: args.shred_passes,
            shred_deadline: args.shred_deadline,
            reclaim: args.reclaim,
            accept_inactive: args.accept_inactive.clone(),
            keep_fallbacks: args.keep_fallbacks,
            pending_file: args.pending_file.clone(),
            history: args.history.clone(),
            history_size: args.history_size,
            history_keep: args.history_keep,
            history_interval: args.history_interval,
            journal: args.journal,
            journal_limit: args.journal_limit,
            writeback: args.writeback.clone(),
            writeback_size: args.writeback_size,
            writeback_everything: args.writeback_everything,
            ..DiskConfig::default()
        };
        let name = args
            .name
            .clone()
            .unwrap_or_else(|| disk.image_args().name());
        let mut config = Config::with_one_disk(name, disk);
        config.events = args.events.clone().filter(|path| path.as_os_str() != "-");
        (config.control, config.nbd) = (args.control.clone(), args.nbd.clone());
        config.cache = args.cache.map(CacheConfig::in_memory);
        config.sandbox.mode = args.sandbox.unwrap_or_default();
        config.validate()?;
        Ok(config)
    }
}
