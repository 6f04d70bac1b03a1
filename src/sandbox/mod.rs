//! What the daemon gives up before it serves anything. `docs/containment.md` describes it.

mod landlock;
mod paths;
mod seccomp;

use std::fs;
use std::path::Path;

use anyhow::{Context, Result, anyhow};

use self::landlock::Grants;
use self::paths::Need;
use crate::config::{Config, DiskConfig, EngineName, SandboxMode};
use crate::output::Help;

/// What is in force.
#[derive(Default)]
pub(crate) struct Sandbox {
    grants: Option<Grants>,
    filters_calls: bool,
}

impl Sandbox {
    /// Confines this process for good. Landlock binds only the calling thread and those that it
    /// starts later, so there must be no other yet.
    pub(crate) fn enter(config: &Config) -> Result<Self> {
        let mode = config.sandbox.mode;
        if mode == SandboxMode::Off {
            tracing::info!("sandbox: off");
            return Ok(Self::default());
        }
        let threads = fs::read_dir("/proc/self/task").map_or(1, Iterator::count);
        // A library that is preloaded can have started one.
        let grants = if threads > 1 {
            Err(anyhow!("other threads are running already"))
        } else {
            Grants::enforce(&paths::at_start(config))
        };
        let grants = settle(mode, "Landlock", grants)?;
        let is_threaded = |disk: &DiskConfig| disk.engine == EngineName::Threads;
        let io_uring = config.disks.is_empty() || !config.disks.values().all(is_threaded);
        let sandbox = Self {
            grants,
            filters_calls: settle(mode, "seccomp", seccomp::enforce(io_uring))?.is_some(),
        };
        match &sandbox.in_force()[..] {
            [] => tracing::warn!("sandbox: none"),
            names => tracing::info!("sandbox: {}", names.join(", ")),
        }
        Ok(sandbox)
    }

    pub(crate) fn in_force(&self) -> Vec<String> {
        let parts = [
            ("seccomp", self.filters_calls),
            ("landlock", self.grants.is_some()),
        ];
        let parts = parts.into_iter().filter(|(_, is_on)| *is_on);
        parts.map(|(name, _)| name.into()).collect()
    }

    /// The kernel would only say "permission denied". This says why, and what to do.
    fn check(&self, needs: impl IntoIterator<Item = Need>) -> Result<()> {
        let Some(grants) = &self.grants else {
            return Ok(());
        };
        needs.into_iter().try_for_each(|need| grants.check(&need))
    }

    pub(crate) fn check_source(&self, path: Option<&Path>) -> Result<()> {
        self.check(path.map(Need::read))
    }

    /// Checks what a reload opens before it changes anything.
    pub(crate) fn check_shared(&self, config: &Config) -> Result<()> {
        self.check(paths::shared(config))
    }

    pub(crate) fn check_disk(&self, disk: &DiskConfig) -> Result<()> {
        self.check(paths::of_disk(disk))
    }
}

/// `None` if the daemon is to go on without that part.
fn settle<T>(mode: SandboxMode, part: &str, entered: Result<T>) -> Result<Option<T>> {
    match entered {
        Err(error) if mode == SandboxMode::Auto => {
            tracing::warn!("going on without {part}: {error:#}");
            Ok(None)
        }
        entered => entered
            .map(Some)
            .with_context(|| format!("cannot use {part}"))
            .context(Help("set the sandbox's mode to auto to go on without it")),
    }
}
