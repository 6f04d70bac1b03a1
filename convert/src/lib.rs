//! Turns a file system into F2FS in place, and survives a crash at any write.
//!
//! The stages are types:
//!
//! 1. A [`Plan`] decides everything, and writes nothing.
//! 2. [`Plan::stage`] writes only to the source's free space. Blocks whose destination the source
//!    still uses go into a redo log, which is in free space too.
//! 3. [`Conversion::finish`] overwrites the source's magic number with a record that points to the
//!    log, and replays the log. After a crash, [`Conversion::resume`] reopens the conversion.
//!
//! The source file system is described by an [`Inventory`](blksight_introspect::Inventory). The
//! converter trusts it, so the caller must have checked the file system's metadata. The plan verifies
//! the checksums of file data.

mod compat;
mod disk;
mod error;
mod f2fs;
mod issue;
mod plan;
mod redo;
mod stage;

pub use compat::*;
pub use disk::{Progress, Target};
pub use error::{Error, Result};
pub use issue::Issue;
pub use plan::{Options, Plan, PlanStats};
pub use redo::Conversion;

/// The block size in bytes, of both the source and F2FS.
const BLOCK: u64 = blksight_spec::f2fs::F2FS_BLOCK_SIZE;

/// Converts a number to the type of an on-disk field, or fails if it does not fit.
fn fit<T: TryFrom<u64>>(value: u64) -> Result<T> {
    T::try_from(value).map_err(|_| Error::Internal(format!("{value} does not fit its field")))
}

/// Converts a size or an index. One that is too large becomes `usize::MAX`, so indexing fails.
fn to_usize(size: u64) -> usize {
    usize::try_from(size).unwrap_or(usize::MAX)
}

fn zeros(len: u64) -> Vec<u8> {
    vec![0; to_usize(len)]
}

fn length(range: &std::ops::Range<u64>) -> u64 {
    range.end - range.start
}
