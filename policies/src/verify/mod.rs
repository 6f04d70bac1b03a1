//! Checks each commit's structures and runs the rules on it, before it reaches the disk.

mod baseline;
mod consistency;
mod host;
mod rules;

use std::collections::HashMap;

use blksight_datalog::{Limits, Scratch};
use blksight_introspect::{Action, FileId, Notice, Proposal, Scope, Source, Transaction};

use baseline::Baseline;
pub(crate) use consistency::Consistency;
pub use consistency::FullCheck;
use host::describe;
use rules::{Fault, RunResult};
pub use rules::{RuleError, Rules};

use crate::{Finding, Judgement, Policy, Response, Violation};

/// A guest is waiting. This is a few seconds, and enough for a commit that changes a million names.
const COMMIT_LIMITS: Limits = Limits::new(200_000_000, 8_000_000, 1000);
const FULL_CHECK_LIMITS: Limits = Limits::new(4_000_000_000, 32_000_000, 65_536);
/// An operator is waiting, and can give up.
const OFFLINE_LIMITS: Limits = Limits::new(u64::MAX, u64::MAX, 65_536);

/// The most faults of one rule in one commit that are reported individually.
const REPORTS_PER_RULE: usize = 3;

const POLICY: &str = "verify";
/// The policy name under which the operator's rules are reported.
const CUSTOM_POLICY: &str = "rules";

/// The policy that verifies commits and fsync logs.
///
/// The first time that a commit breaks a rule, the whole state before it is checked. Damage found
/// there is the baseline: it is reported once, and no commit is blamed for it.
#[derive(Debug)]
pub struct Verify {
    response: Response,
    custom_rules: Option<Rules>,
    scratch: Scratch,
    /// The baseline of each volume whose whole state has been checked.
    baselines: HashMap<String, Baseline>,
    /// The last speculation in which no rule found a fault.
    passed_speculation: Option<u64>,
}

/// Returns a proposal's structural defects, and the faults that the built-in rules find in it.
fn run_built_in(proposal: &Proposal<'_>, scratch: &mut Scratch, limits: Limits) -> RunResult {
    with_defects(proposal, Rules::built_in().run(proposal, scratch, limits))
}

fn run_full_check(state: &Proposal<'_>) -> RunResult {
    run_built_in(state, &mut Scratch::new(), FULL_CHECK_LIMITS)
}

fn with_defects(proposal: &Proposal<'_>, mut run: RunResult) -> RunResult {
    let defects = proposal.defects().iter().cloned().map(|mut defect| {
        if defect.file != FileId::NONE {
            defect.message = format!("in {}, {}", describe(proposal, defect.file), defect.message);
        }
        Fault::from(defect)
    });
    run.faults.splice(..0, defects);
    run
}

/// A violation for each fault, and then a report if the rules did not finish.
fn findings(
    proposal: &Proposal<'_>,
    policy: &'static str,
    response: Response,
    run: RunResult,
) -> impl Iterator<Item = Finding> {
    let txn = proposal.number();
    let violations = run.faults.into_iter().map(move |fault| {
        let is_misplaced = fault.subject.is_some() && fault.rule == "location";
        let policy = if is_misplaced { "placement" } else { policy };
        let response = match fault.is_alert {
            true => Response::Reported,
            false => response,
        };
        let mut violation = Violation::new(policy, fault.rule, response, fault.message);
        violation.txn = (proposal.scope() == Scope::Commit).then_some(txn);
        violation.file = Some(fault.file).filter(|file| *file != FileId::NONE);
        violation.path = violation.file.and_then(|file| proposal.path(file));
        violation.offset = fault.range.and_then(|range| proposal.locate(range.start));
        violation.count = 1 + fault.omitted;
        Finding::Violation(violation)
    });
    violations.chain(run.unfinished.map(|why| Finding::unverified(txn, why)))
}

/// Keeps the first few faults of each rule, and counts the rest in the last one kept.
fn summarised(faults: Vec<Fault>) -> Vec<Fault> {
    let (mut kept, mut by_rule) = (Vec::<Fault>::new(), HashMap::<_, Vec<usize>>::new());
    for fault in faults {
        let key = (fault.rule.clone(), fault.is_alert);
        let indexes = by_rule.entry(key).or_default();
        match indexes.get(REPORTS_PER_RULE - 1) {
            Some(&last) => kept[last].omitted += 1 + fault.omitted,
            None => {
                indexes.push(kept.len());
                kept.push(fault);
            }
        }
    }
    kept
}

impl Verify {
    /// Creates the policy, with its `response` to violations of the built-in and `custom_rules`.
    pub fn new(response: Response, custom_rules: Option<Rules>) -> Self {
        // Loading takes a moment, which no commit should wait for.
        Rules::built_in();
        Self {
            response,
            custom_rules,
            scratch: Scratch::new(),
            baselines: HashMap::new(),
            passed_speculation: None,
        }
    }

    /// Checks a whole state, and returns everything that is wrong with it.
    pub fn check(state: &Proposal<'_>, custom_rules: Option<&Rules>) -> Vec<Finding> {
        let mut scratch = Scratch::new();
        let (first, second) = state.in_parallel(
            |state| Rules::half(0).run(state, &mut scratch, OFFLINE_LIMITS),
            |state| Rules::half(1).run(state, &mut Scratch::new(), OFFLINE_LIMITS),
        );
        let built_in = (POLICY, with_defects(state, first.followed_by(second)));
        let custom = custom_rules.map(|rules| rules.run(state, &mut scratch, OFFLINE_LIMITS));
        let custom = custom.map(|run| (CUSTOM_POLICY, run));
        let runs = [built_in].into_iter().chain(custom);
        runs.flat_map(|(policy, run)| findings(state, policy, Response::Reported, run))
            .collect()
    }

    /// Removes the faults that the baseline explains, and returns the response to the rest.
    fn subtract_baseline(
        &mut self,
        volume: &str,
        proposal: &Proposal<'_>,
        run: &mut RunResult,
        judgement: &mut Judgement,
    ) -> Response {
        let baseline = self.baselines.entry(volume.into()).or_insert_with(|| {
            let examined = proposal.examine_old_state(|it| (run_full_check(it), it.has_rows()));
            let (before, has_rows) = examined.ok().flatten().unwrap_or_default();
            let mut baseline = Baseline::default();
            baseline.is_partial = !has_rows || before.unfinished.is_some();
            before.faults.iter().for_each(|fault| baseline.add(fault));
            if let Some(first) = before.faults.first() {
                let count = before.faults.iter().map(|fault| 1 + fault.omitted).sum();
                judgement.report(Finding::damage(count, first.message.clone()));
            }
            baseline
        });
        let explained = run.faults.extract_if(.., |fault| baseline.explains(fault));
        let old_faults: Vec<_> = explained.collect();
        let response = match baseline.is_partial {
            true => Response::Reported,
            false => self.response,
        };
        if run.faults.is_empty() || response == Response::Reported {
            for fault in old_faults.iter().chain(&run.faults) {
                baseline.add(fault);
            }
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
        if let Some(rules) = &self.custom_rules {
            types.extend(rules.change_types()?);
        }
        Some(types)
    }

    fn preview(&mut self, _: &Source<'_>, proposal: &Proposal<'_>) {
        let scratch = &mut self.scratch;
        let passes = run_built_in(proposal, scratch, COMMIT_LIMITS).is_clean()
            && (self.custom_rules.as_ref())
                .is_none_or(|rules| rules.run(proposal, scratch, COMMIT_LIMITS).is_clean());
        self.passed_speculation = proposal.speculation_id().filter(|_| passes);
    }

    fn review(&mut self, source: &Source<'_>, proposal: &Proposal<'_>, judgement: &mut Judgement) {
        if self.passed_speculation.is_some() && self.passed_speculation == proposal.speculation_id()
        {
            judgement.is_consistent = Some(true);
            return;
        }
        let mut run = run_built_in(proposal, &mut self.scratch, COMMIT_LIMITS);
        judgement.is_consistent = Some(run.is_clean());
        let response = match run.faults.is_empty() {
            true => self.response,
            false => self.subtract_baseline(source.volume, proposal, &mut run, judgement),
        };
        let custom = self.custom_rules.as_ref();
        let custom = custom.map(|rules| rules.run(proposal, &mut self.scratch, COMMIT_LIMITS));
        let custom = custom.map(|run| (CUSTOM_POLICY, self.response, run));
        for (policy, response, mut run) in [(POLICY, response, run)].into_iter().chain(custom) {
            run.faults = summarised(run.faults);
            findings(proposal, policy, response, run).for_each(|it| judgement.report(it));
        }
    }

    fn committed(&mut self, source: &Source<'_>, transaction: &Transaction) {
        if let Some(baseline) = self.baselines.get_mut(source.volume) {
            let operations = transaction.operations.iter();
            let deleted = operations.filter(|it| matches!(it.action, Action::Delete));
            deleted.for_each(|it| baseline.forget(it.file));
        }
    }

    fn notice(&mut self, source: &Source<'_>, notice: &Notice) {
        if !matches!(notice, Notice::Resized { .. }) {
            self.baselines.remove(source.volume);
            // Scratch memory counts against the disk's memory limit.
            self.scratch = Scratch::new();
        }
    }
}
