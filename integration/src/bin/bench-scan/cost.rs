//! The resources that a command uses.

use std::fs;
use std::process::{Command, Stdio};
use std::time::Instant;

use anyhow::{Result, ensure};
use blksight_integration::bench::median;
use blksight_vm_images::host;

pub(crate) struct Cost {
    pub(crate) seconds: f64,
    cpu_seconds: f64,
    mib: f64,
}

/// Runs a command that must succeed and print `proof`. Without one, its output is discarded.
pub(crate) fn cost(command: &Command, proof: Option<&str>) -> Result<Cost> {
    let usage = tempfile::NamedTempFile::new()?;
    let mut timed = host::command("time")?;
    timed.args(["--format", "%U %S %M", "--output"]);
    timed.arg(usage.path()).arg(command.get_program());
    if proof.is_none() {
        timed.stdout(Stdio::null());
    }
    let start = Instant::now();
    let said = host::text(timed.args(command.get_args()))?;
    let seconds = start.elapsed().as_secs_f64();
    ensure!(
        said.contains(proof.unwrap_or_default()),
        "{command:?} says:\n{said}"
    );
    let usage = fs::read_to_string(usage.path())?;
    let figures = usage.split_whitespace().map(str::parse);
    let [user, system, kib] = figures.collect::<Result<Vec<f64>, _>>()?[..] else {
        anyhow::bail!("time says {usage:?}");
    };
    Ok(Cost {
        seconds,
        cpu_seconds: user + system,
        mib: kib / 1024.0,
    })
}

pub(crate) fn cell(costs: &[Cost]) -> String {
    let of = |figure: fn(&Cost) -> f64| median(costs.iter().map(figure));
    format!(
        "{:.2} s, {:.2} s, {:.0} MiB",
        of(|cost| cost.seconds),
        of(|cost| cost.cpu_seconds),
        of(|cost| cost.mib)
    )
}
