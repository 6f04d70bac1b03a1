//! The free space of an unmounted file system, and the use of its other space.

use std::sync::Arc;

use crate::model::contract::State;
use crate::model::device::DiskOffset;
use crate::model::error::Result;
use crate::model::indexed::IndexedState;
use crate::model::map::{BlockType, Class, FREE};
use crate::model::ranges::{Interval, RangeSet};
use crate::model::span::Span;
use crate::model::volume::{Reader, Volume};

/// Space that is not free, although nothing claims it.
static RESERVED: BlockType = BlockType::new("reserved", Class::Metadata);

/// A range of one block type that is contiguous both in the volume and on the disk.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Run {
    /// The offset in the volume.
    pub start: u64,
    /// The offset on the disk.
    pub offset: DiskOffset,
    /// The length in bytes.
    pub len: u64,
    /// The type of the blocks.
    pub ty: &'static BlockType,
}

/// The use of a file system's bytes.
#[derive(Debug)]
#[non_exhaustive]
pub struct Layout {
    /// The size of the file system in bytes.
    pub size: u64,
    /// The length of each free extent, in order.
    pub free: Vec<u64>,
    /// Every byte once, in order. With allocation maps, `free` is known even if this is an error.
    pub runs: Result<Vec<Run>>,
}

type Typed = Interval<&'static BlockType>;

fn interval(key: &'static BlockType, span: Span) -> Typed {
    let (start, end) = (span.start, span.end());
    Interval { key, start, end }
}

/// Sorts the parts, and removes overlaps in favour of the part that starts first.
fn disjoint(mut parts: Vec<Typed>) -> Vec<Typed> {
    parts.sort_by_key(|part| part.start);
    let mut reach = 0;
    parts.retain_mut(|part| {
        part.start = part.start.max(reach);
        reach = reach.max(part.end);
        part.start < part.end
    });
    parts.dedup_by(|next, last| {
        let joins = next.key == last.key && next.start == last.end;
        last.end = if joins { next.end } else { last.end };
        joins
    });
    parts
}

fn covered(parts: &[Typed]) -> RangeSet {
    parts.iter().map(|part| part.start..part.end).collect()
}

impl Layout {
    pub(crate) fn read(
        state: &Arc<dyn State>,
        reader: &Reader<'_>,
        volume: &Volume,
    ) -> Result<Self> {
        let (tree, whole) = (state.tree(reader)?, Span::new(0, state.status().size));
        let used = IndexedState::scan_with(Arc::clone(state), reader, false).map(|indexed| {
            let claims = indexed.map.claims(whole);
            disjoint(claims.map(|claim| interval(claim.ty, claim.span)).collect())
        });
        let (free, used): (RangeSet, _) = match tree.free(whole)? {
            Some(spans) => (spans.into_iter().map(Span::range).collect(), used),
            None => {
                let room = tree.allocatable().within(whole).map_or(0..0, Span::range);
                let used = used?;
                (covered(&used).gaps(room).collect(), Ok(used))
            }
        };
        let runs = used.map(|mut parts| {
            let everything = RangeSet::from_iter([whole.range()]);
            for (ty, ranges) in [(&FREE, &free), (&RESERVED, &everything)] {
                let taken = covered(&parts);
                let rest = ranges.ranges().flat_map(|range| taken.gaps(range));
                parts.extend(rest.map(|range| interval(ty, Span::of(range))));
            }
            let located = |Interval { key, start, end }| {
                volume.locate(Span::of(start..end)).map(move |part| Run {
                    start: part.span.start,
                    offset: part.disk,
                    len: part.span.len,
                    ty: key,
                })
            };
            disjoint(parts).into_iter().flat_map(located).collect()
        });
        Ok(Self {
            size: whole.len,
            free: free.ranges().map(|part| part.end - part.start).collect(),
            runs,
        })
    }
}
