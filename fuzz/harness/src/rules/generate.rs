//! Rule files that are well typed and whose variables all have values, so that most of them run.

use blksight_introspect::Sort;

use super::host::{OUTPUTS, VOCABULARY};
use crate::input::Choices;

/// The file's own relations. Any rule may read or extend any of them.
const OWN: [(&str, &[Sort]); 3] = [
    ("number", &[Sort::Int]),
    ("pair", &[Sort::File, Sort::Int]),
    ("label", &[Sort::Text, Sort::Int]),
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
    variables: Vec<(String, Sort)>,
    count: usize,
}

impl Rule<'_, '_> {
    fn rule(&mut self, heads: &[(&str, &[Sort])]) -> String {
        let (name, columns) = self.choices.pick(heads);
        let goals = self.goals(DEPTH);
        let head: Vec<_> = columns
            .iter()
            .map(|sort| self.value(*sort, DEPTH))
            .collect();
        format!("{name}({}) :- {goals}.\n", head.join(", "))
    }

    fn goals(&mut self, depth: usize) -> String {
        let first = self.atom(true);
        let count = self.choices.below(depth + 2);
        (0..count).fold(first, |goals, _| format!("{goals}, {}", self.goal(depth)))
    }

    fn goal(&mut self, depth: usize) -> String {
        let sort = *self
            .choices
            .pick(&[Sort::Int, Sort::Int, Sort::Text, Sort::File]);
        match self.choices.below(10) {
            0 => format!("not {}", self.atom(false)),
            1 => {
                let (left, right) = (self.value(sort, depth), self.value(sort, depth));
                format!("{left} {} {right}", self.choices.pick(&COMPARISONS))
            }
            2 => {
                let value = self.value(sort, depth);
                format!("{} = {value}", self.bind(sort))
            }
            3 => format!("glob({}, {})", self.text(), self.value(Sort::Text, 1)),
            4 | 5 if depth > 1 => {
                let outer = self.variables.len();
                let goals = self.goals(depth - 1);
                let (what, sort) = match self.choices.below(4) {
                    0 => ("count".into(), Sort::Int),
                    1 => (format!("sum ({})", self.value(Sort::Int, 2)), Sort::Int),
                    2 => (format!("min ({})", self.value(sort, 2)), sort),
                    _ => (format!("max ({})", self.value(sort, 2)), sort),
                };
                self.variables.truncate(outer);
                format!("{} = {what} : {{ {goals} }}", self.bind(sort))
            }
            _ => self.atom(true),
        }
    }

    fn atom(&mut self, binds: bool) -> String {
        let sorts = |columns: &[(&str, Sort)]| columns.iter().map(|(_, sort)| *sort).collect();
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
                    sorts(relation.inputs()),
                    sorts(relation.outputs()),
                )
            }
        };
        let mut arguments: Vec<_> = inputs.iter().map(|sort| self.value(*sort, 2)).collect();
        // One byte settles them all: at most one column is given, so that some rows match.
        let given = self.choices.below(4 * outputs.len());
        let mut value = outputs.get(given).map(|sort| self.value(*sort, 1));
        for (column, sort) in outputs.into_iter().enumerate() {
            arguments.push(match value.take_if(|_| column == given) {
                Some(value) => value,
                None if binds => self.bind(sort),
                None => "_".into(),
            });
        }
        format!("{name}({})", arguments.join(", "))
    }

    /// With its mark a variable may occur only once.
    fn bind(&mut self, sort: Sort) -> String {
        self.count += 1;
        self.variables.push((format!("_V{}", self.count), sort));
        format!("_V{}", self.count)
    }

    fn value(&mut self, sort: Sort, depth: usize) -> String {
        let how = self.choices.byte();
        let known: Vec<_> = self
            .variables
            .iter()
            .filter(|(_, it)| *it == sort)
            .collect();
        let variable = known
            .iter()
            .rev()
            .nth(usize::from(how / 8) % known.len().max(1));
        match (how % 8, sort, variable) {
            (0..=3, _, Some((name, _))) => name.clone(),
            (4 | 5, Sort::Int, _) if depth > 0 => {
                let (left, right) = (self.value(sort, depth - 1), self.value(sort, depth - 1));
                match usize::from(how / 8) % 12 {
                    10 => format!("(-{left})"),
                    11 => format!("(~{left})"),
                    n => format!("({left} {} {right})", OPERATORS[n]),
                }
            }
            (6, _, _) if depth > 0 && how < 128 => {
                let (left, right) = (self.value(sort, depth - 1), self.value(sort, depth - 1));
                format!("{}({left}, {right})", if how < 64 { "min" } else { "max" })
            }
            (_, Sort::Text, _) => self.text(),
            (_, Sort::File, _) => "none".into(),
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
                Some((name, Sort::Int)) if n % 2 == 0 => text += &format!("{{{name}:x}}"),
                Some((name, _)) => text += &format!("{{{name}}}"),
                None => text += PIECES[n % PIECES.len()],
            }
        }
        format!("\"{text}\"")
    }
}
