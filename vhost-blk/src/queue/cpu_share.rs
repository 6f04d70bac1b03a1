//! How a queue's thread shares its core with the daemon's other threads.
//!
//! A busy queue never sleeps, and the kernel leaves it its core for milliseconds. It yields only
//! when it knows that another of the daemon's queues is waiting, since an unrelated program would
//! keep the core for milliseconds too.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

/// Long enough that changing threads costs little, and short enough that 64 have a turn in 25 ms.
const TIME_SLICE: Duration = Duration::from_micros(400);

/// The queues of the whole process that are not asleep.
static AWAKE: AtomicUsize = AtomicUsize::new(0);

pub(super) struct CpuShare {
    cores: usize,
    slice_began: Option<Instant>,
}

impl CpuShare {
    pub(super) fn new() -> Self {
        AWAKE.fetch_add(1, Relaxed);
        Self {
            cores: thread::available_parallelism().map_or(1, usize::from),
            slice_began: None,
        }
    }

    /// Whether a thread that has just been given work can start while this one polls.
    pub(super) fn has_spare_core(&self) -> bool {
        AWAKE.load(Relaxed) < self.cores
    }

    /// [Yields](Self::yield_if_crowded) if this queue has used up its time slice.
    #[inline]
    pub(super) fn yield_after_time_slice(&mut self) {
        if self.is_crowded()
            && self.slice_began.get_or_insert_with(Instant::now).elapsed() > TIME_SLICE
        {
            self.yield_if_crowded();
        }
    }

    /// Lets other queues run, if there are too few cores for all. Returns whether it yielded.
    pub(super) fn yield_if_crowded(&mut self) -> bool {
        let is_crowded = self.is_crowded();
        if is_crowded {
            thread::yield_now();
            self.slice_began = None;
        }
        is_crowded
    }

    #[inline]
    fn is_crowded(&self) -> bool {
        AWAKE.load(Relaxed) > self.cores
    }

    pub(super) fn asleep<T>(&mut self, sleep: impl FnOnce() -> T) -> T {
        AWAKE.fetch_sub(1, Relaxed);
        let outcome = sleep();
        AWAKE.fetch_add(1, Relaxed);
        self.slice_began = None;
        outcome
    }
}

impl Drop for CpuShare {
    fn drop(&mut self) {
        AWAKE.fetch_sub(1, Relaxed);
    }
}
