//! `blksight points`, `snapshot`, `log` and `rollback`

mod log;
mod rollback;

use std::fmt;
use std::path::PathBuf;

use anyhow::Result;
use clap::Args;

pub(super) use self::log::Log;
pub(super) use self::rollback::Rollback;
use super::Outcome;
use crate::client::Client;
use crate::daemon::protocol::{PointLine, Request};
use crate::output::{Printable, Size, Style, ignore_closed_pipe, print_all};
use crate::source::HistoryArgs;

#[derive(Args)]
pub(crate) struct Points {
    /// The disk's name.
    disk: PathBuf,

    #[command(flatten)]
    history: HistoryArgs,

    #[command(flatten)]
    style: Style,
}

impl Points {
    pub(super) fn run(self) -> Result<Outcome> {
        print_all(self.style, &self.history.open(&self.disk)?.points()?)?;
        Ok(Outcome::Success)
    }
}

impl fmt::Display for PointLine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (point, time, bytes) = (self.point, &self.time, Size(self.bytes).to_string());
        write!(f, "{point:>8}  {time}  {bytes:>10}")?;
        (self.names.iter()).try_for_each(|name| write!(f, "  {}", Printable(name)))?;
        (self.restored.iter()).try_for_each(|point| write!(f, "  (rolled back to {point})"))
    }
}

#[derive(Args)]
pub(crate) struct Snapshot {
    /// The disk's name.
    disk: String,

    /// The snapshot's name.
    name: String,

    /// Delete the name. Its point then expires like any other.
    #[arg(long)]
    delete: bool,

    #[command(flatten)]
    client: Client,

    #[command(flatten)]
    style: Style,
}

impl Snapshot {
    pub(super) fn run(self) -> Result<Outcome> {
        let Self { disk, name, .. } = self;
        if self.delete {
            self.client
                .ask::<()>(Request::DeleteSnapshot { disk, name })?;
        } else {
            let point: PointLine = self.client.ask(Request::Snapshot { disk, name })?;
            ignore_closed_pipe(print_all(self.style, &[point]))?;
        }
        Ok(Outcome::Success)
    }
}
