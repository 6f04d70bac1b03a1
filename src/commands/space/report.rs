//! Computes one volume's free-space histogram and block type map.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use blksight_introspect::{Class, Layout, Run, Summary};
use serde::Serialize;

#[derive(Serialize)]
pub(super) struct Report<'a> {
    v: u32,
    pub(super) volume: &'a str,
    pub(super) fs: &'static str,
    pub(super) size: u64,
    block_size: u64,
    pub(super) free: u64,
    pub(super) extents: u64,
    pub(super) smallest: u64,
    pub(super) largest: u64,
    pub(super) histogram: Vec<Bucket>,
    /// `None` if damage prevented the blocks from being classified.
    #[serde(flatten)]
    pub(super) map: Option<Map>,
    #[serde(skip)]
    pub(super) has_colour: bool,
}

/// The free extents of at least `from` bytes, and fewer than twice that.
#[derive(Serialize)]
pub(super) struct Bucket {
    pub(super) from: u64,
    pub(super) below: u64,
    pub(super) extents: u64,
    pub(super) bytes: u64,
}

#[derive(Serialize)]
pub(super) struct Map {
    /// The total for each block type, largest first.
    pub(super) types: Vec<Total>,
    pub(super) cell_size: u64,
    pub(super) cells: Vec<Cell>,
}

#[derive(Serialize)]
pub(super) struct Total {
    #[serde(rename = "type")]
    pub(super) ty: &'static str,
    pub(super) class: &'static str,
    pub(super) bytes: u64,
}

#[derive(Serialize)]
pub(super) struct Cell {
    /// The most common type among the cell's used bytes, so that free space does not hide metadata.
    #[serde(rename = "type")]
    pub(super) ty: &'static str,
    pub(super) used: u64,
}

/// One bucket for each power of two, from the smallest extent to the largest.
fn histogram(free: &[u64]) -> Vec<Bucket> {
    let powers = || free.iter().filter_map(|len| len.checked_ilog2());
    let (Some(least), Some(most)) = (powers().min(), powers().max()) else {
        return Vec::new();
    };
    let empty = |power: u32| Bucket {
        from: 1u64 << power,
        below: 2u64.saturating_pow(power + 1),
        extents: 0,
        bytes: 0,
    };
    let mut buckets: Vec<_> = (least..=most).map(empty).collect();
    for (len, power) in free.iter().filter(|len| **len > 0).zip(powers()) {
        let bucket = &mut buckets[(power - least) as usize];
        bucket.extents += 1;
        bucket.bytes += len;
    }
    buckets
}

/// Sums the bytes of `runs` between `start` and `end` by type, largest first.
fn totals(runs: &[Run], start: u64, end: u64) -> Vec<Total> {
    let rest = &runs[runs.partition_point(|run| run.start + run.len <= start)..];
    let mut sums = BTreeMap::<_, u64>::new();
    for run in rest.iter().take_while(|run| run.start < end) {
        let key = (run.ty.name(), run.ty.class().name());
        *sums.entry(key).or_default() += end.min(run.start + run.len) - start.max(run.start);
    }
    let total = |((ty, class), bytes)| Total { ty, class, bytes };
    let mut totals: Vec<_> = sums.into_iter().map(total).collect();
    totals.sort_by_key(|total| Reverse(total.bytes));
    totals
}

impl Map {
    fn new(runs: &[Run], size: u64, cell_size: u64) -> Self {
        let free = Class::Free.name();
        let cell = |number: u64| {
            let mut used = totals(runs, number * cell_size, (number + 1) * cell_size);
            used.retain(|total| total.class != free);
            Cell {
                ty: used.first().map_or(free, |most| most.ty),
                used: used.iter().map(|total| total.bytes).sum(),
            }
        };
        Self {
            types: totals(runs, 0, size),
            cell_size,
            cells: (0..size.div_ceil(cell_size)).map(cell).collect(),
        }
    }
}

impl<'a> Report<'a> {
    pub(super) fn new(
        volume: &'a str,
        summary: &Summary,
        layout: &Layout,
        cells: u64,
        has_colour: bool,
    ) -> Self {
        let Layout { size, free, .. } = layout;
        let cell_size = size.div_ceil(cells).max(summary.block_size);
        let map = |runs: &Vec<_>| Map::new(runs, *size, cell_size.next_power_of_two());
        Self {
            v: super::VERSION,
            volume,
            fs: summary.fs,
            size: *size,
            block_size: summary.block_size,
            free: free.iter().sum(),
            extents: free.len() as u64,
            smallest: free.iter().copied().min().unwrap_or(0),
            largest: free.iter().copied().max().unwrap_or(0),
            histogram: histogram(free),
            map: layout.runs.as_ref().ok().map(map),
            has_colour,
        }
    }
}
