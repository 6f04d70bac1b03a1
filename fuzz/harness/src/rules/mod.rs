//! Rule files, loaded and then evaluated against a real commit.
//!
//! A file is either one of the project's or made up from the grammar, and then has some edits.

mod generate;
#[path = "../../../../policies/src/verify/host.rs"]
#[expect(dead_code, reason = "the rest serves the daemon")]
mod host;

use std::sync::{Arc, LazyLock};

use blksight_datalog::{Cause, Limits, Program, Results, Scratch, Source};
use blksight_introspect::{self as introspect, Proposal};
use blksight_policies::{Judgement, Policies, Policy, Rules};

use crate::disk::Session;
use crate::disk::bases::{BTRFS, EXT4, F2FS};
use crate::fs::Recording;
use crate::input::Choices;
use crate::watch::{self, tell};
use crate::words;
use host::{Facts, VOCABULARY};

macro_rules! files {
    ($($name:literal),*) => {
        &[$(include_str!(concat!("../../../../policies/rules/", $name, ".dl"))),*]
    };
}

const FILES: &[&str] = files![
    "names",
    "directories",
    "blocks",
    "ext4",
    "btrfs",
    "f2fs",
    "examples/setuid",
    "examples/mass-deletion"
];

const WORDS: &[&str] = &[
    "(",
    ")",
    "{",
    "}",
    ",",
    ".",
    ":-",
    ":",
    "=",
    "!=",
    "<",
    ">=",
    "<<",
    ">>",
    "+",
    "-",
    "*",
    "/",
    "~",
    "&",
    "|",
    "^",
    "\"",
    "\\",
    "{{",
    "%",
    "\n",
    "é",
    "_",
    "not",
    "mod",
    "min",
    "max",
    "sum",
    "count",
    "glob",
    "none",
    "alert",
    "violation_at",
    "0x",
    "0o7",
    "1_0",
    "170141183460469231731687303715884105728",
];

/// Enough for every built-in rule on these commits.
const LIMITS: Limits = Limits::new(30_000, 5000, usize::MAX);

/// The target for the rule language.
pub fn rules(input: &[u8]) {
    static SPLIT: LazyLock<Vec<Vec<Vec<u8>>>> = LazyLock::new(|| {
        let split = |file: &&str| {
            let rules = file.lines().filter(|line| !line.starts_with('%'));
            words::split(rules.collect::<Vec<_>>().join("\n").as_bytes())
        };
        FILES.iter().map(split).collect()
    });
    let mut choices = Choices::new(input);
    let (file, commit) = (choices.below(4 * FILES.len()), choices.byte());
    let count = [0, 0, 0, 0, 1, 1, 2, 4][choices.below(8)] + usize::from(file < FILES.len());
    let edits = Choices::new(choices.bytes(8 * count));
    let made_up = || words::split(generate::file(choices).as_bytes());
    let mut words = SPLIT.get(file).cloned().unwrap_or_else(made_up);
    for mut edit in edits.records(8) {
        words::edit(&mut words, WORDS, edit.byte(), &mut edit);
    }
    rule_text(&words.concat(), commit);
}

/// Does what an input would that comes to this text, and chooses this commit.
pub fn rule_text(text: &[u8], commit: u8) {
    watch::run(|| {
        tell(format_args!(
            "on commit {commit}:\n{}",
            String::from_utf8_lossy(text)
        ));
        match Program::load(&VOCABULARY.schema, &[Source::new("input.dl", text)]) {
            Ok(program) => {
                Rules::load([("input.dl", text)]).expect("the daemon has the same relations");
                review(program, commit.into());
            }
            Err(error) => {
                let line = text
                    .split(|byte| *byte == b'\n')
                    .nth(error.line as usize - 1);
                let is_inside = line.is_some_and(|line| error.column as usize <= line.len() + 1);
                assert!(is_inside, "{error} is not a place in the file");
            }
        }
    });
}

fn review(program: Program, commit: usize) {
    let recording = Recording::of([EXT4, BTRFS, F2FS][commit % 3], 0);
    let scene = commit / 3 % (recording.scenes.len() - 1);
    let disk = Arc::new(recording.scenes[scene].end.copy());
    let mut session = Session::with(disk, Policies::default().with(Reviewer(program)), false);
    session.tracker.settle();
    for request in &recording.scenes[scene + 1].requests {
        session.submit(request, false);
    }
}

struct Reviewer(Program);

impl Reviewer {
    /// What was found, and whether that is all.
    fn evaluate(
        &self,
        proposal: &Proposal<'_>,
        scratch: &mut Scratch,
        limits: Limits,
    ) -> (Results, bool) {
        match self.0.evaluate(scratch, &mut Facts(proposal), limits) {
            Ok(results) => {
                assert!(results.steps <= limits.steps);
                (results, true)
            }
            Err(error) => {
                // A rule that finds damage on a sound disk would have its commit refused.
                let is_limit = matches!(error.cause, Cause::Steps(_) | Cause::DerivedRows(_));
                assert!(is_limit, "{error}");
                (error.partial, false)
            }
        }
    }
}

impl Policy for Reviewer {
    fn name(&self) -> &'static str {
        "reviewer"
    }

    fn verifies(&self) -> bool {
        true
    }

    /// An evaluation that is cut short finds nothing untrue, and leaves nothing behind in its scratch.
    fn review(&mut self, _: &introspect::Source<'_>, proposal: &Proposal<'_>, _: &mut Judgement) {
        let (whole, is_finished) = self.evaluate(proposal, &mut Scratch::new(), LIMITS);
        if !is_finished {
            return;
        }
        let (mut scratch, mut fewer) = (Scratch::new(), LIMITS);
        fewer.steps = whole.steps * 2 / 3;
        let (part, _) = self.evaluate(proposal, &mut scratch, fewer);
        let rows = |results: &Results| {
            let findings = results.findings.iter();
            let rows =
                findings.flat_map(|it| it.rows.iter().map(|row| (it.rule.line, row.clone())));
            rows.collect::<std::collections::BTreeSet<_>>()
        };
        assert!(
            rows(&part).is_subset(&rows(&whole)),
            "half of the work found more"
        );
        let (again, _) = self.evaluate(proposal, &mut scratch, LIMITS);
        assert!(rows(&again) == rows(&whole), "a second evaluation differs");
    }
}
