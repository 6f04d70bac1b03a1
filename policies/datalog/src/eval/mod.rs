//! Evaluates a program's output rules, and the relations that they need.
//!
//! A derived relation is computed when a join first reaches it. The join is abandoned, the
//! relation's stratum is computed, and the join starts again, which is harmless because tables
//! are sets. That keeps the depth of the stack independent of the length of a chain of relations.

mod expr;
mod fetch;
mod glob;
mod join;
mod table;

use self::join::Sink;
use self::table::Key;
pub(crate) use self::table::Table;
use crate::ir::{Operand, OutputRule, Plan, TableId};
use crate::schema::{Cell, opaque_payload};
use crate::texts::{Dictionary, Texts};
use crate::{Cause, EvalError, Finding, Host, Program, Results, Type, Value};

/// The resource limits of one evaluation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Limits {
    /// Bounds time. A step is a goal tried, a row visited or supplied, or what the host charges.
    pub steps: u64,
    /// Bounds memory: rows of derived relations, groups of aggregates, keys asked on demand, and
    /// text made by templates at 64 bytes to a row. Rows of outputs do not count.
    pub derived_rows: u64,
    /// How many rows of each output rule are kept. The rest are counted.
    pub rows_per_rule: usize,
}

impl Limits {
    /// Creates limits from the values of the three fields.
    pub const fn new(steps: u64, derived_rows: u64, rows_per_rule: usize) -> Self {
        Self {
            steps,
            derived_rows,
            rows_per_rule,
        }
    }
}

impl Default for Limits {
    fn default() -> Self {
        Self::new(100_000_000, 4_000_000, 100)
    }
}

/// Memory that evaluations of any program can reuse. No facts carry over between them.
#[derive(Debug, Default)]
pub struct Scratch {
    tables: Vec<Table>,
    opened: Vec<TableId>,
    registers: Vec<Cell>,
    texts: Texts,
    buffer: String,
    pending_strata: Vec<Progress>,
}

impl Scratch {
    /// Creates empty scratch memory.
    pub fn new() -> Self {
        Self::default()
    }

    fn clear(&mut self) {
        for table in self.opened.drain(..) {
            self.tables[table].clear();
        }
        self.texts.clear();
        self.pending_strata.clear();
    }
}

/// The progress of a stratum's computation.
#[derive(Clone, Copy, Debug)]
struct Progress {
    stratum: usize,
    recursing: bool,
    next_plan: usize,
}

/// Why a join was abandoned.
enum Stop<E> {
    Needs { stratum: usize },
    Failed(Box<Cause<E>>),
}

impl<E> From<Cause<E>> for Stop<E> {
    #[cold]
    fn from(cause: Cause<E>) -> Self {
        Self::Failed(Box::new(cause))
    }
}

struct Machine<'a, E> {
    program: &'a Program,
    host: &'a mut dyn Host<Error = E>,
    limits: Limits,
    steps_left: u64,
    rows_left: u64,
    /// The rule that is running.
    rule: usize,
    tables: &'a mut [Table],
    opened: &'a mut Vec<TableId>,
    registers: &'a mut [Cell],
    texts: Dictionary<'a>,
    buffer: &'a mut String,
    pending_strata: &'a mut Vec<Progress>,
}

impl Program {
    /// Runs every output rule against the rows that `host` gives.
    pub fn evaluate<E>(
        &self,
        scratch: &mut Scratch,
        host: &mut dyn Host<Error = E>,
        limits: Limits,
    ) -> Result<Results, EvalError<E>> {
        // There is something to clear only if a host panicked in the last evaluation.
        scratch.clear();
        let tables = scratch.tables.len().max(self.arities.len());
        scratch.tables.resize_with(tables, Table::default);
        scratch.registers.resize(self.registers, 0);
        let mut machine = Machine {
            program: self,
            host,
            limits,
            steps_left: limits.steps,
            rows_left: limits.derived_rows,
            rule: 0,
            tables: &mut scratch.tables,
            opened: &mut scratch.opened,
            registers: &mut scratch.registers,
            texts: Dictionary {
                literals: &self.literals,
                dynamic: &mut scratch.texts,
            },
            buffer: &mut scratch.buffer,
            pending_strata: &mut scratch.pending_strata,
        };
        let mut findings = Vec::new();
        let outcome = self.output_rules.iter().try_for_each(|output| {
            let driver = output.driver.map(|table| &machine.tables[table]);
            if driver.is_some_and(|table| table.open && table.len() == 0) {
                return Ok(());
            }
            machine.run_output(output, &mut findings)
        });
        let results = Results {
            findings,
            steps: limits.steps - machine.steps_left,
        };
        let rule = machine.rule;
        scratch.clear();
        match outcome {
            Ok(()) => Ok(results),
            Err(cause) => Err(EvalError {
                rule: self.rules[rule].origin.clone(),
                cause,
                partial: results,
            }),
        }
    }
}

impl<E> Machine<'_, E> {
    fn charge(&mut self, steps: u64) -> Result<(), Cause<E>> {
        let left = self.steps_left.checked_sub(steps);
        self.steps_left = left.ok_or_else(|| Cause::Steps(self.limits.steps))?;
        Ok(())
    }

    fn charge_rows(&mut self, rows: u64) -> Result<(), Cause<E>> {
        if self.rows_left % 4096 < rows {
            self.host.may_continue().map_err(Cause::Host)?;
        }
        let left = self.rows_left.checked_sub(rows);
        self.rows_left = left.ok_or_else(|| Cause::DerivedRows(self.limits.derived_rows))?;
        Ok(())
    }

    fn open(&mut self, id: TableId) -> &mut Table {
        let table = &mut self.tables[id];
        if !table.open {
            (table.open, table.arity) = (true, self.program.arities[id]);
            self.opened.push(id);
        }
        table
    }

    /// Runs an output rule's join, and starts it again after deriving each relation that it needs.
    fn collect_output(&mut self, plan: &Plan, overflow: &mut u64) -> Result<(), Cause<E>> {
        loop {
            (self.rule, *overflow) = (plan.rule, 0);
            match self.join(&plan.steps, &mut Sink::Output(plan, overflow)) {
                Ok(()) => return Ok(()),
                Err(Stop::Failed(cause)) => return Err(*cause),
                Err(Stop::Needs { stratum }) => self.derive(stratum)?,
            }
        }
    }

    fn run_output(&mut self, output: &OutputRule, out: &mut Vec<Finding>) -> Result<(), Cause<E>> {
        let plan = &output.plan;
        let mut overflow = 0;
        let outcome = self.collect_output(plan, &mut overflow);
        if self.tables[plan.table].len() == 0 {
            return outcome;
        }
        // Rows found before a failure are still valid. The error must name the rule that failed.
        let running = std::mem::replace(&mut self.rule, plan.rule);
        let finding = self.finding(output, overflow).map(|it| out.push(it));
        self.tables[plan.table].clear();
        if outcome.is_err() {
            self.rule = running;
        }
        outcome.and(finding)
    }

    fn finding(&mut self, output: &OutputRule, overflow: u64) -> Result<Finding, Cause<E>> {
        let (program, plan) = (self.program, &output.plan);
        let columns = &program.schema.relations[output.relation.0].columns;
        let found = self.tables[plan.table].len();
        let mut rows = Vec::new();
        for row in (0..found).take(self.limits.rows_per_rule) {
            let vars = plan.row.iter().filter_map(Operand::var);
            for (var, &cell) in vars.zip(self.tables[plan.table].row(row)) {
                self.registers[var] = cell;
            }
            let head = output.head.iter().zip(columns);
            let values = head.map(|(expr, &ty)| self.output(expr, ty));
            rows.push(values.collect::<Result<_, _>>()?);
        }
        Ok(Finding {
            relation: output.relation,
            rule: program.rules[plan.rule].origin.clone(),
            omitted: u64::from(found) - rows.len() as u64 + overflow,
            rows,
        })
    }

    /// Computes a stratum, by semi-naive rounds if it is recursive.
    fn derive(&mut self, stratum: usize) -> Result<(), Cause<E>> {
        self.schedule(stratum);
        while let Some(mut progress) = self.pending_strata.pop() {
            match self.resume(&mut progress) {
                Ok(()) => {}
                Err(Stop::Failed(cause)) => return Err(*cause),
                Err(Stop::Needs { stratum }) => {
                    self.pending_strata.push(progress);
                    self.schedule(stratum);
                }
            }
        }
        Ok(())
    }

    fn schedule(&mut self, stratum: usize) {
        for &table in &self.program.strata[stratum].tables {
            self.open(table);
        }
        self.pending_strata.push(Progress {
            stratum,
            recursing: false,
            next_plan: 0,
        });
    }

    fn resume(&mut self, progress: &mut Progress) -> Result<(), Stop<E>> {
        let stratum = &self.program.strata[progress.stratum];
        loop {
            let plans = match progress.recursing {
                true => &stratum.recursive,
                false => &stratum.base,
            };
            for plan in &plans[progress.next_plan..] {
                self.rule = plan.rule;
                self.join(&plan.steps, &mut Sink::Derive(plan))?;
                progress.next_plan += 1;
            }
            let mut grew = false;
            for &table in &stratum.tables {
                let table = &mut self.tables[table];
                table.delta = table.delta.end..table.len();
                grew |= !table.delta.is_empty();
            }
            if !grew || stratum.recursive.is_empty() {
                return Ok(());
            }
            (progress.recursing, progress.next_plan) = (true, 0);
        }
    }
}

fn value<'a>(texts: &Dictionary<'_>, ty: Type, cell: Cell) -> Value<'a> {
    match ty {
        Type::Int => Value::Int(cell),
        Type::Text => texts.get(cell).to_owned().into(),
        Type::Opaque(_) => Value::Opaque(opaque_payload(cell)),
    }
}
