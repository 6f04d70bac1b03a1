//! `blksight watch`, `reload` and `release`

use std::io::{self, BufRead, Write};

use anyhow::{Result, anyhow};
use blksight_policies::Globs;
use clap::Args;
use serde_json::Value;

use super::Outcome;
use crate::client::Client;
use crate::daemon::protocol::{Reloaded, Request};
use crate::event_text::describe;
use crate::output::{Help, Printable, Style, ignore_closed_pipe, print_all};

#[derive(Args)]
pub(crate) struct Watch {
    #[command(flatten)]
    client: Client,

    /// Only this disk. Each filter can be repeated.
    #[arg(long, value_name = "NAME")]
    disk: Vec<String>,

    /// Only this event, such as file.create, or this family, such as file.
    #[arg(long, value_name = "NAME")]
    event: Vec<String>,

    /// Only events with a path that matches, such as '/etc/**'.
    #[arg(long, value_name = "GLOB")]
    path: Vec<String>,

    #[command(flatten)]
    style: Style,
}

impl Watch {
    pub(super) fn run(self) -> Result<Outcome> {
        let paths = Globs::new(&self.path)?;
        let ((), events) = self.client.open(Request::Watch)?;
        tracing::info!("watching");
        let mut stdout = io::stdout().lock();
        for line in events.lines() {
            let line = line?;
            // A line that was truncated because the event file was full is truncated here too.
            let Ok(Value::Object(event)) = serde_json::from_str(&line) else {
                continue;
            };
            let text = |key| event.get(key).and_then(Value::as_str);
            let disk = text("disk").unwrap_or_default();
            let name = text("event").unwrap_or_default();
            let matches_name = |wanted: &String| {
                let family = wanted.trim_end_matches('*').trim_end_matches('.');
                name.strip_prefix(family)
                    .is_some_and(|rest| rest.is_empty() || rest.starts_with('.'))
            };
            let matches_path = || {
                let others = event.get("paths").and_then(Value::as_array);
                let others = others.filter(|_| matches!(name, "file.write" | "file.attr"));
                ["path", "old_path"]
                    .into_iter()
                    .filter_map(text)
                    .chain(others.into_iter().flatten().filter_map(Value::as_str))
                    .any(|path| paths.matches_bytes(path.as_bytes()))
            };
            let is_wanted = (self.disk.is_empty() || self.disk.iter().any(|wanted| wanted == disk))
                && (self.event.is_empty() || self.event.iter().any(matches_name))
                && (paths.is_empty() || matches_path());
            match is_wanted || name == "events.dropped" {
                true if self.style.json => writeln!(stdout, "{line}")?,
                true => {
                    let line = format!("{disk:<12} {}", describe(&event));
                    writeln!(stdout, "{}", Printable(line))?;
                }
                false => {}
            }
        }
        tracing::info!("the daemon has stopped");
        Ok(Outcome::Success)
    }
}

#[derive(Args)]
pub(crate) struct Reload {
    #[command(flatten)]
    client: Client,

    #[command(flatten)]
    style: Style,
}

impl Reload {
    pub(super) fn run(self) -> Result<Outcome> {
        let reloaded: Reloaded = self.client.ask(Request::Reload)?;
        ignore_closed_pipe(print_all(self.style, &[&reloaded]))?;
        if !reloaded.problems.is_empty() {
            let problems = reloaded.problems.join("; ");
            return Err(
                anyhow!("the rest of the configuration was applied, but: {problems}")
                    .context(Help("fix the problem and reload again")),
            );
        }
        Ok(Outcome::Success)
    }
}

#[derive(Args)]
pub(crate) struct Release {
    /// The disk's name.
    disk: String,

    #[command(flatten)]
    client: Client,
}

impl Release {
    pub(super) fn run(self) -> Result<Outcome> {
        self.client
            .ask::<()>(Request::Release { disk: self.disk })?;
        Ok(Outcome::Success)
    }
}
