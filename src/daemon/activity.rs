//! A disk's I/O rates by file, user and block type, for `blksight top`.

use std::collections::HashMap;
use std::time::Duration;

use blksight_introspect::Class;

use super::disk::DiskHandle;
use super::protocol::Activity;

/// The rates since the last call. A request is attributed to the owner of its first byte.
pub(super) fn activity(name: &str, disk: &DiskHandle) -> Vec<Activity> {
    let Some(samples) = disk.pipeline.take_samples() else {
        return Vec::new();
    };
    let offsets = samples.requests.iter().map(|it| it.offset).collect();
    let usages = disk.pipeline.usages(offsets).wait(Duration::from_secs(1));
    let mut totals = HashMap::<_, [u64; 2]>::new();
    for (sample, usage) in samples.requests.iter().zip(usages.unwrap_or_default()) {
        let block = match &usage {
            Some(usage) if usage.ty.class() == Class::Free => "not yet owned",
            Some(usage) => usage.ty.name(),
            None => "unknown",
        };
        let (volume, file) = usage.map(|usage| (usage.volume, usage.file)).unzip();
        let file = file.flatten().map(|(path, uid)| (path.to_string(), uid));
        let total = totals.entry((volume, block, file.unzip())).or_default();
        total[usize::from(sample.is_write)] += sample.len * samples.weight;
    }
    let milliseconds = u64::try_from(samples.period.as_millis()).unwrap_or(u64::MAX);
    let rate = |bytes: u64| bytes.saturating_mul(1000) / milliseconds.max(1);
    let rows = totals.into_iter();
    let rows = rows.map(|((volume, block, (path, uid)), [read, written])| Activity {
        disk: name.into(),
        volume,
        block: block.into(),
        path,
        uid,
        read: rate(read),
        written: rate(written),
    });
    rows.collect()
}
