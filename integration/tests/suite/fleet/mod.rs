//! One daemon with several disks: its configuration, its control socket and its metrics.

mod cache;
mod configuration;
mod inactive;
mod operation;

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Stdio;

use anyhow::{Context, Result};
use blksight_integration::{Event, scratch_dir};
use blksight_vm_images::{Process, host, wait_until};
use serde_json::Value;
use tempfile::TempDir;

use crate::rig::blksight;

const HEAD: &str = "events = 'events'\ncontrol = 'control'\n";

/// A running `serve --config`, with a short directory for its sockets.
pub(crate) struct Fleet {
    pub(crate) process: Process,
    dir: TempDir,
}

/// A disk's table, with its socket beside the configuration.
pub(crate) fn disk(name: &str, image: &Path, more: &str) -> String {
    format!(
        "[disk.{name}]\nimage = '{}'\nsocket = '{name}'\n{more}\n",
        image.display()
    )
}

impl Fleet {
    pub(crate) fn start(config: &str) -> Result<Self> {
        Self::start_under("", config, |_| Ok(()))
    }

    /// `wrapper` is a command that becomes the daemon. `prepare` is given the directory, which is
    /// also where faults are injected.
    pub(crate) fn start_under(
        wrapper: &str,
        config: &str,
        prepare: impl FnOnce(&Path) -> Result<()>,
    ) -> Result<Self> {
        let dir = scratch_dir(&std::env::temp_dir())?;
        fs::write(dir.path().join("config"), format!("{HEAD}{config}"))?;
        prepare(dir.path())?;
        let (serve, mut command) = (blksight().command("serve")?, host::command("env")?);
        command.arg(format!("BLKSIGHT_FAULTS={}", dir.path().display()));
        command.args(wrapper.split_whitespace());
        command.arg(serve.get_program()).args(serve.get_args());
        command.arg("--config").arg(dir.path().join("config"));
        let fleet = Self {
            process: Process::spawn(&command, Stdio::null(), &dir.path().join("log"))?,
            dir,
        };
        // A reload waits for the start to be over.
        wait_until("the control socket", || {
            fleet.process.health().check()?;
            Ok((fleet.path("control").exists() && fleet.run("status")?.0 == 0).then_some(()))
        })?;
        fleet.run("reload")?;
        Ok(fleet)
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    pub(crate) fn write_config(&self, config: &str) -> Result<()> {
        Ok(fs::write(self.path("config"), format!("{HEAD}{config}"))?)
    }

    fn command(&self, words: &str) -> Result<std::process::Command> {
        let mut words = words.split(' ');
        let mut command = blksight().command(words.next().unwrap_or_default())?;
        command
            .args(words)
            .arg("--control")
            .arg(self.path("control"));
        Ok(command)
    }

    /// The exit status and all that was printed.
    pub(crate) fn run(&self, words: &str) -> Result<(i32, String)> {
        let output = self.command(words)?.output()?;
        let text = String::from_utf8([output.stdout, output.stderr].concat())?;
        Ok((output.status.code().context("it was killed")?, text))
    }

    /// Starts a command that runs on, with its output in the file `name`.
    fn spawn(&self, words: &str, name: &str) -> Result<Process> {
        Process::spawn(
            &self.command(words)?,
            File::create(self.path(name))?.into(),
            &self.path(&format!("{name}.log")),
        )
    }

    pub(crate) fn status(&self, name: &str) -> Result<Value> {
        let disks = blksight().status(&self.path("control"))?;
        Ok(disks
            .into_iter()
            .find(|disk| disk["disk"] == name)
            .unwrap_or_default())
    }

    /// Waits until the file `name` has an event like `pattern`, and returns all its events.
    pub(crate) fn wait_for(&self, name: &str, pattern: &Value) -> Result<Vec<Event>> {
        wait_until(&format!("{pattern} in {name}"), || {
            self.process.health().check()?;
            let bytes = fs::read(self.path(name)).unwrap_or_default();
            let events = Event::parse_all(
                &bytes[..bytes.iter().rposition(|byte| *byte == b'\n').unwrap_or(0)],
            )?;
            Ok(events
                .iter()
                .any(|event| event.matches(pattern))
                .then_some(events))
        })
    }
}
