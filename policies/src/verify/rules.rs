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

/// So many of those files, from the first, are about names. They must share no derived relation
/// with the rest, since a whole state is held to each set on its own.
const ABOUT_NAMES: usize = 2;

/// A mistake in a rule file. It displays as `file:line:column: cause`.
#[derive(Debug, thiserror::Error)]
#[error(transparent)]
pub struct RuleError(datalog::LoadError);

/// Rule files that have been loaded. Clones share them.
#[derive(Clone, Debug)]
pub struct Rules(Arc<Program>);

/// One thing that is wrong.
#[derive(Clone, Debug)]
pub(super) struct Fault {
    pub(super) rule: String,
    pub(super) file: FileId,
    /// Bytes of the volume.
    pub(super) range: Option<Range<u64>>,
    /// Tells the structure concerned from all others, if it is a single one.
    pub(super) subject: Option<String>,
    pub(super) message: String,
    /// The rule never refuses.
    pub(super) is_alert: bool,
    /// How many more its rule found, which were not kept.
    pub(super) omitted: u64,
}

impl From<Defect> for Fault {
    fn from(
        Defect {
            rule,
            file,
            subject,
            message,
            ..
        }: Defect,
    ) -> Self {
        Self {
            rule: rule.into(),
            file,
            range: None,
            subject: Some(subject),
            message,
            is_alert: false,
            omitted: 0,
        }
    }
}

/// What a run found. If it did not finish, what it found is true but may not be all.
#[derive(Default)]
pub(super) struct Run {
    pub(super) faults: Vec<Fault>,
    pub(super) unfinished: Option<String>,
}

impl Run {
    pub(super) fn is_clean(&self) -> bool {
        self.faults.is_empty() && self.unfinished.is_none()
    }

    /// With what later rules found. Damage that ended both runs is told once.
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
        let sources: Vec<_> = files
            .into_iter()
            .map(|(name, bytes)| datalog::Source::new(name, bytes))
            .collect();
        Ok(Self(Arc::new(
            Program::load(&VOCABULARY.schema, &sources).map_err(RuleError)?,
        )))
    }

    /// What every file system must hold to.
    pub(super) fn built_in() -> &'static Self {
        static RULES: LazyLock<Rules> = LazyLock::new(|| Rules::own(BUILT_IN));
        &RULES
    }

    /// One of two sets that together are the [built-in](Self::built_in) rules, and that take about
    /// as long as each other on a whole state.
    pub(super) fn half(is_second: bool) -> &'static Self {
        static HALVES: [LazyLock<Rules>; 2] = [
            LazyLock::new(|| Rules::own(&BUILT_IN[..ABOUT_NAMES])),
            LazyLock::new(|| Rules::own(&BUILT_IN[ABOUT_NAMES..])),
        ];
        &HALVES[usize::from(is_second)]
    }

    fn own(files: &[(&str, &str)]) -> Self {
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
    ) -> Run {
        let mut run = Run::default();
        if !proposal.has_rows() {
            return run;
        }
        let mut damage = None;
        let results = self
            .0
            .evaluate(scratch, &mut Facts(proposal), limits)
            .unwrap_or_else(|error| {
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
    let text = |value: Option<&Value<'_>>| {
        value
            .and_then(Value::as_text)
            .unwrap_or_default()
            .to_owned()
    };
    let byte = |column: usize| row.get(column)?.as_int()?.try_into().ok();
    Fault {
        rule: text(row.first()),
        file: row
            .get(1)
            .and_then(Value::as_opaque)
            .map_or(FileId::NONE, FileId::from_bits),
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

    /// One that only reads the other's would fail to load.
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
        let (first, second) = BUILT_IN.split_at(ABOUT_NAMES);
        let (first, second) = (derived(first), derived(second));
        assert!(first.contains("rooted") && first.is_disjoint(&second));
    }
}
