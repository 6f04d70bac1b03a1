//! Sets of ranges, and maps from ranges to values.

mod keyed;
#[cfg(test)]
mod tests;

use std::ops::Range;
use std::sync::Arc;

use imbl::OrdMap;
pub(crate) use keyed::{Interval, is_normal, normalise, subtract};

/// A set of bytes or blocks. To build a large one, [collect](Iterator::collect) it.
pub type RangeSet = RangeMap<()>;

/// A map from ranges to values. Its ranges are not empty and do not overlap, and adjacent ranges
/// with equal values are merged.
///
/// A clone shares its memory with the original, even after either is edited. So the queues' threads
/// can read one version while the next is made.
#[derive(Clone, Debug)]
pub struct RangeMap<V>(Entries<V>);

/// The start of each range, with its end and its value.
#[derive(Clone, Debug)]
enum Entries<V> {
    /// The form that `collect` builds, which is the fastest to build and to search.
    Sorted(Arc<[(u64, (u64, V))]>),
    /// The form after the first edit.
    Tree(OrdMap<u64, (u64, V)>),
}

impl<V> Default for RangeMap<V> {
    fn default() -> Self {
        Self(Entries::Sorted(Arc::default()))
    }
}

impl<V: Clone + PartialEq> PartialEq for RangeMap<V> {
    fn eq(&self, other: &Self) -> bool {
        self.iter().eq(other.iter())
    }
}

impl<V: Clone + Eq> Eq for RangeMap<V> {}

impl<V: Clone + PartialEq> RangeMap<V> {
    /// The number of ranges.
    pub fn len(&self) -> usize {
        match &self.0 {
            Entries::Sorted(sorted) => sorted.len(),
            Entries::Tree(tree) => tree.len(),
        }
    }

    /// Whether there is no range.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The sum of the ranges' lengths.
    pub fn total_len(&self) -> u64 {
        self.ranges().map(|range| range.end - range.start).sum()
    }

    /// The ranges and their values, in order.
    pub fn iter(&self) -> impl Iterator<Item = (Range<u64>, &V)> {
        self.overlapping(0..u64::MAX)
    }

    /// The ranges, in order.
    pub fn ranges(&self) -> impl Iterator<Item = Range<u64>> {
        self.iter().map(|(range, _)| range)
    }

    /// Whether any range overlaps `range`.
    #[inline]
    pub fn overlaps(&self, range: &Range<u64>) -> bool {
        !range.is_empty()
            && match &self.0 {
                Entries::Sorted(sorted) => ending_after(sorted, range.start)
                    .first()
                    .is_some_and(|(start, _)| *start < range.end),
                Entries::Tree(tree) => tree
                    .get_prev(&(range.end - 1))
                    .is_some_and(|(_, (end, _))| *end > range.start),
            }
    }

    /// Whether any range contains `point`.
    pub fn contains(&self, point: u64) -> bool {
        self.overlaps(&(point..point.saturating_add(1)))
    }

    /// The whole ranges that overlap `range`, in order.
    pub fn overlapping(&self, range: Range<u64>) -> impl Iterator<Item = (Range<u64>, &V)> {
        let (sorted, tree) = match &self.0 {
            _ if range.is_empty() => (&[][..], None),
            Entries::Sorted(sorted) => (ending_after(sorted, range.start), None),
            Entries::Tree(tree) => {
                let before = tree.get_prev(&range.start);
                let first = before.filter(|(_, (end, _))| *end > range.start);
                let start = first.map_or(range.start, |(start, _)| *start);
                (&[][..], Some(tree.range(start..)))
            }
        };
        let sorted = sorted.iter().map(|(start, rest)| (start, rest));
        (sorted.chain(tree.into_iter().flatten()))
            .map(|(start, (end, value))| (*start..*end, value))
            .take_while(move |(found, _)| found.start < range.end)
    }

    /// The ranges that overlap `range`, each clipped to it, in order.
    pub fn within(&self, range: Range<u64>) -> impl Iterator<Item = (Range<u64>, &V)> {
        let Range { start, end } = range;
        let clip = move |found: Range<u64>| found.start.max(start)..found.end.min(end);
        self.overlapping(range)
            .map(move |(found, value)| (clip(found), value))
    }

    /// The parts of `range` that have no value, in order.
    pub fn gaps(&self, range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let Range { mut start, end } = range;
        let found = self.overlapping(range).map(|(found, _)| found);
        found
            .chain(std::iter::once(end..end))
            .map(move |next| std::mem::replace(&mut start, next.end)..next.start)
            .filter(|gap| !gap.is_empty())
    }

    /// All of `range`, in parts that each have one value or none, in order.
    pub fn parts(&self, range: Range<u64>) -> Vec<(Range<u64>, Option<V>)> {
        let (mut parts, mut at) = (Vec::new(), range.start);
        for (found, value) in self.within(range.clone()) {
            parts.extend((at < found.start).then_some((at..found.start, None)));
            at = found.end;
            parts.push((found, Some(value.clone())));
        }
        parts.extend((at < range.end).then_some((at..range.end, None)));
        parts
    }

    /// Removes `range`, and returns what it contained.
    pub fn remove(&mut self, range: Range<u64>) -> Vec<(Range<u64>, V)> {
        if !self.overlaps(&range) {
            return Vec::new();
        }
        let removed = self.overlapping(range.clone());
        let mut removed: Vec<_> = removed
            .map(|(found, value)| (found, value.clone()))
            .collect();
        let tree = self.tree_mut();
        for (found, value) in &mut removed {
            tree.remove(&found.start);
            for rest in [found.start..range.start, range.end..found.end] {
                if !rest.is_empty() {
                    tree.insert(rest.start, (rest.end, value.clone()));
                }
            }
            *found = found.start.max(range.start)..found.end.min(range.end);
        }
        removed
    }

    /// Gives all of `range` this value, and returns what it contained before.
    pub fn insert(&mut self, mut range: Range<u64>, value: V) -> Vec<(Range<u64>, V)> {
        if range.is_empty() {
            return Vec::new();
        }
        let replaced = self.remove(range.clone());
        let tree = self.tree_mut();
        if let Some((&start, (end, before))) = tree.get_prev(&range.start)
            && (*end, before) == (range.start, &value)
        {
            range.start = start;
        }
        if let Some(&(end, _)) = tree.get(&range.end).filter(|(_, after)| *after == value) {
            tree.remove(&range.end);
            range.end = end;
        }
        tree.insert(range.start, (range.end, value));
        replaced
    }

    fn tree_mut(&mut self) -> &mut OrdMap<u64, (u64, V)> {
        if let Entries::Sorted(sorted) = &self.0 {
            self.0 = Entries::Tree(sorted.iter().cloned().collect());
        }
        match &mut self.0 {
            Entries::Tree(tree) => tree,
            Entries::Sorted(_) => unreachable!("the entries were just converted"),
        }
    }
}

fn ending_after<V>(sorted: &[(u64, (u64, V))], point: u64) -> &[(u64, (u64, V))] {
    &sorted[sorted.partition_point(|(_, (end, _))| *end <= point)..]
}

impl RangeSet {
    /// Adds `range` to the set.
    pub fn add(&mut self, range: Range<u64>) {
        self.insert(range, ());
    }
}

impl Extend<Range<u64>> for RangeSet {
    fn extend<I: IntoIterator<Item = Range<u64>>>(&mut self, ranges: I) {
        ranges.into_iter().for_each(|range| self.add(range));
    }
}

impl FromIterator<Range<u64>> for RangeSet {
    fn from_iter<I: IntoIterator<Item = Range<u64>>>(ranges: I) -> Self {
        let mut all = Vec::<Interval<()>>::new();
        let ranges = ranges.into_iter().filter(|range| !range.is_empty());
        // Most ranges continue the one before, and so need neither memory nor sorting.
        ranges.for_each(|Range { start, end }| match all.last_mut() {
            Some(last) if last.end == start => last.end = end,
            _ => all.push(Interval {
                key: (),
                start,
                end,
            }),
        });
        normalise(&mut all);
        Self(Entries::Sorted(
            all.iter().map(|it| (it.start, (it.end, ()))).collect(),
        ))
    }
}
