//! Compares maps and sets with an array that has a value for each point.

use std::ops::Range;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::{RangeMap, RangeSet};
use crate::model::to_usize;

const POINTS: usize = 48;

fn any_range() -> impl Strategy<Value = Range<u64>> {
    (0..40u64, 0..9u64).prop_map(|(start, len)| start..start + len)
}

/// The runs of equal values within `range`.
fn runs<V: Copy + Eq>(array: &[Option<V>], range: &Range<u64>) -> Vec<(Range<u64>, Option<V>)> {
    let value = |point: &u64| array[to_usize(*point)];
    let points = Vec::from_iter(range.clone());
    let runs = points.chunk_by(|a, b| value(a) == value(b));
    runs.map(|run| (run[0]..run[0] + run.len() as u64, value(&run[0])))
        .collect()
}

fn filled<V>(runs: Vec<(Range<u64>, Option<V>)>) -> Vec<(Range<u64>, V)> {
    runs.into_iter()
        .filter_map(|(range, value)| Some((range, value?)))
        .collect()
}

fn compare<V: Copy + Eq + std::fmt::Debug>(
    map: &RangeMap<V>,
    array: &[Option<V>],
    query: &Range<u64>,
) {
    let copy = |(range, value): (Range<u64>, &V)| (range, *value);
    let mut all = filled(runs(array, &(0..POINTS as u64)));
    assert_eq!(Vec::from_iter(map.iter().map(copy)), all);
    assert_eq!((map.len(), map.is_empty()), (all.len(), all.is_empty()));
    assert_eq!(map.total_len(), array.iter().flatten().count() as u64);
    all.retain(|(range, _)| range.clone().any(|point| query.contains(&point)));
    assert_eq!(
        Vec::from_iter(map.overlapping(query.clone()).map(copy)),
        all
    );
    assert_eq!(map.overlaps(query), !all.is_empty());
    assert_eq!(
        map.contains(query.start),
        array[to_usize(query.start)].is_some()
    );
    let parts = runs(array, query);
    assert_eq!(map.parts(query.clone()), parts);
    let gaps = parts.into_iter().filter(|(_, value)| value.is_none());
    assert!(map.gaps(query.clone()).eq(gaps.map(|(range, _)| range)));
}

/// Makes each edit (`None` removes), and checks that a clone from before it is unchanged.
fn edit<V: Copy + Eq + std::fmt::Debug>(
    mut map: RangeMap<V>,
    mut array: [Option<V>; POINTS],
    edits: Vec<(Range<u64>, Option<V>)>,
) {
    for (range, value) in edits {
        let earlier = map.clone();
        let replaced = match value {
            Some(value) => map.insert(range.clone(), value),
            None => map.remove(range.clone()),
        };
        assert_eq!(replaced, filled(runs(&array, &range)));
        compare(&earlier, &array, &range);
        array[to_usize(range.start)..to_usize(range.end)].fill(value);
        compare(&map, &array, &range);
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn an_edited_map_agrees_with_an_array(
        edits in vec((any_range(), prop::option::of(0..2u8)), 0..60),
    ) {
        edit(RangeMap::default(), [None; POINTS], edits);
    }

    #[test]
    fn a_collected_set_agrees_with_an_array(
        ranges in vec(any_range(), 0..12),
        edits in vec((any_range(), any::<Option<()>>()), 1..6),
    ) {
        let mut array = [None; POINTS];
        ranges.iter().cloned().flatten().for_each(|point| array[to_usize(point)] = Some(()));
        let (collected, mut extended) = (RangeSet::from_iter(ranges.clone()), RangeSet::default());
        extended.extend(ranges);
        prop_assert_eq!(&collected, &extended);
        edit(collected, array, edits);
    }
}
