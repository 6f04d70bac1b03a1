//! `blksight ls`

use std::fmt;
use std::num::NonZeroUsize;
use std::slice::from_ref;

use anyhow::{Result, anyhow};
use blksight_introspect::{File, Kind, LastSymlink};
use blksight_policies::FileFields;
use clap::Args;
use serde::Serialize;

use super::file_volume::{GuestPath, choose_volume, warn_of_fsync_log};
use super::volume_runner::VolumeRunner;
use super::{Outcome, VolumeArgs};
use crate::output::{Output, Printable, Style};

#[derive(Args)]
pub(crate) struct Ls {
    #[command(flatten)]
    volumes: VolumeArgs,

    /// Only this file, or everything below this directory.
    #[arg(id = "file", value_name = "PATH")]
    path: Option<GuestPath>,

    /// Descend at most this many levels. 1 lists only the directory's own entries.
    #[arg(long, value_name = "LEVELS")]
    max_depth: Option<NonZeroUsize>,

    #[command(flatten)]
    style: Style,
}

impl Ls {
    pub(super) fn run(self) -> Result<Outcome> {
        let mut runner = VolumeRunner::open(&self.volumes, "list")?;
        if let Some(path) = &self.path {
            runner.volumes = vec![choose_volume(&runner.disk, runner.volumes, from_ref(path))?];
        }
        let mut output = Output::new(self.style);
        runner.for_each(|volume, fs| {
            let (name, files) = (volume.name(), fs.files()?);
            if runner.volumes.len() > 1 {
                output.heading(format_args!("volume {}:", Printable(name)))?;
            }
            if self.path.is_some() {
                warn_of_fsync_log(&files, volume);
            }
            let top = self.path.clone().unwrap_or_default();
            let top = top.find(&files, LastSymlink::Keep)?;
            if top.stat.kind != Kind::Dir {
                return Ok(output.print(&Line::new(name, &top))?);
            }
            let mut walk = files.walk(&top);
            while let Some(listed) = walk.next() {
                let depth = listed.path.depth() - top.path.depth();
                if self.max_depth.is_some_and(|max| depth >= max.get()) {
                    walk.skip_contents();
                }
                match listed.into_file() {
                    Ok(file) => output.print(&Line::new(name, &file))?,
                    Err((path, error)) => {
                        let what = format!("cannot list {path} of volume {name}");
                        runner.fail(&anyhow!(error).context(what));
                    }
                }
            }
            Ok(())
        })?;
        output.finish()?;
        runner.outcome()
    }
}

#[derive(Serialize)]
struct Line<'a> {
    volume: &'a str,
    #[serde(flatten)]
    fields: FileFields<'a>,
    links: u32,
    mtime: i64,
    mtime_ns: u32,
    #[serde(skip)]
    file: &'a File,
}

impl<'a> Line<'a> {
    fn new(volume: &'a str, file: &'a File) -> Self {
        Self {
            volume,
            fields: FileFields::new(&file.path, file.id, &file.stat),
            links: file.stat.links,
            mtime: file.stat.mtime,
            mtime_ns: file.stat.mtime_ns,
            file,
        }
    }
}

impl fmt::Display for Line<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (path, inode, stat) = (&self.file.path, self.file.id.inode(), &self.file.stat);
        let (mode, links, size) = (stat.mode, stat.links, stat.size);
        let (uid, gid) = (stat.uid, stat.gid);
        write!(
            f,
            "{inode:>9} {:<7} {mode:04o} {links:>3} {uid:>5} {gid:>5} {size:>12} {}",
            stat.kind.name(),
            Printable(path)
        )
    }
}
