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

use self::clause::Clause;
use self::names::Names;
use self::types::Types;
use crate::error::LoadResult;
use crate::ir::{RowSource, Rule, Stratum, TableId};
use crate::schema::Role;
use crate::{LoadError, Origin, Program, Schema, Source, syntax};

pub(crate) fn load(schema: &Schema, sources: &[Source<'_>]) -> Result<Program, LoadError> {
    let mut program = Program {
        schema: schema.clone(),
        arities: schema.relations.iter().map(|it| it.columns.len()).collect(),
        ..Program::default()
    };
    let mut types = Types::default();
    let names = Names::new(schema, &mut types);
    let mut row_sources = foldhash::HashMap::default();
    for (table, relation) in schema.relations.iter().enumerate() {
        let source = match relation.role {
            Role::Input => RowSource::Input,
            Role::OnDemand { bound } => RowSource::OnDemand {
                bound,
                asked: program.add_table(bound),
            },
            Role::Output => continue,
        };
        row_sources.insert(table, source);
    }
    let mut loader = Loader {
        program,
        types,
        names,
        row_sources,
    };
    for source in sources {
        loader
            .add(source)
            .map_err(|error| error.in_file(source.name))?;
    }
    Ok(loader.program)
}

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
            self.names
                .define(&rule.head, &file, &mut self.program, &mut self.types)?;
        }
        let derived = first..self.program.arities.len();
        let clauses = rules
            .iter()
            .map(|rule| lower::lower(rule, &self.names, &mut self.types, &mut self.program))
            .collect::<Result<Vec<_>, _>>()?;
        for tables in strata::stratify(derived, &clauses, &self.names)? {
            let stratum = self.program.strata.len();
            for &table in &tables {
                self.row_sources
                    .insert(table, RowSource::Derived { stratum });
            }
            self.program.strata.push(Stratum {
                tables,
                ..Stratum::default()
            });
        }
        for clause in &clauses {
            self.add_clause(clause, &file)?;
        }
        self.names.end_source();
        Ok(())
    }

    fn add_clause(&mut self, clause: &Clause, file: &Arc<str>) -> LoadResult<()> {
        plan::plan(clause, &self.names, &self.row_sources, &mut self.program)?;
        self.program.registers = self.program.registers.max(clause.vars.len());
        self.program.rules.push(Rule {
            origin: Origin {
                file: file.clone(),
                line: clause.pos.line,
            },
            types: clause
                .vars
                .iter()
                .map(|var| self.types.resolve(var.ty))
                .collect(),
        });
        Ok(())
    }
}
