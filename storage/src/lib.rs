//! Disk images: raw, qcow2 and a cache.

#![allow(
    unsafe_code,
    reason = "guest memory is handed to the kernel by address, without a copy"
)]

mod buffers;
mod cache;
mod error;
mod hint;
mod image;
pub mod lock;
mod qcow2;
mod range_lock;
mod raw;
pub mod sync;

pub use buffers::{AlignedBytes, Buffers, IOV_MAX, prefetch};
pub use cache::{
    Cache, CacheClass, CacheCounters, CacheHint, CacheOptions, DiskCache, Priority, Replacement,
    Tenant, Worth,
};
pub use error::{Error, duplicate};
pub use image::flush::SyncFailureFlag;
pub use image::{Format, Image, ImageOptions, Store, WriteTicket};
pub use range_lock::RangeGuard;
pub use raw::Raw;
pub use raw::handover::drop_page_cache;

/// An image's size is a multiple of this.
const SECTOR: u64 = 512;
