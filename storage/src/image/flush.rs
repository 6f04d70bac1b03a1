//! Flushes that share one sync, and that never forget a failure.

use std::io;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, Weak};

use tracing::{info, warn};

use super::Image;
use crate::error::duplicate;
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
    /// a later success would vouch for data that is gone. A server's [`Record`] carries the failure
    /// to the next process, where it lasts until the guest's driver is reset.
    pub fn flush(&self) -> io::Result<()> {
        if self.read_only {
            return Ok(());
        }
        let record = lock(&self.record).as_ref().and_then(Weak::upgrade);
        let note_failure = || record.iter().for_each(|it| it.set_failed_sync(true));
        let sync = || {
            self.store.sync().inspect_err(|_| {
                note_failure();
                // The cache must not go on showing writes that the image has lost.
                self.empty_cache();
            })
        };
        // A sync that panicked has not been noted.
        self.flusher.flush(sync).inspect_err(|_| note_failure())?;
        match record.is_some_and(|it| it.has_failed_sync()) {
            true => Err(io::Error::other("a sync failed before the last restart")),
            false => Ok(()),
        }
    }

    pub fn keep_failures_in(&self, record: &Arc<dyn SyncFailureFlag>) {
        *lock(&self.record) = Some(Arc::downgrade(record));
        if record.has_failed_sync() {
            let image = self.path.display();
            warn!("{image} has lost writes: every flush fails until its guest is rebooted");
        }
    }

    /// The driver whose writes an earlier process lost has gone. A failure of this process stands,
    /// since the host's page cache, qcow2's tables and the hook may all still show what was lost.
    pub fn forget_inherited_failure(&self) {
        if let Some(record) = lock(&self.record).as_ref().and_then(Weak::upgrade)
            && record.has_failed_sync()
            && lock(&self.flusher.failure).is_none()
        {
            record.set_failed_sync(false);
            info!("{} takes flushes again", self.path.display());
        }
    }
}

/// Runs syncs one at a time. The kernel reports a lost page to only one of several that overlap,
/// and the others would report success.
#[derive(Debug, Default)]
pub(crate) struct Flusher {
    started: AtomicU64,
    failure: Mutex<Option<io::Error>>,
}

impl Flusher {
    pub(crate) fn flush(&self, sync: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
        let on_arrival = self.started.load(Ordering::SeqCst);
        let mut failure = lock(&self.failure);
        // A sync that started while we waited has covered our writes as well.
        if failure.is_none() && self.started.load(Ordering::SeqCst) == on_arrival {
            self.started.fetch_add(1, Ordering::SeqCst);
            // It stands if the sync panics, for those who have waited for it too.
            *failure = Some(io::ErrorKind::Other.into());
            *failure = sync().err();
        }
        failure.as_ref().map(duplicate).map_or(Ok(()), Err)
    }
}

#[cfg(test)]
mod tests {
    use std::panic::catch_unwind;

    use super::*;

    #[test]
    fn sync_that_panics_has_failed() {
        let flusher = Flusher::default();
        assert!(catch_unwind(|| flusher.flush(|| panic!())).is_err());
        assert!(flusher.flush(|| Ok(())).is_err());
    }
}
