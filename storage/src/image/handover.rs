//! Hands an image over to another process, and takes it back with nothing cached.

use std::io;
use std::sync::atomic::Ordering;

use tracing::warn;

use super::Image;
use crate::write_back::check_unmarked;
use crate::{Error, drop_page_cache};

impl Image {
    /// Whether the image is handed over: it is not locked, and must not be read or written.
    pub fn is_inactive(&self) -> bool {
        self.is_inactive.load(Ordering::Acquire)
    }

    /// Flushes, drains and unlocks the image. If that fails, the image stays active: a page that was
    /// written back later would overwrite whatever the other host had written by then.
    pub fn inactivate(&self) -> io::Result<()> {
        self.is_inactive.store(true, Ordering::Release);
        self.drain_writes();
        let drain = || self.write_back.iter().try_for_each(|it| it.drain());
        (self.flush().and_then(|()| drain()))
            .inspect_err(|_| self.is_inactive.store(false, Ordering::Release))?;
        self.store.inactivate();
        self.store.invalidate();
        Ok(())
    }

    /// Locks an inactive image again.
    pub fn activate(&self) -> Result<(), Error> {
        self.store.activate()?;
        // Read-ahead may have gone on after the image was inactivated.
        self.store.invalidate();
        // The history has checked this before it opened.
        if self.history.is_none() {
            check_unmarked(self.store(), &self.path, false)
                .inspect_err(|_| self.store.inactivate())?;
        }
        self.is_inactive.store(false, Ordering::Release);
        let resumed = self
            .history
            .iter()
            .try_for_each(|it| it.resume_rollback(self));
        resumed.map_err(|cause| {
            self.is_inactive.store(true, Ordering::Release);
            Error::history(cause)
        })
    }

    /// Empties the cache of a block device whose VM has gone. The VM may be running on another
    /// host, which does not see the lock.
    pub fn invalidate_after_disconnect(&self) {
        if self.is_device {
            self.store.invalidate();
        }
    }

    /// Drops the host's page cache of a raw block device before a VM runs. Another host may have
    /// written to the device since this one last read it.
    pub fn drop_stale_page_cache(&self) {
        if let Some(raw) = self.store.raw_file().filter(|raw| raw.is_device)
            && let Err(error) = drop_page_cache(&self.path, &raw.file)
        {
            warn!("the host's page cache may be out of date: {error}");
        }
    }
}
