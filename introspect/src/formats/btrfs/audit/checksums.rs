//! Audits checksum items against data extents and the files that reference them.

use blksight_spec::btrfs::{BTRFS_CSUM_TREE, BTRFS_EXTENT_CSUM_OBJECTID, BtrfsKeyType};

use super::balance::Coverage;
use super::*;
use crate::model::ranges::RangeSet;

/// The logical addresses that a step has lost, and those that it has gained.
fn changes(coverage: Coverage) -> [RangeSet; 2] {
    let rest = coverage.nonzero();
    [-1, 1].map(|sign| {
        let spans = rest.iter().filter(|(_, sum)| sum.signum() == sign);
        spans.map(|(span, _)| span.range()).collect()
    })
}

fn difference(from: &RangeSet, taken: &RangeSet) -> impl Iterator<Item = Span> {
    from.ranges().flat_map(|it| taken.gaps(it)).map(Span::of)
}

/// The parts of `span` that none of `parts` covers.
fn gaps(span: Span, parts: Vec<Span>) -> Vec<Span> {
    let covered: RangeSet = parts.into_iter().map(Span::range).collect();
    covered.gaps(span.range()).map(Span::of).collect()
}

#[derive(Default)]
pub(super) struct Checksums {
    sums: Coverage,
    data: Coverage,
    /// The ranges that files newly reference, and whether each must have checksums.
    referenced: Vec<(Span, FileId, bool)>,
}

/// The addresses that a checksum item is for.
pub(super) fn csum_range(trees: &Trees<'_>, item: &Item<'_>) -> Span {
    let sectors = item.body().len() as u64 / trees.sb.csum_size();
    Span::new(item.key.offset, sectors * u64::from(trees.sb.sectorsize()))
}

fn data(item: &Item<'_>) -> Result<Option<Span>> {
    let view = item.view()?;
    let extent = view
        .body_as_extent_item()?
        .filter(|extent| !extent.is_tree_block());
    Ok(extent.map(|extent| Span::new(item.key.object, extent.length())))
}

impl Checksums {
    pub(super) fn item(&mut self, states: States<'_>, side: Side, item: &Item<'_>) {
        if item.key.kind == BtrfsKeyType::EXTENT_CSUM {
            self.sums.add(csum_range(states.new, item), sign(side));
        }
    }

    /// Adds an item of the extent tree.
    pub(super) fn extent(&mut self, side: Side, item: &Item<'_>) -> Result<()> {
        if let Some(span) = data(item)? {
            self.data.add(span, sign(side));
        }
        Ok(())
    }

    pub(super) fn referenced(&mut self, span: Span, file: FileId, has_sums: bool) {
        self.referenced.push((span, file, has_sums));
    }

    pub(super) fn finish(mut self, states: States<'_>, evidence: &mut Evidence) -> Result<()> {
        let ([dropped, added], [freed, allocated]) = (changes(self.sums), changes(self.data));
        let new = states.new;
        let mut report = |file: FileId, state: &'static str, spans: Vec<Span>| {
            for span in spans {
                let (start, end) = states.place(span);
                evidence.push(
                    &BTRFS_CHECKSUMS,
                    row![file, start, end, span.start, span.end(), state],
                );
            }
        };
        // Checksums nearly always come and go with their extent, which needs no lookup.
        for span in difference(&added, &allocated) {
            report(FileId::NONE, "stray", gaps(span, data_in(new, span)?));
        }
        for span in difference(&freed, &dropped) {
            report(FileId::NONE, "stray", sums_in(new, span)?);
        }
        for span in difference(&dropped, &freed) {
            for kept in data_in(new, span)? {
                report(FileId::NONE, "dropped", gaps(kept, sums_in(new, kept)?));
            }
        }
        self.referenced.sort_unstable();
        for (span, file, has_sums) in self.referenced {
            if !has_sums {
                report(file, "unwanted", sums_in(new, span)?);
                continue;
            }
            for older in added.gaps(span.range()).map(Span::of) {
                report(file, "missing", gaps(older, sums_in(new, older)?));
            }
        }
        Ok(())
    }
}

/// The parts of `span` that have checksums.
fn sums_in(trees: &Trees<'_>, span: Span) -> Result<Vec<Span>> {
    let Some(root) = trees.root_of(BTRFS_CSUM_TREE)? else {
        return Ok(Vec::new());
    };
    let key = |address| {
        Key::new(
            BTRFS_EXTENT_CSUM_OBJECTID,
            BtrfsKeyType::EXTENT_CSUM,
            address,
        )
    };
    let first = trees
        .floor(root, key(span.start))?
        .map_or(key(span.start), |item| item.key);
    let mut parts = Vec::new();
    for item in trees.items(root, first.max(key(0))..=key(span.end().saturating_sub(1)))? {
        parts.extend(csum_range(trees, &item?).within(span));
    }
    Ok(parts)
}

/// The parts of `span` that are in data extents.
fn data_in(trees: &Trees<'_>, span: Span) -> Result<Vec<Span>> {
    let root = trees.extent_tree()?;
    let before = trees.floor(root, *Key::all_of(span.start).end())?;
    let first = before.map_or(span.start, |item| item.key.object);
    let mut parts = Vec::new();
    for item in trees.items(root, Key::objects(first, span.end().saturating_sub(1)))? {
        parts.extend(data(&item?)?.and_then(|extent| extent.within(span)));
    }
    Ok(parts)
}
