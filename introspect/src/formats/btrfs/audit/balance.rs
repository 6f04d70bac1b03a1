//! Signed sums in which matching records cancel.

use std::collections::hash_map::Entry;
use std::hash::Hash;

use crate::model::HashMap;
use crate::model::span::Span;

/// A sum for each key. One that comes to zero takes no room.
pub(super) struct Balance<K>(HashMap<K, i128>);

impl<K> Default for Balance<K> {
    fn default() -> Self {
        Self(HashMap::default())
    }
}

impl<K: Hash + Ord> Balance<K> {
    pub(super) fn add(&mut self, key: K, amount: i128) {
        match self.0.entry(key) {
            Entry::Occupied(sum) if *sum.get() == -amount => drop(sum.remove()),
            Entry::Occupied(mut sum) => *sum.get_mut() += amount,
            Entry::Vacant(_) if amount == 0 => {}
            Entry::Vacant(sum) => drop(sum.insert(amount)),
        }
    }

    pub(super) fn is_zero(&self) -> bool {
        self.0.is_empty()
    }

    /// The sums that are not zero, in order.
    pub(super) fn nonzero(self) -> Vec<(K, i128)> {
        let mut rest: Vec<_> = self.0.into_iter().collect();
        rest.sort_unstable();
        rest
    }
}

/// A sum for each address, kept as the steps between one address and the next.
#[derive(Default)]
pub(super) struct Coverage(Balance<u64>);

impl Coverage {
    pub(super) fn add(&mut self, span: Span, amount: i128) {
        self.0.add(span.start, amount);
        self.0.add(span.end(), -amount);
    }

    /// The ranges whose sum is not zero, in order.
    pub(super) fn nonzero(self) -> Vec<(Span, i128)> {
        let (steps, mut sum) = (self.0.nonzero(), 0);
        let ranges = steps.windows(2).map(|pair| {
            sum += pair[0].1;
            (Span::new(pair[0].0, pair[1].0 - pair[0].0), sum)
        });
        ranges.filter(|(_, sum)| *sum != 0).collect()
    }
}
