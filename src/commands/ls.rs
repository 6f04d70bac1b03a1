//! `blksight ls`

use std::fmt;
use std::ops::ControlFlow;

use anyhow::{Result, anyhow};
use blksight_introspect::{Error, FilePath, FileSystem, Listed, Stat};
use blksight_policies::FileFields;
use clap::Args;
use serde::Serialize;

use super::Outcome;
use crate::image::ImageArgs;
use crate::output::{Help, Output, Printable, Style, print_error};

#[derive(Args)]
pub(crate) struct Ls {
    #[command(flatten)]
    image: ImageArgs,

    /// Only this volume.
    #[arg(long)]
    volume: Option<String>,

    #[command(flatten)]
    style: Style,
}

impl Ls {
    pub(super) fn run(self) -> Result<Outcome> {
        let disk = self.image.read()?;
        let volumes = disk.volumes(self.volume.as_deref())?;
        let mut output = Output::new(self.style);
        let (mut listed, mut failures) = (0, 0);
        let mut fail = |error: anyhow::Error| {
            failures += 1;
            print_error(&error);
        };
        for volume in &volumes {
            let name = volume.name();
            let fs = match FileSystem::open(&disk, volume) {
                // Most disks have a volume for the firmware or for swap.
                Err(error @ (Error::NoFileSystem | Error::Foreign(_))) if volumes.len() > 1 => {
                    tracing::info!("volume {} is not listed: {error}", Printable(name));
                    continue;
                }
                Err(error) => {
                    fail(anyhow!(error).context(format!("cannot list volume {name}")));
                    continue;
                }
                Ok(fs) => fs,
            };
            if volumes.len() > 1 {
                output.heading(format_args!("volume {}:", Printable(name)))?;
            }
            listed += 1;
            let walked = fs.walk(|Listed { path, file, .. }| match file {
                Ok((file, stat)) => {
                    let Stat {
                        links,
                        mtime,
                        mtime_ns,
                        ..
                    } = stat;
                    let fields = FileFields::new(&path, file, &stat);
                    let line = Line {
                        volume: name,
                        fields,
                        links,
                        mtime,
                        mtime_ns,
                        text: (&path, file.inode(), stat),
                    };
                    output
                        .print(&line)
                        .map_or_else(ControlFlow::Break, ControlFlow::Continue)
                }
                Err(error) => {
                    let what = format!("cannot list {path} of volume {name}");
                    fail(anyhow!(error).context(what));
                    ControlFlow::Continue(())
                }
            });
            match walked {
                Ok(ControlFlow::Continue(())) => {}
                Ok(ControlFlow::Break(error)) => return Err(error.into()),
                Err(error) => fail(anyhow!(error).context(format!("cannot list volume {name}"))),
            }
        }
        output.finish()?;
        match (listed, failures) {
            (0, 0) => Err(anyhow!("no volume has a supported file system")
                .context(Help("`blksight inspect` shows what each holds"))),
            (_, 0) => Ok(Outcome::Fine),
            _ => Ok(Outcome::Incomplete),
        }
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
    text: (&'a FilePath, u64, Stat),
}

impl fmt::Display for Line<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (
            path,
            inode,
            Stat {
                kind,
                mode,
                links,
                uid,
                gid,
                size,
                ..
            },
        ) = self.text;
        write!(
            f,
            "{inode:>9} {:<7} {mode:04o} {links:>3} {uid:>5} {gid:>5} {size:>12} {}",
            kind.name(),
            Printable(path)
        )
    }
}
