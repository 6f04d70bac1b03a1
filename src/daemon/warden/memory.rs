//! The limit on the memory that following one disk takes.

use std::fs;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use anyhow::{Context, Result};
use blksight_introspect::Gauge;
use blksight_vhost_blk::HeapAccount;
use rustix::process::{Resource, getrlimit};

use crate::output::Size;

/// What all disks together may take, if the process has a cap, less `reserved` for the cache.
///
/// Meeting the cap itself would end the process. The other half is for threads and buffers, and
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
}

impl Memory {
    pub(super) fn new(pool: Option<u64>) -> Result<Self> {
        Ok(Self {
            account: HeapAccount::open().context("there are too many disks")?,
            limit: u64::MAX.into(),
            pool,
        })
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
        let (pool, (all, disks)) = (self.pool?, HeapAccount::all());
        let share = pool / disks.max(1) as u64;
        (all > pool && own > share).then(|| {
            format!(
                "the daemon's memory is capped, and following the disk takes more than its share of {}",
                Size(share)
            )
        })
    }
}
