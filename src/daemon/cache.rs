//! The daemon's one cache, and its tenants' configuration.

use std::collections::BTreeMap;
use std::sync::Mutex;

use anyhow::Result;
use blksight_storage::{Cache, CacheCounters};

use super::lock;
use super::protocol::CacheUse;
use crate::config::{Config, DEFAULT_TENANT, TenantConfig};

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

    /// A tenant's use of the cache, by the name of the class.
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
