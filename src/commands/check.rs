//! `blksight check`

use std::fmt;

use anyhow::{Result, anyhow};
use blksight_introspect::{Defect, Device, Error, FileId, FileSystem, Volume};
use blksight_policies::{Finding, Response, Rules, Verify, Violation, ViolationFields};
use blksight_vhost_blk::CountingAllocator;
use clap::Args;
use serde::Serialize;

use super::volume_runner::VolumeRunner;
use super::{Outcome, VolumeArgs};
use crate::output::{Output, Printable, Style, ignore_closed_pipe};
use crate::verification::RuleArgs;

#[derive(Args)]
pub(crate) struct Check {
    #[command(flatten)]
    volumes: VolumeArgs,

    #[command(flatten)]
    rules: RuleArgs,

    #[command(flatten)]
    style: Style,
}

impl Check {
    pub(super) fn run(self) -> Result<Outcome> {
        CountingAllocator::prefer_huge_pages();
        let (rules, mut checked) = (self.rules.load()?, Vec::new());
        let runner = VolumeRunner::open(&self.volumes, "check")?;
        let examine = |volume: &Volume| check(&runner.disk, volume, rules.as_ref());
        runner.for_each_with(examine, |volume, findings| {
            let name = volume.name();
            for finding in &findings {
                if let Finding::Unverified { reason, .. } = finding {
                    runner.fail(&anyhow!("cannot check volume {name}: {reason}"));
                }
            }
            checked.push((name.to_owned(), findings));
            Ok(())
        })?;
        ignore_closed_pipe(print(&checked, self.style))?;
        let mut findings = checked.iter().flat_map(|(_, findings)| findings);
        let is_damaged = findings.any(|finding| matches!(finding, Finding::Violation(_)));
        Ok(match runner.outcome()? {
            Outcome::Success if is_damaged => Outcome::Findings,
            other => other,
        })
    }
}

fn print(checked: &[(String, Vec<Finding>)], style: Style) -> Result<()> {
    let mut output = Output::new(style);
    for (volume, findings) in checked {
        if findings.is_empty() {
            output.heading(format_args!("volume {}: clean", Printable(volume)))?;
        }
        for finding in findings {
            if let Finding::Violation(violation) = finding {
                output.print(&Line {
                    volume,
                    fields: ViolationFields::new(violation),
                    violation,
                })?;
            }
        }
    }
    output.finish()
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
            let violation = Violation::new("verify", rule, Response::Reported, message);
            Ok(vec![Finding::Violation(violation)])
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
        let Violation { rule, message, .. } = self.violation;
        let line = format!("volume {}: {rule}: {message}", self.volume);
        write!(f, "{}", Printable(line))?;
        match self.violation.count {
            1 => Ok(()),
            count => write!(f, " (and {} more)", count - 1),
        }
    }
}
