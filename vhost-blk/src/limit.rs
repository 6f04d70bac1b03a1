//! Limits on the requests and bytes that a disk takes each second.
//!
//! A request that has been taken is never delayed. It is charged to the token buckets afterwards,
//! and its queue takes no other until they have refilled. So waiting requests stay in the guest's
//! ring, where they cost nothing and delay no drain, and queues resume in the order that they were
//! charged.

use std::num::NonZeroU64;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use crate::sync::lock;

/// A full bucket contains what its limit allows in this time.
const BURST: Duration = Duration::from_millis(100);
/// How soon a queue that is waiting notices new limits.
const RECHECK: Duration = Duration::from_millis(50);

/// What a disk may do each second. `None` is no limit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Limits {
    /// Reads, writes, flushes, discards and write-zeroes, whether or not they hit a cache.
    pub iops: Option<NonZeroU64>,
    /// Bytes read and written.
    pub bandwidth: Option<NonZeroU64>,
}

/// Throttles the queues of a disk to [`Limits`], which may change while it is served.
#[derive(Debug, Default)]
pub struct Limiter {
    is_limited: AtomicBool,
    /// Counts the changes of the limits.
    generation: AtomicU64,
    buckets: Mutex<Buckets>,
}

#[derive(Debug, Default)]
struct Buckets {
    limits: Limits,
    /// When each will be full again: that of requests, and that of bytes.
    full_at: [Option<Instant>; 2],
}

/// When a queue may take its next request.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Throttle {
    until: Instant,
    generation: u64,
}

impl Buckets {
    /// Takes tokens, even if that leaves a deficit. Returns when the deficit ends, if there is one.
    fn take(&mut self, now: Instant, requests: u64, bytes: u64) -> Option<Instant> {
        let costs = [(requests, self.limits.iops), (bytes, self.limits.bandwidth)];
        let buckets = self.full_at.iter_mut().zip(costs);
        let deficits = buckets.filter_map(|(full_at, (tokens, rate))| {
            let nanos = tokens.saturating_mul(1_000_000_000).div_ceil(rate?.get());
            let from = full_at.map_or(now, |at| at.max(now));
            *full_at = Some(from + Duration::from_nanos(nanos));
            full_at.filter(|&at| at > now + BURST).map(|at| at - BURST)
        });
        deficits.max()
    }
}

impl Limiter {
    /// Changes the limits. Any deficit from the old limits is cleared.
    pub fn set(&self, limits: Limits) {
        let mut buckets = lock(&self.buckets);
        if buckets.limits != limits {
            (buckets.limits, buckets.full_at) = (limits, [None; 2]);
            self.generation.fetch_add(1, Ordering::Relaxed);
            let is_limited = limits != Limits::default();
            self.is_limited.store(is_limited, Ordering::Relaxed);
        }
    }

    /// Charges for the requests that a queue has taken. `None` if the queue need not wait.
    pub(crate) fn charge(&self, requests: u64, bytes: u64) -> Option<Throttle> {
        if !self.is_limited.load(Ordering::Relaxed) {
            return None;
        }
        let mut buckets = lock(&self.buckets);
        Some(Throttle {
            until: buckets.take(Instant::now(), requests, bytes)?,
            generation: self.generation.load(Ordering::Relaxed),
        })
    }

    /// How long to sleep before asking again, or `None` if the queue may resume.
    pub(crate) fn wait_for(&self, throttle: Throttle) -> Option<Duration> {
        let left = throttle.until.checked_duration_since(Instant::now())?;
        (throttle.generation == self.generation.load(Ordering::Relaxed)).then(|| left.min(RECHECK))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How many requests of `len` bytes a queue that is never idle takes in ten seconds.
    fn taken(buckets: &mut Buckets, start: Instant, len: u64) -> usize {
        let next = |&now: &Instant| Some(buckets.take(now, 1, len).unwrap_or(now));
        let times = std::iter::successors(Some(start), next);
        times.take_while(|&at| (at - start).as_secs() < 10).count()
    }

    fn buckets(iops: u64, bandwidth: u64) -> Buckets {
        let limits = Limits {
            iops: NonZeroU64::new(iops),
            bandwidth: NonZeroU64::new(bandwidth),
        };
        Buckets {
            limits,
            ..Buckets::default()
        }
    }

    #[test]
    fn the_tighter_limit_sets_the_rate() {
        let now = Instant::now();
        assert_eq!(taken(&mut buckets(100, 0), now, 4096), 1010);
        assert_eq!(taken(&mut buckets(100, 1_000_000), now, 1000), 1010);
        assert_eq!(taken(&mut buckets(100, 1_000_000), now, 100_000), 101);
    }

    #[test]
    fn idle_time_earns_no_more_than_one_burst() {
        let (now, mut buckets) = (Instant::now(), buckets(100, 0));
        taken(&mut buckets, now, 0);
        assert_eq!(taken(&mut buckets, now + Duration::from_secs(999), 0), 1010);
    }

    #[test]
    fn request_larger_than_the_bucket_is_taken_and_paid_off() {
        assert_eq!(taken(&mut buckets(0, 1000), Instant::now(), 4000), 3);
    }
}
