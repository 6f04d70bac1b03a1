//! Distinguishes a new guest driver from an old one that resumes.
//!
//! Most VMMs send the same messages for a reboot as for a pause, and a VM that reconnects looks
//! like a new VM. Only the rings differ: a new driver's start from nothing.

use std::collections::HashMap;

use virtio_queue::QueueState;

use crate::queue::{QueueProgress, VringAddrs};
use crate::{InflightFile, Memory};

/// The rings of the current driver, as they were when they last stopped. It outlives a connection.
#[derive(Clone, Debug, Default)]
pub(crate) struct DriverHistory {
    rings: HashMap<usize, RingHistory>,
}

#[derive(Clone, Debug)]
struct RingHistory {
    addrs: VringAddrs,
    next_avail: u16,
    used: bool,
}

impl DriverHistory {
    /// The rings that an earlier process recorded.
    pub(crate) fn inherit(inflight: &InflightFile) -> Self {
        let mut history = Self::default();
        for (index, addrs, progress) in inflight.rings() {
            history.record(index, addrs, &progress);
        }
        history
    }

    pub(super) fn record(&mut self, index: usize, addrs: VringAddrs, progress: &QueueProgress) {
        let used_before = self.rings.get(&index).is_some_and(|past| past.used);
        let past = RingHistory {
            addrs,
            next_avail: progress.next_avail,
            used: used_before || progress.served_any || progress.next_avail != 0,
        };
        self.rings.insert(index, past);
    }

    /// Whether the driver is known to have made any request.
    pub(super) fn is_used(&self) -> bool {
        self.rings.values().any(|past| past.used)
    }

    /// The first request to take from a ring that is about to start.
    ///
    /// After a reconnect Cloud Hypervisor names the available index, which skips whatever the guest
    /// offered while there was no backend. A backend that drained has answered exactly the requests
    /// before the used index, so that is where the rest begin.
    pub(super) fn resume_point(&self, index: usize, ring: &QueueState, memory: &Memory) -> u16 {
        let base = ring.next_avail;
        // The used index lags permanently behind a request that could not be answered.
        let past = self.rings.get(&index);
        if past.is_some_and(|past| past.next_avail == base && past.addrs == VringAddrs::of(ring)) {
            return base;
        }
        VringAddrs::of(ring)
            .used_index(memory)
            .filter(|&used| base.wrapping_sub(used) <= ring.size)
            .unwrap_or(base)
    }

    /// Whether a ring that is about to start shows that the driver has been replaced.
    pub(super) fn is_new_driver(&self, index: usize, ring: &QueueState, memory: &Memory) -> bool {
        let Some(past) = self.rings.get(&index).filter(|_| ring.next_avail == 0) else {
            return false;
        };
        if past.addrs != VringAddrs::of(ring) {
            return self.is_used();
        }
        // The index also wraps to zero by itself, after every 65,536 requests.
        past.used && (past.next_avail != 0 || !past.addrs.has_wrapped(memory))
    }
}
