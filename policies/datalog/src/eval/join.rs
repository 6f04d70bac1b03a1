//! Nested-loop joins over indexes.

use super::table::Cursor;
use super::{Key, Machine, Stop, glob};
use crate::ir::{Aggregate, Glob, Operand, Plan, Scan, Step, Test};
use crate::schema::Cell;
use crate::syntax::ast::Fold;

/// How many of an output rule's further rows are remembered, so that each is counted once.
const COUNTED_EXACTLY: usize = 1 << 16;

/// The consumer of a join's solutions.
pub(super) enum Sink<'a> {
    Derive(&'a Plan),
    /// Rows beyond the limit are only counted, in the second field.
    Output(&'a Plan, &'a mut u64),
    Fold(&'a Aggregate, &'a mut Total),
}

#[derive(Clone, Copy)]
pub(super) enum Total {
    Nothing,
    Value(Cell),
    Overflowed,
}

impl<E> Machine<'_, E> {
    pub(super) fn join(&mut self, mut steps: &[Step], sink: &mut Sink<'_>) -> Result<(), Stop<E>> {
        while let Some((step, rest)) = steps.split_first() {
            self.charge(1)?;
            let is_true = match step {
                Step::Each(scan) => return self.each(scan, rest, sink),
                Step::Exists(scan) | Step::Absent(scan) => {
                    let key = self.gather(&scan.key);
                    let mut cursor = self.select(scan, &key)?;
                    let table = &mut self.tables[scan.table];
                    let exists = table.next(&mut cursor, &key).is_some();
                    table.release(&cursor);
                    exists == matches!(step, Step::Exists(_))
                }
                Step::Assign(var, expr) => {
                    let value = self.eval(expr)?;
                    value.map(|cell| self.registers[*var] = cell).is_some()
                }
                Step::Compare(test, sides) => {
                    let values = self.eval_both(sides)?;
                    values.is_some_and(|[a, b]| self.passes(*test, a, b))
                }
                Step::Glob(Glob { sides, wanted }) => match self.eval_both(sides)? {
                    Some([pattern, text]) => self.glob(pattern, text)? == *wanted,
                    None => false,
                },
                Step::Aggregate(aggregate) => self.aggregate(aggregate)?,
            };
            if !is_true {
                return Ok(());
            }
            steps = rest;
        }
        self.emit(sink)
    }

    fn each(&mut self, scan: &Scan, rest: &[Step], sink: &mut Sink<'_>) -> Result<(), Stop<E>> {
        let key = self.gather(&scan.key);
        let mut cursor = self.select(scan, &key)?;
        while let Some(row) = self.tables[scan.table].next(&mut cursor, &key) {
            let is_true = scan.repeats.iter().all(|&(a, b)| row[a] == row[b]);
            for &(column, var) in &scan.binds {
                self.registers[var] = row[column];
            }
            self.charge(1)?;
            if is_true {
                self.join(rest, sink)?;
            }
        }
        self.tables[scan.table].release(&cursor);
        Ok(())
    }

    #[inline(always)]
    fn select(&mut self, scan: &Scan, key: &[Cell]) -> Result<Cursor, Stop<E>> {
        if let Some(first) = self.fetch_temporary(scan, key)? {
            return Ok(self.tables[scan.table].select_temporary(first, scan.mask));
        }
        self.fetch(scan, key)?;
        let table = &mut self.tables[scan.table];
        Ok(match scan.delta {
            true => table.select_delta(scan.mask),
            false => table.select(scan.mask, key),
        })
    }

    #[inline(always)]
    fn gather(&self, operands: &[Operand]) -> Key {
        let mut key = Key::new();
        for &operand in operands {
            key.push(self.operand(operand));
        }
        key
    }

    fn emit(&mut self, sink: &mut Sink<'_>) -> Result<(), Stop<E>> {
        match sink {
            Sink::Derive(plan) => {
                let row = self.gather(&plan.row);
                if self.tables[plan.table].insert(&row) {
                    self.charge_rows(1)?;
                }
            }
            Sink::Output(plan, overflow) => {
                let room = self.limits.rows_per_rule.saturating_add(COUNTED_EXACTLY);
                let row = self.gather(&plan.row);
                let table = self.open(plan.table);
                if (table.len() as usize) < room {
                    table.insert(&row);
                } else if table.position(&row).is_none() {
                    **overflow += 1;
                }
            }
            Sink::Fold(aggregate, total) => **total = self.fold(aggregate, **total),
        }
        Ok(())
    }

    fn fold(&self, aggregate: &Aggregate, total: Total) -> Total {
        let new = self.registers[aggregate.target];
        match (total, aggregate.fold) {
            (Total::Overflowed, _) => total,
            (Total::Nothing, _) => Total::Value(new),
            (Total::Value(old), Fold::Sum) => {
                old.checked_add(new).map_or(Total::Overflowed, Total::Value)
            }
            (Total::Value(old), Fold::Choose(comparison)) => {
                let test = Test::new(comparison, aggregate.target);
                Total::Value(self.choose(test, old, new))
            }
        }
    }

    /// Binds the result, and returns whether the goal is true. Each group is computed once, or else
    /// comparing every member of a group with the group's total would be quadratic.
    #[inline(never)]
    fn aggregate(&mut self, aggregate: &Aggregate) -> Result<bool, Stop<E>> {
        let group = aggregate.group.iter();
        let mut row: Key = group.map(|&var| self.registers[var]).collect();
        let memo = self.open(aggregate.memo);
        let mut cursor = memo.select((1 << row.len()) - 1, &row);
        let result = if let Some(&[.., defined, result]) = memo.next(&mut cursor, &row) {
            (defined != 0).then_some(result)
        } else {
            let mut total = match aggregate.fold {
                Fold::Sum => Total::Value(0),
                Fold::Choose(_) => Total::Nothing,
            };
            self.join(&aggregate.body, &mut Sink::Fold(aggregate, &mut total))?;
            let result = match total {
                Total::Value(result) => Some(result),
                Total::Nothing | Total::Overflowed => None,
            };
            row.extend([result.is_some().into(), result.unwrap_or(0)]);
            self.tables[aggregate.memo].insert(&row);
            self.charge_rows(1)?;
            result
        };
        let register = &mut self.registers[aggregate.result];
        if !aggregate.is_test {
            *register = result.unwrap_or(0);
        }
        Ok(result == Some(*register))
    }

    #[inline(never)]
    fn glob(&mut self, pattern: Cell, text: Cell) -> Result<bool, Stop<E>> {
        let [a, b] = [pattern, text].map(|cell| self.texts.get(cell).len() as u64 + 1);
        self.charge(a.saturating_mul(b) / 16)?;
        Ok(glob::matches(self.texts.get(pattern), self.texts.get(text)))
    }
}
