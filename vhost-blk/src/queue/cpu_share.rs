//! How a queue's thread shares its core with the daemon's other threads.
//!
//! A busy queue never sleeps, and the kernel leaves it its core for milliseconds. It gives way only
//! when it knows that one of ours is waiting: another program would keep the core for as long.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

/// Long enough that changing threads costs little, and short enough that 64 have a turn in 25 ms.
const TURN: Duration = Duration::from_micros(400);

/// The queues of the whole process that are not asleep.
static AWAKE: AtomicUsize = AtomicUsize::new(0);

pub(super) struct Share {
    cores: usize,
    turn_began: Option<Instant>,
}

impl Share {
    pub(super) fn new() -> Self {
        AWAKE.fetch_add(1, Relaxed);
        Self {
            cores: thread::available_parallelism().map_or(1, usize::from),
            turn_began: None,
        }
    }

    /// Whether a thread that has just been given work can start while this one polls.
    pub(super) fn has_spare_core(&self) -> bool {
        AWAKE.load(Relaxed) < self.cores
    }

    /// [Steps aside](Self::step_aside) if this queue has had its turn.
    #[inline]
    pub(super) fn give_way(&mut self) {
        if self.is_crowded() && self.turn_began.get_or_insert_with(Instant::now).elapsed() > TURN {
            self.step_aside();
        }
    }

    /// Lets other queues run, if there are too few cores for all. Says whether it has.
    pub(super) fn step_aside(&mut self) -> bool {
        let is_crowded = self.is_crowded();
        if is_crowded {
            thread::yield_now();
            self.turn_began = None;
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
        self.turn_began = None;
        outcome
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        AWAKE.fetch_sub(1, Relaxed);
    }
}
