//! The limit on the memory that tracking one disk takes.

use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::{fmt, fs};

use blksight_introspect::MemoryMeter;
use blksight_vhost_blk::{CountingAllocator, HeapAccount};
use rustix::process::{Resource, getrlimit};

/// A test allocation is made when a disk's memory has grown by an eighth, and by at least this.
const MIN_GROWTH: u64 = 2 << 20;

/// Counts one disk's memory. It needs [`CountingAllocator`] as the global allocator.
#[derive(Debug)]
pub struct MemoryLimit {
    account: HeapAccount,
    limit: AtomicU64,
    pool: Option<u64>,
    /// The disk's memory when the system last had room, or its minimum since then.
    granted: AtomicU64,
}

impl MemoryLimit {
    /// The memory for all disks together, if the process has a cap. `reserved` is for the cache.
    ///
    /// Reaching the cap itself would stall or end the process. So half is left for threads and
    /// buffers, and for a table that doubles between two checks.
    pub fn pool(reserved: u64) -> Option<u64> {
        let limits = [Resource::As, Resource::Data].map(|resource| getrlimit(resource).current);
        let cap = limits.into_iter().flatten().chain(cgroup_cap()).min()?;
        // The cache fills only as it is used, so it may be larger than the cap.
        let pool = (cap.saturating_sub(reserved) / 2).max(cap / 8);
        let (cap, share) = (Size(cap), Size(pool));
        tracing::info!("memory is capped at {cap}, of which tracking the disks may take {share}");
        Some(pool)
    }

    /// A limit for one more disk within the [`pool`](Self::pool). `None` if there are too many.
    pub fn new(pool: Option<u64>) -> Option<Self> {
        CountingAllocator::keep_reserve();
        Some(Self {
            account: HeapAccount::open()?,
            limit: u64::MAX.into(),
            pool,
            granted: AtomicU64::new(0),
        })
    }

    pub(crate) fn set_limit(&self, bytes: u64) {
        self.limit.store(bytes, Relaxed);
    }

    pub(crate) fn in_use(&self) -> u64 {
        self.account.bytes()
    }

    /// The cap does not account for guest memory, stacks, the C library or strict overcommit. So as
    /// usage grows, this tests that the same amount can be allocated again.
    fn lacks_room(&self, own: u64) -> bool {
        let granted = self.granted.load(Relaxed).min(own);
        let is_growing = own - granted > MIN_GROWTH;
        let has_grown = is_growing && own - granted > granted / 8;
        let wanted = usize::try_from(own).unwrap_or(usize::MAX);
        let lacks_room = is_growing && !CountingAllocator::keep_reserve()
            || has_grown && !CountingAllocator::has_room(wanted);
        let is_granted = has_grown && !lacks_room;
        (self.granted).store(if is_granted { own } else { granted }, Relaxed);
        lacks_room
    }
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

impl MemoryMeter for MemoryLimit {
    fn measure(&self, work: &mut dyn FnMut()) {
        self.account.charge(work);
    }

    fn excess(&self) -> Option<String> {
        let (own, limit) = (self.account.bytes(), self.limit.load(Relaxed));
        if own > limit {
            return Some(format!(
                "tracking the disk takes more memory than its memory_limit of {}",
                Size(limit)
            ));
        }
        // A disk may use what others leave, and one within its share never goes blind for another.
        let (pool, (all, disks)) = (self.pool.unwrap_or(u64::MAX), HeapAccount::all());
        let share = pool / disks.max(1) as u64;
        if all > pool && own > share {
            return Some(format!(
                "the daemon's memory is capped, and tracking the disk takes more than its share of {}",
                Size(share)
            ));
        }
        self.lacks_room(own).then(|| {
            format!(
                "the daemon's memory is capped and running out, with {} taken by tracking the disk",
                Size(own)
            )
        })
    }
}

/// A number of bytes, displayed in binary units.
pub struct Size(pub u64);

impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let power = self.0.checked_ilog(1024).unwrap_or(0);
        let unit = 1024u64.pow(power);
        let name = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"][power as usize];
        match self.0 % unit {
            0 => write!(f, "{} {name}", self.0 / unit),
            _ => write!(f, "{:.1} {name}", self.0 as f64 / unit as f64),
        }
    }
}
