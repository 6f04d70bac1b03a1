//! Released items at their old paths and under their old names.

#[doc(hidden)]
#[deprecated(note = "import it from `blksight_storage`")]
pub use blksight_storage::{
    Cache, CacheClass, CacheCounters, CacheHint, CacheOptions, DiskCache, Format, Image,
    ImageOptions, Priority, Replacement, Tenant,
};
