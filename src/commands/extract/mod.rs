//! `blksight extract`

mod archive;
mod attributes;
mod directory;
mod pax;
mod selection;
mod target;

use std::io::{self, IsTerminal};
use std::path::PathBuf;

use anyhow::{Result, anyhow};
use clap::Args;

use self::selection::{Allowed, Report, Selection};
use super::file_volume::{FileVolume, GuestPath};
use super::{Outcome, VolumeArgs};
use crate::output::Help;

#[derive(Args)]
#[command(group(clap::ArgGroup::new("output").args(["to", "tar"]).required(true)))]
pub(crate) struct Extract {
    #[command(flatten)]
    volumes: VolumeArgs,

    /// The files and directories. Each keeps its whole path below the target.
    #[arg(value_name = "PATH", required = true)]
    paths: Vec<GuestPath>,

    /// Create the files below this directory.
    #[arg(long, value_name = "DIR")]
    to: Option<PathBuf>,

    /// Write a tar archive to standard output.
    #[arg(long)]
    tar: bool,

    /// Replace files that exist in the directory.
    #[arg(long, conflicts_with = "tar")]
    overwrite: bool,

    #[command(flatten)]
    allowed: Allowed,
}

impl Extract {
    pub(super) fn run(self) -> Result<Outcome> {
        if self.tar && io::stdout().is_terminal() {
            return Err(anyhow!("an archive is not written to a terminal")
                .context(Help("redirect standard output to a file or a pipe")));
        }
        let source = FileVolume::open(&self.volumes, &self.paths)?;
        let (fs, report) = (source.file_system()?, Report::default());
        let files = fs.files()?;
        let selection = Selection::new(&files, &self.paths, self.allowed, &report);
        match &self.to {
            _ if selection.tops.is_empty() => {}
            Some(dir) => directory::extract(&fs, &selection, dir, self.overwrite)?,
            None => archive::extract(&selection)?,
        }
        Ok(report.finish())
    }
}
