//! What a tracker does when its disk passes from one process to another.

use std::mem;

use super::backoff::Attempt;
use super::{Mode, Tracker};
use crate::model::read_set::ReadSet;

impl Tracker {
    /// Reports what is left to report, detaches every volume, and stops reading the disk.
    pub fn suspend(&mut self) {
        self.settle();
        (self.mode, self.layout.pending_blocked) = (Mode::Suspended, self.blocked_volumes());
        for volume in mem::take(&mut self.layout.volumes) {
            volume.remove(&mut self.shared);
        }
        (self.layout.tables, self.layout.reread_due) = (ReadSet::default(), None);
        self.layout.has_read_failed = false;
        self.layout.publish(&self.shared);
    }

    /// Whether the tracker is waiting for [`resume`](Self::resume).
    pub fn is_suspended(&self) -> bool {
        matches!(self.mode, Mode::Suspended)
    }

    /// Finds the volumes afresh, if the tracker was suspended. No change may be in flight.
    pub fn resume(&mut self) {
        if let Mode::Suspended = mem::replace(&mut self.mode, Mode::Running) {
            self.layout.read(&mut self.shared, Attempt::Final);
        }
    }

    /// The names of the volumes that refuse writes because a commit or fsync log was refused.
    pub fn blocked_volumes(&self) -> Vec<String> {
        let volumes = self.layout.volumes.iter();
        let blocked = volumes.filter(|it| it.ctx.has_refused_commit());
        let names = blocked.map(|it| it.ctx.volume.name().into());
        names.chain(self.layout.pending_blocked.clone()).collect()
    }

    /// Restores the [`blocked_volumes`](Self::blocked_volumes) of another process that served the
    /// same guest driver.
    pub fn set_blocked_volumes(&mut self, names: &[String]) {
        if self.is_suspended() || self.layout.policy_without_volumes(&self.shared).is_some() {
            self.layout.pending_blocked = names.to_vec();
            self.layout.publish(&self.shared);
        }
        for volume in &mut self.layout.volumes {
            let is_named = names.iter().any(|name| name == volume.ctx.volume.name());
            match (volume.ctx.has_refused_commit(), is_named) {
                (false, true) => volume.ctx.block_writes(),
                (true, false) => volume.ctx.unblock_writes(),
                _ => continue,
            }
            volume.republish(&mut self.shared);
        }
    }
}
