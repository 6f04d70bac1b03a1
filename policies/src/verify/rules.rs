//! Sets of rules, and running one against a proposal.

use std::ops::Range;
use std::sync::{Arc, LazyLock};

use blksight_datalog::{
    self as datalog, Host, Limits, Program, RelationId, Schema, Scratch, Type, Value,
};
use blksight_introspect::{Defect, Error, FileId, Proposal, Relation, Sort, Term};
use smallvec::SmallVec;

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

/// The relations of the interpreter, in their order, and then the outputs.
struct Vocabulary {
    schema: Schema,
    relations: Vec<&'static Relation>,
    alert: RelationId,
}

static VOCABULARY: LazyLock<Vocabulary> = LazyLock::new(|| {
    let (mut schema, relations) = (Schema::new(), Relation::all().collect::<Vec<_>>());
    let file = schema.opaque("file");
    schema.constant("none", file, Value::Opaque(FileId::NONE.to_bits()));
    for relation in &relations {
        let columns = relation.inputs().iter().chain(relation.outputs());
        let columns: Vec<_> = columns
            .map(|(_, sort)| match sort {
                Sort::File => file,
                Sort::Text => Type::Text,
                _ => Type::Int,
            })
            .collect();
        match relation.inputs().len() {
            0 => schema.input(relation.name(), &columns),
            inputs => schema.on_demand(relation.name(), inputs, &columns),
        };
    }
    schema.output("violation", &[Type::Text, file, Type::Text]);
    schema.output(
        "violation_at",
        &[Type::Text, file, Type::Int, Type::Int, Type::Text],
    );
    let alert = schema.output("alert", &[Type::Text, file, Type::Text]);
    Vocabulary {
        schema,
        relations,
        alert,
    }
});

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

struct Facts<'a, 'p>(&'a Proposal<'p>);

impl Host for Facts<'_, '_> {
    type Error = Error;

    fn rows(
        &mut self,
        relation: RelationId,
        key: &[Value<'_>],
        rows: &mut datalog::Rows<'_>,
    ) -> Result<(), Error> {
        let inputs = key.iter().map(|value| match value {
            Value::Text(text) => Term::from(&**text),
            Value::Opaque(bits) => Term::File(FileId::from_bits(*bits)),
            other => Term::Int(other.as_int().unwrap_or(0)),
        });
        // A question may cost a read of the disk, which a step of a join does not.
        rows.charge(16);
        self.0.rows(
            VOCABULARY.relations[relation.index()],
            &inputs.collect::<SmallVec<[_; 4]>>(),
            &mut |row| {
                let values = row.iter().map(|term| match term {
                    Term::Int(int) => Value::Int(*int),
                    Term::Text(text) => Value::from(&**text),
                    Term::File(file) => Value::Opaque(file.to_bits()),
                    _ => Value::Int(0),
                });
                rows.push_from(values);
            },
        )
    }

    fn may_continue(&mut self) -> Result<(), Self::Error> {
        blksight_introspect::Restraint::check_step()
    }

    fn is_at_hand(&self, relation: RelationId) -> bool {
        self.0.is_at_hand(VOCABULARY.relations[relation.index()])
    }

    fn format(&mut self, _: Type, bits: u128, out: &mut String) -> Result<(), Error> {
        *out += &describe(self.0, FileId::from_bits(bits));
        Ok(())
    }
}

/// A file, as a message names it.
pub(super) fn describe(proposal: &Proposal<'_>, file: FileId) -> String {
    if file == FileId::NONE {
        return "no file".into();
    }
    let inode = match file.subvolume() {
        Some(subvolume) => format!("inode {} of subvolume {subvolume}", file.inode()),
        None => format!("inode {}", file.inode()),
    };
    match proposal.path(file) {
        Some(path) => format!("{path} ({inode})"),
        None => inode,
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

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
