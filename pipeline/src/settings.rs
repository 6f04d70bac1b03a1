//! What a pipeline is made from.

use std::sync::Arc;
use std::time::Duration;

use blksight_introspect::Clock;
use blksight_policies::{CachePolicy, Classes, DiskEvents, Policies};
use blksight_vhost_blk::InflightFile;

use crate::{Journal, MemoryLimit, Recorder};

/// What a pipeline uses for as long as it exists.
#[derive(Default)]
#[non_exhaustive]
pub struct Resources {
    /// Times the watchdog and the tracker.
    pub clock: Clock,
    /// Gets the events of connections and migrations.
    pub events: Option<DiskEvents>,
    /// Keeps the list of blocked volumes across a restart or a migration.
    pub inflight: Option<Arc<InflightFile>>,
    /// Without it, the tracker's memory is neither counted nor limited.
    pub memory: Option<MemoryLimit>,
    /// Classifies requests for the storage layers. It must be among the policies too.
    pub cache_policy: Option<CachePolicy>,
    /// Takes a point after each commit, if one is due.
    pub recorder: Option<Arc<Recorder>>,
    /// Its policy must be among the policies too.
    pub journal: Option<Arc<Journal>>,
    /// The watchdog reports blind volumes to these, since a stuck interpreter has the others.
    pub watchdog_policies: Policies,
}

/// What a reload can change. `docs/configuration.md` describes the limits.
#[non_exhaustive]
pub struct Settings {
    /// They run on the interpreter's thread.
    pub policies: Policies,
    /// New classes for the [cache policy](Resources::cache_policy), if they have changed.
    pub cache_classes: Option<Classes>,
    /// Compare the block map with a fresh scan after every commit.
    pub self_check: bool,
    /// Refuse every change to a volume while it is blind.
    pub refuses_when_blind: bool,
    /// The most files and names that one commit may change. `None` is the tracker's default.
    pub transaction_limit: Option<u64>,
    /// The most bytes that tracking the disk may take.
    pub memory_limit: u64,
    /// The longest that a request may be held.
    pub hold_limit: Duration,
}

impl Settings {
    /// The default of [`hold_limit`](Self::hold_limit): half of a Windows guest's disk timeout.
    pub const HOLD_LIMIT: Duration = Duration::from_secs(30);

    /// These policies, with the default limits and none on memory.
    pub fn new(policies: Policies) -> Self {
        Self {
            policies,
            cache_classes: None,
            self_check: false,
            refuses_when_blind: false,
            transaction_limit: None,
            memory_limit: u64::MAX,
            hold_limit: Self::HOLD_LIMIT,
        }
    }
}
