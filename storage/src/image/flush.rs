//! Flushes of an image, and failed syncs that outlive the process.

use std::io;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};

use tracing::{info, warn};

use super::Image;
use crate::sync::lock;

/// Remembers a failed sync for the next process that serves the image.
pub trait SyncFailureFlag: Send + Sync {
    /// Whether a sync has failed that the guest may not know of.
    fn has_failed_sync(&self) -> bool;

    /// Sets or clears the flag.
    fn set_failed_sync(&self, has_failed: bool);
}

impl Image {
    /// Makes every finished write durable.
    ///
    /// After one failure it always fails. The kernel forgets the pages that it could not write, so
    /// a later success would vouch for data that is gone. A [`SyncFailureFlag`] carries the failure
    /// to the next process, where it lasts until the guest's driver is reset.
    pub fn flush(&self) -> io::Result<()> {
        if self.read_only {
            return Ok(());
        }
        (self.history.iter()).try_for_each(|it| it.prepare_flush())?;
        let flag = lock(&self.failure_flag).as_ref().and_then(Weak::upgrade);
        let set_flag = || flag.iter().for_each(|it| it.set_failed_sync(true));
        let sync = || {
            self.store.sync().inspect_err(|_| {
                set_flag();
                // The cache must not go on showing writes that the image has lost.
                self.store.invalidate();
            })
        };
        // A sync that panicked has not set the flag.
        self.flusher.flush(sync).inspect_err(|_| set_flag())?;
        match flag.is_some_and(|it| it.has_failed_sync()) {
            true => Err(io::Error::other("a sync failed before the last restart")),
            false => Ok(()),
        }
    }

    /// Records failed syncs in `flag` for as long as the caller keeps it alive, and fails every
    /// flush while it is set.
    pub fn set_failure_flag(&self, flag: &Arc<dyn SyncFailureFlag>) {
        *lock(&self.failure_flag) = Some(Arc::downgrade(flag));
        if self.has_dropped_writes.swap(false, Relaxed) {
            flag.set_failed_sync(true);
        }
        if flag.has_failed_sync() {
            let image = self.path.display();
            warn!("{image} has lost writes: every flush fails until its guest is rebooted");
        }
    }

    /// Clears a failure of an earlier process, once the driver that lost writes has gone. A failure
    /// of this process remains, since the host's page cache, qcow2's tables and the hook may all
    /// still show what was lost.
    pub fn clear_inherited_failure(&self) {
        if let Some(flag) = lock(&self.failure_flag).as_ref().and_then(Weak::upgrade)
            && flag.has_failed_sync()
            && !self.flusher.has_failed()
        {
            flag.set_failed_sync(false);
            info!("{}: flushes succeed again", self.path.display());
        }
    }
}
