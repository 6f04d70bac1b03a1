//! One tenant's cached blocks, and the order in which they are evicted.

use std::ops::AddAssign;

use super::slots::{BlockState, List, Segment, SlotId};
use crate::Priority;

/// A lower priority keeps one part in this many of the tenant's blocks. Without it, a cache full of
/// high-priority blocks would have no room for new data that is waiting for its class.
const PRIORITY_FLOOR: u64 = 32;
/// Scans keep one part in this many of their priority's blocks, as room for their read-ahead.
const SCAN_FLOOR: u64 = 16;
/// New blocks keep one part in this many, so that they have time to be read again.
const PROBATION_FLOOR: u64 = 8;

#[derive(Default)]
pub(super) struct Account {
    pub(super) name: String,
    /// In blocks, as are the next two.
    pub(super) share: u64,
    pub(super) cached: u64,
    /// Slots that are reserved for the tenant, and are being filled.
    pub(super) reserved: u64,
    /// The table's clock when the tenant last read or wrote.
    pub(super) last_active: u64,
    /// By class.
    pub(super) counters: Vec<CacheCounters>,
    /// By priority, lowest first, and then by segment.
    lists: [[List; 3]; 3],
}

impl Account {
    pub(super) fn counters(&mut self, class: u8) -> &mut CacheCounters {
        let class = usize::from(class);
        if self.counters.len() <= class {
            self.counters.resize(class + 1, CacheCounters::default());
        }
        &mut self.counters[class]
    }

    pub(super) fn list(&mut self, state: BlockState) -> &mut List {
        let rank = match state.class.priority {
            Priority::Low | Priority::Bypass => 0,
            Priority::Normal => 1,
            Priority::High => 2,
        };
        &mut self.lists[rank][state.segment as usize]
    }

    /// How many blocks the tenant has beyond its share.
    pub(super) fn borrowed(&self) -> u64 {
        (self.cached + self.reserved).saturating_sub(self.share)
    }

    pub(super) fn victim(&self) -> Option<SlotId> {
        let len = |lists: &[List; 3]| lists.iter().map(|list| list.len).sum::<u64>();
        let mut priorities = self.lists.iter();
        let lists = priorities.find(|lists| len(lists) * PRIORITY_FLOOR > self.cached)?;
        let above = |segment: Segment, floor: u64| {
            let list = &lists[segment as usize];
            list.oldest().filter(|_| list.len * floor > len(lists))
        };
        above(Segment::Scanned, SCAN_FLOOR)
            .or_else(|| above(Segment::Probation, PROBATION_FLOOR))
            .or_else(|| lists[Segment::Protected as usize].oldest())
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
