//! `blksight space`

mod drawing;
mod report;

use std::io::{self, IsTerminal};
use std::{env, fmt};

use anyhow::Result;
use blksight_introspect::{FileSystem, Run};
use clap::Args;
use serde::Serialize;

use super::volume_runner::VolumeRunner;
use super::{Outcome, VolumeArgs};
use crate::output::{Output, Printable, Style};
use report::Report;

/// The version of the JSON format.
const VERSION: u32 = 1;

#[derive(Args)]
pub(crate) struct Space {
    #[command(flatten)]
    volumes: VolumeArgs,

    /// The maximum number of cells in the map, which has 64 per row.
    #[arg(long, default_value_t = 1024, value_parser = clap::value_parser!(u32).range(1..=1 << 20))]
    cells: u32,

    /// List every extent with its block type, instead of the histogram and the map.
    #[arg(long, conflicts_with = "cells")]
    extents: bool,

    #[command(flatten)]
    style: Style,
}

impl Space {
    pub(super) fn run(self) -> Result<Outcome> {
        let runner = VolumeRunner::open(&self.volumes, "map")?;
        let mut output = Output::new(self.style);
        let has_colour = io::stdout().is_terminal()
            && env::var_os("NO_COLOR").is_none_or(|value| value.is_empty());
        runner.for_each(|volume, fs| {
            let (layout, name) = (fs.layout()?, volume.name());
            if !self.extents {
                let summary = FileSystem::describe(&runner.disk, volume)?;
                let report = Report::new(name, &summary, &layout, self.cells.into(), has_colour);
                output.print(&report)?;
                return Ok(layout.runs.map(drop)?);
            }
            if runner.volumes.len() > 1 {
                output.heading(format_args!("volume {}:", Printable(name)))?;
            }
            for run in layout.runs? {
                output.print(&Line::new(name, run))?;
            }
            Ok(())
        })?;
        output.finish()?;
        runner.outcome()
    }
}

#[derive(Serialize)]
struct Line<'a> {
    v: u32,
    volume: &'a str,
    offset: u64,
    size: u64,
    #[serde(rename = "type")]
    ty: &'static str,
    class: &'static str,
}

impl<'a> Line<'a> {
    fn new(volume: &'a str, run: Run) -> Self {
        Self {
            v: VERSION,
            volume,
            offset: run.offset.0,
            size: run.len,
            ty: run.ty.name(),
            class: run.ty.class().name(),
        }
    }
}

impl fmt::Display for Line<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:>15} {:>15} {}", self.offset, self.size, self.ty)
    }
}
