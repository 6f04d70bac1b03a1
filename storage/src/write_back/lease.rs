//! Lets recovery tell this process's writes to the image from another program's.
//!
//! The image's [`Stamp`] is its modification time, or a device's count of written sectors. While the
//! image is synced and idle, the log has the exact stamp. Before a write, it gets a *lease*: an upper
//! bound on the modification time. Both are written without a sync, so they count only until the
//! host reboots. A higher bound is synced.

use std::io;
use std::sync::Weak;

use serde::{Deserialize, Serialize};

use super::file::{LogFile, MAGIC};
use super::log::Log;
use super::{LogHost, WriteBack};
use crate::frame::{self, HEADER_LEN};
use crate::host::{Expected, HostFile, SECOND, Stamp};
use crate::sync::lock;
use crate::{SECTOR, to_usize};

/// Writes may begin for this long after a renewal.
const LEASE: u64 = SECOND;
/// How much longer the lease is that is synced.
const SYNCED_EXTRA: u64 = 7 * SECOND;

/// The stamps that the image may have.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Stamps {
    boot_id: u64,
    this_boot: Expected,
    any_boot: Expected,
}

impl Stamps {
    /// Whether the log in `file` expects `stamp`.
    pub(super) fn allow(file: &dyn HostFile, stamp: Stamp, boot_id: u64) -> io::Result<bool> {
        let (stamps, _) = frame::expect::<Self>(file, HEADER_LEN, SECTOR)?;
        Ok(match stamps.boot_id == boot_id {
            true => stamps.this_boot.allows(stamp),
            false => stamps.any_boot.allows(stamp),
        })
    }

    fn write(&self, file: &LogFile) -> io::Result<()> {
        let mut bytes = frame::header(MAGIC);
        frame::push(&mut bytes, self)?;
        bytes.resize(to_usize(SECTOR), 0);
        file.write(&bytes, 0)
    }
}

#[derive(Debug)]
pub(super) struct Lease {
    stamps: Stamps,
    /// Writes may begin until this time. `None` while the stamp is exact.
    end: Option<u64>,
    writers: usize,
    last_write: u64,
}

impl Lease {
    /// Takes a lease for the image as it is now, durably.
    pub(super) fn take(file: &LogFile, host: &dyn LogHost) -> io::Result<Self> {
        let expected = Expected::exactly(host.stamp(true)?);
        let mut lease = Self {
            stamps: Stamps {
                boot_id: host.boot_id(),
                this_boot: expected.clone(),
                any_boot: expected,
            },
            end: None,
            writers: 0,
            last_write: host.now(),
        };
        lease.renew(file, host).map(|()| lease)
    }

    fn renew(&mut self, file: &LogFile, host: &dyn LogHost) -> io::Result<()> {
        let now = host.now();
        // A file server's clock may be ahead of this host's.
        let image_time = host.stamp(false)?.time().max(now);
        let delay = host.stamp_delay().unwrap_or(u64::MAX);
        let limit = image_time.saturating_add(LEASE).saturating_add(delay);
        let Stamps {
            this_boot,
            any_boot,
            ..
        } = &mut self.stamps;
        this_boot.extend(limit);
        let must_sync = any_boot.lease() < limit;
        if must_sync {
            any_boot.extend(limit.saturating_add(SYNCED_EXTRA));
        }
        self.end = Some(now + LEASE);
        self.stamps.write(file)?;
        if must_sync { file.sync() } else { Ok(()) }
    }

    /// When the image was last written, unless its exact stamp has been recorded since.
    pub(super) fn last_write(&self) -> Option<u64> {
        self.end.map(|_| self.last_write)
    }
}

impl WriteBack {
    /// Runs `change`, which may change the image's stamp, under the leases of the log and the history.
    pub(super) fn change_image<T>(
        &self,
        log: Option<&Log>,
        change: impl FnOnce() -> io::Result<T>,
    ) -> io::Result<T> {
        // The write may go on after an error, since a failed log is about to be emptied.
        let renew_if_due = |log: &Log, lease: &mut Lease| {
            lease.last_write = self.host.now();
            if lease.end.is_none_or(|end| end <= lease.last_write) {
                let _ = (lease.renew(&log.file, &*self.host)).map_err(|it| log.file.fail(it));
                self.wakeup.wake();
            }
        };
        if let Some(log) = log {
            let mut lease = lock(&log.lease);
            lease.writers += 1;
            renew_if_due(log, &mut lease);
        }
        let result = match self.history.get().and_then(Weak::upgrade) {
            Some(history) => history.change_in_background(change),
            None => change(),
        };
        if let Some(log) = log {
            let mut lease = lock(&log.lease);
            lease.writers -= 1;
            // A long change may have set the time after its lease had ended.
            renew_if_due(log, &mut lease);
        }
        result
    }

    /// Records the image's exact stamp, unless it is being written. It must follow a sync.
    pub(super) fn end_lease(&self, log: &Log) {
        let mut lease = lock(&log.lease);
        if lease.writers > 0 || self.bypassed.may_be_unsynced() {
            return;
        }
        if self.host.stamp_delay().is_some() {
            let recorded = self.host.stamp(false).and_then(|stamp| {
                lease.stamps.this_boot = Expected::exactly(stamp);
                lease.stamps.write(&log.file)
            });
            let _ = recorded.map_err(|error| log.file.fail(error));
        }
        lease.end = None;
    }
}
