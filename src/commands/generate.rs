//! `blksight generate`

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::{Args, CommandFactory};
use clap_complete::Shell;

use super::Outcome;
use crate::Cli;
use crate::output::Help;

/// Each shell's completion directory, relative to the data directory, and the file name to use.
const COMPLETIONS: [(Shell, &str, &str); 3] = [
    (Shell::Bash, "bash-completion/completions", "blksight"),
    (Shell::Fish, "fish/vendor_completions.d", "blksight.fish"),
    (Shell::Zsh, "zsh/site-functions", "_blksight"),
];

#[derive(Args)]
pub(crate) struct Generate {
    /// The data directory to write into, such as /usr/local/share.
    directory: PathBuf,
}

impl Generate {
    pub(super) fn run(self) -> Result<Outcome> {
        write_all(&self.directory)
            .with_context(|| format!("cannot write into {}", self.directory.display()))
            .context(Help("name a directory that you can write to"))?;
        Ok(Outcome::Success)
    }
}

fn write_all(share: &Path) -> Result<()> {
    let directory = |name| fs::create_dir_all(share.join(name)).map(|()| share.join(name));
    clap_mangen::generate_to(Cli::command(), directory("man/man1")?)?;
    for (shell, subdirectory, name) in COMPLETIONS {
        let mut script = Vec::new();
        clap_complete::generate(shell, &mut Cli::command(), "blksight", &mut script);
        fs::write(directory(subdirectory)?.join(name), script)?;
    }
    Ok(())
}
