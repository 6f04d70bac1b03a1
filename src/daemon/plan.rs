//! A configuration, with everything loaded that could be wrong with it.

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use blksight_policies::{Classes, Erasure, Globs, PathFilter, Rules};

use crate::config::{ClassConfig, Config, DiskConfig};
use crate::output::Help;
use crate::verification::load_rules;

pub(crate) struct Plan {
    pub(crate) config: Config,
    pub(super) disks: BTreeMap<String, DiskPlan>,
}

pub(super) struct DiskPlan {
    pub(super) config: DiskConfig,
    pub(super) rules: Option<Rules>,
    pub(super) filter: PathFilter,
    pub(super) protect: Globs,
    pub(super) erasure: Erasure,
    /// Those of its tenant, and what they were made from.
    pub(super) classes: (Classes, Vec<ClassConfig>),
}

impl Plan {
    pub(crate) fn new(config: Config) -> Result<Self> {
        let mut disks = BTreeMap::new();
        for (name, disk) in &config.disks {
            let globs = |key, patterns| {
                Globs::new(patterns)
                    .with_context(|| format!("in {key} of disk {name:?}"))
                    .context(Help("write a whole path, such as \"/etc/**\""))
            };
            let filter =
                PathFilter::new(globs("watch", &disk.watch)?, globs("ignore", &disk.ignore)?);
            let mut erasure = Erasure::default();
            (erasure.shred, erasure.reclaim) = (globs("shred", &disk.shred)?, disk.reclaim);
            erasure.passes = disk.shred_passes.unwrap_or(erasure.passes);
            erasure.keeps_fallbacks = disk.keep_fallbacks.unwrap_or(erasure.keeps_fallbacks);
            let tenant = config
                .tenants
                .get(disk.tenant())
                .cloned()
                .unwrap_or_default();
            disks.insert(
                name.clone(),
                DiskPlan {
                    config: disk.clone(),
                    rules: load_rules(&disk.rules)?,
                    filter,
                    protect: globs("protect", &disk.protect)?,
                    erasure,
                    classes: (tenant.compile()?, tenant.classes),
                },
            );
        }
        Ok(Self { config, disks })
    }
}
