//! Rule files that are well typed and whose variables all have values, so that most of them run.

use blksight_introspect::ColumnType;

use super::host::{OUTPUTS, VOCABULARY};
use crate::input::Choices;

/// The file's own relations. Any rule may read or extend any of them.
const OWN: [(&str, &[ColumnType]); 3] = [
    ("number", &[ColumnType::Int]),
    ("pair", &[ColumnType::File, ColumnType::Int]),
    ("label", &[ColumnType::Text, ColumnType::Int]),
];
const FACTS: &str = "number(0). number(8192). pair(none, 1). label(\"a\", 2).
pair(F, 0) :- operation(_, F, _).\n";

const OPERATORS: [&str; 10] = ["+", "-", "*", "/", "mod", "<<", ">>", "&", "|", "^"];
const COMPARISONS: [&str; 6] = ["=", "!=", "<", "<=", ">", ">="];
const PIECES: [&str; 16] = [
    "*",
    "**",
    "**/",
    "?",
    "/",
    "a",
    "[a-z]",
    "[!/]",
    "[",
    "]",
    "-",
    "é",
    "\\n",
    "{{",
    "file.create",
    "data",
];
const DEPTH: usize = 3;

pub(super) fn file(mut choices: Choices<'_>) -> String {
    let mut text = FACTS.to_owned();
    // The first rule reports, since one that no output depends on is never run.
    for index in 0..6 {
        let mut rule = Rule {
            choices: &mut choices,
            variables: Vec::new(),
            count: 0,
        };
        text += &rule.rule(if index == 0 { &OUTPUTS } else { &OWN });
        if choices.is_empty() {
            break;
        }
    }
    text
}

struct Rule<'c, 'i> {
    choices: &'c mut Choices<'i>,
    /// Those that have a value here.
    variables: Vec<(String, ColumnType)>,
    count: usize,
}

impl Rule<'_, '_> {
    fn rule(&mut self, heads: &[(&str, &[ColumnType])]) -> String {
        let (name, columns) = self.choices.pick(heads);
        let goals = self.goals(DEPTH);
        let head: Vec<_> = columns.iter().map(|ty| self.value(*ty, DEPTH)).collect();
        format!("{name}({}) :- {goals}.\n", head.join(", "))
    }

    fn goals(&mut self, depth: usize) -> String {
        let first = self.atom(true);
        let count = self.choices.below(depth + 2);
        (0..count).fold(first, |goals, _| format!("{goals}, {}", self.goal(depth)))
    }

    fn goal(&mut self, depth: usize) -> String {
        let ty = *self.choices.pick(&[
            ColumnType::Int,
            ColumnType::Int,
            ColumnType::Text,
            ColumnType::File,
        ]);
        match self.choices.below(10) {
            0 => format!("not {}", self.atom(false)),
            1 => {
                let (left, right) = (self.value(ty, depth), self.value(ty, depth));
                format!("{left} {} {right}", self.choices.pick(&COMPARISONS))
            }
            2 => {
                let value = self.value(ty, depth);
                format!("{} = {value}", self.bind(ty))
            }
            3 => format!("glob({}, {})", self.text(), self.value(ColumnType::Text, 1)),
            4 | 5 if depth > 1 => {
                let outer = self.variables.len();
                let goals = self.goals(depth - 1);
                let (what, ty) = match self.choices.below(4) {
                    0 => ("count".into(), ColumnType::Int),
                    1 => (
                        format!("sum ({})", self.value(ColumnType::Int, 2)),
                        ColumnType::Int,
                    ),
                    2 => (format!("min ({})", self.value(ty, 2)), ty),
                    _ => (format!("max ({})", self.value(ty, 2)), ty),
                };
                self.variables.truncate(outer);
                format!("{} = {what} : {{ {goals} }}", self.bind(ty))
            }
            _ => self.atom(true),
        }
    }

    fn atom(&mut self, binds: bool) -> String {
        let types = |columns: &[(&str, ColumnType)]| columns.iter().map(|(_, ty)| *ty).collect();
        let (name, inputs, outputs): (_, Vec<_>, Vec<_>) = match self.choices.byte() {
            own @ ..96 => {
                let (name, columns) = OWN[usize::from(own) % OWN.len()];
                (name, Vec::new(), columns.into())
            }
            other => {
                let all = &VOCABULARY.relations;
                let relation = all[usize::from(other) % all.len()];
                (
                    relation.name(),
                    types(relation.inputs()),
                    types(relation.outputs()),
                )
            }
        };
        let mut arguments: Vec<_> = inputs.iter().map(|ty| self.value(*ty, 2)).collect();
        // One byte settles them all: at most one column is given, so that some rows match.
        let given = self.choices.below(4 * outputs.len());
        let mut value = outputs.get(given).map(|ty| self.value(*ty, 1));
        for (column, ty) in outputs.into_iter().enumerate() {
            arguments.push(match value.take_if(|_| column == given) {
                Some(value) => value,
                None if binds => self.bind(ty),
                None => "_".into(),
            });
        }
        format!("{name}({})", arguments.join(", "))
    }

    /// With its mark a variable may occur only once.
    fn bind(&mut self, ty: ColumnType) -> String {
        self.count += 1;
        self.variables.push((format!("_V{}", self.count), ty));
        format!("_V{}", self.count)
    }

    fn value(&mut self, ty: ColumnType, depth: usize) -> String {
        let how = self.choices.byte();
        let known: Vec<_> = self.variables.iter().filter(|(_, it)| *it == ty).collect();
        let variable = known
            .iter()
            .rev()
            .nth(usize::from(how / 8) % known.len().max(1));
        match (how % 8, ty, variable) {
            (0..=3, _, Some((name, _))) => name.clone(),
            (4 | 5, ColumnType::Int, _) if depth > 0 => {
                let (left, right) = (self.value(ty, depth - 1), self.value(ty, depth - 1));
                match usize::from(how / 8) % 12 {
                    10 => format!("(-{left})"),
                    11 => format!("(~{left})"),
                    n => format!("({left} {} {right})", OPERATORS[n]),
                }
            }
            (6, _, _) if depth > 0 && how < 128 => {
                let (left, right) = (self.value(ty, depth - 1), self.value(ty, depth - 1));
                format!("{}({left}, {right})", if how < 64 { "min" } else { "max" })
            }
            (_, ColumnType::Text, _) => self.text(),
            (_, ColumnType::File, _) => "none".into(),
            _ => {
                let limits = [
                    i128::MAX,
                    -i128::MAX,
                    1 << 64,
                    (1 << 64) - 1,
                    (1 << 64) - 4096,
                    127,
                ];
                format!("({})", self.choices.wrong(0, |n| limits[n % limits.len()]))
            }
        }
    }

    fn text(&mut self) -> String {
        let mut text = String::new();
        for _ in 0..self.choices.below(6) {
            let n = usize::from(self.choices.byte());
            match self
                .variables
                .get(n / 2 % self.variables.len().max(1))
                .filter(|_| n >= 160)
            {
                Some((name, ColumnType::Int)) if n % 2 == 0 => text += &format!("{{{name}:x}}"),
                Some((name, _)) => text += &format!("{{{name}}}"),
                None => text += PIECES[n % PIECES.len()],
            }
        }
        format!("\"{text}\"")
    }
}
