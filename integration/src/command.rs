//! The commands that run to an end.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use blksight_vm_images::host;
use serde_json::Value;

use crate::{Event, Listing, Report};

/// The program under test.
#[derive(Clone)]
pub struct Blksight(PathBuf);

/// One line of `owner --json`.
pub type Owner = Value;

impl Blksight {
    /// The program at this path.
    pub fn at(program: impl Into<PathBuf>) -> Self {
        Self(program.into())
    }

    /// Any subcommand, for the caller to complete and run.
    pub fn command(&self, subcommand: &str) -> Result<Command> {
        let mut command = host::command(&self.0)?;
        command.arg(subcommand);
        Ok(command)
    }

    /// The volumes of an image.
    pub fn inspect(&self, image: &Path) -> Result<Vec<Value>> {
        self.inspect_with(image, &[])
    }

    /// Like [`inspect`](Self::inspect), with further options.
    pub fn inspect_with(&self, image: &Path, options: &[&str]) -> Result<Vec<Value>> {
        self.lines("inspect", image, options)
    }

    /// The JSON Lines of any command that takes an image.
    pub fn lines(&self, subcommand: &str, image: &Path, options: &[&str]) -> Result<Vec<Value>> {
        json_lines(self.command(subcommand)?.arg(image).args(options))
    }

    /// The disks of the daemon that listens on `control`.
    pub fn status(&self, control: &Path) -> Result<Vec<Value>> {
        json_lines(self.command("status")?.arg("--control").arg(control))
    }

    /// Every name. `options` must pick one volume if there are several.
    pub fn ls(&self, image: &Path, options: &[&str]) -> Result<Listing> {
        Listing::from_ls(&self.lines("ls", image, options)?)
    }

    /// The owners of these bytes of an image.
    pub fn owner(&self, image: &Path, offsets: &[u64]) -> Result<Vec<Owner>> {
        let mut owners = Vec::new();
        // The length of a command line is limited.
        for offsets in offsets.chunks(20_000) {
            let offsets = offsets.iter().map(u64::to_string);
            let found = json_lines(self.command("owner")?.arg(image).args(offsets));
            owners.extend(found?);
        }
        Ok(owners)
    }

    /// Applies a recorded log to `image`, which must yield no findings.
    pub fn replay(&self, log: &Path, image: &Path, options: &[&str]) -> Result<Report> {
        let mut command = self.command("replay")?;
        let output = command
            .args([log, image])
            .args(options)
            .args(verification(options))
            .arg("--json")
            .output()?;
        ensure!(
            output.status.success(),
            "{command:?} failed ({})\n{}\n{}",
            output.status,
            host::tail(&output.stdout),
            host::tail(&output.stderr)
        );
        Ok(Report {
            events: Event::parse_all(&output.stdout)?,
            log: String::from_utf8_lossy(&output.stderr).into_owned(),
        })
    }
}

pub(crate) fn json_lines(command: &mut Command) -> Result<Vec<Value>> {
    let output = String::from_utf8(host::bytes(command.arg("--json"))?)?;
    let parse = |line| serde_json::from_str(line).with_context(|| format!("not JSON: {line}"));
    output.lines().map(parse).collect()
}

/// Every run is verified, so that every test is also a test for false alarms.
pub(crate) fn verification(options: &[&str]) -> Option<String> {
    let is_given = options
        .iter()
        .any(|option| option.starts_with("--verify") || *option == "--no-introspect");
    let mode = std::env::var("BLKSIGHT_VERIFY").unwrap_or("enforce".into());
    (!is_given).then(|| format!("--verify={mode}"))
}
