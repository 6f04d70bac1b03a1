//! The limit on the memory that following one disk takes.

use std::fs;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use anyhow::{Context, Result};
use blksight_introspect::Gauge;
use blksight_vhost_blk::{CountingAllocator, HeapAccount};
use rustix::process::{Resource, getrlimit};

use crate::output::Size;

/// The system is asked for room when a disk's memory has grown by an eighth, and by this much.
const LEAST_GROWTH: u64 = 2 << 20;

/// What all disks together may take, if the process has a cap, less `reserved` for the cache.
///
/// Meeting the cap itself would stall or end the process. The other half is for threads and buffers, and
/// for a table that doubles between two looks.
pub(in crate::daemon) fn pool(reserved: u64) -> Option<u64> {
    let limits = [Resource::As, Resource::Data].map(|resource| getrlimit(resource).current);
    let cap = limits.into_iter().flatten().chain(cgroup_cap()).min()?;
    // The cache fills only as it is used, so it may be larger than the cap.
    let pool = (cap.saturating_sub(reserved) / 2).max(cap / 8);
    tracing::info!(
        "memory is capped at {}, of which following the disks may take {}",
        Size(cap),
        Size(pool)
    );
    Some(pool)
}

fn cgroup_cap() -> Option<u64> {
    let groups = fs::read_to_string("/proc/self/cgroup").ok()?;
    let ours = groups.lines().find_map(|line| line.strip_prefix("0::/"))?;
    let cap = |group: &Path| {
        let file = Path::new("/sys/fs/cgroup").join(group).join("memory.max");
        fs::read_to_string(file).ok()?.trim().parse().ok()
    };
    Path::new(ours).ancestors().filter_map(cap).min()
}

#[derive(Debug)]
pub(super) struct Memory {
    pub(super) account: HeapAccount,
    pub(super) limit: AtomicU64,
    pool: Option<u64>,
    /// What the disk took when the system last had room, or the least that it has taken since.
    granted: AtomicU64,
}

impl Memory {
    pub(super) fn new(pool: Option<u64>) -> Result<Self> {
        CountingAllocator::keep_reserve();
        Ok(Self {
            account: HeapAccount::open().context("there are too many disks")?,
            limit: u64::MAX.into(),
            pool,
            granted: AtomicU64::new(0),
        })
    }

    /// The cap does not show what the guests' memory, the threads' stacks and the C library take,
    /// nor a system that does not overcommit. So as the disk grows, there must be room to double.
    fn lacks_room(&self, own: u64) -> bool {
        let granted = self.granted.load(Relaxed).min(own);
        let is_growing = own - granted > LEAST_GROWTH;
        let has_grown = is_growing && own - granted > granted / 8;
        let wanted = usize::try_from(own).unwrap_or(usize::MAX);
        let lacks_room = is_growing && !CountingAllocator::keep_reserve()
            || has_grown && !CountingAllocator::has_room(wanted);
        let granted = if has_grown && !lacks_room {
            own
        } else {
            granted
        };
        self.granted.store(granted, Relaxed);
        lacks_room
    }
}

impl Gauge for Memory {
    fn measure(&self, work: &mut dyn FnMut()) {
        self.account.charge(work);
    }

    fn excess(&self) -> Option<String> {
        let (own, limit) = (self.account.bytes(), self.limit.load(Relaxed));
        if own > limit {
            return Some(format!(
                "following the disk takes more memory than its memory_limit of {}",
                Size(limit)
            ));
        }
        // What others leave is lent, and a disk within its share never pays for another.
        let (pool, (all, disks)) = (self.pool.unwrap_or(u64::MAX), HeapAccount::all());
        let share = pool / disks.max(1) as u64;
        if all > pool && own > share {
            return Some(format!(
                "the daemon's memory is capped, and following the disk takes more than its share of {}",
                Size(share)
            ));
        }
        self.lacks_room(own).then(|| {
            format!(
                "the daemon's memory is capped and running out, with {} taken by following the disk",
                Size(own)
            )
        })
    }
}
