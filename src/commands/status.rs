//! `blksight status`

use std::fmt;
use std::time::{Duration, SystemTime};

use anyhow::Result;
use clap::Args;

use super::Outcome;
use crate::client::Client;
use crate::daemon::protocol::{DiskStatus, Request, VolumeStatus, hit_ratio};
use crate::output::{Printable, Size, Style, ignore_closed_pipe, print_all};

/// Matches the duration of the violation alert in `docs/alerts.yml`.
const RECENT_VIOLATION: Duration = Duration::from_secs(15 * 60);

#[derive(Args)]
pub(crate) struct Status {
    #[command(flatten)]
    client: Client,

    /// Show only the disks that need attention, and exit with 1 if there are any. A disk needs
    /// attention if it is not served, a policy is inactive, a volume is blind, damaged or refusing
    /// writes, or there was a violation in the last 15 minutes.
    #[arg(long)]
    check: bool,

    #[command(flatten)]
    style: Style,
}

impl Status {
    pub(super) fn run(self) -> Result<Outcome> {
        let mut disks = self.client.ask::<Vec<DiskStatus>>(Request::Status)?;
        disks.retain(|disk| !self.check || disk.needs_attention());
        ignore_closed_pipe(print_all(self.style, &disks))?;
        Ok(match self.check && !disks.is_empty() {
            true => Outcome::Findings,
            false => Outcome::Success,
        })
    }
}

impl DiskStatus {
    fn needs_attention(&self) -> bool {
        let has_problem =
            |it: &VolumeStatus| it.state == "blind" || it.damaged || it.refuses_writes;
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let is_recent = |time| now.saturating_sub(Duration::from_secs(time)) < RECENT_VIOLATION;
        self.error.is_some()
            || !self.inactive.is_empty()
            || self.volumes.iter().any(has_problem)
            || self.last_violation.is_some_and(is_recent)
    }
}

impl fmt::Display for DiskStatus {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { disk, state, .. } = self;
        if let Some(error) = &self.error {
            return write!(f, "{}", Printable(format_args!("{disk}: {state}: {error}")));
        }
        let bytes = |op| Size(self.io.get(op).map_or(0, |io| io.bytes));
        let (image, socket, verify) = (&self.image, &self.socket, &self.verify);
        let (commits, violations) = (self.commits, self.violations);
        let heading = format!("{disk}: {state}, {image} on {socket}, verify {verify}");
        writeln!(f, "{}", Printable(heading))?;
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
            let (used, tenant) = (Size(cache.disk.bytes), Printable(&cache.tenant));
            let hits = hit_ratio(cache.disk.hits, cache.disk.misses);
            write!(f, "\n  cache: {used} used for tenant {tenant}, hits {hits}")?;
        }
        if let Some(history) = self.history {
            let (points, bytes, losses) = (history.points, Size(history.bytes), history.losses);
            write!(
                f,
                "\n  history: {points} points in {bytes}, {losses} losses"
            )?;
        }
        if let Some(log) = self.writeback {
            let (logged, pending) = (Size(log.logged), Size(log.pending));
            write!(f, "\n  write-back log: {logged} logged, {pending} pending")?;
            if log.paused {
                f.write_str(", paused since the image is as fast")?;
            }
        }
        for volume in &self.volumes {
            let fs = volume.fs.as_deref().unwrap_or("no file system");
            let name = Printable(&volume.volume);
            write!(f, "\n  volume {name}: {fs}, {}", volume.state)?;
            if volume.damaged {
                f.write_str(", DAMAGED")?;
            }
            if volume.refuses_writes {
                f.write_str(", REFUSING WRITES")?;
            }
        }
        for inactive in &self.inactive {
            let (policy, reason) = (&inactive.policy, &inactive.reason);
            let line = match &inactive.volume {
                Some(volume) => format!("{policy} is INACTIVE on volume {volume}: {reason}"),
                None => format!("{policy} is INACTIVE: {reason}"),
            };
            write!(f, "\n  {}", Printable(line))?;
        }
        if let Some(alarm) = self.alarms.first() {
            let (what, message) = (Printable(&alarm.what), Printable(&alarm.message));
            write!(f, "\n  last alarm: {what}: {message}")?;
        }
        Ok(())
    }
}
