//! The output of a finished `serve` or `replay`.

use anyhow::{Context, Result, bail, ensure};
use blksight_vm_images::host;

use crate::{Event, Fold, Listing};

/// The events and the log of one run.
pub struct Report {
    /// Every event, in order.
    pub events: Vec<Event>,
    /// Standard error.
    pub log: String,
}

impl Report {
    /// The events called `name`.
    pub fn named(&self, name: &str) -> Vec<&Event> {
        self.events.iter().filter(|e| e.name() == name).collect()
    }

    /// The last value that the log gives as `name=N`.
    pub fn counter(&self, name: &str) -> Result<u64> {
        let mut words = self.log.split_whitespace().rev();
        words
            .find_map(|word| word.strip_prefix(name)?.strip_prefix('=')?.parse().ok())
            .with_context(|| format!("the log has no {name}=N:\n{}", self.log_tail()))
    }

    /// Makes the checks skip events called `name`, which the test has checked itself.
    pub fn mark_expected(&mut self, name: &str) {
        let expected = self.events.iter_mut().filter(|event| event.name() == name);
        expected.for_each(|event| event.rename("excused"));
    }

    /// Fails on an alarm, a blind volume, a dropped event, or a gap in the numbering.
    pub fn check_healthy(&self) -> Result<()> {
        let alarms = [
            "fs.blind",
            "fs.damage",
            "fs.unverified",
            "violation",
            "events.dropped",
            "history.lost",
        ];
        if let Some(alarm) = self.events.iter().find(|e| alarms.contains(&e.name())) {
            bail!("unexpected {alarm:?}\n{}", self.log_tail());
        }
        for [before, after] in self.events.array_windows() {
            ensure!(
                before.number("seq")? + 1 == after.number("seq")?,
                "seq does not count on from {before:?} to {after:?}"
            );
        }
        Ok(())
    }

    /// Fails unless the run was healthy, and its events lead from the names at attach to those
    /// that the guest sees. For a disk of several volumes, give [`Fold`] the events of each.
    pub fn check_events_match(&self, at_attach: &Listing, guest: &Listing) -> Result<()> {
        self.check_healthy()?;
        let mut fold = Fold::new(at_attach)?;
        fold.apply(&self.events)?;
        fold.check_against(guest)
    }

    /// Fails unless `--self-check` compared the map with a fresh scan after every commit, and
    /// there were at least `commits` of them. A mismatch shows in [`Self::check_healthy`].
    pub fn check_self_checks(&self, commits: u64) -> Result<()> {
        let (seen, checked) = (self.counter("commits")?, self.counter("self_checks")?);
        ensure!(seen >= commits, "only {seen} commits, not {commits}");
        ensure!(checked >= seen, "{checked} checks of {seen} commits");
        Ok(())
    }

    fn log_tail(&self) -> String {
        host::tail(self.log.as_bytes())
    }
}
