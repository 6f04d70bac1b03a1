//! The seccomp and Landlock sandbox that the daemon enters before it serves. See `docs/security.md`.

mod landlock;
mod paths;
mod seccomp;

use std::fs;
use std::path::Path;

use anyhow::{Context, Result, anyhow};

use self::landlock::LandlockRules;
use self::paths::PathAccess;
use crate::config::{Config, DiskConfig, EngineName, SandboxMode};
use crate::output::Help;

/// The parts of the sandbox that are active.
#[derive(Default)]
pub(crate) struct Sandbox {
    landlock: Option<LandlockRules>,
    has_seccomp: bool,
}

impl Sandbox {
    /// Confines this process irreversibly. Landlock applies only to the calling thread and those
    /// that it starts later, so no other thread may exist yet.
    pub(crate) fn enter(config: &Config) -> Result<Self> {
        let mode = config.sandbox.mode;
        if mode == SandboxMode::Off {
            tracing::info!("sandbox: off");
            return Ok(Self::default());
        }
        let threads = fs::read_dir("/proc/self/task").map_or(1, Iterator::count);
        // A preloaded library may have started a thread.
        let landlock = if threads > 1 {
            Err(anyhow!("other threads are already running"))
        } else {
            LandlockRules::enforce(&paths::at_startup(config))
        };
        let landlock = apply_mode(mode, "Landlock", landlock)?;
        let is_threaded = |disk: &DiskConfig| disk.engine == EngineName::Threads;
        let io_uring = config.disks.is_empty() || !config.disks.values().all(is_threaded);
        let sandbox = Self {
            landlock,
            has_seccomp: apply_mode(mode, "seccomp", seccomp::enforce(io_uring))?.is_some(),
        };
        match &sandbox.in_force()[..] {
            [] => tracing::warn!("sandbox: none"),
            names => tracing::info!("sandbox: {}", names.join(", ")),
        }
        Ok(sandbox)
    }

    pub(crate) fn in_force(&self) -> Vec<String> {
        let parts = [
            ("seccomp", self.has_seccomp),
            ("landlock", self.landlock.is_some()),
        ];
        let parts = parts.into_iter().filter(|(_, is_on)| *is_on);
        parts.map(|(name, _)| name.into()).collect()
    }

    /// Fails with advice if Landlock would deny an access. The kernel only says "permission denied".
    fn check(&self, accesses: impl IntoIterator<Item = PathAccess>) -> Result<()> {
        let Some(landlock) = &self.landlock else {
            return Ok(());
        };
        accesses
            .into_iter()
            .try_for_each(|access| landlock.check(&access))
    }

    /// Checks that the configuration file can be read again.
    pub(crate) fn check_source(&self, path: Option<&Path>) -> Result<()> {
        self.check(path.map(PathAccess::read))
    }

    /// Checks the event file and rule files, which a reload opens before it changes anything.
    pub(crate) fn check_shared(&self, config: &Config) -> Result<()> {
        self.check(paths::shared(config))
    }

    pub(crate) fn check_disk(&self, disk: &DiskConfig) -> Result<()> {
        self.check(paths::for_disk(disk))
    }
}

/// In `auto` mode, a failure to enable `part` gives a warning and `None`. Otherwise it is an error.
fn apply_mode<T>(mode: SandboxMode, part: &str, entered: Result<T>) -> Result<Option<T>> {
    match entered {
        Err(error) if mode == SandboxMode::Auto => {
            tracing::warn!("continuing without {part}: {error:#}");
            Ok(None)
        }
        entered => entered
            .map(Some)
            .with_context(|| format!("cannot use {part}"))
            .context(Help("set the sandbox's mode to auto to run without it")),
    }
}
