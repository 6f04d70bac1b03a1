//! The configuration file. `docs/configuration.md` describes each key.

mod cache;
mod duration;
mod history;
mod one_or_more;
mod parse;
mod sandbox;
mod size;
mod write_back;

use std::collections::{BTreeMap, HashMap};
use std::fs;
use std::net::SocketAddr;
use std::num::NonZeroU64;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use blksight_pipeline::Settings;
use blksight_vhost_blk::{Engine, Limits, ServerOptions};
use clap::ValueEnum;
use serde::Deserialize;

pub(crate) use self::cache::{CacheConfig, ClassConfig, DEFAULT_TENANT, TenantConfig};
pub(crate) use self::duration::HumanDuration;
pub(crate) use self::sandbox::{SandboxConfig, SandboxMode};
pub(crate) use self::size::ByteSize;
use crate::image::{FormatArgs, FormatName, ImageArgs};
use crate::verification::VerifyMode;

/// The file format's only version so far, and the default for `version`.
const VERSION: u32 = 1;

const MAX_SHRED_PASSES: u32 = 100;
const DEFAULT_MEMORY_LIMIT: u64 = 4 << 30;

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Config {
    version: Option<u32>,
    /// The file that this configuration was read from.
    #[serde(skip)]
    pub(crate) source: Option<PathBuf>,
    pub(crate) events: Option<PathBuf>,
    pub(crate) control: Option<PathBuf>,
    pub(crate) nbd: Option<PathBuf>,
    pub(crate) metrics: Option<SocketAddr>,
    pub(crate) cache: Option<CacheConfig>,
    #[serde(default)]
    pub(crate) sandbox: SandboxConfig,
    #[serde(default, rename = "tenant")]
    pub(crate) tenants: BTreeMap<String, TenantConfig>,
    #[serde(default, rename = "disk")]
    pub(crate) disks: BTreeMap<String, DiskConfig>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum EngineName {
    #[default]
    Auto,
    #[serde(alias = "io_uring")]
    IoUring,
    Threads,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum OnBlind {
    #[default]
    Serve,
    Refuse,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct DiskConfig {
    pub(crate) image: PathBuf,
    pub(crate) socket: PathBuf,
    pub(crate) format: Option<FormatName>,
    #[serde(default)]
    pub(crate) direct: bool,
    #[serde(default)]
    pub(crate) read_only: bool,
    #[serde(default)]
    pub(crate) incoming: bool,
    /// Defaults to true.
    pub(crate) device_state: Option<bool>,
    pub(crate) queues: Option<u16>,
    #[serde(default)]
    pub(crate) serial: String,
    pub(crate) sector_size: Option<u32>,
    #[serde(default)]
    pub(crate) engine: EngineName,
    pub(crate) poll_us: Option<u64>,
    /// Defaults to true.
    pub(crate) introspect: Option<bool>,
    #[serde(skip)]
    pub(crate) self_check: bool,
    pub(crate) tenant: Option<String>,

    pub(crate) iops_limit: Option<u64>,
    pub(crate) bandwidth_limit: Option<ByteSize>,
    pub(crate) memory_limit: Option<ByteSize>,
    pub(crate) hold_limit_ms: Option<u64>,
    pub(crate) transaction_limit: Option<u64>,
    pub(crate) verify: Option<VerifyMode>,
    #[serde(default)]
    pub(crate) on_blind: OnBlind,
    #[serde(default)]
    pub(crate) rules: Vec<PathBuf>,
    #[serde(default)]
    pub(crate) watch: Vec<String>,
    #[serde(default)]
    pub(crate) ignore: Vec<String>,
    #[serde(default)]
    pub(crate) protect: Vec<String>,
    #[serde(default)]
    pub(crate) shred: Vec<String>,
    pub(crate) shred_passes: Option<u32>,
    pub(crate) shred_deadline: Option<HumanDuration>,
    #[serde(default)]
    pub(crate) reclaim: bool,
    pub(crate) keep_fallbacks: Option<bool>,
    pub(crate) pending_file: Option<PathBuf>,
    #[serde(default)]
    pub(crate) accept_inactive: Vec<String>,
    pub(crate) history: Option<PathBuf>,
    pub(crate) history_size: Option<ByteSize>,
    pub(crate) history_keep: Option<HumanDuration>,
    pub(crate) history_interval: Option<HumanDuration>,
    #[serde(default)]
    pub(crate) journal: bool,
    pub(crate) journal_limit: Option<HumanDuration>,
    pub(crate) writeback: Option<PathBuf>,
    pub(crate) writeback_size: Option<ByteSize>,
    #[serde(skip)]
    pub(crate) writeback_everything: bool,
}

impl Config {
    /// Reads and validates the file. Relative paths in it are relative to its directory.
    pub(crate) fn read(path: &Path) -> Result<Self> {
        let bytes = fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
        let mut config: Self = parse::parse(&path.display().to_string(), &bytes)?;
        let dir = std::path::absolute(path)?
            .parent()
            .unwrap_or(Path::new("/"))
            .to_owned();
        let disks = config.disks.values_mut();
        let disk_paths = disks.flat_map(|disk| {
            [&mut disk.image, &mut disk.socket]
                .into_iter()
                .chain(&mut disk.rules)
                .chain(&mut disk.pending_file)
                .chain(&mut disk.history)
                .chain(&mut disk.writeback)
        });
        for path in disk_paths
            .chain(&mut config.events)
            .chain(&mut config.control)
            .chain(&mut config.nbd)
            .chain(&mut config.sandbox.read)
            .chain(&mut config.sandbox.write)
            .chain(config.cache.iter_mut().flat_map(|cache| &mut cache.path))
        {
            *path = dir.join(&*path).components().collect();
        }
        config.source = Some(path.into());
        config
            .validate()
            .with_context(|| format!("cannot use {}", path.display()))?;
        Ok(config)
    }

    pub(crate) fn with_one_disk(name: String, disk: DiskConfig) -> Self {
        Self {
            disks: BTreeMap::from([(name, disk)]),
            ..Self::default()
        }
    }

    pub(crate) fn validate(&self) -> Result<()> {
        let version = self.version.unwrap_or(VERSION);
        ensure!(
            version == VERSION,
            "it is of version {version}, but this blksight reads version {VERSION}"
        );
        // Otherwise, reloading a partly saved file would stop every disk.
        ensure!(
            !self.disks.is_empty() || self.control.is_some(),
            "it lists no disk and no control socket; add a [disk.NAME] table or `control`"
        );
        let mut sockets: HashMap<_, _> = self
            .control
            .iter()
            .map(|path| (path, "control".to_owned()))
            .collect();
        if let Some(other) = self
            .nbd
            .as_ref()
            .and_then(|path| sockets.insert(path, "nbd".into()))
        {
            bail!("{other} and nbd have the same socket");
        }
        let (mut images, mut pending_files) = (HashMap::new(), HashMap::new());
        let mut own_paths = HashMap::new();
        for (name, disk) in &self.disks {
            ensure!(!name.is_empty(), "a disk has an empty name");
            disk.validate()
                .with_context(|| format!("in disk {name:?}"))?;
            if let Some(other) = sockets.insert(&disk.socket, format!("disk {name:?}")) {
                bail!("{other} and disk {name:?} have the same socket");
            }
            if let Some(other) = pending_files.insert(disk.pending_file(), name) {
                bail!("disks {other:?} and {name:?} have the same pending_file");
            }
            for (key, path) in [("history", &disk.history), ("writeback", &disk.writeback)] {
                if let Some(other) = path
                    .as_ref()
                    .and_then(|it| own_paths.insert((key, it), name))
                {
                    bail!("disks {other:?} and {name:?} have the same {key}");
                }
            }
            if let Some((other, is_read_only)) = images.insert(&disk.image, (name, disk.read_only))
            {
                ensure!(
                    is_read_only && disk.read_only,
                    "disks {other:?} and {name:?} have the same image, and are not both read_only"
                );
            }
        }
        self.validate_cache()
    }
}

impl DiskConfig {
    fn validate(&self) -> Result<()> {
        self.server_options().validate()?;
        ensure!(
            self.iops_limit != Some(0) && self.bandwidth_limit != Some(ByteSize(0)),
            "a limit of 0 would block all I/O; for no limit, leave the key out"
        );
        ensure!(
            self.memory_limit() >= 1 << 20,
            "memory_limit is below 1 MiB; give it a unit, as in \"512MiB\""
        );
        ensure!(
            self.hold_limit() >= Duration::from_millis(100),
            "hold_limit_ms is below 100"
        );
        ensure!(
            self.transaction_limit != Some(0),
            "transaction_limit must be at least 1, or no commit could be tracked"
        );
        let needs_introspection = self.verify.is_some_and(|mode| mode != VerifyMode::Off)
            || self.on_blind == OnBlind::Refuse
            || !(self.rules.is_empty() && self.watch.is_empty() && self.ignore.is_empty());
        ensure!(
            self.is_introspected() || !needs_introspection,
            "verify, on_blind, rules, watch and ignore need introspection"
        );
        ensure!(
            self.rules.is_empty() || self.verify != Some(VerifyMode::Off),
            "rules have no effect with verify off"
        );
        ensure!(
            self.is_introspected() || self.protect.is_empty() && !self.erases(),
            "protect, shred and reclaim need introspection"
        );
        ensure!(
            self.protect.is_empty() || self.verify != Some(VerifyMode::Off),
            "protect has no effect with verify off; set it to \"alarm\" or \"enforce\""
        );
        ensure!(
            !(self.read_only && self.erases()),
            "shred and reclaim write to the image, which is read_only"
        );
        ensure!(
            self.shred_passes
                .is_none_or(|it| (1..=MAX_SHRED_PASSES).contains(&it)),
            "shred_passes must be from 1 to {MAX_SHRED_PASSES}"
        );
        self.validate_write_back()?;
        self.validate_history()
    }

    /// Whether shred or reclaim is enabled.
    pub(crate) fn erases(&self) -> bool {
        self.reclaim || !self.shred.is_empty()
    }

    pub(crate) fn pending_file(&self) -> PathBuf {
        let beside_socket = || self.socket.with_added_extension("shred");
        self.pending_file.clone().unwrap_or_else(beside_socket)
    }

    pub(crate) fn is_introspected(&self) -> bool {
        self.introspect != Some(false)
    }

    pub(crate) fn tenant(&self) -> &str {
        self.tenant.as_deref().unwrap_or(DEFAULT_TENANT)
    }

    pub(crate) fn limits(&self) -> Limits {
        let mut limits = Limits::default();
        limits.iops = self.iops_limit.and_then(NonZeroU64::new);
        limits.bandwidth = self.bandwidth_limit.and_then(|it| NonZeroU64::new(it.0));
        limits
    }

    pub(crate) fn memory_limit(&self) -> u64 {
        self.memory_limit
            .map_or(DEFAULT_MEMORY_LIMIT, |size| size.0)
    }

    pub(crate) fn hold_limit(&self) -> Duration {
        self.hold_limit_ms
            .map_or(Settings::HOLD_LIMIT, Duration::from_millis)
    }

    pub(crate) fn mode(&self) -> VerifyMode {
        if self.is_introspected() {
            self.verify.unwrap_or_default()
        } else {
            VerifyMode::Off
        }
    }

    /// Whether the two differ only in settings that can change while a guest is running.
    pub(crate) fn is_same_device(&self, other: &Self) -> bool {
        let paths = |it: &Self| (it.image.clone(), it.socket.clone(), it.pending_file());
        let image = |it: &Self| (it.format, it.direct, it.read_only, it.sector_size);
        let queues = |it: &Self| (it.queues, it.engine, it.poll_us);
        paths(self) == paths(other)
            && image(self) == image(other)
            && queues(self) == queues(other)
            && self.history == other.history
            && self.journal_limit() == other.journal_limit()
            && (&self.writeback, self.writeback_size) == (&other.writeback, other.writeback_size)
            && self.serial == other.serial
            && self.device_state.unwrap_or(true) == other.device_state.unwrap_or(true)
            && self.is_introspected() == other.is_introspected()
            && self.tenant() == other.tenant()
    }

    pub(crate) fn image_args(&self) -> ImageArgs {
        ImageArgs {
            path: self.image.clone(),
            format: FormatArgs {
                format: self.format,
                sector_size: self.sector_size,
            },
        }
    }

    pub(crate) fn server_options(&self) -> ServerOptions {
        let mut options = ServerOptions::default();
        options.queues = self.queues;
        options.no_device_state = self.device_state == Some(false);
        options.serial = self.serial.clone();
        options.sector_size = self.sector_size;
        options.poll = self.poll_us.map(Duration::from_micros);
        options.engine = match self.engine {
            EngineName::Auto => Engine::Auto,
            EngineName::IoUring => Engine::IoUring,
            EngineName::Threads => Engine::Threads,
        };
        options
    }
}
