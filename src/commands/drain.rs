//! `blksight drain`

use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::{Context, Result, anyhow};
use blksight_pipeline::{Recorder, RecorderOptions, Size};
use blksight_storage::{Error, HistoryOptions, Recovery, WriteBackOptions};
use clap::Args;

use super::Outcome;
use crate::image::ImageArgs;
use crate::output::{Help, confirm, ignore_closed_pipe};

#[derive(Args)]
pub(crate) struct Drain {
    #[command(flatten)]
    image: ImageArgs,

    /// The log.
    #[arg(long, value_name = "FILE")]
    writeback: PathBuf,

    /// The disk's history, if the log is lost and so cannot name it.
    #[arg(long, value_name = "DIR")]
    history: Option<PathBuf>,

    /// Apply the log even if the image has changed since, or the log is damaged.
    #[arg(long, conflicts_with = "discard")]
    force: bool,

    /// Give up the writes in the log, which need not exist, so that the image can be used without it.
    #[arg(long)]
    discard: bool,

    /// Do not ask for confirmation of --force or --discard.
    #[arg(long, short)]
    yes: bool,
}

impl Drain {
    pub(super) fn run(self) -> Result<Outcome> {
        let outcome = match self.image.open(|options| options.read_only = true) {
            Err(Error::NotDrained { .. }) => self.drain()?,
            Err(error @ Error::Locked { .. }) => {
                let help = Help("stop what uses it; a daemon drains the log when it stops");
                return Err(anyhow!(error).context(help));
            }
            Err(error) => return Err(error.into()),
            Ok(disk) => {
                drop(disk);
                self.check_nothing_is_left()?
            }
        };
        ignore_closed_pipe(writeln!(io::stdout(), "{outcome}").map_err(Into::into))?;
        Ok(Outcome::Success)
    }

    /// For an image that needs no log. Fails if the log has writes all the same.
    fn check_nothing_is_left(&self) -> Result<String> {
        let log = WriteBackOptions::new(self.writeback.clone());
        let disk = self.image.open(|options| options.write_back = Some(log))?;
        match disk.image().write_back().and_then(|it| it.status().problem) {
            None => Ok("nothing to drain: the image is complete".into()),
            Some(problem) => {
                Err(anyhow!(problem).context(Help("check that this is the right image")))
            }
        }
    }

    fn drain(&self) -> Result<String> {
        let mut log = WriteBackOptions::new(self.writeback.clone());
        let (recovery, question) = match (self.force, self.discard) {
            (true, _) => (
                Recovery::Forced,
                Some("Apply a log that may damage the disk?"),
            ),
            (_, true) => (
                Recovery::Discard,
                Some("Give up writes that the guest has flushed?"),
            ),
            _ => (Recovery::Checked, None),
        };
        if let Some(question) = question.filter(|_| !self.yes) {
            confirm(format_args!("{question}"))?;
        }
        log.recovery = recovery;
        // The history must see the writes, or it would take them for another program's.
        let mut image = self.image.clone();
        let history = match log.history_of(&image.path) {
            Some((path, last)) => {
                image.path = path;
                Some(last)
            }
            None => self.history.clone().map(HistoryOptions::new),
        };
        let disk = image.open(|it| (it.write_back, it.history) = (Some(log), history))?;
        let image = disk.image();
        let pending = image.write_back().map_or(0, |it| it.status().pending_bytes);
        match Recorder::new(&disk.device, RecorderOptions::new(Default::default())) {
            Some(recorder) => recorder.close(),
            None => image.inactivate(),
        }
        .context("cannot drain the log")
        .context(Help("repair the storage, and run the command again"))?;
        Ok(match recovery {
            Recovery::Discard => "the log is given up; check the disk's file systems".into(),
            _ => format!("drained {} of log: the image is complete", Size(pending)),
        })
    }
}
