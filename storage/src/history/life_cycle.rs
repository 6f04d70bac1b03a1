//! Opens and closes a history, and gives it up after a fault.

use std::fmt::Display;
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex, RwLock};
use std::time::Duration;

use super::archive::{self, Archive};
use super::blocks::Geometry;
use super::catalog::{Catalog, Points, Record};
use super::host::HistoryHost;
use super::lease::LONG_LEASE;
use super::staging::Recovered;
use super::state::{Ending, FOREIGN_WRITE, Fingerprint, State};
use super::{History, Retention, SincePoint, Tracking, rollback, staging};
use crate::error::inactive_error;
use crate::host::{Expected, SECOND, Stamp};
use crate::sync::lock;
use crate::{Buffers, IoHint, Store};

const RETRY_INTERVAL: u64 = 10 * SECOND;

#[derive(Debug)]
pub(super) enum Phase {
    /// The image is inactive, and must not be written.
    Closed,
    Open(Box<Archive>),
    /// The image is written without saving anything.
    Failed {
        reason: String,
        retry_at: u64,
        /// The files could not be made invalid, so writes wait until their lease has ended. The
        /// image's modification time then shows that they are out of date.
        writes_wait_until: u64,
        /// The highest number that a point has had, if it is known.
        last_point: u64,
    },
}

/// Why a history was not opened.
enum OpenError {
    /// The files must be left as they are, and an operator has to decide.
    Refused(io::Error),
    /// The image is partly rolled back, so it must not be served either.
    RollingBack(io::Error),
    Failed(io::Error),
}

impl From<io::Error> for OpenError {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            ErrorKind::Unsupported => Self::Refused(error),
            _ => Self::Failed(error),
        }
    }
}

fn refusal(reason: impl Into<String>) -> OpenError {
    OpenError::Refused(io::Error::other(reason.into()))
}

pub(super) fn is_damage(error: &io::Error) -> bool {
    use ErrorKind::{InvalidData, NotFound, UnexpectedEof};
    matches!(error.kind(), InvalidData | NotFound | UnexpectedEof)
}

fn first_and_last(points: &Points) -> Option<(u64, u64)> {
    let mut numbers = points.listed().map(|it| it.info.number);
    let first = numbers.next()?;
    Some((first, numbers.next_back().unwrap_or(first)))
}

/// Identifies an image by the path that it is opened by.
fn path_crc(path: &Path) -> u32 {
    let path = std::path::absolute(path).unwrap_or_else(|_| path.into());
    crc32c::crc32c(path.as_os_str().as_bytes())
}

impl History {
    /// A history that is closed.
    pub(crate) fn new(
        path: &Path,
        below: Box<dyn Store>,
        host: Arc<dyn HistoryHost>,
        retention: Retention,
        read_only: bool,
    ) -> Self {
        Self {
            geometry: Geometry::new(below.size()),
            below,
            host,
            image: path.into(),
            path: path_crc(path),
            read_only,
            budget: AtomicU64::new(retention.size),
            is_over_budget: AtomicBool::new(false),
            openings: AtomicU64::new(0),
            staging: staging::Staging::default(),
            compaction: Mutex::new(0),
            changes: RwLock::default(),
            ranges: Arc::default(),
            applying: Mutex::default(),
            sync_failure: Mutex::default(),
            segment_sync: Mutex::default(),
            phase: Mutex::new(Phase::Closed),
            tracking: Mutex::default(),
            retention: Mutex::new(retention),
            volume_starts: Mutex::default(),
            agenda: Mutex::default(),
            wakeup: Arc::default(),
        }
    }

    /// Applies the writes that a killed process left in the staging file of `image`, for a caller
    /// that serves the image without its history. False if they had to be dropped.
    pub(crate) fn recover_staged(image: &crate::Image, host: &dyn HistoryHost) -> io::Result<bool> {
        let (path, stamp) = (path_crc(image.path()), host.stamp(false)?);
        let Recovered::Writes(writes) = staging::recover(host, image.size(), path, stamp)? else {
            return Ok(false);
        };
        if !writes.is_empty() && image.is_inactive() {
            return Err(inactive_error());
        }
        (writes.iter()).try_for_each(|(offset, data)| image.write_uncached(data, *offset))?;
        Ok(true)
    }

    /// The source of a migration releases the directory a moment after the image.
    pub(super) fn wait_for_directory(&self) {
        let deadline = self.host.now() + LONG_LEASE;
        let is_locked = || (self.host.lock()).is_err_and(|it| it.kind() == ErrorKind::WouldBlock);
        while is_locked() && self.host.now() < deadline {
            self.host.sleep(Duration::from_millis(10));
        }
    }

    /// Opens the history, or starts a new one if it is damaged or the image has changed. `stamp`
    /// was taken before this process wrote to the image.
    ///
    /// If the files must be left alone, this fails only if `may_refuse`. Returns false if a killed
    /// process's staged writes had to be dropped.
    pub(crate) fn open(&self, stamp: Stamp, may_refuse: bool) -> io::Result<bool> {
        let mut phase = lock(&self.phase);
        // If the history was closed, any staged writes are older than that, and must not be applied.
        let is_closed = |state: State| state.ending != Ending::Open;
        if !self.read_only
            && archive::read_state(&*self.host).is_ok_and(|it| it.is_some_and(is_closed))
        {
            self.host
                .staging_file()?
                .map_or(Ok(()), |it| it.set_len(0))?;
        }
        match self.open_archive(Some(stamp), 0) {
            Ok(archive) => *phase = Phase::Open(archive),
            Err(OpenError::RollingBack(error)) => return Err(error),
            Err(OpenError::Refused(error)) if may_refuse => return Err(error),
            Err(OpenError::Refused(error) | OpenError::Failed(error)) => {
                if self.read_only {
                    return Err(error);
                }
                let writes_wait_until = match is_damage(&error) {
                    true => self.invalidate(),
                    false => self.host.now() + LONG_LEASE,
                };
                let reason = format!("the history cannot be opened: {error}");
                self.report_loss(reason.clone(), None);
                *phase = self.failed(reason, writes_wait_until, 0);
            }
        }
        drop(phase);
        let has_all_writes = self.read_only || self.open_staging(stamp)?;
        self.update_status();
        self.wake();
        Ok(has_all_writes)
    }

    /// Tries to make the files invalid. Returns the time until which writes must wait.
    fn invalidate(&self) -> u64 {
        archive::invalidate(&*self.host).map_or(self.host.now() + LONG_LEASE, |()| 0)
    }

    /// Makes the files of a history that is not open invalid, unless they are another image's.
    pub(crate) fn give_up_unopened(&self) -> io::Result<()> {
        match self.host.lock() {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
            locked => locked?,
        }
        match archive::read_state(&*self.host) {
            Ok(Some(state)) if state.path != self.path => {
                Err(io::Error::other("the history belongs to another image"))
            }
            _ => archive::invalidate(&*self.host),
        }
    }

    fn open_staging(&self, stamp: Stamp) -> io::Result<bool> {
        let recovered = staging::recover(&*self.host, self.geometry.size, self.path, stamp)?;
        if let Recovered::Writes(writes) = &recovered {
            for (offset, data) in writes {
                self.write(&Buffers::from_slice(data), *offset, IoHint::default())?;
            }
        }
        if self.below.has_dirty_tables() {
            self.sync_below()?;
        }
        // Only a modification time can show the next process that staged writes are still current.
        if let Stamp::Modified(_) = stamp {
            self.staging.open(&*self.host, self.path)?;
            // The next write takes a new lease, which the staging file then has too.
            lock(&self.tracking).lease_end = 0;
        }
        Ok(matches!(recovered, Recovered::Writes(_)))
    }

    /// `stamp` is `None` if this process has written to the image without saving blocks.
    fn open_archive(
        &self,
        stamp: Option<Stamp>,
        last_point: u64,
    ) -> Result<Box<Archive>, OpenError> {
        let host = &*self.host;
        host.lock().map_err(|error| match error.kind() {
            ErrorKind::WouldBlock => {
                OpenError::Refused(io::Error::new(error.kind(), "another process is using it"))
            }
            _ => error.into(),
        })?;
        let (state, catalog) = (archive::read_state(host), Catalog::open(host));
        let known = catalog.as_ref().ok();
        let lost = known.and_then(|it| first_and_last(&it.points));
        let last_point = known.map_or(last_point, |it| it.last_point.max(last_point));
        let is_rolling_back = known.is_some_and(|it| it.rollback.is_some())
            || matches!(&state, Ok(Some(it)) if it.is_rolling_back);
        let unfinished =
            |reason: &dyn Display| OpenError::RollingBack(rollback::unfinished(reason));
        let load = |state: State| {
            let change = match stamp {
                // Without the exact stamp of a clean stop, another image could pass for this one.
                Some(_) if state.path != self.path && state.ending == Ending::Open => {
                    Some(FOREIGN_WRITE)
                }
                Some(stamp) => state.foreign_change(&*self.below, stamp, host.boot_id())?,
                None => Some(FOREIGN_WRITE),
            };
            Ok(match change {
                Some(reason) => Err((reason, state.path == self.path)),
                None => Ok(Archive::open(&self.host, self.geometry, state, catalog?)?),
            })
        };
        let reason = match state.and_then(|state| state.map(load).transpose()) {
            Ok(Some(Ok(archive))) => {
                return self.start(archive).map_err(|error| match is_rolling_back {
                    true => unfinished(&error),
                    false => error.into(),
                });
            }
            Ok(Some(Err((_, false)))) => return Err(refusal("it belongs to another image")),
            Ok(Some(Err((reason, true)))) => Some(reason.to_owned()),
            Ok(None) => lost.map(|_| "its state file is missing".to_owned()),
            Err(error) if is_damage(&error) => Some(format!("its files are damaged: {error}")),
            Err(error) if is_rolling_back => return Err(unfinished(&error)),
            Err(error) if error.kind() == ErrorKind::PermissionDenied => {
                return Err(OpenError::Refused(error));
            }
            Err(error) => return Err(error.into()),
        };
        if self.read_only {
            return Err(refusal(
                reason.unwrap_or("there is no history in it".into()),
            ));
        }
        if let (Some(reason), true) = (&reason, is_rolling_back) {
            return Err(unfinished(reason));
        }
        let expected = Expected::exactly(host.stamp(true)?);
        let state = State {
            path: self.path,
            size: self.geometry.size,
            boot_id: host.boot_id(),
            this_boot: expected.clone(),
            any_boot: expected,
            fingerprint: None,
            ending: Ending::Open,
            is_rolling_back: false,
            has_had_marks: false,
            catalog: (0, 0),
            segment: (0, 0),
        };
        let archive = Archive::create(&self.host, self.geometry, state, last_point)?;
        if let Some(reason) = reason.filter(|_| stamp.is_some()) {
            self.report_loss(reason, lost);
        }
        Ok(self.start(archive)?)
    }

    /// Finds out which blocks are needed, and takes a lease.
    fn start(&self, mut archive: Archive) -> io::Result<Box<Archive>> {
        if self.read_only {
            return Ok(Box::new(archive));
        }
        self.openings.fetch_add(1, SeqCst);
        archive.repair()?;
        // The first compaction finds the other blocks that no point uses.
        let newest = archive.catalog.points.retained().next_back();
        let unneeded = match newest {
            Some(slot) => archive.saved_since(slot.info.number)?,
            None => self.geometry.all(),
        };
        let is_at_last_point = archive.state.ending == Ending::ClosedAtPoint && newest.is_some();
        let saved_marked = self.saved_marked(&archive)?;
        let mut tracking = lock(&self.tracking);
        *tracking = Tracking {
            unneeded,
            saved_marked,
            is_written_incomplete: !is_at_last_point,
            since_point: match is_at_last_point {
                true => SincePoint::Unchanged,
                false => SincePoint::Flushed,
            },
            marked: std::mem::take(&mut tracking.marked),
            last_change: self.host.now(),
            pauses: tracking.pauses,
            background_changes: tracking.background_changes,
            is_dirty: true,
            ..Tracking::default()
        };
        drop(tracking);
        let state = &mut archive.state;
        (state.path, state.boot_id) = (self.path, self.host.boot_id());
        (state.fingerprint, state.ending) = (None, Ending::Open);
        state.this_boot = Expected::exactly(self.host.stamp(false)?);
        self.extend_lease(&mut archive, true)?;
        archive.needs_compaction = true;
        Ok(Box::new(archive))
    }

    /// Records the image's final stamp, and releases the directory and the store below.
    pub(super) fn close(&self) {
        let _compaction = lock(&self.compaction);
        self.sync_saved();
        let flushed = self.sync();
        let _changes = self.exclude_changes();
        let is_device = matches!(self.host.stamp(false), Ok(Stamp::Sectors { .. }));
        let starts = lock(&self.volume_starts).clone();
        let fingerprint = is_device.then(|| Fingerprint::of(&*self.below, starts));
        // Closing a qcow2 image may write to it.
        self.below.inactivate();
        let mut phase = lock(&self.phase);
        if let (Phase::Open(archive), Ok(()), false) = (&mut *phase, flushed, self.read_only) {
            let is_at_last_point = self.is_at_last_point(archive);
            let recorded = self.host.stamp(true).and_then(|stamp| {
                archive
                    .catalog
                    .commit(Record::Listed(archive.catalog.last_point))?;
                let state = &mut archive.state;
                state.has_had_marks |= !lock(&self.tracking).marked.is_empty();
                state.this_boot = Expected::exactly(stamp);
                state.any_boot = Expected::exactly(stamp);
                state.fingerprint = fingerprint.transpose()?;
                state.ending = if is_at_last_point {
                    Ending::ClosedAtPoint
                } else {
                    Ending::Closed
                };
                archive.write_state(true)
            });
            if let Err(error) = recorded {
                tracing::warn!("cannot record that the history was closed: {error}");
            }
        }
        self.release(&mut phase);
    }

    /// Releases the directory, and leaves its files as they are.
    pub(super) fn release(&self, phase: &mut Phase) {
        *phase = Phase::Closed;
        lock(&self.tracking).lease_end = 0;
        self.staging.close();
        self.host.unlock();
    }

    /// Runs `work` on the open files. If it fails, all points are lost.
    pub(super) fn with_archive<T>(
        &self,
        work: impl FnOnce(&mut Archive) -> io::Result<T>,
    ) -> io::Result<T> {
        let mut phase = lock(&self.phase);
        let result = match &mut *phase {
            Phase::Open(archive) => work(archive),
            Phase::Failed { reason, .. } => return Err(io::Error::other(reason.clone())),
            Phase::Closed => return Err(inactive_error()),
        };
        result.inspect_err(|error| self.give_up(&mut phase, error))
    }

    /// Loses all points, after a fault outside [`with_archive`](Self::with_archive).
    pub(super) fn fail(&self, error: io::Error) -> io::Error {
        self.give_up(&mut lock(&self.phase), &error);
        error
    }

    fn give_up(&self, phase: &mut Phase, error: &io::Error) {
        let (Phase::Open(archive), false) = (&*phase, self.read_only) else {
            return;
        };
        lock(&self.tracking).lease_end = 0;
        // No guest is waiting, and the files are needed to finish the rollback.
        if archive.catalog.rollback.is_some() {
            *phase = Phase::Closed;
            return;
        }
        let reason = match error.to_string() {
            reason if reason == FOREIGN_WRITE => reason,
            cause => format!("the history cannot be kept: {cause}"),
        };
        self.report_loss(reason.clone(), first_and_last(&archive.catalog.points));
        let writes_wait_until = self.invalidate();
        // This frees their space, and erases what is marked.
        let _ = archive::remove_files(&*self.host, self.geometry, &[]);
        *phase = self.failed(reason, writes_wait_until, archive.catalog.last_point);
    }

    fn failed(&self, reason: String, writes_wait_until: u64, last_point: u64) -> Phase {
        let mut tracking = lock(&self.tracking);
        (tracking.lease_end, tracking.unneeded) = (0, self.geometry.all());
        (tracking.unsynced, tracking.unused_by_new_points) = Default::default();
        Phase::Failed {
            retry_at: self.host.now()
                + if reason == FOREIGN_WRITE {
                    0
                } else {
                    RETRY_INTERVAL
                },
            reason,
            writes_wait_until,
            last_point,
        }
    }

    /// Tries to start a new history after a failure.
    pub(super) fn retry_if_due(&self) {
        let is_due = |phase: &Phase| match *phase {
            Phase::Failed { retry_at, .. } => retry_at <= self.host.now(),
            _ => false,
        };
        if !is_due(&lock(&self.phase)) {
            return;
        }
        let (_compaction, _changes) = (lock(&self.compaction), self.exclude_changes());
        let (_segment_sync, mut phase) = (lock(&self.segment_sync), lock(&self.phase));
        let Phase::Failed {
            reason,
            retry_at,
            last_point,
            ..
        } = &mut *phase
        else {
            return;
        };
        match self.open_archive(None, *last_point) {
            Ok(archive) => *phase = Phase::Open(archive),
            Err(
                OpenError::Refused(error)
                | OpenError::RollingBack(error)
                | OpenError::Failed(error),
            ) => {
                *reason = format!("the history cannot be opened: {error}");
                *retry_at = self.host.now() + RETRY_INTERVAL;
            }
        }
    }
}
