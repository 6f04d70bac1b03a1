//! Counts of requests, and how long they took.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use crate::Op;

const BUCKETS: usize = 12;

/// Durations, counted without a lock in buckets whose bounds grow by a factor of four.
#[derive(Debug, Default)]
pub struct Histogram {
    /// The last has no bound.
    buckets: [AtomicU64; BUCKETS + 1],
    nanoseconds: AtomicU64,
}

impl Histogram {
    /// The longest duration in each bucket, from 4 µs to about 17 s.
    fn bounds() -> impl Iterator<Item = Duration> {
        (1..=BUCKETS).map(|bucket| Duration::from_micros(1 << (2 * bucket)))
    }

    /// Adds one duration.
    pub fn record(&self, duration: Duration) {
        let bucket = Self::bounds().take_while(|bound| *bound < duration).count();
        self.buckets[bucket].fetch_add(1, Ordering::Relaxed);
        let nanoseconds = duration.as_nanos().try_into().unwrap_or(0);
        self.nanoseconds.fetch_add(nanoseconds, Ordering::Relaxed);
    }

    /// How many took at most each bound. The last has no bound, and counts them all.
    pub fn cumulative(&self) -> impl Iterator<Item = (Option<Duration>, u64)> {
        let bounds = Self::bounds().map(Some).chain([None]);
        bounds.zip(&self.buckets).scan(0, |total, (bound, bucket)| {
            *total += bucket.load(Ordering::Relaxed);
            Some((bound, *total))
        })
    }

    /// The number of durations.
    pub fn count(&self) -> u64 {
        self.cumulative().last().map_or(0, |(_, total)| total)
    }

    /// The sum of the durations.
    pub fn sum(&self) -> Duration {
        Duration::from_nanos(self.nanoseconds.load(Ordering::Relaxed))
    }
}

/// Statistics of the answered requests of one kind.
#[derive(Debug, Default)]
pub struct OpStats {
    bytes: AtomicU64,
    errors: AtomicU64,
    latency: Histogram,
}

impl OpStats {
    /// The bytes of the requests that succeeded.
    pub fn bytes(&self) -> u64 {
        self.bytes.load(Ordering::Relaxed)
    }

    /// How many failed or were refused.
    pub fn errors(&self) -> u64 {
        self.errors.load(Ordering::Relaxed)
    }

    /// The time from when each request was taken from its ring until it was answered.
    pub fn latency(&self) -> &Histogram {
        &self.latency
    }

    pub(crate) fn record(&self, len: u64, took: Duration, has_succeeded: bool) {
        match has_succeeded {
            true => self.bytes.fetch_add(len, Ordering::Relaxed),
            false => self.errors.fetch_add(1, Ordering::Relaxed),
        };
        self.latency.record(took);
    }
}

/// What a device has served. It costs two readings of the clock a request.
#[derive(Debug, Default)]
pub struct Meter([OpStats; 5]);

impl Meter {
    /// The statistics for one kind of request.
    pub fn of(&self, op: Op) -> &OpStats {
        &self.0[op as usize]
    }
}
