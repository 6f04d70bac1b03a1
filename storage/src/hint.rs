//! What blocks are worth, and what has become of them.

use std::ops::AddAssign;

/// Which of a tenant's blocks give way to which. It has no weight against other tenants.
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

/// What some blocks are cached as.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct CacheClass {
    /// Which of the tenant's [counters](super::Tenant::counters) they count towards.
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

/// What a hook knows about the worth of a passed request's blocks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct CacheHint {
    /// The class of the blocks. A read gives it to those that are cached already, too.
    pub class: CacheClass,
    /// Only some of the blocks are of that class, so those that are cached keep their own.
    pub is_mixed: bool,
    /// The request is part of a long pass over data that is unlikely to be read again soon.
    pub is_scan: bool,
    /// The offsets and lengths of what will be read next. Unused entries have no length.
    pub read_ahead: [(u64, u32); 4],
}

/// The part of a [`CacheHint`] that travels with a request.
#[derive(Clone, Copy, Debug, Default)]
pub struct Worth {
    pub(crate) class: CacheClass,
    /// Whether `class` overrides that of a block which is cached.
    pub(crate) is_exact: bool,
    pub(crate) is_scan: bool,
}

impl From<&CacheHint> for Worth {
    fn from(hint: &CacheHint) -> Self {
        Self {
            class: hint.class,
            is_exact: !hint.is_mixed,
            is_scan: hint.is_scan,
        }
    }
}

/// The cache's work for one class or one disk. All but `bytes` count blocks, and only rise.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct CacheCounters {
    /// Read by a guest from the cache.
    pub hits: u64,
    /// Read by a guest from the image.
    pub misses: u64,
    /// Pushed out to make room.
    pub evictions: u64,
    /// What is cached now.
    pub bytes: u64,
}

impl AddAssign for CacheCounters {
    fn add_assign(&mut self, other: Self) {
        self.hits += other.hits;
        self.misses += other.misses;
        self.evictions += other.evictions;
        self.bytes += other.bytes;
    }
}
