//! Files that are not a whole raw image, and names that could act on a terminal.

mod containers;
mod metadump;
mod names;

use std::path::Path;

use anyhow::{Context, Result};
use blksight_vm_images::host;

use crate::rig::blksight;

/// Runs a script of the host's tools in `dir`.
fn sh(dir: &Path, script: &str) -> Result<String> {
    host::text(host::shell(script)?.current_dir(dir))
}

#[derive(Debug)]
struct Run {
    status: i32,
    out: String,
    err: String,
}

/// Runs a subcommand, whose words contain no spaces, in `dir`.
fn run(dir: &Path, words: &str) -> Result<Run> {
    let (subcommand, rest) = words.split_once(' ').context("no arguments")?;
    let mut command = blksight().command(subcommand)?;
    let output = command.args(rest.split(' ')).current_dir(dir).output()?;
    Ok(Run {
        status: output.status.code().context("it was killed")?,
        out: String::from_utf8(output.stdout)?,
        err: String::from_utf8(output.stderr)?,
    })
}
