//! Keeps one disk's interpreter within its limits. `docs/containment.md` states them.

pub(super) mod memory;
mod watchdog;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use anyhow::Result;
use blksight_introspect::{Restraint, TrackerOptions};

use self::memory::Memory;
pub(super) use self::watchdog::Watchdog;
use crate::config::{DiskConfig, OnBlind};

/// The limits, which a reload can change.
pub(super) struct Warden {
    memory: Arc<Memory>,
    restraint: Restraint,
    hold_millis: AtomicU64,
    refuses_when_blind: AtomicBool,
}

impl Warden {
    /// `pool` is the memory that all disks have between them.
    pub(super) fn new(pool: Option<u64>) -> Result<Arc<Self>> {
        let memory = Arc::new(Memory::new(pool)?);
        Ok(Arc::new(Self {
            restraint: Restraint::new(memory.clone()),
            memory,
            hold_millis: AtomicU64::default(),
            refuses_when_blind: AtomicBool::default(),
        }))
    }

    /// Takes on a disk's limits, and puts a tracker under them.
    pub(super) fn configure(&self, config: &DiskConfig, options: &mut TrackerOptions) {
        self.memory.limit.store(config.memory_limit(), Relaxed);
        let hold = config.hold_limit().as_millis().try_into();
        self.hold_millis.store(hold.unwrap_or(u64::MAX), Relaxed);
        let refuses = config.on_blind == OnBlind::Refuse;
        self.refuses_when_blind.store(refuses, Relaxed);
        options.transaction_limit = config.transaction_limit;
        options.restraint = self.restraint.clone();
    }

    /// In bytes.
    pub(super) fn memory_in_use(&self) -> u64 {
        self.memory.account.bytes()
    }

    fn hold_limit(&self) -> Duration {
        Duration::from_millis(self.hold_millis.load(Relaxed))
    }

    /// How long the daemon may wait for the interpreter, while other disks wait for the daemon.
    pub(super) fn patience(&self) -> Duration {
        if self.restraint.is_bypassed() {
            watchdog::GRACE
        } else {
            self.hold_limit().max(10 * watchdog::GRACE)
        }
    }
}
