//! The interface through which the engine gets its facts.

use std::borrow::Borrow;

use crate::eval::Table;
use crate::schema::{Cell, opaque_cell};
use crate::texts::Dictionary;
use crate::{RelationId, Type, Value};

/// The source of an evaluation's facts.
pub trait Host {
    /// A failure, which ends the evaluation.
    type Error;

    /// Supplies the rows of an input relation, or those of an on-demand relation that start with
    /// `key`. An input's `key` is empty. No query is repeated within one evaluation, unless
    /// [`is_at_hand`](Self::is_at_hand) is true for the relation.
    fn rows(
        &mut self,
        relation: RelationId,
        key: &[Value<'_>],
        rows: &mut Rows<'_>,
    ) -> Result<(), Self::Error>;

    /// Called periodically while rows are derived. An error ends the evaluation.
    fn may_continue(&mut self) -> Result<(), Self::Error> {
        Ok(())
    }

    /// Whether an on-demand relation is cheaper to query again than to cache. The answer must not
    /// change during an evaluation.
    fn is_at_hand(&self, _relation: RelationId) -> bool {
        false
    }

    /// Appends a value of the opaque type `ty` to `out`, for a template.
    fn format(&mut self, ty: Type, payload: u128, out: &mut String) -> Result<(), Self::Error>;
}

/// Collects the rows of one call of [`Host::rows`].
pub struct Rows<'a> {
    pub(crate) table: &'a mut Table,
    pub(crate) texts: Dictionary<'a>,
    /// Whether a repeated row must be left out.
    pub(crate) is_counted: bool,
    pub(crate) key: &'a [Cell],
    /// The types of the columns after the key.
    pub(crate) columns: &'a [Type],
    pub(crate) steps_left: &'a mut u64,
    pub(crate) exhausted: bool,
    pub(crate) has_bad_row: bool,
}

impl Rows<'_> {
    /// Adds a row, at the cost of one step. `values` are the columns *after* the key, so they are
    /// empty if the key is the whole row. A repeated row counts once.
    pub fn push(&mut self, values: &[Value<'_>]) {
        self.push_from(values.iter());
    }

    /// Like [`push`](Self::push), for a host that makes the values as it goes.
    #[inline]
    pub fn push_from<'v>(&mut self, values: impl ExactSizeIterator<Item: Borrow<Value<'v>>>) {
        self.charge(1);
        self.has_bad_row |= values.len() != self.columns.len();
        if self.is_exhausted() {
            return;
        }
        self.key.iter().for_each(|cell| self.table.push(*cell));
        for (value, ty) in values.zip(self.columns) {
            self.table.push(match (value.borrow(), ty) {
                (Value::Int(int), Type::Int) => *int,
                (Value::Text(text), Type::Text) => self.texts.intern(text),
                (Value::Opaque(payload), Type::Opaque(_)) => opaque_cell(*payload),
                _ => {
                    self.has_bad_row = true;
                    return;
                }
            });
        }
        if self.is_counted {
            self.table.end_distinct_row();
        } else {
            self.table.end_row();
        }
    }

    /// Counts the host's own work against the evaluation's steps.
    #[inline]
    pub fn charge(&mut self, steps: u64) {
        self.exhausted |= steps > *self.steps_left;
        *self.steps_left = self.steps_left.saturating_sub(steps);
    }

    /// Whether the evaluation will end when this call returns, so that further rows are ignored.
    #[inline]
    pub fn is_exhausted(&self) -> bool {
        self.exhausted || self.has_bad_row
    }
}
