//! A row of a table of features, and the run of such a table in one guest.

use anyhow::{Context, Result, ensure};
use blksight_integration::{Daemon, Listing};
use blksight_vm_images::{Guest, Kernel, Vm};
use serde_json::Value;

use super::{MIB, all, confirm, edit, format, keep_as_pristine};
use crate::rig::{self, Subject, blksight};

/// Shell functions for the scripts. `commit` waits for this file system alone. `interrupted` runs a
/// script with nothing cached, while another process asks for one commit after another.
const PRELUDE: &str = "commit() { sync -f .; }
    interrupted() {
        commit; echo 3 >/proc/sys/vm/drop_caches
        storm . --commit-loop & loop=$!
        until [ -e tick ]; do :; done; eval \"$1\"; kill $loop; wait
    }";

/// Files made before and after the part of a script that must give no events.
const MARKS: [&str; 2] = ["/silence-begins", "/silence-ends"];

/// A file system, what a guest does to it, and what must come of that.
#[derive(Default)]
pub(super) struct Case {
    mkfs: &'static str,
    mount: &'static str,
    /// Requests for debugfs: before the daemon starts, and before e2fsck gets to see the image.
    edits: Option<[&'static str; 2]>,
    script: &'static str,
    silent_script: Option<&'static str>,
    evidence: Vec<(&'static str, &'static str)>,
    events: Vec<Value>,
}

pub(super) fn case(mkfs: &'static str, script: &'static str) -> Case {
    Case {
        mkfs,
        script,
        ..Case::default()
    }
}

impl Case {
    pub(super) fn mounted(self, mount: &'static str) -> Self {
        Self { mount, ..self }
    }

    /// Has debugfs make a change that mke2fs cannot, and undo it for e2fsck.
    pub(super) fn edited(mut self, change: &'static str, undo: &'static str) -> Self {
        self.edits = Some([change, undo]);
        self
    }

    /// A further script, which changes the disk but must give no file event.
    pub(super) fn then_silently(mut self, script: &'static str) -> Self {
        self.silent_script = Some(script);
        self
    }

    /// What the unmounted image must show. See [`confirm`].
    pub(super) fn shows(mut self, request: &'static str, expected: &'static str) -> Self {
        self.evidence.push((request, expected));
        self
    }

    /// A pattern that some event must match.
    pub(super) fn gives(mut self, event: Value) -> Self {
        self.events.push(event);
        self
    }

    fn describe(&self) -> String {
        format!("mke2fs {}, mount -o {:?}", self.mkfs, self.mount)
    }

    fn format(&self, index: usize) -> Result<Subject> {
        let subject = format(index, 64 * MIB, self.mkfs)?;
        if let Some([change, _]) = self.edits {
            edit(&subject.image, change)?;
            keep_as_pristine(&subject)?;
        }
        Ok(subject)
    }

    fn fill(&self, subject: &Subject, guest: &mut Guest) -> Result<Listing> {
        subject.mount(guest, &format!("commit=300,{}", self.mount))?;
        let mut script = format!("{PRELUDE}\nDISK={}\n{}", subject.device, self.script);
        if let (Some(silent), [begins, ends]) = (self.silent_script, MARKS) {
            script += &format!("\ncommit; : >.{begins}; commit\n{silent}\ncommit; : >.{ends}");
        }
        subject.sh(guest, &script)?;
        subject.unmount(guest)
    }

    fn check_outcome(&self, subject: &Subject, daemon: Daemon, listing: &Listing) -> Result<()> {
        let report = daemon.stop()?;
        let evidence = self.evidence.iter();
        all(evidence.map(|(request, expected)| confirm(&subject.image, request, expected)))?;
        report.check_events_match(&subject.first_names()?, listing)?;
        report.check_self_checks(1)?;

        let (events, attach) = (&report.events, report.named("fs.attach"));
        let notices = events.iter().filter(|e| e.name().starts_with("fs."));
        let notices: Vec<_> = notices.collect();
        ensure!(
            notices.len() == 1 && attach[0]["verifiable"] == true,
            "it was not simply followed: {notices:?}"
        );
        for pattern in &self.events {
            let is_given = events.iter().any(|event| event.matches(pattern));
            ensure!(is_given, "no {pattern} in {events:#?}");
        }
        if self.silent_script.is_some() {
            let rest = events.iter().skip_while(|e| e["path"] != MARKS[0]).nth(1);
            ensure!(
                rest.is_some_and(|event| event["path"] == MARKS[1]),
                "moving blocks gave {rest:?}"
            );
        }

        if let Some([_, undo]) = self.edits {
            blksight().ls(&subject.image, &[])?.check_against(listing)?;
            edit(&subject.image, undo)?;
        }
        subject.check_image(listing)
    }
}

/// Gives each case a disk of one guest, which `equip` adds programs and modules to.
pub(super) fn run(cases: &[Case], equip: impl FnOnce(Vm) -> Vm) -> Result<()> {
    let format = |(index, case): (_, &Case)| case.format(index).with_context(|| case.describe());
    let subjects = cases.iter().enumerate().map(format);
    let subjects = subjects.collect::<Result<Vec<_>>>()?;
    let daemons = rig::serve(&subjects)?;
    let mut guest = rig::plug(equip(rig::vm(Kernel::V6_12, &subjects)), &daemons).boot()?;
    let runs = cases.iter().zip(&subjects);
    let fill = |(case, subject): (&Case, _)| case.fill(subject, &mut guest);
    let listings: Vec<_> = runs.clone().map(fill).collect();
    guest.power_off()?;

    let runs = runs.zip(daemons).zip(listings);
    all(runs.map(|(((case, subject), daemon), listing)| {
        let verdict = listing.and_then(|listing| case.check_outcome(subject, daemon, &listing));
        verdict.with_context(|| case.describe())
    }))
}
