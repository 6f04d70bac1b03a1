//! The `--verify` and `--rules` options, and the policies that they select.

use std::fs;
use std::path::PathBuf;

use anyhow::{Context, Result, anyhow};
use blksight_policies::{Globs, Placement, Policies, Protect, Response, Rules, Verify};
use clap::{Args, ValueEnum};
use serde::Deserialize;

use crate::output::Help;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, ValueEnum)]
#[serde(rename_all = "lowercase")]
pub(crate) enum VerifyMode {
    /// Do not verify.
    Off,
    /// Report corrupt commits and misplaced writes.
    #[default]
    Alarm,
    /// Report them, and refuse to write them to the disk.
    Enforce,
}

impl VerifyMode {
    /// Adds the policies that this mode enables.
    pub(crate) fn add_to(
        self,
        policies: Policies,
        custom_rules: Option<Rules>,
        protect: Globs,
    ) -> Policies {
        let response = match self {
            Self::Off => return policies,
            Self::Alarm => Response::Reported,
            Self::Enforce => Response::Refused,
        };
        let policies = policies
            .with(Verify::new(response, custom_rules))
            .with(Placement::new(response));
        match protect.is_empty() {
            true => policies,
            false => policies.with(Protect::new(protect, response)),
        }
    }
}

#[derive(Args)]
pub(crate) struct RuleArgs {
    /// A file of custom rules. Can be repeated.
    #[arg(long, value_name = "FILE")]
    rules: Vec<PathBuf>,
}

impl RuleArgs {
    pub(crate) fn load(&self) -> Result<Option<Rules>> {
        load_rules(&self.rules)
    }
}

pub(crate) fn load_rules(paths: &[PathBuf]) -> Result<Option<Rules>> {
    let read = |path: &PathBuf| {
        let bytes = fs::read(path)
            .with_context(|| format!("cannot read the rules in {}", path.display()))?;
        Ok((path.display().to_string(), bytes))
    };
    let files = paths.iter().map(read).collect::<Result<Vec<_>>>()?;
    let sources = files.iter().map(|(name, text)| (&name[..], &text[..]));
    let rules = (!files.is_empty())
        .then(|| Rules::load(sources))
        .transpose();
    rules.context(Help(
        "docs/extend.md describes the rule language and the relations",
    ))
}

#[derive(Args)]
pub(crate) struct VerifyArgs {
    /// What to do about a corrupt commit or a misplaced write.
    #[arg(long, value_name = "MODE", default_value = "alarm")]
    verify: VerifyMode,

    #[command(flatten)]
    rules: RuleArgs,
}

impl VerifyArgs {
    pub(crate) fn policies(&self) -> Result<Policies> {
        let rules = self.rules.load()?;
        if rules.is_some() && self.verify == VerifyMode::Off {
            return Err(anyhow!("--rules has no effect with --verify off")
                .context(Help("leave one of them out")));
        }
        Ok(self
            .verify
            .add_to(Policies::default(), rules, Globs::default()))
    }
}
