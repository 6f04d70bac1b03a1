//! The rows of the relations about ranges of the volume.

use std::borrow::Cow;
use std::cell::OnceCell;
use std::ops::Range;

use crate::model::contract::Tree;
use crate::model::error::Result;
use crate::model::evidence::common::*;
use crate::model::evidence::{ClaimKey, Relation, Rows, SearchHint, Term, row};
use crate::model::file::FileId;
use crate::model::map::BlockMap;
use crate::model::ranges::{Interval, RangeSet, is_normal, normalise, subtract};
use crate::model::span::Span;

fn merged(spans: impl IntoIterator<Item = Span>) -> RangeSet {
    spans.into_iter().map(Span::range).collect()
}

pub(super) struct SpaceRows<'a> {
    tree: &'a dyn Tree,
    /// The block maps before and after the step.
    maps: [&'a BlockMap; 2],
    size: u64,
    reported: &'a [Vec<Interval<ClaimKey>>; 2],
    /// What was lost and gained, sorted by owner.
    net: OnceCell<[Cow<'a, [Interval<ClaimKey>]>; 2]>,
    hints: [SearchHint; 2],
}

impl<'a> SpaceRows<'a> {
    pub(super) fn new(
        tree: &'a dyn Tree,
        maps: [&'a BlockMap; 2],
        size: u64,
        reported: &'a [Vec<Interval<ClaimKey>>; 2],
    ) -> Self {
        Self {
            tree,
            maps,
            size,
            reported,
            net: OnceCell::new(),
            hints: Default::default(),
        }
    }

    fn net(&self) -> &[Cow<'a, [Interval<ClaimKey>]>; 2] {
        self.net.get_or_init(|| {
            if let [lost, gained] = self.reported
                && lost.is_empty()
                && is_normal(gained)
            {
                return [lost.into(), gained.into()];
            }
            let mut reported = self.reported.clone();
            reported.iter_mut().for_each(normalise);
            [0, 1].map(|side| {
                let mut only = Vec::new();
                subtract(&reported[side], &reported[1 - side], |part| only.push(part));
                only.into()
            })
        })
    }

    /// Returns false if `relation` is not about ranges.
    pub(super) fn rows(
        &self,
        relation: &Relation,
        inputs: &[Term<'_>],
        rows: Rows<'_>,
    ) -> Result<bool> {
        let span = || {
            let [from, to] = [0, 1].map(|column| inputs[column].number().min(self.size));
            Span::new(from, to.saturating_sub(from))
        };
        let ranges = |range: Range<u64>| rows(&row![range.start, range.end]);
        if *relation == GAINED || *relation == LOST {
            for &Interval { key, start, end } in &*self.net()[usize::from(*relation == GAINED)] {
                rows(&row![key.owner, key.ty.name(), start, end]);
            }
        } else if *relation == GAINED_SPACE || *relation == LOST_SPACE {
            let parts = self.net()[usize::from(*relation == GAINED_SPACE)].iter();
            let parts: RangeSet = parts.map(|part| part.start..part.end).collect();
            parts.ranges().for_each(ranges);
        } else if *relation == FREE_IN {
            let free = self.tree.free(span())?.into_iter().flatten();
            merged(free).ranges().for_each(ranges);
        } else if *relation == ALLOCATED_IN {
            if let Some(free) = self.tree.free(span())? {
                merged(free).gaps(span().range()).for_each(ranges);
            }
        } else if *relation == OWNER_IN {
            for claim in self.maps[1].claims(self.widen(span())) {
                if let Some(used) = self.widen(claim.span).within(span()) {
                    rows(&row![claim.owner, claim.ty.name(), used.start, used.end()]);
                }
            }
        } else if *relation == UNOWNED_IN || *relation == OLD_UNOWNED_IN {
            let span = self.widen(span());
            let owned = self.maps[usize::from(*relation == UNOWNED_IN)]
                .claims(span)
                .map(|claim| self.widen(claim.span));
            merged(owned).gaps(span.range()).for_each(ranges);
        } else if *relation == OVERLAP_IN {
            self.overlaps(span(), rows);
        } else if *relation == GROWTH {
            rows(&row![self.growth(inputs[0].file())]);
        } else {
            return Ok(false);
        }
        Ok(true)
    }

    /// Rounds `span` outwards to whole allocation units.
    fn widen(&self, span: Span) -> Span {
        let unit = self.tree.allocation_unit();
        let start = span.start - span.start % unit;
        Span::of(start..span.end().div_ceil(unit).saturating_mul(unit))
    }

    /// Pairs each claim with the one before it that reaches furthest. Thousands of files may share a
    /// block, and this shows every claim that overlaps without listing every pair.
    fn overlaps(&self, span: Span, rows: Rows<'_>) {
        let mut claimed = 0;
        let covered = merged(self.maps[1].claims(span).map(|claim| {
            claimed += u128::from(claim.span.len);
            claim.span
        }));
        if claimed == u128::from(covered.total_len()) {
            return;
        }
        let mut claims: Vec<_> = self.maps[1].claims(span).collect();
        claims.sort_by_key(|claim| claim.span.start);
        let mut claims = claims.into_iter();
        let Some(mut a) = claims.next() else { return };
        for b in claims {
            if let Some(both) = a.span.within(b.span) {
                let (ty, other_ty) = (a.ty.name(), b.ty.name());
                let Range { start, end } = both.range();
                rows(&row![a.owner, ty, b.owner, other_ty, start, end]);
            }
            if b.span.end() > a.span.end() {
                a = b;
            }
        }
    }

    fn growth(&self, file: FileId) -> i128 {
        let [lost, gained] = [0, 1].map(|side| {
            let parts = self.hints[side].seek(&self.net()[side], |part| part.key.owner, file);
            parts.iter().take_while(move |part| part.key.owner == file)
        });
        let length = |start: u64, end: u64| i128::from(end - start);
        if self.tree.allocation_unit() == 1 {
            let [lost, gained] = [lost, gained]
                .map(|parts| parts.map(|part| length(part.start, part.end)).sum::<i128>());
            return gained - lost;
        }
        // An allocation unit counts as long as the file has any part of it.
        let changed = lost.chain(gained);
        let changed = merged(changed.map(|part| self.widen(Span::of(part.start..part.end))));
        let [before, after] = self.maps.map(|map| {
            let claims = changed.ranges().flat_map(|part| map.claims(Span::of(part)));
            let owned = claims.filter(|claim| claim.owner == file);
            i128::from(merged(owned.map(|claim| self.widen(claim.span))).total_len())
        });
        after - before
    }
}
