//! A list of rows, with the hash indexes that joins have asked for.
//!
//! Rows are only ever appended, and an index links those of one key in ascending order. So a
//! [`Cursor`] stays valid while its table grows, and no order depends on a hash.

use std::hash::{BuildHasher, Hasher};
use std::ops::Range;

use foldhash::fast::RandomState;
use hashbrown::HashTable;
use hashbrown::hash_table::Entry;
use smallvec::SmallVec;

use crate::schema::{Cell, MAX_COLUMNS};

/// Up to this many rows, a linear search is faster than hashing.
const MAX_LINEAR_ROWS: u32 = 8;
/// A table that grew beyond this frees its memory, which also keeps clearing it cheap.
const MAX_RETAINED_ROWS: u32 = 4096;
/// Building an index costs as much as several full scans, and many goals run only once.
const SCANS_BEFORE_INDEX: u8 = 6;
const END: u32 = u32::MAX;

/// The values of some of a row's columns, from left to right.
pub(super) type Key = SmallVec<[Cell; 6]>;

#[derive(Debug, Default)]
pub(crate) struct Table {
    /// Whether this evaluation has begun to fill it.
    pub(super) open: bool,
    /// The rows that the previous round of a recursion added.
    pub(super) delta: Range<u32>,
    pub(super) arity: usize,
    len: u32,
    /// The first column is known to be strictly ascending in this many leading rows.
    ascending: u32,
    cells: Vec<Cell>,
    /// An index on all columns, if rows were inserted and there are more than `MAX_LINEAR_ROWS`.
    distinct: HashTable<Hashed>,
    indexes: Vec<Index>,
    hasher: RandomState,
}

/// A row with its hash, so that growing a hash table does not visit the rows.
#[derive(Clone, Copy, Debug)]
struct Hashed {
    hash: u32,
    row: u32,
}

#[derive(Debug, Default)]
struct Index {
    mask: u32,
    /// How many lookups have scanned the table instead of building this index.
    scans: u8,
    /// The first and the last row of each key.
    chains: HashTable<(Hashed, u32)>,
    /// For each row that is indexed so far, the next with its key.
    next: Vec<u32>,
}

/// A position among the rows that match a key.
pub(super) struct Cursor {
    rows: Range<u32>,
    path: Path,
    /// The first of the rows that were fetched for this cursor alone.
    temporary_from: Option<u32>,
}

impl Cursor {
    #[inline]
    fn new(rows: Range<u32>, path: Path) -> Self {
        Self {
            rows,
            path,
            temporary_from: None,
        }
    }
}

enum Path {
    Filter(u32),
    Chain(usize),
}

#[inline]
fn columns(mut mask: u32) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let column = (mask != 0).then(|| mask.trailing_zeros() as usize);
        mask &= mask.wrapping_sub(1);
        column
    })
}

#[inline]
fn matches(row: &[Cell], mask: u32, key: &[Cell]) -> bool {
    let mut pairs = columns(mask).zip(key);
    pairs.all(|(column, &cell)| row[column] == cell)
}

fn hash(hasher: &RandomState, cells: impl Iterator<Item = Cell>) -> u32 {
    let mut hasher = hasher.build_hasher();
    cells.for_each(|cell| hasher.write_i128(cell));
    (hasher.finish() >> 32) as u32
}

/// The hash table takes its bucket from the low bits and its tag from the high ones.
fn widen(hash: u32) -> u64 {
    u64::from(hash) << 32 | u64::from(hash)
}

#[inline]
fn row_of(cells: &[Cell], arity: usize, row: u32) -> &[Cell] {
    &cells[row as usize * arity..][..arity]
}

impl Table {
    pub(super) fn clear(&mut self) {
        if self.len > MAX_RETAINED_ROWS
            || self.cells.capacity() > MAX_RETAINED_ROWS as usize * MAX_COLUMNS
        {
            *self = Self::default();
        } else if self.len > MAX_LINEAR_ROWS {
            self.distinct.clear();
            for index in &mut self.indexes {
                index.scans = 0;
                index.chains.clear();
                index.next.clear();
            }
        }
        (self.open, self.delta, self.len, self.ascending) = (false, 0..0, 0, 0);
        self.cells.clear();
    }

    #[inline]
    pub(super) fn len(&self) -> u32 {
        self.len
    }

    #[inline]
    pub(super) fn row(&self, row: u32) -> &[Cell] {
        row_of(&self.cells, self.arity, row)
    }

    pub(super) fn position(&self, cells: &[Cell]) -> Option<u32> {
        if self.len <= MAX_LINEAR_ROWS {
            return (0..self.len).find(|&row| self.row(row) == cells);
        }
        let hash = hash(&self.hasher, cells.iter().copied());
        let same = |old: &Hashed| old.hash == hash && self.row(old.row) == cells;
        self.distinct.find(widen(hash), same).map(|old| old.row)
    }

    /// Adds a row, and returns whether it is new.
    pub(crate) fn insert(&mut self, new: &[Cell]) -> bool {
        if self.len <= MAX_LINEAR_ROWS && self.position(new).is_some() {
            return false;
        }
        let (row, distinct) = (self.len, &mut self.distinct);
        let old_row = |row| row_of(&self.cells, self.arity, row);
        if row == MAX_LINEAR_ROWS {
            for row in 0..MAX_LINEAR_ROWS {
                let hash = hash(&self.hasher, old_row(row).iter().copied());
                distinct.insert_unique(widen(hash), Hashed { hash, row }, |old| widen(old.hash));
            }
        }
        if row >= MAX_LINEAR_ROWS {
            let hash = hash(&self.hasher, new.iter().copied());
            let same = |old: &Hashed| old.hash == hash && old_row(old.row) == new;
            match distinct.entry(widen(hash), same, |old| widen(old.hash)) {
                Entry::Occupied(_) => return false,
                Entry::Vacant(entry) => entry.insert(Hashed { hash, row }),
            };
        }
        self.cells.extend_from_slice(new);
        self.len += 1;
        true
    }

    /// Appends a cell to the row under construction.
    #[inline]
    pub(crate) fn push(&mut self, cell: Cell) {
        self.cells.push(cell);
    }

    /// Ends the row without checking for a duplicate. A table uses this for all rows or for none.
    #[inline]
    pub(crate) fn end_row(&mut self) {
        self.len += 1;
    }

    /// Ends the row, and drops it if it is a duplicate.
    pub(crate) fn end_distinct_row(&mut self) {
        let row: SmallVec<[Cell; 12]> =
            self.cells.drain(self.len as usize * self.arity..).collect();
        self.insert(&row);
    }

    /// A cursor over the rows from `first` on, which [`release`](Self::release) removes again.
    #[inline]
    pub(super) fn select_temporary(&self, first: u32, mask: u32) -> Cursor {
        Cursor {
            rows: first..self.len,
            path: Path::Filter(mask),
            temporary_from: Some(first),
        }
    }

    #[inline]
    pub(super) fn release(&mut self, cursor: &Cursor) {
        if let Some(first) = cursor.temporary_from {
            self.cells.truncate(first as usize * self.arity);
            self.len = first;
        }
    }

    /// A cursor over the current rows that have `key` in the columns of `mask`.
    #[inline]
    pub(super) fn select(&mut self, mask: u32, key: &[Cell]) -> Cursor {
        if self.len <= MAX_LINEAR_ROWS || mask == 0 {
            return Cursor::new(0..self.len, Path::Filter(mask));
        }
        self.look_up(mask, key)
    }

    fn look_up(&mut self, mask: u32, key: &[Cell]) -> Cursor {
        if key.len() == self.arity && !self.distinct.is_empty() {
            let rows = self.position(key).map_or(0..0, |row| row..row + 1);
            return Cursor::new(rows, Path::Filter(0));
        }
        if mask & 1 == 1 && self.len > MAX_RETAINED_ROWS && self.is_ascending() {
            let row = self.search(key[0]);
            return Cursor::new(row..self.len.min(row + 1), Path::Filter(mask));
        }
        let Some(index) = self.index(mask) else {
            return Cursor::new(0..self.len, Path::Filter(mask));
        };
        let hash = hash(&self.hasher, key.iter().copied());
        let chain = self.indexes[index].chains.find(widen(hash), |(first, _)| {
            first.hash == hash && matches(self.row(first.row), mask, key)
        });
        let first = chain.map_or(END, |(first, _)| first.row);
        Cursor::new(first..self.len, Path::Chain(index))
    }

    /// Whether the first column is strictly ascending, so that binary search needs no index.
    fn is_ascending(&mut self) -> bool {
        let rises = |row: &u32| *row == 0 || self.row(row - 1)[0] < self.row(*row)[0];
        let end = (self.ascending..self.len).find(|row| !rises(row));
        self.ascending = end.unwrap_or(self.len);
        end.is_none()
    }

    /// The first row whose first column is at least `cell`, in an ascending table.
    fn search(&self, cell: Cell) -> u32 {
        let (mut low, mut high) = (0, self.len);
        while low < high {
            let middle = low.midpoint(high);
            match self.row(middle)[0] < cell {
                true => low = middle + 1,
                false => high = middle,
            }
        }
        low
    }

    /// Like [`Self::select`], among the rows of `delta`.
    pub(super) fn select_delta(&self, mask: u32) -> Cursor {
        Cursor::new(self.delta.clone(), Path::Filter(mask))
    }

    #[inline(always)]
    pub(super) fn next(&self, cursor: &mut Cursor, key: &[Cell]) -> Option<&[Cell]> {
        match cursor.path {
            Path::Filter(mask) => {
                let mut rows = cursor.rows.by_ref().map(|row| self.row(row));
                rows.find(|row| matches(row, mask, key))
            }
            Path::Chain(index) => {
                let row = cursor.rows.next()?;
                cursor.rows.start = self.indexes[index].next[row as usize];
                Some(self.row(row))
            }
        }
    }

    /// Returns the up-to-date index for `mask`, or `None` while it is not yet worth building.
    fn index(&mut self, mask: u32) -> Option<usize> {
        let indexes = &mut self.indexes;
        let cells_of = |row| row_of(&self.cells, self.arity, row);
        let found = indexes.iter().position(|index| index.mask == mask);
        let at = found.unwrap_or_else(|| {
            indexes.push(Index {
                mask,
                ..Index::default()
            });
            indexes.len() - 1
        });
        let index = &mut indexes[at];
        if index.scans < SCANS_BEFORE_INDEX {
            index.scans += 1;
            return None;
        }
        let Index { chains, next, .. } = index;
        for row in u32::try_from(next.len()).unwrap_or(END)..self.len {
            let new = cells_of(row);
            let hash = hash(&self.hasher, columns(mask).map(|column| new[column]));
            let same = |(first, _): &(Hashed, u32)| {
                first.hash == hash && columns(mask).all(|at| cells_of(first.row)[at] == new[at])
            };
            next.push(END);
            match chains.entry(widen(hash), same, |(first, _)| widen(first.hash)) {
                Entry::Occupied(mut chain) => {
                    next[std::mem::replace(&mut chain.get_mut().1, row) as usize] = row
                }
                Entry::Vacant(chain) => drop(chain.insert((Hashed { hash, row }, row))),
            }
        }
        Some(at)
    }
}
