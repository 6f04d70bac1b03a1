//! Disk images as stacks of storage layers. Nothing here knows about virtio or file systems.
//!
//! An [`Image`] owns a stack of [`Store`]s: the cache, [`History`] and the [`WriteBack`] log, if
//! they are on, over a raw or a qcow2 file.
//! Every request carries an [`IoHint`] down the stack. A thread that must not block asks the stack
//! for a transfer's [`Route`], and can then make the transfer itself or give it to io_uring.

#[allow(unsafe_code, reason = "guest memory goes to the kernel by address")]
mod buffers;
#[allow(unsafe_code, reason = "slots are copied outside the table's lock")]
mod cache;
mod compat;
mod error;
mod flusher;
mod frame;
mod hint;
mod history;
mod host;
mod image;
#[allow(unsafe_code, reason = "rustix has no open-file-description locks")]
pub mod lock;
mod options;
#[allow(unsafe_code, reason = "parts of imago's interface are unsafe")]
mod qcow2;
mod range_lock;
#[allow(unsafe_code, reason = "block device ioctls, and `dup3`")]
mod raw;
mod store;
pub mod sync;
mod write_back;

use std::ops::Range;

pub use buffers::{AlignedBytes, Buffers, IOV_MAX, prefetch};
pub use cache::{Cache, CacheCounters, CacheOptions, DiskCache, Replacement, Tenant};
pub use error::{Error, clone_io_error};
pub use hint::{CacheClass, CacheHint, IoClass, IoHint, Priority};
#[doc(hidden)]
pub use history::HistoryHost;
pub use history::{
    BlockSet, History, HistoryOptions, HistoryStatus, Loss, Point, PointReader, Retention,
    SincePoint,
};
pub use host::sysfs_directory;
#[doc(hidden)]
pub use host::{Host, HostFile, ReadAt, Stamp};
#[doc(hidden)]
pub use image::Layers;
pub use image::{Image, SyncFailureFlag, WriteTicket};
pub use options::{Format, ImageOptions};
pub use range_lock::RangeGuard;
pub use raw::{RawFile, drop_page_cache};
pub use store::{Direction, Route, Store, Transfer};
#[doc(hidden)]
pub use write_back::LogHost;
pub use write_back::{Recovery, WriteBack, WriteBackOptions, WriteBackStatus};

/// An image's size is a multiple of this.
const SECTOR: u64 = 512;

fn span(range: &Range<u64>) -> u64 {
    range.end - range.start
}

#[expect(clippy::cast_possible_truncation, reason = "it is part of a buffer")]
const fn to_usize(len: u64) -> usize {
    len as usize
}

fn overlaps(a: &Range<u64>, b: &Range<u64>) -> bool {
    a.start < b.end && b.start < a.end
}
