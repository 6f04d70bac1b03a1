//! A clock that tests and the simulator can replace.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

/// The system's monotonic clock by default, or a manual one. Clones show the same time.
#[derive(Clone, Debug, Default)]
pub struct Clock(Option<Arc<Manual>>);

#[derive(Debug)]
struct Manual {
    start: Instant,
    elapsed_nanos: AtomicU64,
}

impl Clock {
    /// A clock that moves only when it is [advanced](Self::advance), which makes a run repeatable.
    pub fn manual() -> Self {
        Self(Some(Arc::new(Manual {
            start: Instant::now(),
            elapsed_nanos: AtomicU64::new(0),
        })))
    }

    /// The current time.
    pub fn now(&self) -> Instant {
        match &self.0 {
            Some(it) => it.start + Duration::from_nanos(it.elapsed_nanos.load(Relaxed)),
            None => Instant::now(),
        }
    }

    /// The time that has passed since `earlier`.
    pub fn since(&self, earlier: Instant) -> Duration {
        self.now().saturating_duration_since(earlier)
    }

    /// Moves a manual clock forward. The system clock ignores this call.
    pub fn advance(&self, time: Duration) {
        if let Some(it) = &self.0 {
            let nanos = time.as_nanos().try_into().unwrap_or(u64::MAX);
            it.elapsed_nanos.fetch_add(nanos, Relaxed);
        }
    }
}
