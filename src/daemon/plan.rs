//! A validated configuration, with its rule files loaded and its patterns compiled.

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use blksight_policies::{Classes, ConfiguredPolicies, Erasure, Globs, PathFilter, Rules};

use crate::config::{ClassConfig, Config, DiskConfig, OnBlind};
use crate::output::Help;
use crate::verification::{VerifyMode, load_rules};

pub(crate) struct Plan {
    pub(crate) config: Config,
    pub(super) disks: BTreeMap<String, DiskPlan>,
}

#[derive(Clone)]
pub(super) struct DiskPlan {
    pub(super) config: DiskConfig,
    pub(super) rules: Option<Rules>,
    pub(super) filter: PathFilter,
    pub(super) erasure: Erasure,
    pub(super) configured: ConfiguredPolicies,
    /// The tenant's cache classes.
    pub(super) classes: Classes,
    /// The configuration that they were compiled from.
    pub(super) class_config: Vec<ClassConfig>,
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
            let mut configured = ConfiguredPolicies::default();
            configured.watch = globs("watch", &disk.watch)?;
            configured.protect = globs("protect", &disk.protect)?;
            configured.shred = globs("shred", &disk.shred)?;
            configured.reclaim = disk.reclaim;
            // A read-only disk has no commit to refuse.
            configured.enforce = disk.mode() == VerifyMode::Enforce && !disk.read_only;
            configured.refuses_when_blind = disk.on_blind == OnBlind::Refuse;
            configured.accepted = disk.accept_inactive.clone();
            let filter = PathFilter::new(configured.watch.clone(), globs("ignore", &disk.ignore)?);
            let mut erasure = Erasure::default();
            (erasure.shred, erasure.reclaim) = (configured.shred.clone(), disk.reclaim);
            erasure.deadline = disk.shred_deadline.map_or(erasure.deadline, |it| it.0);
            erasure.check_limit = disk.hold_limit() / 3;
            erasure.passes = disk.shred_passes.unwrap_or(erasure.passes);
            erasure.keeps_fallbacks = disk.keep_fallbacks.unwrap_or(erasure.keeps_fallbacks);
            let tenant = config.tenants.get(disk.tenant());
            let tenant = tenant.cloned().unwrap_or_default();
            let plan = DiskPlan {
                config: disk.clone(),
                rules: load_rules(&disk.rules)?,
                filter,
                erasure,
                configured,
                classes: tenant.compile()?,
                class_config: tenant.classes,
            };
            disks.insert(name.clone(), plan);
        }
        Ok(Self { config, disks })
    }
}
