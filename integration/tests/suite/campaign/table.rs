//! The results, for the manual and case by case.

use std::collections::BTreeMap;
use std::fmt::Write;

use blksight_introspect::Datum;

use super::Plan;
use super::cases::Case;
use super::recording::Commit;
use super::trial::Verdict;

#[derive(Clone, Copy, Default)]
struct Tally {
    cases: u64,
    fsck_errors: u64,
    caught: u64,
    /// Refused, although the checker finds no error.
    beyond: u64,
}

impl std::ops::Add for Tally {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            cases: self.cases + other.cases,
            fsck_errors: self.fsck_errors + other.fsck_errors,
            caught: self.caught + other.caught,
            beyond: self.beyond + other.beyond,
        }
    }
}

#[derive(Default)]
pub(super) struct Table {
    /// By `type.field`.
    tallies: BTreeMap<String, Tally>,
    lines: Vec<String>,
}

impl Table {
    pub(super) fn add(
        &mut self,
        case: &Case,
        commit: &Commit,
        verdict: &Verdict,
        fsck_error: Option<String>,
    ) {
        let (objects, refuses) = (fsck_error.is_some(), matches!(verdict, Verdict::Refused(_)));
        let tally = self.tallies.entry(case.kind.clone()).or_default();
        *tally = *tally
            + Tally {
                cases: 1,
                fsck_errors: objects.into(),
                caught: (objects && refuses).into(),
                beyond: (!objects && refuses).into(),
            };
        let word = [["harmless", "beyond"], ["MISSED", "caught"]][usize::from(objects)]
            [usize::from(refuses)];
        let change = match (&case.right, &case.wrong) {
            (Datum::Bytes(right), Datum::Bytes(wrong)) => {
                let first = right
                    .iter()
                    .zip(wrong)
                    .enumerate()
                    .find(|(_, (a, b))| a != b);
                format!("{first:x?}")
            }
            (right, wrong) => format!("{right:?} -> {wrong:?}"),
        };
        let Case {
            kind,
            ty,
            id,
            field,
            ..
        } = case;
        self.lines.push(format!(
            "{word} {kind}: {commit}, {ty} {id} {field}: {change} | {verdict:?} | {fsck_error:?}\n"
        ));
    }

    fn total(&self) -> Tally {
        self.tallies
            .values()
            .fold(Tally::default(), |sum, tally| sum + *tally)
    }

    /// How many of the checker's objections were refused, and how many it had.
    pub(super) fn score(&self) -> (u64, u64) {
        (self.total().caught, self.total().fsck_errors)
    }

    pub(super) fn cases(&self) -> String {
        let mut lines = self.lines.clone();
        lines.sort();
        lines.concat()
    }

    pub(super) fn summary(&self, plan: &Plan) -> String {
        let mut by_type = BTreeMap::<_, (u64, Tally)>::new();
        for (kind, tally) in &self.tallies {
            let (fields, sum) = by_type
                .entry(format!("`{}`", kind.split('.').next().unwrap()))
                .or_default();
            (*fields, *sum) = (*fields + 1, *sum + *tally);
        }
        let mut text = "| Structure | Fields | Cases | Found by the checker | Of those, refused | Refused beyond the checker |\n|---|--:|--:|--:|--:|--:|\n".to_owned();
        let total = ("All".to_owned(), (self.tallies.len() as u64, self.total()));
        for (
            name,
            (
                fields,
                Tally {
                    cases,
                    fsck_errors,
                    caught,
                    beyond,
                },
            ),
        ) in by_type.into_iter().chain([total])
        {
            writeln!(
                text,
                "| {name} | {fields} | {cases} | {fsck_errors} | {caught} | {beyond} |"
            )
            .unwrap();
        }
        let (caught, fsck_errors) = self.score();
        writeln!(
            text,
            "\n{:.1}% of the checker's objections were refused.",
            100.0 * caught as f64 / fsck_errors as f64
        )
        .unwrap();
        if caught < fsck_errors {
            text += "\n| Missed | Cases | Reason |\n|---|--:|---|\n";
        }
        for (kind, tally) in self
            .tallies
            .iter()
            .filter(|(_, tally)| tally.caught < tally.fsck_errors)
        {
            let reason = plan
                .reasons
                .iter()
                .find(|(start, _)| kind.starts_with(start));
            let reason = reason.map_or("Not explained", |(_, reason)| reason);
            writeln!(
                text,
                "| `{kind}` | {} | {reason} |",
                tally.fsck_errors - tally.caught
            )
            .unwrap();
        }
        text
    }
}
