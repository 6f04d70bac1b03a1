//! Samples a disk's reads and writes for `blksight top`. Nothing is recorded unless it is running.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use blksight_introspect::DiskOffset;
use blksight_vhost_blk::{Op, Request};

use crate::lock;

/// At this many samples, half are dropped and the sampling rate is halved.
const MAX_SAMPLES: usize = 2048;
/// Sampling ends when the samples have not been taken for this long.
const IDLE_TIMEOUT: Duration = Duration::from_secs(30);

/// One read or write.
#[derive(Debug)]
#[non_exhaustive]
pub struct Sample {
    /// Its first byte.
    pub offset: DiskOffset,
    /// In bytes.
    pub len: u64,
    /// False for a read.
    pub is_write: bool,
}

/// The samples of one period.
#[derive(Debug)]
#[non_exhaustive]
pub struct Samples {
    /// In the order of their arrival.
    pub requests: Vec<Sample>,
    /// How many requests each sample represents.
    pub weight: u64,
    /// The length of the period.
    pub period: Duration,
}

#[derive(Default)]
pub(crate) struct Sampler {
    is_on: AtomicBool,
    seen: AtomicU64,
    /// One request in two to this power is kept.
    shift: AtomicU64,
    /// The samples, and the start of their period.
    samples: Mutex<(Vec<Sample>, Option<Instant>)>,
}

impl Sampler {
    /// Runs on a queue's thread.
    pub(crate) fn record(&self, request: &Request<'_>) {
        if !self.is_on.load(Relaxed) || !matches!(request.op(), Op::Read | Op::Write) {
            return;
        }
        // Scrambled, so that a workload with a period is not sampled at one phase.
        let number = (self.seen.fetch_add(1, Relaxed)).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        if u64::from(number.leading_zeros()) < self.shift.load(Relaxed) {
            return;
        }
        let (samples, start) = &mut *lock(&self.samples);
        samples.push(Sample {
            offset: DiskOffset(request.offset()),
            len: request.len(),
            is_write: request.op() == Op::Write,
        });
        if samples.len() >= MAX_SAMPLES {
            let mut keeps = [false, true].into_iter().cycle();
            samples.retain(|_| keeps.next() == Some(true));
            self.shift.fetch_add(1, Relaxed);
        }
        if start.is_some_and(|start| start.elapsed() > IDLE_TIMEOUT) {
            self.is_on.store(false, Relaxed);
            (*samples, *start) = Default::default();
        }
    }

    /// Starts a new period. `None` if sampling was off.
    pub(crate) fn take(&self) -> Option<Samples> {
        let next = (Vec::new(), Some(Instant::now()));
        let (requests, start) = std::mem::replace(&mut *lock(&self.samples), next);
        self.is_on.store(true, Relaxed);
        let weight = 1 << self.shift.swap(0, Relaxed).min(40);
        start.map(|start| Samples {
            requests,
            weight,
            period: start.elapsed(),
        })
    }
}
