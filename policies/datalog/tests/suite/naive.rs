//! Random programs, against an evaluator that tries every assignment of every variable.

use std::collections::BTreeSet;

use blksight_datalog::Scratch;
use fastrand::Rng;

use crate::host::{TestHost, lines};

const DOMAIN: i64 = 5;
const VARS: usize = 3;
/// Relation 0 is `edge`. The others come in pairs, and a pair may be mutually recursive.
const RELATIONS: usize = 7;

type Facts = [BTreeSet<[i64; 2]>; RELATIONS];
type Assignment = [i64; VARS];

#[derive(Clone, Copy)]
enum Arg {
    Var(usize),
    Successor(usize),
    Const(i64),
    Any,
}

enum Goal {
    Atom(usize, [Arg; 2]),
    Not(usize, [Arg; 2]),
    Less(Arg, Arg),
    Divisor(Arg, Arg),
    /// The result equals a fold of the second column over the rows that start with `group`.
    Fold {
        result: Arg,
        fold: &'static str,
        relation: usize,
        group: Arg,
    },
}

struct Rule {
    relation: usize,
    head: [Arg; 2],
    body: Vec<Goal>,
}

fn name(relation: usize) -> String {
    if relation == 0 {
        "edge".to_owned()
    } else {
        format!("p{relation}")
    }
}

impl Arg {
    fn text(self) -> String {
        match self {
            Self::Var(var) => format!("_V{var}"),
            Self::Successor(var) => format!("(_V{var} + 1) mod {DOMAIN}"),
            Self::Const(value) => value.to_string(),
            Self::Any => "_".to_owned(),
        }
    }

    fn value(self, vars: Assignment) -> Option<i64> {
        match self {
            Self::Var(var) => Some(vars[var]),
            Self::Successor(var) => Some((vars[var] + 1) % DOMAIN),
            Self::Const(value) => Some(value),
            Self::Any => None,
        }
    }

    fn admits(self, value: i64, vars: Assignment) -> bool {
        self.value(vars).is_none_or(|own| own == value)
    }
}

impl Goal {
    fn text(&self) -> String {
        match *self {
            Self::Atom(relation, [a, b]) => {
                format!("{}({}, {})", name(relation), a.text(), b.text())
            }
            Self::Not(relation, args) => format!("not {}", Self::Atom(relation, args).text()),
            Self::Less(a, b) => format!("{} < {}", a.text(), b.text()),
            Self::Divisor(a, b) => format!("divisor({}, {})", a.text(), b.text()),
            Self::Fold {
                result,
                fold,
                relation,
                group,
            } => {
                format!(
                    "{} = {fold} : {{ {}({}, _X) }}, {0} < {DOMAIN}",
                    result.text(),
                    name(relation),
                    group.text()
                )
            }
        }
    }

    fn holds(&self, facts: &Facts, vars: Assignment) -> bool {
        match *self {
            Self::Atom(relation, [a, b]) => facts[relation]
                .iter()
                .any(|&[x, y]| a.admits(x, vars) && b.admits(y, vars)),
            Self::Not(relation, args) => !Self::Atom(relation, args).holds(facts, vars),
            Self::Less(a, b) => a.value(vars) < b.value(vars),
            Self::Divisor(a, b) => a
                .value(vars)
                .is_some_and(|n| (1..=n).any(|d| n % d == 0 && b.admits(d, vars))),
            Self::Fold {
                result,
                fold,
                relation,
                group,
            } => {
                let values = facts[relation]
                    .iter()
                    .filter(|row| group.admits(row[0], vars))
                    .map(|row| row[1]);
                let folded = match fold {
                    "count" => Some(values.map(|_| 1).sum()),
                    "sum _X" => Some(values.sum()),
                    "min _X" => values.min(),
                    _ => values.max(),
                };
                folded == result.value(vars)
            }
        }
    }
}

fn random_rule(rng: &mut Rng, relation: usize) -> Rule {
    let last_peer = relation + relation % 2;
    let lower = |rng: &mut Rng| rng.usize(..last_peer - 1);
    let known = |rng: &mut Rng| match rng.u8(..8) {
        0 => Arg::Const(rng.i64(0..DOMAIN)),
        1 => Arg::Successor(rng.usize(..VARS)),
        _ => Arg::Var(rng.usize(..VARS)),
    };
    let any = |rng: &mut Rng| {
        if rng.u8(..4) == 0 {
            Arg::Any
        } else {
            known(rng)
        }
    };
    // These two bind every variable, which makes the rule safe.
    let mut body = vec![
        Goal::Atom(rng.usize(..=last_peer), [Arg::Var(0), Arg::Var(1)]),
        Goal::Atom(rng.usize(..=last_peer), [any(rng), Arg::Var(2)]),
    ];
    for _ in 0..rng.u8(..3) {
        body.push(match rng.u8(..5) {
            0 => Goal::Atom(rng.usize(..=last_peer), [any(rng), any(rng)]),
            1 => Goal::Not(lower(rng), [any(rng), any(rng)]),
            2 => Goal::Less(known(rng), known(rng)),
            3 => Goal::Divisor(known(rng), any(rng)),
            _ => Goal::Fold {
                result: known(rng),
                fold: ["count", "sum _X", "min _X", "max _X"][rng.usize(..4)],
                relation: lower(rng),
                group: any(rng),
            },
        });
    }
    rng.shuffle(&mut body);
    Rule {
        relation,
        head: [known(rng), known(rng)],
        body,
    }
}

fn solve(rules: &[Rule], facts: &mut Facts) {
    for stratum in rules.chunk_by(|a, b| a.relation.div_ceil(2) == b.relation.div_ceil(2)) {
        let mut grew = true;
        while std::mem::take(&mut grew) {
            for rule in stratum {
                for n in 0..DOMAIN.pow(3) {
                    let vars = [n % DOMAIN, n / DOMAIN % DOMAIN, n / DOMAIN / DOMAIN];
                    if rule.body.iter().all(|goal| goal.holds(facts, vars)) {
                        grew |= facts[rule.relation]
                            .insert(rule.head.map(|arg| arg.value(vars).unwrap()));
                    }
                }
            }
        }
    }
}

#[test]
fn random_programs_agree_with_a_naive_evaluator() {
    let mut scratch = Scratch::new();
    let mut rows = 0;
    for seed in 0..2000 {
        let rng = &mut Rng::with_seed(seed);
        let mut host = TestHost::new();
        host.is_at_hand = seed % 2 == 1;
        host.edges = (0..rng.u8(..25))
            .map(|_| (rng.i64(0..DOMAIN), rng.i64(0..DOMAIN)))
            .collect();
        let rules: Vec<_> = (4..4 * RELATIONS)
            .map(|n| random_rule(rng, n / 4))
            .collect();

        let mut text: Vec<_> = (1..RELATIONS)
            .map(|n| format!(r#"out("{n} {{A}} {{B}}") :- p{n}(A, B)."#))
            .collect();
        for rule in &rules {
            let body: Vec<_> = rule.body.iter().map(Goal::text).collect();
            text.push(format!(
                "{} :- {}.",
                Goal::Atom(rule.relation, rule.head).text(),
                body.join(", ")
            ));
        }
        rng.shuffle(&mut text);
        let text = text.join("\n");

        let mut facts = Facts::default();
        facts[0].extend(host.edges.iter().map(|&(a, b)| [a, b]));
        solve(&rules, &mut facts);
        let expected: Vec<_> = (1..RELATIONS)
            .flat_map(|n| facts[n].iter().map(move |[a, b]| format!("{n} {a} {b}")))
            .collect();

        let program = host
            .load(&text)
            .unwrap_or_else(|error| panic!("seed {seed}: {error}\n{text}"));
        assert_eq!(
            lines(&host.evaluate(&program, &mut scratch).unwrap()),
            expected,
            "seed {seed}\n{text}"
        );
        rows += expected.len();
    }
    assert!(rows > 50_000, "the programs derived only {rows} rows");
}
