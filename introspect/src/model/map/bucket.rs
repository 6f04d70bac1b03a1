//! The claims on one aligned range of a volume.

use std::sync::Arc;

use super::{BlockType, Claim};
use crate::model::file::FileId;
use crate::model::ranges::{Interval, RangeSet, normalise, subtract};
use crate::model::span::Span;

/// Small enough to copy for each change, and large enough that a big file needs few.
pub(super) const BUCKET_BYTES: u64 = 16 << 20;

/// Adjacent pieces can be merged if their keys are equal.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Key {
    owner: FileId,
    /// The claim's offset minus its start in the volume.
    shift: u64,
    ty: &'static BlockType,
}

impl Key {
    fn claim(self, bucket: u64, start: u64, end: u64) -> Claim {
        let span = Span::new(bucket * BUCKET_BYTES + start, end - start);
        Claim {
            span,
            ty: self.ty,
            owner: self.owner,
            offset: span.start.wrapping_add(self.shift),
        }
    }
}

/// The part of a claim that is in one bucket, relative to the bucket's start.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Piece {
    start: u32,
    end: u32,
    key: Key,
}

/// The buckets that `span` overlaps, and its part of each.
pub(super) fn split(span: Span) -> impl Iterator<Item = (u64, u32, u32)> {
    let buckets = span.start / BUCKET_BYTES..span.end().div_ceil(BUCKET_BYTES);
    buckets.filter(move |_| span.len > 0).map(move |number| {
        let inside = |byte: u64| narrow(byte.saturating_sub(number * BUCKET_BYTES));
        (number, inside(span.start), inside(span.end()))
    })
}

fn narrow(byte: u64) -> u32 {
    byte.min(BUCKET_BYTES) as u32
}

impl Piece {
    pub(super) fn new(claim: &Claim, start: u32, end: u32) -> Self {
        let shift = claim.offset.wrapping_sub(claim.span.start);
        Self {
            start,
            end,
            key: Key {
                owner: claim.owner,
                shift,
                ty: claim.ty,
            },
        }
    }

    /// Appends `next` if it continues this piece, and returns whether it does.
    pub(super) fn merge(&mut self, next: &Self) -> bool {
        let is_continuation = self.end == next.start && self.key == next.key;
        if is_continuation {
            self.end = next.end;
        }
        is_continuation
    }

    fn interval(&self) -> Interval<Key> {
        Interval {
            key: self.key,
            start: self.start.into(),
            end: self.end.into(),
        }
    }
}

/// The pieces are sorted and fully merged, so equal sets of claims give equal buckets.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Bucket {
    pieces: Arc<[Piece]>,
    has_overlaps: bool,
}

impl Bucket {
    pub(super) fn len(&self) -> usize {
        self.pieces.len()
    }

    /// The claims on `start..end` of bucket `number`, clipped to that range.
    pub(super) fn claims(&self, number: u64, start: u32, end: u32) -> impl Iterator<Item = Claim> {
        let first = if self.has_overlaps {
            0
        } else {
            self.pieces.partition_point(|piece| piece.end <= start)
        };
        let pieces = self.pieces[first..]
            .iter()
            .take_while(move |piece| piece.start < end);
        pieces
            .filter(move |piece| piece.end > start)
            .map(move |piece| {
                let (start, end) = (piece.start.max(start), piece.end.min(end));
                piece.key.claim(number, start.into(), end.into())
            })
    }

    /// Reports the claims of bucket `number` that this version has and `other` lacks.
    pub(super) fn without(&self, other: &Self, number: u64, mut report: impl FnMut(Claim)) {
        let only_in = |ours: &Self, theirs: &Self| {
            let mut theirs = theirs.pieces.iter().peekable();
            let is_only_ours = |piece: &&Piece| {
                while theirs.next_if(|other| other < piece).is_some() {}
                theirs.peek() != Some(piece)
            };
            let pieces = ours.pieces.iter().filter(is_only_ours);
            let mut intervals = pieces.map(Piece::interval).collect();
            normalise(&mut intervals);
            intervals
        };
        subtract(&only_in(self, other), &only_in(other, self), |part| {
            report(part.key.claim(number, part.start, part.end));
        });
    }

    /// This bucket without `removed`, and then with `added`.
    pub(super) fn edited(&self, removed: &[Piece], added: &[Piece]) -> Self {
        // A scan mostly reports a bucket's pieces in order, and they can then be used as they are.
        let is_separate =
            |a: &Piece, b: &Piece| a.end < b.start || a.end == b.start && a.key != b.key;
        if self.pieces.is_empty() && added.is_sorted_by(is_separate) {
            return Self {
                pieces: added.into(),
                has_overlaps: false,
            };
        }
        let (untouched, mut touched) = self.partition_by_edits(removed.iter().chain(added));
        let mut removed: Vec<_> = removed.iter().map(Piece::interval).collect();
        normalise(&mut removed);
        normalise(&mut touched);
        let mut result: Vec<_> = added.iter().map(Piece::interval).collect();
        subtract(&touched, &removed, |kept| result.push(kept));
        normalise(&mut result);

        let mut pieces = untouched;
        pieces.extend(result.iter().map(|kept| Piece {
            start: narrow(kept.start),
            end: narrow(kept.end),
            key: kept.key,
        }));
        // The stable sort finds the long run that is in order already, and only merges it.
        pieces.sort();
        let has_overlaps = pieces.windows(2).any(|pair| pair[1].start < pair[0].end);
        Self {
            pieces: pieces.into(),
            has_overlaps,
        }
    }

    /// The pieces that no edit overlaps or touches, and the others.
    fn partition_by_edits<'e>(
        &self,
        edits: impl Iterator<Item = &'e Piece>,
    ) -> (Vec<Piece>, Vec<Interval<Key>>) {
        let (mut untouched, mut touched) = (Vec::with_capacity(self.len() + 8), Vec::new());
        if self.pieces.is_empty() {
            return (untouched, touched);
        }
        let edited = RangeSet::from_iter(edits.map(|edit| edit.start.into()..edit.end.into()));
        let mut edited = edited.ranges().peekable();
        for piece in self.pieces.iter() {
            let (start, end) = (u64::from(piece.start), u64::from(piece.end));
            while edited.next_if(|edit| edit.end < start).is_some() {}
            if edited.peek().is_some_and(|edit| edit.start <= end) {
                touched.push(piece.interval());
            } else {
                untouched.push(*piece);
            }
        }
        (untouched, touched)
    }
}
