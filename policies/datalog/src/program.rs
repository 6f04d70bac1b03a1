//! A loaded set of rule files.

use std::collections::BTreeSet;

use crate::ir::{Operand, OutputRule, Rule, Step, Stratum, TableId};
use crate::texts::Texts;
use crate::{RelationId, Schema, Type};

/// A named file of rules.
#[derive(Clone, Copy, Debug)]
pub struct Source<'a> {
    pub(crate) name: &'a str,
    pub(crate) bytes: &'a [u8],
}

impl<'a> Source<'a> {
    /// Creates a source. Its derived relations are private to it.
    pub fn new(name: &'a str, text: &'a (impl AsRef<[u8]> + ?Sized)) -> Self {
        let bytes = text.as_ref();
        Self { name, bytes }
    }
}

/// Rules that have been checked and planned. It never changes, so threads can share it.
#[derive(Debug, Default)]
pub struct Program {
    pub(crate) schema: Schema,
    pub(crate) literals: Texts,
    pub(crate) rules: Vec<Rule>,
    pub(crate) output_rules: Vec<OutputRule>,
    pub(crate) strata: Vec<Stratum>,
    /// The number of columns of each table. The schema's relations come first.
    pub(crate) arities: Vec<usize>,
    /// The most variables that a rule has.
    pub(crate) registers: usize,
    /// The tables that aggregates read. In any other, a repeated row changes no result.
    pub(crate) counted: Vec<TableId>,
}

impl Program {
    /// The constants that the rules match against the first column of `relation`. `None` if a rule
    /// can match any text there.
    pub fn first_texts(&self, relation: RelationId) -> Option<Vec<String>> {
        let columns = &self.schema.relations.get(relation.0)?.columns;
        columns.first().filter(|ty| **ty == Type::Text)?;
        let strata = self.strata.iter();
        let plans = strata.flat_map(|stratum| stratum.base.iter().chain(&stratum.recursive));
        let plans = plans.chain(self.output_rules.iter().map(|output| &output.plan));
        let mut steps: Vec<_> = plans.flat_map(|plan| &plan.steps).collect();
        let mut texts = BTreeSet::new();
        while let Some(step) = steps.pop() {
            match step {
                Step::Each(scan) | Step::Exists(scan) | Step::Absent(scan)
                    if scan.table == relation.0 =>
                {
                    let Operand::Const(cell) = scan.key.first().filter(|_| scan.mask & 1 == 1)?
                    else {
                        return None;
                    };
                    texts.insert(self.literals.get((*cell).try_into().ok()?).to_owned());
                }
                Step::Aggregate(aggregate) => steps.extend(&aggregate.body),
                _ => {}
            }
        }
        Some(texts.into_iter().collect())
    }

    pub(crate) fn add_table(&mut self, arity: usize) -> usize {
        self.arities.push(arity);
        self.arities.len() - 1
    }
}
