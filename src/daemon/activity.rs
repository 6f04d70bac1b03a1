//! A disk's I/O rates by file, user and block type, for `blksight top`.

use std::collections::HashMap;
use std::time::Duration;

use blksight_introspect::{Class, Usage};
use blksight_pipeline::Samples;

use super::disk::DiskHandle;
use super::protocol::Activity;

/// The rates since the last call. A request is attributed to the owner of its first byte.
pub(super) fn activity(name: &str, disk: &DiskHandle) -> Vec<Activity> {
    let Some(Samples {
        requests: samples,
        weight,
        period,
        ..
    }) = disk.pipeline.take_samples()
    else {
        return Vec::new();
    };
    let offsets = samples.iter().map(|sample| sample.offset).collect();
    let usages = disk.pipeline.usages(offsets).wait(Duration::from_secs(1));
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
