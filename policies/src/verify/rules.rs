//! Sets of rules, and running one against a proposal.

use std::ops::Range;
use std::sync::{Arc, LazyLock};

use blksight_datalog::{self as datalog, Limits, Program, Scratch, Value};
use blksight_introspect::{Defect, FileId, Proposal};

use super::host::{Facts, VOCABULARY};

macro_rules! files {
    ($($name:literal),*) => {
        &[$(($name, include_str!(concat!("../../rules/", $name)))),*]
    };
}

/// All are loaded for every volume. A rule about one format finds no rows on another.
const BUILT_IN: &[(&str, &str)] = files![
    "names.dl",
    "directories.dl",
    "blocks.dl",
    "ext4.dl",
    "btrfs.dl",
    "f2fs.dl"
];

/// The first this many files are about names. They must share no derived relation with the rest,
/// since `check` runs the two sets separately.
const NAME_RULE_FILES: usize = 2;

/// A mistake in a rule file. It displays as `file:line:column: cause`.
#[derive(Debug, thiserror::Error)]
#[error(transparent)]
pub struct RuleError(datalog::LoadError);

/// Rule files that have been loaded. Clones share them.
#[derive(Clone, Debug)]
pub struct Rules(Arc<Program>);

/// One violation of a rule, or one structural defect.
#[derive(Clone, Debug)]
pub(super) struct Fault {
    pub(super) rule: String,
    pub(super) file: FileId,
    /// Bytes of the volume.
    pub(super) range: Option<Range<u64>>,
    /// Identifies the affected structure, if there is a single one.
    pub(super) subject: Option<String>,
    pub(super) message: String,
    /// The rule never refuses.
    pub(super) is_alert: bool,
    /// How many further faults of this rule were counted but not kept.
    pub(super) omitted: u64,
}

impl From<Defect> for Fault {
    fn from(defect: Defect) -> Self {
        Self {
            rule: defect.rule.into(),
            file: defect.file,
            range: None,
            subject: Some(defect.subject),
            message: defect.message,
            is_alert: false,
            omitted: 0,
        }
    }
}

/// What a run of rules found. If the run did not finish, the faults are real but may be incomplete.
#[derive(Default)]
pub(super) struct RunResult {
    pub(super) faults: Vec<Fault>,
    pub(super) unfinished: Option<String>,
}

impl RunResult {
    pub(super) fn is_clean(&self) -> bool {
        self.faults.is_empty() && self.unfinished.is_none()
    }

    /// Appends the result of `later` rules. Damage that ended both runs is reported once.
    pub(super) fn followed_by(mut self, mut later: Self) -> Self {
        if let Some(damage) = self.faults.last().filter(|last| last.subject.is_some()) {
            later.faults.retain(|fault| fault.subject != damage.subject);
        }
        self.faults.append(&mut later.faults);
        self.unfinished = self.unfinished.or(later.unfinished);
        self
    }
}

impl Rules {
    /// Loads files, each given as its name and its bytes.
    pub fn load<'a>(
        files: impl IntoIterator<Item = (&'a str, &'a [u8])>,
    ) -> Result<Self, RuleError> {
        let source = |(name, bytes)| datalog::Source::new(name, bytes);
        let sources: Vec<_> = files.into_iter().map(source).collect();
        let program = Program::load(&VOCABULARY.schema, &sources).map_err(RuleError)?;
        Ok(Self(Arc::new(program)))
    }

    /// The rules that every file system must satisfy.
    pub(super) fn built_in() -> &'static Self {
        static RULES: LazyLock<Rules> = LazyLock::new(|| Rules::load_built_in(BUILT_IN));
        &RULES
    }

    /// Half 0 is the built-in rules about names, and half 1 the rest. The two take about equally
    /// long on a whole state, so `check` runs them in parallel.
    pub(super) fn half(number: usize) -> &'static Self {
        static HALVES: [LazyLock<Rules>; 2] = [
            LazyLock::new(|| Rules::load_built_in(&BUILT_IN[..NAME_RULE_FILES])),
            LazyLock::new(|| Rules::load_built_in(&BUILT_IN[NAME_RULE_FILES..])),
        ];
        &HALVES[number]
    }

    fn load_built_in(files: &[(&str, &str)]) -> Self {
        let files = files.iter().map(|(name, text)| (*name, text.as_bytes()));
        Self::load(files).unwrap_or_else(|error| panic!("{error}"))
    }

    /// See [`Policy::change_types`](crate::Policy::change_types).
    pub(super) fn change_types(&self) -> Option<Vec<String>> {
        let each = VOCABULARY.changes.iter().map(|it| self.0.first_texts(*it));
        Some(each.collect::<Option<Vec<_>>>()?.concat())
    }

    pub(super) fn run(
        &self,
        proposal: &Proposal<'_>,
        scratch: &mut Scratch,
        limits: Limits,
    ) -> RunResult {
        let mut run = RunResult::default();
        if !proposal.has_rows() {
            return run;
        }
        let mut damage = None;
        let results = self.0.evaluate(scratch, &mut Facts(proposal), limits);
        let results = results.unwrap_or_else(|error| {
            match &error.cause {
                datalog::Cause::Host(error) if error.is_damage() => {
                    damage = Some(Defect::new(FileId::NONE, error))
                }
                _ => run.unfinished = Some(error.to_string()),
            }
            error.partial
        });
        for finding in results.findings {
            let is_alert = finding.relation == VOCABULARY.alert;
            run.faults
                .extend(finding.rows.iter().map(|row| fault(row, is_alert)));
            if let Some(last) = run.faults.last_mut() {
                last.omitted += finding.omitted;
            }
        }
        run.faults.extend(damage.map(Fault::from));
        run
    }
}

fn fault(row: &[Value<'_>], is_alert: bool) -> Fault {
    let text = |value: Option<&Value<'_>>| value.and_then(Value::as_text).unwrap_or("").to_owned();
    let file = row.get(1).and_then(Value::as_opaque);
    let byte = |column: usize| row.get(column)?.as_int()?.try_into().ok();
    Fault {
        rule: text(row.first()),
        file: file.map_or(FileId::NONE, FileId::from_bits),
        range: byte(2).zip(byte(3)).map(|(start, end)| start..end),
        subject: None,
        message: text(row.last()),
        is_alert,
        omitted: 0,
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn changes_are_wanted_of_the_types_that_a_rule_can_match() {
        let wanted = |body: &str| {
            let text = format!("alert(\"a\", none, \"b\") :- {body}.");
            let rules = Rules::load([("test.dl", text.as_bytes())]).unwrap();
            rules.change_types().map(|types| types.join(" "))
        };
        assert_eq!(wanted("born(_)").unwrap(), "");
        let two = r#"change("x", _, _, _, _), not change_bytes("y", _, _)"#;
        assert_eq!(wanted(two).unwrap(), "x y");
        assert_eq!(wanted(r#"change(_, _, "i_uid", _, _)"#), None);
        assert_eq!(wanted(r#"change_bytes(T, _, _), T != "x""#), None);
        assert!(Rules::built_in().change_types().is_some());
    }

    /// Reading a relation that only the other half derives needs no test: it would fail to load.
    #[test]
    fn halves_derive_no_relation_in_common() {
        let derived = |files: &[(&str, &'static str)]| -> BTreeSet<_> {
            let lines = files.iter().flat_map(|(_, text)| text.lines());
            let heads = lines.filter(|line| line.starts_with(char::is_alphabetic));
            let names = heads.filter_map(|head| Some(head.split_once('(')?.0));
            names
                .filter(|name| !name.starts_with("violation"))
                .collect()
        };
        let (first, second) = BUILT_IN.split_at(NAME_RULE_FILES);
        let (first, second) = (derived(first), derived(second));
        assert!(first.contains("rooted") && first.is_disjoint(&second));
    }
}
