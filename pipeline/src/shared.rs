//! The state that the hook, the interpreter and the watchdog share, and the disk's mode.

use std::sync::atomic::Ordering::{Acquire, Relaxed};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::{Arc, Weak};
use std::time::Duration;

use blksight_introspect::{self as introspect, Budget, Clock, DiskOffset, Gate};
use blksight_policies::CachePolicy;
use blksight_vhost_blk::{Histogram, InflightFile, Op};

use crate::inbox::Inbox;
use crate::{Journal, MemoryLimit, Settings};

/// Who decides on a write, a discard or a write-zeroes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum DiskMode {
    /// The gate, and the interpreter for what the gate holds.
    Interpreted,
    /// The interpreter is stuck or has panicked. Requests go around it, and the volumes are blind.
    Bypassed,
    /// A migration timed out waiting for the interpreter, so the gate may not know the volumes.
    /// Until the interpreter has processed the handover, one blocked volume blocks the whole disk,
    /// and so does `on_blind = "refuse"`.
    Blocked,
}

pub(crate) struct Shared {
    pub(crate) gate: Gate,
    pub(crate) budget: Budget,
    pub(crate) clock: Clock,
    pub(crate) inbox: Inbox,
    pub(crate) memory: Option<Arc<MemoryLimit>>,
    pub(crate) cache_policy: Option<CachePolicy>,
    /// Whether a storage layer needs the class of every write.
    pub(crate) classifies_writes: bool,
    /// Weak, since it keeps the image open, and `status` may keep a pipeline after the disk stops.
    pub(crate) journal: Weak<Journal>,
    /// Weak, since the file is closed when the disk stops, and `status` may keep a pipeline longer.
    pub(crate) inflight: Weak<InflightFile>,
    pub(crate) hold_times: Arc<Histogram>,
    /// The migration events that the interpreter has yet to process.
    pub(crate) pending_events: AtomicUsize,
    pub(crate) hold_limit_millis: AtomicU64,
    pub(crate) refuses_when_blind: AtomicBool,
}

/// The tracker's name for a request that changes the disk.
pub(crate) fn change_op(op: Op) -> Option<introspect::Op> {
    match op {
        Op::Write => Some(introspect::Op::Write),
        Op::WriteZeroes => Some(introspect::Op::Erase),
        Op::Discard => Some(introspect::Op::Discard),
        _ => None,
    }
}

impl Shared {
    pub(crate) fn mode(&self) -> DiskMode {
        let has_blocked_volume =
            || (self.inflight.upgrade()).is_some_and(|it| !it.note().is_empty());
        if self.pending_events.load(Acquire) > 0
            && (self.refuses_when_blind.load(Relaxed) || has_blocked_volume())
        {
            DiskMode::Blocked
        } else if self.budget.is_bypassed() {
            DiskMode::Bypassed
        } else {
            DiskMode::Interpreted
        }
    }

    /// Whether a change to these bytes must be refused while the interpreter is bypassed.
    pub(crate) fn refuses_in_bypass(&self, offset: DiskOffset, len: u64) -> bool {
        let when_blind = self.refuses_when_blind.load(Relaxed);
        self.gate.refuses_bypassed(offset, len, when_blind)
    }

    pub(crate) fn hold_limit(&self) -> Duration {
        Duration::from_millis(self.hold_limit_millis.load(Relaxed))
    }

    /// These take effect at once, even if the interpreter is stuck.
    pub(crate) fn set_limits(&self, settings: &Settings) {
        let millis = settings.hold_limit.as_millis().try_into();
        (self.hold_limit_millis).store(millis.unwrap_or(u64::MAX), Relaxed);
        (self.refuses_when_blind).store(settings.refuses_when_blind, Relaxed);
        if let Some(memory) = &self.memory {
            memory.set_limit(settings.memory_limit);
        }
    }
}
