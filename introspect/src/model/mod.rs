//! The types and algorithms that are the same for every file system format.
//!
//! A format implements the traits of [`contract`]. It reads a [`volume`] of a [`device`], and reports
//! a state or a commit as [`facts`]. From those facts come the block [`map`], the [`namespace`], the
//! file [`changes`], and the [`evidence`] that verification rules read through a [`proposal`].
//!
//! Nothing here imports from the rest of the crate, and the submodules import each other without cycles.

pub(crate) mod bits;
pub(crate) mod bounds;
pub(crate) mod budget;
pub(crate) mod changes;
pub(crate) mod clock;
pub(crate) mod container;
pub(crate) mod contract;
pub(crate) mod device;
pub(crate) mod disk_map;
pub(crate) mod error;
pub(crate) mod evidence;
pub(crate) mod facts;
pub(crate) mod file;
pub(crate) mod file_query;
pub(crate) mod indexed;
pub(crate) mod map;
pub(crate) mod namespace;
pub(crate) mod proposal;
pub(crate) mod ranges;
pub(crate) mod read_set;
pub(crate) mod records;
pub(crate) mod side;
pub(crate) mod span;
pub(crate) mod volume;

/// Keys come from the guest, so the hasher is seeded at random.
pub(crate) type HashMap<K, V> = foldhash::HashMap<K, V>;
pub(crate) type HashSet<K> = foldhash::HashSet<K>;

/// Converts a size for indexing memory. One that does not fit becomes larger than any slice.
pub(crate) fn to_usize(size: u64) -> usize {
    usize::try_from(size).unwrap_or(usize::MAX)
}
