//! Checks sources and turns them into a [`Program`].
//!
//! A source can depend only on earlier ones, so each is taken through every pass on its own:
//! names and types (`lower`), the order of relations (`strata`), and the order of goals (`plan`).

mod clause;
mod lower;
mod names;
mod plan;
mod strata;
mod types;

use std::sync::Arc;

use self::names::Names;
use self::types::Types;
use crate::error::LoadResult;
use crate::ir::{RowSource, Rule, Stratum, TableId};
use crate::schema::Role;
use crate::{LoadError, Origin, Program, Schema, Source, syntax};

impl Program {
    /// Loads `sources` in order, and stops at the first mistake.
    pub fn load(schema: &Schema, sources: &[Source<'_>]) -> Result<Self, LoadError> {
        let mut loader = Loader::default();
        loader.program.schema = schema.clone();
        loader.program.arities = schema.relations.iter().map(|it| it.columns.len()).collect();
        loader.names = Names::new(schema, &mut loader.types);
        for (table, relation) in schema.relations.iter().enumerate() {
            let source = match relation.role {
                Role::Input => RowSource::Input,
                Role::OnDemand { bound } => RowSource::OnDemand {
                    bound,
                    asked: loader.program.add_table(bound),
                },
                Role::Output => continue,
            };
            loader.row_sources.insert(table, source);
        }
        for source in sources {
            loader.add(source).map_err(|it| it.in_file(source.name))?;
        }
        Ok(loader.program)
    }
}

#[derive(Default)]
struct Loader {
    program: Program,
    types: Types,
    names: Names,
    /// For every table that a goal can read.
    row_sources: foldhash::HashMap<TableId, RowSource>,
}

impl Loader {
    fn add(&mut self, source: &Source<'_>) -> LoadResult<()> {
        let rules = syntax::parse(source.bytes)?;
        let file: Arc<str> = source.name.into();
        let first = self.program.arities.len();
        for rule in &rules {
            names::define(&rule.head, self)?;
        }
        let derived = first..self.program.arities.len();
        let clauses = rules.iter().map(|rule| lower::lower(rule, self));
        let clauses = clauses.collect::<LoadResult<Vec<_>>>()?;
        for tables in strata::stratify(derived, &clauses, &self.names)? {
            let stratum = self.program.strata.len();
            let source = RowSource::Derived { stratum };
            for &table in &tables {
                self.row_sources.insert(table, source);
            }
            self.program.strata.push(Stratum {
                tables,
                ..Stratum::default()
            });
        }
        for clause in &clauses {
            plan::plan(clause, self)?;
            self.program.registers = self.program.registers.max(clause.vars.len());
            let (file, line) = (file.clone(), clause.pos.line);
            let types = clause.vars.iter().map(|var| self.types.resolve(var.ty));
            self.program.rules.push(Rule {
                origin: Origin { file, line },
                types: types.collect(),
            });
        }
        self.names.end_source(&file);
        Ok(())
    }
}
