//! `blksight check`

use std::fmt;

use anyhow::{Result, anyhow};
use blksight_introspect::{Defect, Device, Error, FileId, FileSystem, Volume};
use blksight_policies::{Finding, Response, Rules, Verify, Violation, ViolationFields};
use blksight_vhost_blk::CountingAllocator;
use clap::Args;
use serde::Serialize;

use super::Outcome;
use crate::image::ImageArgs;
use crate::output::{Help, Output, Printable, Style, print_error};
use crate::verification::RuleArgs;

#[derive(Args)]
pub(crate) struct Check {
    #[command(flatten)]
    image: ImageArgs,

    /// Only this volume.
    #[arg(long)]
    volume: Option<String>,

    #[command(flatten)]
    rules: RuleArgs,

    #[command(flatten)]
    style: Style,
}

impl Check {
    pub(super) fn run(self) -> Result<Outcome> {
        CountingAllocator::prefer_huge_pages();
        let (rules, disk) = (self.rules.load()?, self.image.read()?);
        let volumes = disk.volumes(self.volume.as_deref())?;
        let mut output = Output::new(self.style);
        let (mut checked, mut violations, mut failures) = (0, 0, 0);
        for volume in &volumes {
            let name = volume.name();
            let mut fail = |error: anyhow::Error| {
                failures += 1;
                print_error(&error.context(format!("cannot check volume {name}")));
            };
            let findings = match check(&disk, volume, rules.as_ref()) {
                Err(error @ (Error::NoFileSystem | Error::Foreign(_))) if volumes.len() > 1 => {
                    tracing::info!("volume {} is not checked: {error}", Printable(name));
                    continue;
                }
                Err(error) => {
                    fail(error.into());
                    continue;
                }
                Ok(findings) => findings,
            };
            checked += 1;
            if findings.is_empty() {
                output.heading(format_args!("volume {}: clean", Printable(name)))?;
            }
            for finding in findings {
                match finding {
                    Finding::Violation(violation) => {
                        violations += 1;
                        let fields = ViolationFields::new(&violation);
                        output.print(&Line {
                            volume: name,
                            fields,
                            violation: &violation,
                        })?;
                    }
                    Finding::Unverified { reason, .. } => fail(anyhow!(reason)),
                    _ => {}
                }
            }
        }
        output.finish()?;
        match (checked, violations, failures) {
            (0, _, 0) => Err(anyhow!("no volume has a supported file system")
                .context(Help("`blksight inspect` shows what each holds"))),
            (_, 0, 0) => Ok(Outcome::Fine),
            (_, _, 0) => Ok(Outcome::Findings),
            _ => Ok(Outcome::Incomplete),
        }
    }
}

pub(super) fn check(
    disk: &dyn Device,
    volume: &Volume,
    rules: Option<&Rules>,
) -> Result<Vec<Finding>, Error> {
    let examined = FileSystem::open(disk, volume)
        .and_then(|fs| fs.examine(|state| Verify::check(state, rules)));
    match examined {
        Err(error) if error.is_damage() => {
            let Defect { rule, message, .. } = Defect::new(FileId::NONE, &error);
            Ok(vec![Finding::Violation(Violation::new(
                "verify",
                rule,
                Response::Reported,
                message,
            ))])
        }
        other => other,
    }
}

#[derive(Serialize)]
struct Line<'a> {
    volume: &'a str,
    #[serde(flatten)]
    fields: ViolationFields<'a>,
    #[serde(skip)]
    violation: &'a Violation,
}

impl fmt::Display for Line<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Violation {
            rule,
            message,
            count,
            ..
        } = self.violation;
        write!(
            f,
            "{}",
            Printable(format_args!("volume {}: {rule}: {message}", self.volume))
        )?;
        match count {
            1 => Ok(()),
            _ => write!(f, " (and {} more)", count - 1),
        }
    }
}
