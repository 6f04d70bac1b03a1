//! What a tracker does when its disk passes from one process to another.

use std::mem;

use super::Tracker;
use crate::model::read_set::ReadSet;

impl Tracker {
    /// Reports what is left to report, detaches every volume, and reads the disk no more.
    pub fn suspend(&mut self) {
        self.settle();
        self.suspended = Some(self.fenced());
        for slot in mem::take(&mut self.slots) {
            slot.retire(&mut self.shared);
        }
        (self.tables, self.layout_due) = (ReadSet::default(), None);
        self.publish();
    }

    /// Whether it is waiting to be told to [`resume`](Self::resume).
    pub fn is_suspended(&self) -> bool {
        self.suspended.is_some()
    }

    /// Finds the volumes afresh, if it was suspended. No change may be in flight.
    pub fn resume(&mut self) {
        if let Some(fenced) = self.suspended.take() {
            self.read_layout(false);
            self.fence(&fenced);
        }
    }

    /// The names of the volumes that refuse writes because a commit was refused.
    pub fn fenced(&self) -> Vec<String> {
        let fenced = self.slots.iter().filter(|slot| slot.post.is_fenced);
        let names = fenced.map(|slot| slot.post.volume.name().to_owned());
        names
            .chain(self.suspended.iter().flatten().cloned())
            .collect()
    }

    /// Takes on what [`fenced`](Self::fenced) said in another process that served the same driver.
    pub fn fence(&mut self, volumes: &[String]) {
        if let Some(fenced) = &mut self.suspended {
            *fenced = volumes.to_vec();
        }
        for slot in &mut self.slots {
            let is_fenced = volumes.iter().any(|name| name == slot.post.volume.name());
            if mem::replace(&mut slot.post.is_fenced, is_fenced) != is_fenced {
                slot.republish(&mut self.shared);
            }
        }
    }
}
