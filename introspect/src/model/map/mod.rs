//! The block map: the type and the owner of each byte of a volume.
//!
//! A map is a value. Editing one makes another that shares all the buckets that did not change, so
//! queue threads read the published map without a lock while the next is being made.

mod bucket;
mod claim;

use imbl::OrdMap;
use imbl::ordmap::DiffItem;

use bucket::{BUCKET_BYTES, Bucket, Piece, split};
pub use claim::{BlockType, Class};
pub(crate) use claim::{Claim, DATA, FREE};

use crate::model::HashMap;
use crate::model::error::{Error, Result};
use crate::model::side::Side;
use crate::model::span::Span;

/// Limits the memory of one volume's map. A piece takes 40 bytes.
const MAX_PIECES: usize = 1 << 25;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct BlockMap {
    /// File data is kept separately. It is most of the map, and no write is held for it.
    data: OrdMap<u64, Bucket>,
    structures: OrdMap<u64, Bucket>,
    pieces: usize,
}

/// Claims to remove from a map and to add to it. All removals are applied first.
///
/// Claims are sets of bytes: a claim may be removed in different parts than it was added in, and adding
/// it twice is the same as adding it once.
#[derive(Debug)]
pub(crate) struct MapEdits {
    /// The key is whether the pieces are file data, and the bucket's number. The value is indexed by
    /// side.
    buckets: HashMap<(bool, u64), [Vec<Piece>; 2]>,
    volume_size: u64,
    pieces: usize,
}

impl MapEdits {
    pub(crate) fn new(volume_size: u64) -> Self {
        Self {
            buckets: HashMap::default(),
            volume_size,
            pieces: 0,
        }
    }

    pub(crate) fn push(&mut self, side: Side, claim: Claim) -> Result<()> {
        if side == Side::New && claim.span.end() > self.volume_size {
            let (name, start) = (claim.ty.name(), claim.span.start);
            return Err(Error::corrupt(format!(
                "{name} at byte {start} reaches past the volume's end"
            )));
        }
        let is_data = claim.ty.class() == Class::Data;
        for (number, start, end) in split(claim.span) {
            let pieces = &mut self.buckets.entry((is_data, number)).or_default()[side as usize];
            let piece = Piece::new(&claim, start, end);
            if !pieces.last_mut().is_some_and(|last| last.merge(&piece)) {
                pieces.push(piece);
                self.pieces += 1;
                check_limit(self.pieces)?;
            }
        }
        Ok(())
    }

    /// Adds one side of `other`.
    pub(crate) fn merge(&mut self, side: Side, other: Self) -> Result<()> {
        for (bucket, mut sides) in other.buckets {
            let ours = &mut self.buckets.entry(bucket).or_default()[side as usize];
            let theirs = &mut sides[side as usize];
            self.pieces += theirs.len();
            match ours.is_empty() {
                true => std::mem::swap(ours, theirs),
                false => ours.append(theirs),
            }
        }
        check_limit(self.pieces)
    }
}

fn check_limit(pieces: usize) -> Result<()> {
    if pieces > MAX_PIECES {
        return Err(Error::Limit(format!(
            "the block map has over {MAX_PIECES} extents"
        )));
    }
    Ok(())
}

impl BlockMap {
    pub(crate) fn apply(&mut self, edits: MapEdits) -> Result<()> {
        for ((is_data, number), [removed, added]) in edits.buckets {
            let buckets = match is_data {
                true => &mut self.data,
                false => &mut self.structures,
            };
            let old = buckets.get(&number).cloned().unwrap_or_default();
            let new = old.edited(&removed, &added);
            self.pieces = self.pieces - old.len() + new.len();
            match new.len() {
                0 => buckets.remove(&number),
                _ => buckets.insert(number, new),
            };
        }
        check_limit(self.pieces)
    }

    /// The claims on `span` other than file data, each clipped to it.
    pub(crate) fn structures(&self, span: Span) -> impl Iterator<Item = Claim> {
        claims(&self.structures, span)
    }

    /// The claims of file data on `span`, each clipped to it.
    pub(crate) fn data(&self, span: Span) -> impl Iterator<Item = Claim> {
        claims(&self.data, span)
    }

    /// A fast check that there are no [`structures`](Self::structures) on `span`. It may return false
    /// even if there are none.
    #[inline]
    pub(crate) fn is_clear_of_structures(&self, span: Span) -> bool {
        within_one_bucket(span).is_some_and(|(number, start, end)| {
            let bucket = self.structures.get(&number);
            bucket.is_none_or(|bucket| bucket.claims(number, start, end).next().is_none())
        })
    }

    /// A fast path that returns the claim on `span` if it is the only one, and is file data. It may
    /// miss one.
    #[inline]
    pub(crate) fn single_data_extent(&self, span: Span) -> Option<Claim> {
        let (number, start, end) = within_one_bucket(span)?;
        let mut claims = self.data.get(&number)?.claims(number, start, end);
        let claim = claims.next()?;
        (claims.next().is_none() && self.is_clear_of_structures(span)).then_some(claim)
    }

    /// All the claims on `span`, each clipped to it.
    pub(crate) fn claims(&self, span: Span) -> impl Iterator<Item = Claim> {
        self.structures(span).chain(self.data(span))
    }

    /// Reports the claims that only this map has as old, and those that only `later` has as new.
    pub(crate) fn differences(&self, later: &Self, report: &mut dyn FnMut(Side, Claim)) {
        let empty = Bucket::default();
        let structures = self.structures.diff(&later.structures);
        for difference in structures.chain(self.data.diff(&later.data)) {
            let (number, old, new) = match difference {
                DiffItem::Add(number, new) => (number, &empty, new),
                DiffItem::Remove(number, old) => (number, old, &empty),
                DiffItem::Update { old, new } => (old.0, old.1, new.1),
            };
            old.without(new, *number, |claim| report(Side::Old, claim));
            new.without(old, *number, |claim| report(Side::New, claim));
        }
    }

    /// The first claim of this map that `other` does not have, and the reverse.
    pub(crate) fn first_difference(&self, other: &Self) -> Option<(Option<Claim>, Option<Claim>)> {
        let all = Span::new(0, u64::MAX - BUCKET_BYTES);
        let (mut ours, mut theirs) = (self.claims(all), other.claims(all));
        let pairs = std::iter::repeat_with(|| (ours.next(), theirs.next()));
        pairs
            .take_while(|pair| *pair != (None, None))
            .find(|(a, b)| a != b)
    }
}

#[inline]
fn within_one_bucket(span: Span) -> Option<(u64, u32, u32)> {
    let mut parts = split(span);
    parts.next().filter(|_| parts.next().is_none())
}

fn claims(buckets: &OrdMap<u64, Bucket>, span: Span) -> impl Iterator<Item = Claim> {
    let first = span.start / BUCKET_BYTES;
    let last = span.end().saturating_sub(1) / BUCKET_BYTES;
    // Nearly every request is within one bucket, and a lookup is much cheaper than a range.
    let one = (first == last)
        .then(|| buckets.get_key_value(&first))
        .flatten();
    let many = (first < last)
        // The range iterator is large. Unboxed, it would be copied in every lookup.
        .then(|| Box::new(buckets.range(first..=last)))
        .into_iter()
        .flatten();
    one.into_iter()
        .chain(many)
        .flat_map(move |(&number, bucket)| {
            let part = span.within(Span::new(number * BUCKET_BYTES, BUCKET_BYTES));
            let (_, start, end) = part.and_then(|part| split(part).next()).unwrap_or_default();
            bucket.claims(number, start, end)
        })
}

#[cfg(test)]
mod tests;
