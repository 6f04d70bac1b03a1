//! `blksight status`

use std::fmt;
use std::time::{Duration, SystemTime};

use anyhow::Result;
use clap::Args;

use super::Outcome;
use crate::client::Client;
use crate::daemon::protocol::{DiskStatus, Request, VolumeStatus, hit_ratio};
use crate::output::{Output, Printable, Size, Style, even_if_unread};

/// As long as the shipped alert for a violation lasts.
const RECENT: Duration = Duration::from_secs(15 * 60);

#[derive(Args)]
pub(crate) struct Status {
    #[command(flatten)]
    client: Client,

    /// Show only the disks that need a person, and exit with 1 if there is one: it is not served,
    /// a policy is inactive, a volume is blind or damaged or refuses writes, or there was a
    /// violation in the last 15 minutes.
    #[arg(long)]
    check: bool,

    #[command(flatten)]
    style: Style,
}

impl Status {
    pub(super) fn run(self) -> Result<Outcome> {
        let mut disks = self.client.ask::<Vec<DiskStatus>>(Request::Status)?;
        disks.retain(|disk| !self.check || disk.needs_a_person());
        let mut output = Output::new(self.style);
        let printed = disks.iter().try_for_each(|disk| output.print(disk));
        even_if_unread(printed.map_err(Into::into).and_then(|()| output.finish()))?;
        Ok(match self.check && !disks.is_empty() {
            true => Outcome::Findings,
            false => Outcome::Fine,
        })
    }
}

impl DiskStatus {
    fn needs_a_person(&self) -> bool {
        let has_problem =
            |it: &VolumeStatus| it.state == "blind" || it.damaged || it.refuses_writes;
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let is_recent = |time| now.saturating_sub(Duration::from_secs(time)) < RECENT;
        self.error.is_some()
            || !self.inactive.is_empty()
            || self.volumes.iter().any(has_problem)
            || self.last_violation.is_some_and(is_recent)
    }
}

impl fmt::Display for DiskStatus {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            disk,
            state,
            image,
            socket,
            verify,
            commits,
            violations,
            ..
        } = self;
        if let Some(error) = &self.error {
            return write!(f, "{}", Printable(format_args!("{disk}: {state}: {error}")));
        }
        let bytes = |op| Size(self.io.get(op).map_or(0, |io| io.bytes));
        writeln!(
            f,
            "{}",
            Printable(format_args!(
                "{disk}: {state}, {image} on {socket}, verify {verify}"
            ))
        )?;
        write!(
            f,
            "  {} read, {} written, {commits} commits, {violations} violations, {} of memory",
            bytes("read"),
            bytes("write"),
            Size(self.memory)
        )?;
        match &self.sandbox[..] {
            [] => f.write_str("\n  sandbox: none")?,
            parts => write!(f, "\n  sandbox: {}", Printable(parts.join(", ")))?,
        }
        if let Some(cache) = &self.cache {
            let (held, tenant) = (Size(cache.disk.bytes), Printable(&cache.tenant));
            let hits = hit_ratio(cache.disk.hits, cache.disk.misses);
            write!(f, "\n  cache: {held} held for tenant {tenant}, hits {hits}")?;
        }
        for volume in &self.volumes {
            let fs = volume.fs.as_deref().unwrap_or("no file system");
            write!(
                f,
                "\n  volume {}: {fs}, {}",
                Printable(&volume.volume),
                volume.state
            )?;
            if volume.damaged {
                f.write_str(", DAMAGED")?;
            }
            if volume.refuses_writes {
                f.write_str(", REFUSING WRITES")?;
            }
        }
        for inactive in &self.inactive {
            let place = inactive
                .volume
                .as_ref()
                .map(|it| format!(" on volume {it}"));
            let (policy, reason) = (&inactive.policy, &inactive.reason);
            let line = format!(
                "{policy} is INACTIVE{}: {reason}",
                place.unwrap_or_default()
            );
            write!(f, "\n  {}", Printable(line))?;
        }
        self.alarms.first().map_or(Ok(()), |alarm| {
            write!(
                f,
                "\n  last alarm: {}",
                Printable(format_args!("{}: {}", alarm.what, alarm.message))
            )
        })
    }
}
