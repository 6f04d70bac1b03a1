//! Keeps the list of volumes that refuse writes in the disk's in-flight file.
//!
//! A driver's later writes depend on its refused commit, so blocking must survive a restart.

use std::sync::Arc;

use blksight_introspect::Tracker;
use blksight_vhost_blk::InflightFile;

pub(crate) struct BlockedVolumes {
    inflight: Option<Arc<InflightFile>>,
    /// The names in the file.
    saved: Vec<String>,
}

impl BlockedVolumes {
    /// Blocks the volumes that the previous daemon had blocked.
    pub(crate) fn load(inflight: Option<Arc<InflightFile>>, tracker: &mut Tracker) -> Self {
        let saved = Vec::new();
        let mut blocked = Self { inflight, saved };
        blocked.restore(tracker);
        blocked
    }

    /// Blocks the volumes that the file lists, and no others.
    pub(crate) fn restore(&mut self, tracker: &mut Tracker) {
        let Some(inflight) = &self.inflight else {
            return;
        };
        self.saved = serde_json::from_slice(&inflight.note()).unwrap_or_default();
        if !self.saved.is_empty() {
            tracing::warn!(volumes = ?self.saved, "writes are refused, as they were before");
        }
        tracker.set_blocked_volumes(&self.saved);
    }

    /// Must be called before the guest is told of a refusal.
    pub(crate) fn save(&mut self, tracker: &Tracker) {
        let blocked = tracker.blocked_volumes();
        let Some(inflight) = self.inflight.as_ref().filter(|_| blocked != self.saved) else {
            return;
        };
        let note = match blocked.is_empty() {
            true => Vec::new(),
            false => serde_json::to_vec(&blocked).unwrap_or_default(),
        };
        if !inflight.set_note(&note) {
            tracing::warn!("the list of blocked volumes does not fit in the in-flight file");
        }
        self.saved = blocked;
    }
}
