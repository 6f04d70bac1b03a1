//! `blksight rollback`

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use blksight_introspect::{Policies, Tracker, TrackerOptions};
use blksight_pipeline::{Occasion, Recorder, RecorderOptions};
use clap::Args;

use super::Outcome;
use crate::daemon::protocol::{OpenedPoint, Request, RolledBack};
use crate::output::{Help, Printable, Style, confirm, ignore_closed_pipe, print_all};
use crate::point::{PointName, split_source};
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
        let done = match &self.history.history {
            Some(directory) => self.roll_back_stopped(disk, directory, &point.parse()?)?,
            None => self.roll_back_served(disk.to_string_lossy().into_owned(), point.into())?,
        };
        ignore_closed_pipe(print_all(self.style, &[done]))?;
        Ok(Outcome::Success)
    }

    fn confirm(&self, disk: impl fmt::Display, point: u64) -> Result<()> {
        match self.yes {
            true => Ok(()),
            false => confirm(format_args!(
                "Roll {} back to point {point}?",
                Printable(disk)
            )),
        }
    }

    fn roll_back_served(&self, disk: String, point: String) -> Result<RolledBack> {
        // An age must not come to mean another point while the operator decides.
        let (client, name) = (&self.history.client, disk.clone());
        let opened: OpenedPoint = client.ask(Request::Read { disk: name, point })?;
        let point = opened.point.context("the disk has no history")?;
        self.confirm(&disk, point)?;
        client.ask(Request::Rollback { disk, point })
    }

    fn roll_back_stopped(
        &self,
        image: &Path,
        directory: &Path,
        name: &PointName,
    ) -> Result<RolledBack> {
        // Opening it for writing would replace a history that does not match the image.
        let disk = self.history.open_stopped(image, directory, true)?;
        let history = disk.history()?;
        let point = name.resolve(disk.image(), history, || Ok(history.last_point()?));
        let point = point.and_then(|it| Ok(history.read_point(disk.image(), it)?.number()));
        let point = point.context(SEE_POINTS)?;
        self.confirm(image.display(), point)?;
        drop(disk);

        let device = self.history.open_stopped(image, directory, false)?.device;
        let recorder = Recorder::new(&device, RecorderOptions::new(Duration::ZERO));
        let recorder = recorder.context("the image has no history")?;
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
