//! What the sender of a request knows about its blocks.

/// What a request's blocks are to the guest's file system. A wrong class may cost speed, and never
/// correctness.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum IoClass {
    /// Not known, or of several classes.
    #[default]
    Unknown,
    /// File contents.
    Data,
    /// File system structures other than the journal.
    Metadata,
    /// A journal or an fsync log.
    Journal,
}

/// The order in which one tenant's blocks are evicted. It has no effect on other tenants.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Priority {
    /// Evicted first.
    Low,
    /// Evicted next.
    #[default]
    Normal,
    /// Evicted last.
    High,
    /// Never cached.
    Bypass,
}

/// How the cache counts and evicts some blocks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct CacheClass {
    /// Which of the tenant's [counters](crate::Tenant::counters) they count towards.
    pub id: u8,
    /// How readily they are evicted.
    pub priority: Priority,
}

impl CacheClass {
    /// Blocks that are given this class leave the cache.
    pub const DROPPED: Self = Self::new(0, Priority::Bypass);

    /// The class that is counted under `id`.
    pub const fn new(id: u8, priority: Priority) -> Self {
        Self { id, priority }
    }
}

/// What a hook knows about a request's blocks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct CacheHint {
    /// What the blocks are to the file system.
    pub io_class: IoClass,
    /// The cache class of the blocks. A read also gives it to those that are already cached.
    pub class: CacheClass,
    /// Only some of the blocks are of that cache class, so those that are cached keep their own.
    pub is_mixed: bool,
    /// The request is part of a long pass over data that is unlikely to be read again soon.
    pub is_scan: bool,
    /// The offsets and lengths of what will be read next. Unused entries have no length.
    pub read_ahead: [(u64, u32); 4],
}

/// The part of a [`CacheHint`] that travels with a request to every layer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct IoHint {
    /// What the blocks are to the file system.
    pub io_class: IoClass,
    /// The cache class of the blocks.
    pub cache_class: CacheClass,
    /// Whether `cache_class` also replaces the class of blocks that are already cached.
    pub reclassifies: bool,
    /// See [`CacheHint::is_scan`].
    pub is_scan: bool,
    /// The request adds nothing to the cache. A read may still be served from it, uncounted, and a
    /// write still removes the blocks that it changes.
    pub is_uncached: bool,
    /// The write-back log need not count the write for a flush. A layer that completes a write before
    /// it passes it on must clear this.
    pub(crate) is_synced_by_sender: bool,
}

impl IoHint {
    pub(crate) fn uncached() -> Self {
        Self {
            is_uncached: true,
            ..Self::default()
        }
    }
}

impl From<&CacheHint> for IoHint {
    #[inline]
    fn from(hint: &CacheHint) -> Self {
        Self {
            io_class: hint.io_class,
            cache_class: hint.class,
            reclassifies: !hint.is_mixed,
            is_scan: hint.is_scan,
            is_uncached: false,
            is_synced_by_sender: false,
        }
    }
}
