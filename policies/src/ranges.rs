//! Values for ranges of bytes.
//!
//! The queues' threads read one version while the next is made, at every commit. The `rangemap`
//! crate would copy all of it for that, and this shares what has not changed.

use std::ops::Range;

use imbl::OrdMap;

/// No two ranges overlap, and neighbours with equal values are one. A clone costs nothing.
#[derive(Clone, Debug)]
pub(crate) struct RangeMap<V: Clone>(OrdMap<u64, (u64, V)>);

impl<V: Clone> Default for RangeMap<V> {
    fn default() -> Self {
        Self(OrdMap::new())
    }
}

pub(crate) fn len(bytes: &Range<u64>) -> u64 {
    bytes.end - bytes.start
}

impl<V: Clone + PartialEq> RangeMap<V> {
    /// How many ranges there are.
    pub(crate) fn len(&self) -> usize {
        self.0.len()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (Range<u64>, &V)> {
        let entries = self.0.iter();
        entries.map(|(start, (end, value))| (*start..*end, value))
    }

    fn meeting(&self, bytes: Range<u64>) -> impl Iterator<Item = (Range<u64>, &V)> {
        let first = self.0.get_prev(&bytes.start).map_or(0, |(start, _)| *start);
        let entries = self.0.range(first..bytes.end.max(first));
        entries
            .map(|(start, (end, value))| (*start..*end, value))
            .filter(move |(range, _)| range.end > bytes.start && !bytes.is_empty())
    }

    /// The ranges that meet some bytes, each cut to them, in order.
    pub(crate) fn within(&self, bytes: Range<u64>) -> impl Iterator<Item = (Range<u64>, &V)> {
        let Range { start, end } = bytes;
        let met = self.meeting(bytes);
        met.map(move |(range, value)| (range.start.max(start)..range.end.min(end), value))
    }

    pub(crate) fn meets(&self, bytes: &Range<u64>) -> bool {
        let last = (!bytes.is_empty()).then(|| self.0.get_prev(&(bytes.end - 1)));
        last.flatten()
            .is_some_and(|(_, (end, _))| *end > bytes.start)
    }

    /// All of some bytes, in parts that have one value or none.
    pub(crate) fn parts(&self, bytes: Range<u64>) -> Vec<(Range<u64>, Option<V>)> {
        let (mut parts, mut at) = (Vec::new(), bytes.start);
        for (range, value) in self.within(bytes.clone()) {
            parts.extend((at < range.start).then_some((at..range.start, None)));
            at = range.end;
            parts.push((range, Some(value.clone())));
        }
        parts.extend((at < bytes.end).then_some((at..bytes.end, None)));
        parts
    }

    /// Removes some bytes, and returns what was there.
    pub(crate) fn cut(&mut self, bytes: Range<u64>) -> Vec<(Range<u64>, V)> {
        if !self.meets(&bytes) {
            return Vec::new();
        }
        let met = self.meeting(bytes.clone());
        let mut met: Vec<_> = met.map(|(range, value)| (range, value.clone())).collect();
        for (range, value) in &mut met {
            self.0.remove(&range.start);
            for rest in [range.start..bytes.start, bytes.end..range.end] {
                if !rest.is_empty() {
                    self.0.insert(rest.start, (rest.end, value.clone()));
                }
            }
            *range = range.start.max(bytes.start)..range.end.min(bytes.end);
        }
        met
    }

    /// Returns what was there.
    pub(crate) fn insert(&mut self, mut bytes: Range<u64>, value: V) -> Vec<(Range<u64>, V)> {
        if bytes.is_empty() {
            return Vec::new();
        }
        let replaced = self.cut(bytes.clone());
        if let Some((&start, (end, before))) = self.0.get_prev(&bytes.start)
            && (*end, before) == (bytes.start, &value)
        {
            bytes.start = start;
        }
        if let Some(&(end, _)) = self.0.get(&bytes.end).filter(|(_, after)| *after == value) {
            self.0.remove(&bytes.end);
            bytes.end = end;
        }
        self.0.insert(bytes.start, (bytes.end, value));
        replaced
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn agrees_with_an_array() {
        let mut rng = fastrand::Rng::with_seed(1);
        let (mut map, mut model) = (RangeMap::default(), [None; 40]);
        let spread = |parts: Vec<(Range<u64>, Option<u8>)>| -> Vec<_> {
            let bytes = |(range, value): (Range<u64>, _)| range.map(move |_| value);
            parts.into_iter().flat_map(bytes).collect()
        };
        for _ in 0..5000 {
            let start = rng.usize(..40);
            let end = rng.usize(start..=40.min(start + 9));
            let (bytes, slice) = (start as u64..end as u64, &mut model[start..end]);
            let value = rng.bool().then(|| rng.u8(..2));
            assert_eq!(map.meets(&bytes), slice.iter().any(Option::is_some));
            assert_eq!(spread(map.parts(bytes.clone())), slice);
            let gone = match value {
                Some(value) => map.insert(bytes, value),
                None => map.cut(bytes),
            };
            let gone: u64 = gone.iter().map(|(range, _)| len(range)).sum();
            assert_eq!(gone, slice.iter().flatten().count() as u64);
            slice.fill(value);
            let runs = model.chunk_by(|a, b| a == b).filter(|run| run[0].is_some());
            assert_eq!(map.len(), runs.count());
        }
    }
}
