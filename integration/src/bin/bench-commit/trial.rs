//! One run of a recording, through a daemon of its own.

use std::path::Path;
use std::thread;

use anyhow::{Result, ensure};
use blksight_integration::bench::pin;
use blksight_integration::{Blksight, Event};

use crate::player::Player;
use crate::recording::{Recording, Subject};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Mode {
    Plain,
    Enforce,
    /// `Enforce`, and a history with this interval.
    History(&'static str),
}

pub(crate) struct Bench {
    blksight: Blksight,
    cores: usize,
}

impl Bench {
    pub(crate) fn new(blksight: Blksight) -> Result<Self> {
        let cores = thread::available_parallelism()?.get();
        ensure!(cores > 1, "the benchmark needs two cores");
        Ok(Self { blksight, cores })
    }

    /// Returns what `play` does, and how many commits the daemon has followed.
    pub(crate) fn run<T>(
        &self,
        subject: &Subject,
        recording: &Recording,
        mode: Mode,
        play: impl FnOnce(&mut Player<'_>) -> Result<T>,
    ) -> Result<(T, u64)> {
        subject.restore(recording)?;
        let history = format!("--history={}", subject.history().display());
        let options = match mode {
            Mode::Plain => vec!["--no-introspect"],
            Mode::Enforce => vec!["--verify=enforce"],
            Mode::History(interval) => {
                vec!["--verify=enforce", &history, "--history-interval", interval]
            }
        };
        self.serve(&subject.image, &options, |socket| {
            play(&mut Player::connect(socket, recording)?)
        })
    }

    /// Like [`run`](Self::run), for any image and options. `play` gets the daemon's socket.
    pub(crate) fn serve<T>(
        &self,
        image: &Path,
        options: &[&str],
        play: impl FnOnce(&Path) -> Result<T>,
    ) -> Result<(T, u64)> {
        // The client has one core, and the daemon all the others.
        pin(&format!("1-{}", self.cores - 1))?;
        let daemon = self.blksight.serve(image, options)?;
        pin("0")?;
        if !options.contains(&"--no-introspect") {
            let is_attach = |event: &Event| event.name() == "fs.attach";
            daemon.wait_for("the scan", |events| events.iter().any(is_attach))?;
        }
        let outcome = play(&daemon.socket())?;

        let report = daemon.stop()?;
        report.check_healthy()?;
        let is_followed = report.named("fs.maintenance").is_empty();
        ensure!(is_followed, "the daemon has not followed the commits");
        let has_failed = ["WARN", "ERROR", "warning", "error"].map(|it| report.log.contains(it));
        ensure!(has_failed == [false; 4], "{}", report.log);
        Ok((outcome, report.counter("commits")?))
    }
}
