//! What an evaluation found.

use std::fmt;
use std::sync::Arc;

use crate::{RelationId, Value};

/// Where a rule is written.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Origin {
    /// The name of the source.
    pub file: Arc<str>,
    /// The line on which the rule starts, from 1.
    pub line: u32,
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.file, self.line)
    }
}

/// The rows that one rule added to an output relation.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Finding {
    /// The output relation.
    pub relation: RelationId,
    /// The rule.
    pub rule: Origin,
    /// The first rows, in the order in which they were found.
    pub rows: Vec<Vec<Value<'static>>>,
    /// How many more there were. Past 65,536, a row that is found twice may count twice.
    pub omitted: u64,
}

/// The outcome of an evaluation.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Results {
    /// One for each output rule that produced a row, in source order.
    pub findings: Vec<Finding>,
    /// How much of [`Limits::steps`](crate::Limits::steps) was used.
    pub steps: u64,
}

impl Results {
    /// The findings of one output relation.
    pub fn of(&self, relation: RelationId) -> impl Iterator<Item = &Finding> {
        let findings = self.findings.iter();
        findings.filter(move |finding| finding.relation == relation)
    }
}
