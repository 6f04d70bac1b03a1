//! Holds each commit to the structure checks and to the rules, before it reaches the disk.

mod baseline;
mod consistency;
mod host;
mod rules;

use std::collections::HashMap;

use blksight_datalog::{Limits, Scratch};
use blksight_introspect::{Action, FileId, Notice, Proposal, Scope, Source, Transaction};

use baseline::Known;
pub(crate) use consistency::{Consistency, WholeCheck};
use host::describe;
use rules::{Fault, Run};
pub use rules::{RuleError, Rules};

use crate::{Finding, Judgement, Policy, Response, Violation};

/// A guest is waiting. This is a few seconds, and enough for a commit that changes a million names.
const FOR_A_COMMIT: Limits = Limits::new(200_000_000, 8_000_000, 1000);
const FOR_A_STATE: Limits = Limits::new(4_000_000_000, 32_000_000, 65_536);
/// An operator is waiting, and can give up.
const FOR_AN_IMAGE: Limits = Limits::new(u64::MAX, u64::MAX, 65_536);

/// Of the faults that one rule finds in one commit, this many get an event of their own.
const REPORTS_PER_RULE: usize = 3;

const POLICY: &str = "verify";
/// What the operator's own rules are reported under.
const OWN_POLICY: &str = "rules";

/// The policy that verifies commits and fsync logs.
///
/// The first time that a commit looks wrong, the whole state before it is examined. What was damaged
/// already is reported once, and no commit is blamed for it.
#[derive(Debug)]
pub struct Verify {
    response: Response,
    own_rules: Option<Rules>,
    scratch: Scratch,
    /// By volume, once its state has been examined.
    known: HashMap<String, Known>,
    /// The last rehearsal in which no rule found anything.
    cleared: Option<u64>,
}

/// The defects of a proposal, and what the built-in rules find in it.
fn find(proposal: &Proposal<'_>, scratch: &mut Scratch, limits: Limits) -> Run {
    with_defects(proposal, Rules::built_in().run(proposal, scratch, limits))
}

fn with_defects(proposal: &Proposal<'_>, mut run: Run) -> Run {
    let defects = proposal.defects().iter().cloned().map(|mut defect| {
        if defect.file != FileId::NONE {
            defect.message = format!("in {}, {}", describe(proposal, defect.file), defect.message);
        }
        Fault::from(defect)
    });
    run.faults.splice(..0, defects);
    run
}

fn violation(
    proposal: &Proposal<'_>,
    policy: &'static str,
    response: Response,
    fault: Fault,
) -> Violation {
    let file = Some(fault.file).filter(|file| *file != FileId::NONE);
    let policy = if fault.subject.is_some() && fault.rule == "location" {
        "placement"
    } else {
        policy
    };
    let response = if fault.is_alert {
        Response::Reported
    } else {
        response
    };
    Violation {
        txn: (proposal.scope() == Scope::Commit).then(|| proposal.number()),
        file,
        path: file.and_then(|file| proposal.path(file)),
        offset: fault.range.and_then(|range| proposal.locate(range.start)),
        count: 1 + fault.omitted,
        ..Violation::new(policy, fault.rule, response, fault.message)
    }
}

/// Keeps the first few faults of each rule. The last of those stands for the rest.
fn summarised(faults: Vec<Fault>) -> Vec<Fault> {
    let (mut kept, mut by_rule) = (Vec::<Fault>::new(), HashMap::<_, Vec<usize>>::new());
    for fault in faults {
        let places = by_rule
            .entry((fault.rule.clone(), fault.is_alert))
            .or_default();
        match places.get(REPORTS_PER_RULE - 1) {
            Some(&last) => kept[last].omitted += 1 + fault.omitted,
            None => {
                places.push(kept.len());
                kept.push(fault);
            }
        }
    }
    kept
}

impl Verify {
    /// A policy that gives this response, to the built-in rules and to the operator's `own_rules`.
    pub fn new(response: Response, own_rules: Option<Rules>) -> Self {
        // Loading takes a moment, which no commit should wait for.
        Rules::built_in();
        Self {
            response,
            own_rules,
            scratch: Scratch::new(),
            known: HashMap::new(),
            cleared: None,
        }
    }

    /// Everything that is wrong with a whole state.
    pub fn check(state: &Proposal<'_>, own_rules: Option<&Rules>) -> Vec<Finding> {
        let mut scratch = Scratch::new();
        let (first, second) = state.side_by_side(
            |state| Rules::half(false).run(state, &mut scratch, FOR_AN_IMAGE),
            |state| Rules::half(true).run(state, &mut Scratch::new(), FOR_AN_IMAGE),
        );
        let built_in = (POLICY, with_defects(state, first.followed_by(second)));
        let own = own_rules.map(|rules| (OWN_POLICY, rules.run(state, &mut scratch, FOR_AN_IMAGE)));
        let mut findings = Vec::new();
        for (policy, Run { faults, unfinished }) in [built_in].into_iter().chain(own) {
            let violations = faults
                .into_iter()
                .map(|fault| violation(state, policy, Response::Reported, fault));
            findings.extend(violations.map(Finding::Violation));
            findings.extend(unfinished.map(|reason| Finding::Unverified {
                txn: state.number(),
                reason,
            }));
        }
        findings
    }

    /// Leaves out the faults that the state before `proposal` explains, and says how to respond to
    /// the others.
    fn blame(
        &mut self,
        volume: &str,
        proposal: &Proposal<'_>,
        run: &mut Run,
        judgement: &mut Judgement,
    ) -> Response {
        let known = self.known.entry(volume.into()).or_insert_with(|| {
            let examined = proposal.examine_origin(|state| {
                let run = find(state, &mut Scratch::new(), FOR_A_STATE);
                (run, state.has_rows())
            });
            let (before, is_whole) = examined.ok().flatten().unwrap_or_default();
            let mut known = Known::default();
            known.is_partial = !is_whole || before.unfinished.is_some();
            before.faults.iter().for_each(|fault| known.add(fault));
            if let Some(first) = before.faults.first() {
                let count = before.faults.iter().map(|fault| 1 + fault.omitted).sum();
                judgement.report(Finding::Damage {
                    count,
                    message: first.message.clone(),
                });
            }
            known
        });
        let (inherited, own): (Vec<_>, _) = run
            .faults
            .drain(..)
            .partition(|fault| known.explains(fault));
        run.faults = own;
        let response = if known.is_partial {
            Response::Reported
        } else {
            self.response
        };
        if run.faults.is_empty() || response == Response::Reported {
            inherited
                .iter()
                .chain(&run.faults)
                .for_each(|fault| known.add(fault));
        }
        response
    }
}

impl Policy for Verify {
    fn name(&self) -> &'static str {
        POLICY
    }

    fn verifies(&self) -> bool {
        true
    }

    fn change_types(&self) -> Option<Vec<String>> {
        let mut types = Rules::built_in().change_types()?;
        if let Some(rules) = &self.own_rules {
            types.extend(rules.change_types()?);
        }
        Some(types)
    }

    fn preview(&mut self, _: &Source<'_>, proposal: &Proposal<'_>) {
        let scratch = &mut self.scratch;
        let is_cleared = find(proposal, scratch, FOR_A_COMMIT).is_clean()
            && (self.own_rules.as_ref())
                .is_none_or(|rules| rules.run(proposal, scratch, FOR_A_COMMIT).is_clean());
        self.cleared = proposal.rehearsal().filter(|_| is_cleared);
    }

    fn review(&mut self, source: &Source<'_>, proposal: &Proposal<'_>, judgement: &mut Judgement) {
        if self.cleared.is_some() && self.cleared == proposal.rehearsal() {
            judgement.is_consistent = Some(true);
            return;
        }
        let mut run = find(proposal, &mut self.scratch, FOR_A_COMMIT);
        judgement.is_consistent = Some(run.is_clean());
        let response = match run.faults.is_empty() {
            true => self.response,
            false => self.blame(source.volume, proposal, &mut run, judgement),
        };
        let own = self
            .own_rules
            .as_ref()
            .map(|rules| rules.run(proposal, &mut self.scratch, FOR_A_COMMIT));
        let own = own.map(|run| (OWN_POLICY, self.response, run));
        for (policy, response, Run { faults, unfinished }) in
            [(POLICY, response, run)].into_iter().chain(own)
        {
            for fault in summarised(faults) {
                judgement.report(Finding::Violation(violation(
                    proposal, policy, response, fault,
                )));
            }
            if let Some(reason) = unfinished {
                judgement.report(Finding::Unverified {
                    txn: proposal.number(),
                    reason,
                });
            }
        }
    }

    fn committed(&mut self, source: &Source<'_>, transaction: &Transaction) {
        if let Some(known) = self.known.get_mut(source.volume) {
            let deleted = transaction
                .operations
                .iter()
                .filter(|operation| matches!(operation.action, Action::Delete));
            deleted.for_each(|operation| known.forget(operation.file));
        }
    }

    fn notice(&mut self, source: &Source<'_>, notice: &Notice) {
        if !matches!(notice, Notice::Resized { .. }) {
            self.known.remove(source.volume);
            // The room that it keeps counts against the disk's memory.
            self.scratch = Scratch::new();
        }
    }
}
