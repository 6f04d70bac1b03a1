//! Connects the cache policy, which classifies blocks, to the storage layers.

use std::sync::Arc;

use blksight_introspect::{Class, DiskOffset};
use blksight_policies::{self as policies, CachePolicy, Classes, Label, Relabelling};
use blksight_storage::{CacheClass, CacheHint, DiskCache, IoClass, Priority};
use blksight_vhost_blk::Op;

fn cache_class(label: Label) -> CacheClass {
    let priority = match label.priority {
        policies::Priority::Bypass => Priority::Bypass,
        policies::Priority::Low => Priority::Low,
        policies::Priority::High => Priority::High,
        _ => Priority::Normal,
    };
    CacheClass::new(label.id, priority)
}

pub(crate) fn io_class(class: Option<Class>) -> IoClass {
    match class {
        Some(Class::Data) => IoClass::Data,
        Some(Class::Metadata) => IoClass::Metadata,
        Some(Class::Journal) => IoClass::Journal,
        _ => IoClass::Unknown,
    }
}

/// A policy that reclassifies the blocks in `cache` after each commit, and drops the freed ones.
pub fn cache_policy(cache: &Arc<DiskCache>, classes: Classes) -> CachePolicy {
    let cache = Arc::clone(cache);
    CachePolicy::new(classes, move |ranges: &Relabelling| {
        let class = |label: Option<Label>| label.map_or(CacheClass::DROPPED, cache_class);
        let ranges = ranges
            .iter()
            .map(|(bytes, label)| (bytes.clone(), class(*label)));
        cache.reclassify(&ranges.collect::<Vec<_>>());
    })
}

/// Classifies a request, without blocking.
#[inline(always)]
pub(crate) fn hint(policy: &CachePolicy, op: Op, offset: DiskOffset, len: u64) -> CacheHint {
    let mut hint = CacheHint::default();
    let advice = match op {
        Op::Read => policy.read(offset, len),
        Op::Write => policy.write(offset, len),
        _ => return hint,
    };
    hint.io_class = io_class(advice.class);
    hint.class = cache_class(advice.label);
    (hint.is_mixed, hint.is_scan) = (advice.is_mixed, advice.is_scan);
    let ahead = advice.read_ahead;
    hint.read_ahead = ahead.map(|it| (it.start, (it.end - it.start).try_into().unwrap_or(0)));
    hint
}
