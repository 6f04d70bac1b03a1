//! `blksight rollback`

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use blksight_introspect::{Policies, Tracker, TrackerOptions};
use blksight_pipeline::{Occasion, Recorder, RecorderOptions};
use clap::Args;

use super::Outcome;
use crate::daemon::protocol::{Request, RolledBack};
use crate::output::{Help, Printable, Style, confirm, ignore_closed_pipe, print_all};
use crate::point::split_source;
use crate::source::{HistoryArgs, SEE_POINTS};

#[derive(Args)]
pub(crate) struct Rollback {
    /// The disk, and the point that it is to be equal to.
    #[arg(value_name = "DISK@POINT")]
    target: PathBuf,

    /// Do not ask for confirmation.
    #[arg(long, short)]
    yes: bool,

    #[command(flatten)]
    history: HistoryArgs,

    #[command(flatten)]
    style: Style,
}

impl Rollback {
    pub(in crate::commands) fn run(self) -> Result<Outcome> {
        let (disk, point) = split_source(&self.target)
            .context("no point was given")
            .context(Help("write DISK@POINT, such as web1@before-upgrade"))?;
        // An age must not come to mean another point while the operator decides. And opening a
        // stopped disk for writing would replace a history that does not match its image.
        let history = self.history.open(disk)?;
        let point = history.number_of(point)?;
        let line = history.points()?.into_iter().find(|it| it.point == point);
        let time = line
            .with_context(|| format!("there is no point {point}"))
            .context(SEE_POINTS)?
            .time;
        drop(history);
        if !self.yes {
            confirm(format_args!(
                "Roll {} back to point {point}, of {time}?",
                Printable(disk.display())
            ))?;
        }
        let done = match &self.history.history {
            Some(directory) => self.roll_back_stopped(disk, directory, point)?,
            None => {
                let disk = disk.to_string_lossy().into_owned();
                self.history.client.ask(Request::Rollback { disk, point })?
            }
        };
        ignore_closed_pipe(print_all(self.style, &[done]))?;
        Ok(Outcome::Success)
    }

    fn roll_back_stopped(&self, image: &Path, directory: &Path, point: u64) -> Result<RolledBack> {
        let device = self.history.open_stopped(image, directory, false)?.device;
        let recorder = Recorder::new(&device, RecorderOptions::new(Duration::ZERO));
        let recorder = recorder.context("the image has no history")?;
        if recorder.history().has_had_marks() {
            recorder.close()?;
            return Err(anyhow!(
                "the disk has files to shred, and only the daemon knows their blocks"
            )
            .context(Help(
                "serve the disk with no VM, and roll it back by its name",
            )));
        }
        // This finds the blocks that no point needs, and that the rollback need not save.
        recorder.history().step(recorder.image());
        if !recorder.history().has_current_point() {
            let mut tracker = Tracker::start(
                Arc::new(device),
                Policies::default(),
                TrackerOptions::default(),
            );
            tracker.poll(Instant::now());
            recorder.take_point(Some(&tracker), Occasion::Now)?;
        }
        let done = recorder.history().roll_back(recorder.image(), point);
        let closed = recorder.close();
        let (undo, new) = done.with_context(|| format!("cannot roll back to point {point}"))?;
        closed.context("cannot flush the image")?;
        Ok(RolledBack { point, undo, new })
    }
}

impl fmt::Display for RolledBack {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { point, undo, .. } = self;
        write!(
            f,
            "rolled back to point {point}; to undo that, roll back to point {undo}"
        )
    }
}
