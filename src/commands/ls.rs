//! `blksight ls`

use std::fmt;
use std::ops::ControlFlow;

use anyhow::{Result, anyhow};
use blksight_introspect::{FilePath, ListedFile, Stat};
use blksight_policies::FileFields;
use clap::Args;
use serde::Serialize;

use super::volume_runner::VolumeRunner;
use super::{Outcome, VolumeArgs};
use crate::output::{Output, Printable, Style};

#[derive(Args)]
pub(crate) struct Ls {
    #[command(flatten)]
    volumes: VolumeArgs,

    #[command(flatten)]
    style: Style,
}

impl Ls {
    pub(super) fn run(self) -> Result<Outcome> {
        let runner = VolumeRunner::open(&self.volumes, "list")?;
        let mut output = Output::new(self.style);
        runner.for_each(|volume, fs| {
            let name = volume.name();
            if runner.volumes.len() > 1 {
                output.heading(format_args!("volume {}:", Printable(name)))?;
            }
            let walked = fs.walk(|ListedFile { path, file, .. }| match file {
                Ok((file, stat)) => {
                    let line = Line {
                        volume: name,
                        fields: FileFields::new(&path, file, &stat),
                        links: stat.links,
                        mtime: stat.mtime,
                        mtime_ns: stat.mtime_ns,
                        text: (&path, file.inode(), stat),
                    };
                    output
                        .print(&line)
                        .map_or_else(ControlFlow::Break, ControlFlow::Continue)
                }
                Err(error) => {
                    let what = format!("cannot list {path} of volume {name}");
                    runner.fail(&anyhow!(error).context(what));
                    ControlFlow::Continue(())
                }
            });
            walked?
                .break_value()
                .map_or(Ok(()), |error| Err(error.into()))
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
    /// The path, inode number and attributes, for the text format.
    #[serde(skip)]
    text: (&'a FilePath, u64, Stat),
}

impl fmt::Display for Line<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (path, inode, stat) = self.text;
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
