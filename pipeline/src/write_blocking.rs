//! Keeps in a disk's record which of its volumes refuse writes.
//!
//! A driver whose commit was refused goes on building on it, whichever process serves it.

use std::sync::Arc;

use blksight_introspect::Tracker;
use blksight_vhost_blk::Record;

pub(crate) struct Fences {
    record: Arc<Record>,
    /// As the tracker had them when they were last saved or restored.
    known: Vec<String>,
}

impl Fences {
    pub(crate) fn inherit(record: Arc<Record>, tracker: &mut Tracker) -> Self {
        let known = Vec::new();
        let mut fences = Self { record, known };
        fences.restore(tracker);
        fences
    }

    pub(crate) fn restore(&mut self, tracker: &mut Tracker) {
        self.known = serde_json::from_slice(&self.record.note()).unwrap_or_default();
        if !self.known.is_empty() {
            tracing::warn!(volumes = ?self.known, "writes are refused, as they were before");
        }
        tracker.fence(&self.known);
    }

    /// The guest must not hear of a refusal before this.
    pub(crate) fn save(&mut self, tracker: &Tracker) {
        let fenced = tracker.fenced();
        if fenced == self.known {
            return;
        }
        let note = match fenced.is_empty() {
            true => Vec::new(),
            false => serde_json::to_vec(&fenced).unwrap_or_default(),
        };
        if !self.record.set_note(&note) {
            tracing::warn!("too many volumes refuse writes for a restart to know of them all");
        }
        self.known = fenced;
    }
}
