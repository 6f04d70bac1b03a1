//! Fills a table with the rows that a scan is about to read.

use smallvec::SmallVec;

use super::{Machine, Stop, value};
use crate::ir::{RowSource, Scan, TableId};
use crate::schema::Cell;
use crate::texts::Dictionary;
use crate::{Cause, RelationId, Rows, Value};

impl<E> Machine<'_, E> {
    /// If the relation is not cached, fetches its rows for one scan and returns the first's index.
    #[inline]
    pub(super) fn fetch_temporary(
        &mut self,
        scan: &Scan,
        key: &[Cell],
    ) -> Result<Option<u32>, Stop<E>> {
        match scan.source {
            RowSource::OnDemand { bound, .. }
                if self.host.is_at_hand(RelationId(scan.table))
                    && !self.program.counted.contains(&scan.table) =>
            {
                let first = self.tables[scan.table].len();
                self.query_host(scan.table, &key[..bound])?;
                Ok(Some(first))
            }
            _ => Ok(None),
        }
    }

    #[inline]
    pub(super) fn fetch(&mut self, scan: &Scan, key: &[Cell]) -> Result<(), Stop<E>> {
        match scan.source {
            RowSource::OnDemand { bound, asked } => {
                if self.open(asked).insert(&key[..bound]) {
                    self.charge_rows(1)?;
                    self.query_host(scan.table, &key[..bound])?;
                }
                Ok(())
            }
            _ if self.tables[scan.table].open => Ok(()),
            RowSource::Input => Ok(self.query_host(scan.table, &[])?),
            RowSource::Derived { stratum } => Err(Stop::Needs { stratum }),
        }
    }

    #[inline(never)]
    fn query_host(&mut self, table: TableId, key: &[Cell]) -> Result<(), Cause<E>> {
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
                dynamic: self.texts.dynamic,
            },
            is_counted: self.program.counted.contains(&table),
            key,
            columns,
            steps_left: &mut self.steps_left,
            exhausted: false,
            has_bad_row: false,
        };
        let outcome = self.host.rows(RelationId(table), &values, &mut rows);
        if rows.has_bad_row {
            Err(Cause::BadRow(relation.name.clone()))
        } else if rows.exhausted {
            Err(Cause::Steps(self.limits.steps))
        } else {
            outcome.map_err(Cause::Host)
        }
    }
}
