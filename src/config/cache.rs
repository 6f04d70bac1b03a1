//! The keys of the cache and its tenants. `docs/cache.md` describes them.

use std::collections::BTreeSet;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use blksight_introspect::Class;
use blksight_policies::{CacheClass, Classes, Globs, Priority};
use blksight_storage::{CacheOptions, Replacement};
use serde::Deserialize;

use super::one_or_more::OneOrMore;
use super::{ByteSize, Config};

/// The tenant of a disk that names none.
pub(crate) const DEFAULT_TENANT: &str = "default";

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct CacheConfig {
    size: ByteSize,
    pub(super) path: Option<PathBuf>,
    #[serde(default)]
    replacement: ReplacementName,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum ReplacementName {
    #[default]
    Priority,
    Lru,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct TenantConfig {
    cache_share: Option<ByteSize>,
    #[serde(default, rename = "cache_class")]
    pub(crate) classes: Vec<ClassConfig>,
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct ClassConfig {
    name: Option<String>,
    uid: Option<OneOrMore<u32>>,
    gid: Option<OneOrMore<u32>>,
    path: Option<OneOrMore<String>>,
    block: Option<OneOrMore<BlockName>>,
    min_size: Option<ByteSize>,
    max_size: Option<ByteSize>,
    priority: PriorityName,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum BlockName {
    Metadata,
    Journal,
    Data,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum PriorityName {
    High,
    Normal,
    Low,
    Bypass,
}

impl CacheConfig {
    /// The bytes of memory that the cached blocks use when the cache is full.
    pub(crate) fn memory(&self) -> u64 {
        if self.path.is_some() { 0 } else { self.size.0 }
    }

    pub(crate) fn in_memory(size: ByteSize) -> Self {
        Self {
            size,
            path: None,
            replacement: ReplacementName::default(),
        }
    }

    pub(crate) fn options(&self) -> CacheOptions {
        let mut options = CacheOptions::default();
        (options.size, options.path) = (self.size.0, self.path.clone());
        options.replacement = match self.replacement {
            ReplacementName::Priority => Replacement::Priority,
            ReplacementName::Lru => Replacement::Lru,
        };
        options
    }
}

impl TenantConfig {
    pub(crate) fn share(&self) -> u64 {
        self.cache_share.map_or(0, |share| share.0)
    }

    /// The names of the built-in and configured classes, indexed by class number.
    pub(crate) fn class_names(&self) -> Vec<String> {
        let name = |(number, class): (usize, &ClassConfig)| {
            class.name.clone().unwrap_or(format!("class{number}"))
        };
        let built_in = Classes::BUILT_IN.into_iter().map(String::from);
        built_in.chain((1..).zip(&self.classes).map(name)).collect()
    }

    pub(crate) fn compile(&self) -> Result<Classes> {
        let mut names = BTreeSet::new();
        for name in self.class_names() {
            ensure!(!name.is_empty(), "a cache_class has an empty name");
            let is_new = names.insert(name.clone());
            ensure!(is_new, "a class called {name:?} already exists");
        }
        let compile = |(number, class): (usize, &ClassConfig)| {
            class
                .compile()
                .with_context(|| format!("in cache_class number {number}"))
        };
        let classes = (1..).zip(&self.classes).map(compile);
        Classes::new(classes.collect::<Result<_>>()?)
            .with_context(|| format!("there are more than {} cache classes", Classes::MAX))
    }
}

impl ClassConfig {
    fn compile(&self) -> Result<CacheClass> {
        let mut class = CacheClass::default();
        (class.uid, class.gid) = (to_vec(&self.uid), to_vec(&self.gid));
        class.path = Globs::new(&to_vec(&self.path))?;
        let block = |name| match name {
            BlockName::Metadata => Class::Metadata,
            BlockName::Journal => Class::Journal,
            BlockName::Data => Class::Data,
        };
        class.block = to_vec(&self.block).into_iter().map(block).collect();
        class.min_size = self.min_size.map(|size| size.0);
        class.max_size = self.max_size.map(|size| size.0);
        ensure!(
            class.min_size.unwrap_or(0) <= class.max_size.unwrap_or(u64::MAX),
            "min_size is above max_size"
        );
        class.priority = match self.priority {
            PriorityName::High => Priority::High,
            PriorityName::Normal => Priority::Normal,
            PriorityName::Low => Priority::Low,
            PriorityName::Bypass => Priority::Bypass,
        };
        Ok(class)
    }
}

fn to_vec<T: Clone>(values: &Option<OneOrMore<T>>) -> Vec<T> {
    values.iter().flat_map(|it| it.0.clone()).collect()
}

impl Config {
    pub(super) fn validate_cache(&self) -> Result<()> {
        for (name, disk) in &self.disks {
            let tenant = disk.tenant();
            ensure!(
                tenant == DEFAULT_TENANT || self.tenants.contains_key(tenant),
                "disk {name:?} belongs to tenant {tenant:?}, but there is no [tenant.{tenant}]"
            );
        }
        for (name, tenant) in &self.tenants {
            ensure!(!name.is_empty(), "a tenant has an empty name");
            tenant
                .compile()
                .with_context(|| format!("in tenant {name:?}"))?;
            ensure!(
                self.cache.is_some() || tenant.share() == 0 && tenant.classes.is_empty(),
                "tenant {name:?} has a cache_share or a cache_class, but there is no [cache]"
            );
        }
        let Some(cache) = &self.cache else {
            return Ok(());
        };
        cache.options().check()?;
        let shares = self.tenants.values().map(TenantConfig::share);
        let (shares, size) = (shares.fold(0, u64::saturating_add), cache.size.0);
        ensure!(
            shares <= size,
            "the tenants' shares come to {shares} bytes, but the cache has only {size}"
        );
        let images = self.disks.values().map(|disk| &disk.image);
        let mut others = images.chain(&self.events);
        ensure!(
            !others.any(|other| Some(other) == cache.path.as_ref()),
            "the cache's path is that of an image or of the event file"
        );
        Ok(())
    }
}
