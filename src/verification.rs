//! How an operator asks for verification.

use std::fs;
use std::path::PathBuf;

use anyhow::{Context, Result, anyhow};
use blksight_policies::{Globs, Placement, Policies, Protect, Response, Rules, Verify};
use clap::{Args, ValueEnum};
use serde::Deserialize;

use crate::output::Help;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, ValueEnum)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Mode {
    /// Report and refuse nothing.
    Off,
    /// Report corrupt commits and misplaced writes.
    #[default]
    Alarm,
    /// Report them, and keep them from the disk.
    Enforce,
}

impl Mode {
    /// Adds the policies that this mode takes.
    pub(crate) fn add_to(
        self,
        policies: Policies,
        own_rules: Option<Rules>,
        protect: Globs,
    ) -> Policies {
        let response = match self {
            Self::Off => return policies,
            Self::Alarm => Response::Reported,
            Self::Enforce => Response::Refused,
        };
        let policies = policies
            .with(Verify::new(response, own_rules))
            .with(Placement::new(response));
        match protect.is_empty() {
            true => policies,
            false => policies.with(Protect::new(protect, response)),
        }
    }
}

#[derive(Args)]
pub(crate) struct RuleArgs {
    /// A file of rules of your own. It can be given several times.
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
    let load = || {
        Rules::load(
            files
                .iter()
                .map(|(name, bytes)| (name.as_str(), bytes.as_slice())),
        )
    };
    let rules = (!files.is_empty()).then(load).transpose();
    rules.context(Help(
        "docs/rules.md describes the relations, and docs/rule-language.md the language",
    ))
}

#[derive(Args)]
pub(crate) struct VerifyArgs {
    /// What to do about a corrupt commit or a misplaced write.
    #[arg(long, value_name = "MODE", default_value = "alarm")]
    verify: Mode,

    #[command(flatten)]
    rules: RuleArgs,
}

impl VerifyArgs {
    pub(crate) fn policies(&self) -> Result<Policies> {
        let rules = self.rules.load()?;
        if rules.is_some() && self.verify == Mode::Off {
            return Err(anyhow!("--rules has no effect with --verify off")
                .context(Help("leave one of them out")));
        }
        Ok(self
            .verify
            .add_to(Policies::default(), rules, Globs::default()))
    }
}
