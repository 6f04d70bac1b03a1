//! Joins the cache's store to its policy.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use anyhow::Result;
use blksight_introspect::DiskOffset;
use blksight_policies::{self as policies, CachePolicy, Classes, Label, Relabelling};
use blksight_vhost_blk::{
    Cache, CacheClass, CacheCounters, CacheHint, DiskCache, Op, Priority, Request,
};

use super::lock;
use super::protocol::CacheUse;
use crate::config::{Config, DEFAULT_TENANT, TenantConfig};

/// The daemon's one cache.
pub(super) struct HostCache {
    pub(super) store: Cache,
    tenants: Mutex<BTreeMap<String, TenantConfig>>,
}

impl HostCache {
    pub(super) fn open(config: &Config) -> Result<Option<Self>> {
        let Some(options) = config.cache.as_ref().map(|cache| cache.options()) else {
            return Ok(None);
        };
        let cache = Self {
            store: Cache::new(&options)?,
            tenants: Mutex::default(),
        };
        cache.apply(config);
        Ok(Some(cache))
    }

    pub(super) fn apply(&self, config: &Config) {
        let mut tenants = config.tenants.clone();
        tenants.entry(DEFAULT_TENANT.into()).or_default();
        let mut known = lock(&self.tenants);
        for name in known.keys().chain(tenants.keys()) {
            let share = tenants.get(name).map_or(0, TenantConfig::share);
            self.store.tenant(name).set_share(share);
        }
        *known = tenants;
    }

    /// Each tenant's name and share.
    pub(super) fn shares(&self) -> Vec<(String, u64)> {
        let tenants = lock(&self.tenants);
        let share = |(name, tenant): (&String, &TenantConfig)| (name.clone(), tenant.share());
        tenants.iter().map(share).collect()
    }

    /// By the name of the class.
    pub(super) fn classes(&self, tenant: &str) -> BTreeMap<String, CacheUse> {
        let names = lock(&self.tenants)
            .get(tenant)
            .map(TenantConfig::class_names);
        let counters = self.store.tenant(tenant).counters().into_iter();
        let uses = counters.chain(std::iter::repeat_with(CacheCounters::default));
        names
            .into_iter()
            .flatten()
            .zip(uses.map(CacheUse::from))
            .collect()
    }
}

impl From<CacheCounters> for CacheUse {
    fn from(counters: CacheCounters) -> Self {
        Self {
            hits: counters.hits,
            misses: counters.misses,
            evictions: counters.evictions,
            bytes: counters.bytes,
        }
    }
}

fn class(label: Label) -> CacheClass {
    let priority = match label.priority {
        policies::Priority::Bypass => Priority::Bypass,
        policies::Priority::Low => Priority::Low,
        policies::Priority::High => Priority::High,
        _ => Priority::Normal,
    };
    CacheClass::new(label.id, priority)
}

pub(super) fn policy(cache: &Arc<DiskCache>, classes: Classes) -> CachePolicy {
    let cache = Arc::clone(cache);
    CachePolicy::new(classes, move |ranges: &Relabelling| {
        let ranges = ranges.iter().cloned();
        let ranges = ranges.map(|(bytes, label)| (bytes, label.map_or(CacheClass::DROPPED, class)));
        cache.reclassify(&ranges.collect::<Vec<_>>());
    })
}

pub(super) fn hint(policy: &CachePolicy, request: &Request<'_>) -> CacheHint {
    let (mut hint, offset) = (CacheHint::default(), DiskOffset(request.offset()));
    let advice = match request.op() {
        Op::Read => policy.read(offset, request.len()),
        Op::Write => policy.write(offset, request.len()),
        _ => return hint,
    };
    hint.class = class(advice.label);
    (hint.is_mixed, hint.is_scan) = (advice.is_mixed, advice.is_scan);
    let ahead = advice.read_ahead;
    hint.read_ahead = ahead.map(|it| (it.start, (it.end - it.start).try_into().unwrap_or(0)));
    hint
}
