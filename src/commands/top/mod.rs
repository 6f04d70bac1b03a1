//! `blksight top`

mod screen;

use std::io::{self, IsTerminal};
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use blksight_policies::write_json_line;
use clap::Args;
use ratatui::DefaultTerminal;
use ratatui::crossterm::event::{self, Event, KeyCode, KeyModifiers};

use super::Outcome;
use crate::client::Client;
use crate::daemon::protocol::{Activity, DiskStatus, Request};
use crate::output::{Help, Style};

const INTERVAL: Duration = Duration::from_secs(1);

#[derive(Args)]
pub(crate) struct Top {
    #[command(flatten)]
    client: Client,

    #[command(flatten)]
    style: Style,
}

/// The daemon's counters at one point in time.
struct Sample {
    time: Instant,
    disks: Vec<DiskStatus>,
    activity: Vec<Activity>,
}

impl Top {
    fn sample(&self) -> Result<Sample> {
        Ok(Sample {
            disks: self.client.ask(Request::Status)?,
            activity: self.client.ask(Request::Activity)?,
            time: Instant::now(),
        })
    }

    pub(super) fn run(self) -> Result<Outcome> {
        let first = self.sample()?;
        if self.style.json {
            return self.print_json();
        }
        if !io::stdout().is_terminal() {
            return Err(anyhow!("top needs a terminal")
                .context(Help("pass --json, or use `blksight status`")));
        }
        let shown = ratatui::try_init()
            .map_err(Into::into)
            .and_then(|mut terminal| self.show(&mut terminal, first));
        ratatui::restore();
        shown.map(|()| Outcome::Success)
    }

    fn print_json(&self) -> Result<Outcome> {
        loop {
            std::thread::sleep(INTERVAL);
            for row in self.sample()?.activity {
                write_json_line(&mut io::stdout().lock(), &row)?;
            }
        }
    }

    fn show(&self, terminal: &mut DefaultTerminal, mut latest: Sample) -> Result<()> {
        let mut earlier = None;
        loop {
            terminal.draw(|frame| screen::draw(frame, earlier.as_ref(), &latest))?;
            if !event::poll(INTERVAL.saturating_sub(latest.time.elapsed()))? {
                earlier = Some(std::mem::replace(&mut latest, self.sample()?));
            } else if let Event::Key(key) = event::read()?
                && (matches!(key.code, KeyCode::Char('q') | KeyCode::Esc)
                    || key.code == KeyCode::Char('c')
                        && key.modifiers.contains(KeyModifiers::CONTROL))
            {
                return Ok(());
            }
        }
    }
}
