//! Turns a file system into F2FS in place, and survives a crash at any write.
//!
//! The stages are types:
//!
//! 1. A [`Plan`] decides everything, and writes nothing.
//! 2. [`Plan::stage`] writes only where the source has nothing. What belongs anywhere else goes
//!    into a redo log, which lies in free space too.
//! 3. [`Conversion::finish`] replaces the source's magic number with a record of that log, and
//!    replays it. After a crash, [`Conversion::resume`] finds the same [`Conversion`] again.
//!
//! The source is known only as an [`Inventory`](blksight_introspect::Inventory). It is trusted, so
//! the caller must have checked it.

mod disk;
mod error;
mod f2fs;
mod issue;
mod plan;
mod redo;
mod stage;

pub use disk::{Progress, Target};
pub use error::{Error, Result};
pub use issue::Concern;
pub use plan::{Figures, Options, Plan};
pub use redo::Conversion;

/// The bytes of a block, in the source and in the result.
const BLOCK: u64 = blksight_spec::f2fs::F2FS_BLOCK_SIZE;

/// Some blocks of the volume.
type Blocks = rangemap::RangeSet<u64>;

/// A number as the type of the field that it goes into.
fn fit<T: TryFrom<u64>>(value: u64) -> Result<T> {
    T::try_from(value).map_err(|_| Error::Internal(format!("{value} does not fit its field")))
}

/// A size that is to index memory. One that cannot do so becomes one that no slice has.
fn index(size: u64) -> usize {
    usize::try_from(size).unwrap_or(usize::MAX)
}

fn zeros(len: u64) -> Vec<u8> {
    vec![0; index(len)]
}

fn length(range: &std::ops::Range<u64>) -> u64 {
    range.end - range.start
}
