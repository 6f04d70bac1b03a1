//! The keys of `[sandbox]`. `docs/security.md` describes them.

use std::path::PathBuf;

use clap::ValueEnum;
use serde::Deserialize;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, ValueEnum)]
#[serde(rename_all = "lowercase")]
pub(crate) enum SandboxMode {
    /// Use seccomp and Landlock if the kernel supports them.
    #[default]
    Auto,
    /// Fail to start unless both are available.
    Require,
    /// Use neither.
    Off,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct SandboxConfig {
    pub(crate) mode: SandboxMode,
    /// Directories and files that a later reload may need, besides those in use at startup.
    pub(crate) read: Vec<PathBuf>,
    pub(crate) write: Vec<PathBuf>,
}
