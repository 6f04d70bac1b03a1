//! Gives one commit with a corrupted field to blksight and to the checker.

use std::path::Path;
use std::sync::{Arc, Mutex};

use anyhow::Result;
use blksight_introspect::{
    Corruption, Error, FileSystem, MisplacedWrite, Notice, Patch, Proposal, Source, Tracker,
    TrackerOptions, volumes,
};
use blksight_policies::{Finding, Judgement, Placement, Policies, Policy, Response, Verify};

use super::Plan;
use super::cases::Case;
use super::recording::{Commit, Write};

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Verdict {
    Accepted,
    /// With each rule and message.
    Refused(Vec<(String, String)>),
    /// It was let through, with an event other than a violation.
    Noticed(String),
}

impl Verdict {
    pub(super) fn fires(&self, rule: &str) -> bool {
        matches!(self, Self::Refused(violations) if violations.iter().any(|(name, _)| name == rule))
    }
}

pub(super) struct Trial<'a> {
    commit: &'a Commit,
    /// It lasts from case to case, so that it examines the state before the commit only once.
    verify: Arc<Mutex<Verify>>,
}

impl<'a> Trial<'a> {
    pub(super) fn new(commit: &'a Commit) -> Self {
        let verify = Arc::new(Mutex::new(Verify::new(Response::Refused, None)));
        Self { commit, verify }
    }

    /// `None` if the field cannot take the value.
    pub(super) fn patches(&self, case: &Case) -> Result<Option<Vec<Patch>>> {
        let volume = volumes(&self.commit.after)?.remove(0);
        let fs = FileSystem::open(&self.commit.after, &volume)?;
        let mut corruption = Corruption::new(case.ty, case.id, &case.field, case.wrong.clone());
        let mut patches = match fs.corrupt(&corruption) {
            Err(Error::NotFound(why)) if why.contains("does not fit") => return Ok(None),
            other => other?,
        };
        // Recomputing checksums undoes a change to a checksum.
        if patches.is_empty() {
            corruption.mends_checksums = false;
            patches = fs.corrupt(&corruption)?;
        }
        Ok(Some(patches).filter(|patches| {
            patches
                .iter()
                .all(|patch| self.commit.writer(patch.offset.0).is_some())
        }))
    }

    pub(super) fn checker(
        &self,
        patches: &[Patch],
        plan: &Plan,
        image: &Path,
    ) -> Result<Option<String>> {
        let disk = self.commit.after.clone();
        patches
            .iter()
            .for_each(|patch| disk.write(patch.offset.0, &patch.bytes));
        disk.save(image)?;
        (plan.fsck_error)(image)
    }

    /// Plays the commit's writes, with the patches in them.
    pub(super) fn verdict(&self, patches: &[Patch]) -> Verdict {
        self.play(patches, None, false)
    }

    /// Plays the writes as they were, and a flush. The patches come just before the commit.
    pub(super) fn overtaken(&self, patches: &[Patch]) -> Verdict {
        self.play(patches, None, true)
    }

    /// Plays the commit, and then one more write.
    pub(super) fn stray(&self, write: Write) -> Verdict {
        self.play(&[], Some(write), false)
    }

    fn play(&self, patches: &[Patch], stray: Option<Write>, are_late: bool) -> Verdict {
        let Commit {
            start,
            previous,
            writes,
            ..
        } = self.commit;
        let mut writes = writes.clone();
        for (byte, value) in patches
            .iter()
            .flat_map(|patch| (patch.offset.0..).zip(&patch.bytes))
        {
            let write = &mut writes[self.commit.writer(byte).unwrap()];
            write.data[usize::try_from(byte - write.offset).unwrap()] = *value;
        }
        let (disk, outcome) = (
            Arc::new(start.clone()),
            Arc::new(Mutex::new(Verdict::Accepted)),
        );
        let witness = VerdictRecorder {
            verify: self.verify.clone(),
            outcome: outcome.clone(),
            skips: previous.is_some(),
        };
        let mut tracker = Tracker::start(
            disk.clone(),
            Policies::default().with(witness),
            TrackerOptions::default(),
        );
        tracker.settle();
        let (last, original) = (writes.len() - 1, &self.commit.writes);
        let early = if are_late { original } else { &writes };
        for write in previous.iter().chain(&early[..last]) {
            disk.submit_write(&mut tracker, write.offset, &write.data);
        }
        if tracker.gate().expects_commit() {
            tracker.speculate();
        }
        let late = (0..=last).filter(|i| *i == last || writes[*i].data != early[*i].data);
        for write in late.map(|i| &writes[i]).chain(&stray) {
            disk.submit_write(&mut tracker, write.offset, &write.data);
        }
        let outcome = outcome.lock().unwrap().clone();
        match outcome {
            Verdict::Accepted if tracker.counters().commits == previous.iter().count() as u64 => {
                Verdict::Noticed("it was not taken as a commit".into())
            }
            outcome => outcome,
        }
    }
}

struct VerdictRecorder {
    verify: Arc<Mutex<Verify>>,
    outcome: Arc<Mutex<Verdict>>,
    /// The previous commit is not verified.
    skips: bool,
}

impl Policy for VerdictRecorder {
    fn name(&self) -> &'static str {
        "witness"
    }

    fn verifies(&self) -> bool {
        true
    }

    fn review(&mut self, source: &Source<'_>, proposal: &Proposal<'_>, judgement: &mut Judgement) {
        if !std::mem::take(&mut self.skips) {
            self.verify
                .lock()
                .unwrap()
                .review(source, proposal, judgement);
        }
    }

    fn preview(&mut self, source: &Source<'_>, proposal: &Proposal<'_>) {
        self.verify.lock().unwrap().preview(source, proposal);
    }

    fn misplaced(
        &mut self,
        source: &Source<'_>,
        change: &MisplacedWrite,
        judgement: &mut Judgement,
    ) {
        Placement::new(Response::Refused).misplaced(source, change, judgement);
    }

    fn found(&mut self, _: &Source<'_>, finding: &Finding) {
        let mut outcome = self.outcome.lock().unwrap();
        match (finding, &mut *outcome) {
            (Finding::Violation(found), Verdict::Refused(all)) => {
                all.push((found.rule.clone(), found.message.clone()))
            }
            (Finding::Violation(found), Verdict::Accepted)
                if found.response == Response::Refused =>
            {
                *outcome = Verdict::Refused(vec![(found.rule.clone(), found.message.clone())]);
            }
            _ => *outcome = Verdict::Noticed(format!("{finding:?}")),
        }
    }

    fn notice(&mut self, _: &Source<'_>, notice: &Notice) {
        let mut outcome = self.outcome.lock().unwrap();
        if *outcome == Verdict::Accepted
            && !matches!(notice, Notice::Attached { .. } | Notice::Resized { .. })
        {
            *outcome = Verdict::Noticed(format!("{notice:?}"));
        }
    }
}
