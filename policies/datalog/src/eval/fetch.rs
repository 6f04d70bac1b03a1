//! Makes sure that a table holds the rows that a scan is about to read.

use smallvec::SmallVec;

use super::{Machine, Stop, value};
use crate::ir::{Scan, Supply, TableId};
use crate::schema::Cell;
use crate::texts::Dictionary;
use crate::{Cause, RelationId, Rows, Value};

impl<E> Machine<'_, E> {
    /// Fetches rows that are not worth keeping, and returns the first of them.
    #[inline]
    pub(super) fn borrow(&mut self, scan: &Scan, key: &[Cell]) -> Result<Option<u32>, Stop<E>> {
        match scan.supply {
            Supply::OnDemand { bound, .. }
                if self.host.is_at_hand(RelationId(scan.table))
                    && !self.program.counted.contains(&scan.table) =>
            {
                let first = self.tables[scan.table].len();
                self.ask(scan.table, &key[..bound])?;
                Ok(Some(first))
            }
            _ => Ok(None),
        }
    }

    #[inline]
    pub(super) fn supply(&mut self, scan: &Scan, key: &[Cell]) -> Result<(), Stop<E>> {
        match scan.supply {
            Supply::OnDemand { bound, asked } => {
                if self.open(asked).insert(&key[..bound]) {
                    self.charge_rows(1)?;
                    self.ask(scan.table, &key[..bound])?;
                }
                Ok(())
            }
            _ if self.tables[scan.table].open => Ok(()),
            Supply::Input => Ok(self.ask(scan.table, &[])?),
            Supply::Derived { stratum } => Err(Stop::Needs { stratum }),
        }
    }

    #[inline(never)]
    fn ask(&mut self, table: TableId, key: &[Cell]) -> Result<(), Cause<E>> {
        self.open(table);
        let relation = &self.program.schema.relations[table];
        let (key_types, columns) = relation.columns.split_at(key.len());
        let mut values = SmallVec::<[Value<'_>; 4]>::new();
        for (&ty, &cell) in key_types.iter().zip(key) {
            values.push(value(&self.texts, ty, cell));
        }
        let mut rows = Rows {
            table: &mut self.tables[table],
            texts: Dictionary {
                literals: self.texts.literals,
                met: self.texts.met,
            },
            is_counted: self.program.counted.contains(&table),
            key,
            columns,
            steps_left: &mut self.steps_left,
            exhausted: false,
            misfit: false,
        };
        let outcome = self.host.rows(RelationId(table), &values, &mut rows);
        if rows.misfit {
            Err(Cause::BadRow(relation.name.clone()))
        } else if rows.exhausted {
            Err(Cause::Steps(self.limits.steps))
        } else {
            outcome.map_err(Cause::Host)
        }
    }
}
