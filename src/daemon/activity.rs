//! Whose reads and writes a disk is serving. Nothing is recorded unless someone is looking.

use std::collections::HashMap;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use blksight_introspect::{Class, DiskOffset, Usage};
use blksight_vhost_blk::{Op, Request};

use super::disk::Handle;
use super::lock;
use super::protocol::Activity;

/// Past this many requests between two looks, every second is kept, and then every fourth.
const MAX_SAMPLES: usize = 2048;
/// Sampling ends when nobody has looked for this long.
const LINGER: Duration = Duration::from_secs(30);

struct Sample {
    offset: DiskOffset,
    len: u64,
    is_write: bool,
}

#[derive(Default)]
pub(super) struct Sampler {
    is_on: AtomicBool,
    seen: AtomicU64,
    /// One request in two to this power is kept.
    sparseness: AtomicU64,
    samples: Mutex<(Vec<Sample>, Option<Instant>)>,
}

impl Sampler {
    /// Runs on a queue's thread.
    pub(super) fn note(&self, request: &Request<'_>) {
        if !self.is_on.load(Ordering::Relaxed) || !matches!(request.op(), Op::Read | Op::Write) {
            return;
        }
        // Scrambled, so that a workload with a period is not sampled at one phase.
        let number = self
            .seen
            .fetch_add(1, Ordering::Relaxed)
            .wrapping_mul(0x9e37_79b9_7f4a_7c15);
        if u64::from(number.leading_zeros()) < self.sparseness.load(Ordering::Relaxed) {
            return;
        }
        let (samples, looked) = &mut *lock(&self.samples);
        samples.push(Sample {
            offset: DiskOffset(request.offset()),
            len: request.len(),
            is_write: request.op() == Op::Write,
        });
        if samples.len() >= MAX_SAMPLES {
            let mut position = 0;
            samples.retain(|_| {
                position += 1;
                position % 2 == 0
            });
            self.sparseness.fetch_add(1, Ordering::Relaxed);
        }
        if looked.is_some_and(|looked| looked.elapsed() > LINGER) {
            self.is_on.store(false, Ordering::Relaxed);
            (*samples, *looked) = Default::default();
        }
    }

    /// The samples since the last look, how many requests each stands for, and how long ago that was.
    fn take(&self) -> (Vec<Sample>, u64, Option<Duration>) {
        let (samples, looked) = std::mem::replace(
            &mut *lock(&self.samples),
            (Vec::new(), Some(Instant::now())),
        );
        self.is_on.store(true, Ordering::Relaxed);
        let weight = 1 << self.sparseness.swap(0, Ordering::Relaxed).min(40);
        (samples, weight, looked.map(|looked| looked.elapsed()))
    }
}

/// The rates since the last call. A request counts for whatever its first byte is.
pub(super) fn activity(name: &str, disk: &Handle) -> Vec<Activity> {
    let (samples, weight, period) = disk.sampler.take();
    let (Some((_, remote)), Some(period)) = (&disk.tracker, period) else {
        return Vec::new();
    };
    let offsets: Vec<_> = samples.iter().map(|sample| sample.offset).collect();
    let usages = remote.call_within(Duration::from_secs(1), move |tracker| {
        tracker.usages(&offsets)
    });
    let mut totals = HashMap::<_, [u64; 2]>::new();
    for (sample, usage) in samples.iter().zip(usages.unwrap_or_default()) {
        let key = match usage {
            Some(Usage {
                volume, ty, file, ..
            }) => {
                let ty = if ty.class() == Class::Free {
                    "not yet owned"
                } else {
                    ty.name()
                };
                (
                    Some(volume),
                    ty,
                    file.map(|(path, uid)| (path.to_string(), uid)),
                )
            }
            None => (None, "unknown", None),
        };
        totals.entry(key).or_default()[usize::from(sample.is_write)] += sample.len * weight;
    }
    let rate = |bytes: u64| {
        bytes.saturating_mul(1000) / u64::try_from(period.as_millis()).unwrap_or(u64::MAX).max(1)
    };
    let rows = totals
        .into_iter()
        .map(|((volume, ty, file), [read, written])| {
            let (path, uid) = file.unzip();
            Activity {
                disk: name.into(),
                volume,
                block: ty.into(),
                path,
                uid,
                read: rate(read),
                written: rate(written),
            }
        });
    rows.collect()
}
