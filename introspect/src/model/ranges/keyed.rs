//! Sorting, merging and subtracting lists of ranges that each have a key, such as an owner.
//!
//! Ranges with different keys may overlap, which a [`RangeMap`](super::RangeMap) does not allow.

/// The points `start..end` of the set `key`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Interval<K> {
    pub(crate) key: K,
    pub(crate) start: u64,
    pub(crate) end: u64,
}

/// Sorts, and merges the intervals of one key that overlap or touch. Equal sets become equal lists.
pub(crate) fn normalise<K: Ord + Copy>(intervals: &mut Vec<Interval<K>>) {
    // Most lists are a few runs that are in order already, which the stable sort only merges.
    intervals.sort();
    intervals.dedup_by(|next, last| {
        let joins = next.key == last.key && next.start <= last.end;
        if joins {
            last.end = last.end.max(next.end);
        }
        joins
    });
}

/// Whether [`normalise`] would leave the intervals unchanged.
pub(crate) fn is_normal<K: Ord + Copy>(intervals: &[Interval<K>]) -> bool {
    intervals.is_sorted_by(|last, next| (last.key, last.end) < (next.key, next.start))
}

/// Calls `keep` with what is in `from` and not in `taken`. Both are normalised.
pub(crate) fn subtract<K: Ord + Copy>(
    from: &[Interval<K>],
    mut taken: &[Interval<K>],
    mut keep: impl FnMut(Interval<K>),
) {
    for mut rest in from.iter().copied() {
        let before = taken.partition_point(|cut| (cut.key, cut.end) <= (rest.key, rest.start));
        taken = &taken[before..];
        for cut in taken {
            if cut.key != rest.key || cut.start >= rest.end {
                break;
            }
            if cut.start > rest.start {
                keep(Interval {
                    end: cut.start,
                    ..rest
                });
            }
            rest.start = cut.end;
        }
        if rest.start < rest.end {
            keep(rest);
        }
    }
}
