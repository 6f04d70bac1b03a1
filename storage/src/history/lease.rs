//! Keeps the [state](super::state) file's expectation of the image's stamp true.

use std::io;
use std::sync::{PoisonError, RwLockWriteGuard};
use std::time::Duration;

use super::History;
use super::archive::Archive;
use super::life_cycle::Phase;
use super::state::FOREIGN_WRITE;
use crate::Image;
use crate::error::inactive_error;
use crate::host::{Expected, SECOND};
use crate::sync::lock;

/// Writes may begin for this long after a renewal.
const LEASE: u64 = SECOND;
/// The time that a write may take to set the modification time, once it has begun.
const MARGIN: u64 = 2 * SECOND;
/// The lease that is synced.
pub(super) const LONG_LEASE: u64 = 10 * SECOND;
/// The pause in writes after which the exact stamp is recorded. A device needs a flush for that.
const FILE_IDLE: u64 = SECOND / 10;
const DEVICE_IDLE: u64 = 2 * SECOND;

/// Until this is dropped, no write is routed straight to the file.
pub(super) struct Pause<'a>(&'a History);

impl Drop for Pause<'_> {
    fn drop(&mut self) {
        lock(&self.0.tracking).pauses -= 1;
    }
}

impl History {
    pub(super) fn exclude_changes(&self) -> RwLockWriteGuard<'_, ()> {
        (self.changes.write()).unwrap_or_else(PoisonError::into_inner)
    }

    /// Waits for the changes in progress, and keeps others waiting until the result is dropped.
    pub(super) fn pause(&self, image: &Image) -> (RwLockWriteGuard<'_, ()>, Pause<'_>) {
        lock(&self.tracking).pauses += 1;
        let pause = Pause(self);
        image.drain_writes();
        (self.exclude_changes(), pause)
    }

    pub(super) fn has_lease(&self) -> bool {
        self.host.now() < lock(&self.tracking).lease_end
    }

    /// Must be called just before the image is changed. It fails only if the history is closed.
    pub(super) fn ensure_lease(&self) -> io::Result<()> {
        while !self.has_lease() {
            let renewed = self.with_archive(|archive| self.renew_lease(archive));
            let phase = lock(&self.phase);
            match *phase {
                Phase::Closed => return Err(renewed.err().unwrap_or_else(inactive_error)),
                Phase::Failed {
                    writes_wait_until, ..
                } => match writes_wait_until.checked_sub(self.host.now()) {
                    Some(wait) if wait <= LONG_LEASE => {
                        drop(phase);
                        self.host.sleep(Duration::from_nanos(wait + SECOND / 10));
                    }
                    _ => {
                        self.staging.expect(&Expected::Modified(0..=u64::MAX));
                        self.below.require_new_stamp();
                        lock(&self.tracking).lease_end = u64::MAX;
                    }
                },
                Phase::Open(_) => {}
            }
        }
        Ok(())
    }

    /// Runs a change that a layer below makes to the image, at a time of its own.
    pub(crate) fn change_in_background<T>(
        &self,
        change: impl FnOnce() -> io::Result<T>,
    ) -> io::Result<T> {
        lock(&self.tracking).background_changes += 1;
        let result = self.ensure_lease().and_then(|()| change());
        let mut tracking = lock(&self.tracking);
        tracking.background_changes -= 1;
        tracking.last_change = self.host.now();
        result
    }

    fn renew_lease(&self, archive: &mut Archive) -> io::Result<()> {
        self.check_stamp(archive)?;
        self.extend_lease(archive, false)?;
        lock(&self.tracking).last_change = self.host.now();
        self.wake();
        Ok(())
    }

    /// Fails if something else has written to the image while it was idle.
    pub(super) fn check_stamp(&self, archive: &Archive) -> io::Result<()> {
        match archive.is_idle && !archive.state.this_boot.allows(self.host.stamp(false)?) {
            true => Err(io::Error::other(FOREIGN_WRITE)),
            false => Ok(()),
        }
    }

    pub(super) fn extend_lease(&self, archive: &mut Archive, must_sync: bool) -> io::Result<()> {
        let now = self.host.now();
        // A file server's clock may be ahead of this host's.
        let image_time = self.host.stamp(false)?.time().max(now);
        let (state, end) = (
            &mut archive.state,
            image_time.saturating_add(LEASE + MARGIN),
        );
        state.this_boot.extend(end);
        let must_sync = must_sync || state.any_boot.lease() < end;
        if must_sync {
            state.any_boot.extend(image_time.saturating_add(LONG_LEASE));
        }
        archive.write_state(must_sync)?;
        self.staging.expect(&archive.state.this_boot);
        archive.is_idle = false;
        lock(&self.tracking).lease_end = now + LEASE;
        Ok(())
    }

    /// Renews the lease before it ends, so that no write has to.
    pub(super) fn renew_lease_if_writing(&self) -> io::Result<()> {
        let lease_end = lock(&self.tracking).lease_end;
        if lease_end == 0 || lease_end > self.host.now() + LEASE / 2 {
            return Ok(());
        }
        self.with_archive(|archive| self.extend_lease(archive, false))
    }

    /// Records the exact stamp if the writes have paused. Returns when to call again.
    pub(super) fn end_lease_if_idle(&self, image: &Image) -> Duration {
        let tick = Duration::from_nanos(FILE_IDLE);
        let is_device = match &*lock(&self.phase) {
            Phase::Open(it) if !it.is_idle => it.state.this_boot == Expected::Unknown,
            Phase::Failed { .. } => return Duration::from_secs(1),
            _ => return Duration::MAX,
        };
        let last_change = lock(&self.tracking).last_change;
        let idle = if is_device { DEVICE_IDLE } else { FILE_IDLE };
        if self.host.now().abs_diff(last_change) < idle || is_device && image.flush().is_err() {
            return tick;
        }
        let (_paused, _applying) = (self.pause(image), lock(&self.applying));
        let _sync = lock(&self.sync_failure);
        if !self.staging.is_empty() || self.below.has_dirty_tables() {
            return tick;
        }
        self.staging.trim();
        let _ = self.with_archive(|archive| {
            let mut tracking = lock(&self.tracking);
            if tracking.last_change != last_change || tracking.background_changes > 0 {
                return Ok(());
            }
            tracking.lease_end = 0;
            drop(tracking);
            archive.state.this_boot = Expected::exactly(self.host.stamp(false)?);
            archive.is_idle = true;
            archive.write_state(false)
        });
        tick
    }
}
