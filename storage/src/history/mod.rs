//! History: earlier states of a disk, kept by saving blocks before they are overwritten.
//!
//! A *point* is the disk at one instant, with the blocks that it does not use reading as zeros. The
//! time between a point and the next is that point's *epoch*. A block is *needed* while some point
//! uses its current content, and the first write to a needed block saves that content. So a point's
//! block is the first copy that was saved in its epoch or a later one, or else is in the image.
//!
//! # Why a listed point survives a crash
//!
//! 1. A saved block is durable before its overwrite reaches the image ([`layer`], [`staging`]).
//! 2. A point is listed only after a flush of the image ([`points`]).
//! 3. A point is dropped durably before its blocks are removed or overwritten ([`retention`]).
//! 4. If a block cannot be saved, the history is made invalid before the write ([`life_cycle`]).
//! 5. A write by another program is noticed from the image's stamp ([`lease`], [`state`]).
//!
//! Locks are taken in the order in which they are fields of [`History`].

mod archive;
mod blocks;
mod catalog;
mod host;
mod layer;
mod lease;
mod life_cycle;
mod points;
mod reader;
mod retention;
mod rollback;
mod segment;
mod shred;
mod staging;
mod state;
#[cfg(test)]
mod tests;

use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex, RwLock};
use std::time::Duration;
use std::{io, mem};

use roaring::RoaringBitmap;

pub use self::blocks::BlockSet;
use self::blocks::Geometry;
pub use self::host::HistoryHost;
pub(crate) use self::host::LocalHost;
pub(crate) use self::layer::HistoryLayer;
use self::life_cycle::Phase;
pub use self::points::{Point, SincePoint};
pub use self::reader::PointReader;
use self::staging::Staging;
use crate::range_lock::RangeLock;
use crate::sync::{Wakeup, lock};
use crate::{Image, Store};

/// Where an image's history is kept.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct HistoryOptions {
    /// The directory, which must exist. No other image may use it.
    pub directory: PathBuf,
    /// A file that keeps small overwrites until their old content is durable, so that they need no
    /// sync each. It must outlive the process, but need not outlive the host.
    pub staging_file: Option<PathBuf>,
    /// How much is kept.
    pub retention: Retention,
}

impl HistoryOptions {
    /// A history in `directory`, with no limits and no staging file.
    pub fn new(directory: PathBuf) -> Self {
        Self {
            directory,
            staging_file: None,
            retention: Retention::new(u64::MAX, Duration::MAX),
        }
    }
}

/// The limits of a history.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Retention {
    /// The most bytes that its files may take.
    pub size: u64,
    /// How long a point without a name is kept after the next point was taken.
    pub keep: Duration,
}

impl Retention {
    /// These limits.
    pub fn new(size: u64, keep: Duration) -> Self {
        Self { size, keep }
    }
}

/// Points that were dropped before their time.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Loss {
    /// Why, for people.
    pub reason: String,
    /// The numbers of the first and the last, unless there were none or they are not known.
    pub points: Option<(u64, u64)>,
}

/// The state of a history, for monitoring.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct HistoryStatus {
    /// How many points are listed.
    pub points: u64,
    /// The bytes that its files take.
    pub bytes: u64,
    /// How many times points have been lost.
    pub losses: u64,
    /// Why no point can be taken.
    pub failure: Option<String>,
}

/// What a write is checked against. Queue threads take its lock, so nothing blocks under it.
#[derive(Debug, Default)]
struct Tracking {
    /// The blocks that may be overwritten without being saved.
    unneeded: RoaringBitmap,
    /// Blocks that were saved, and are not durable. A sync has begun for the second set.
    unsynced: [RoaringBitmap; 2],
    /// The blocks that were written in this epoch.
    written: RoaringBitmap,
    /// Another process has also written in this epoch, or may have.
    is_written_incomplete: bool,
    /// The blocks whose content belongs to a file that is to be shredded.
    marked: RoaringBitmap,
    /// The blocks that may have a marked entry in a segment.
    saved_marked: RoaringBitmap,
    /// During a compaction, the blocks that are unused by every point taken since it began.
    unused_by_new_points: Option<RoaringBitmap>,
    since_point: SincePoint,
    /// Writes may begin until this time.
    lease_end: u64,
    /// When the image was last changed, by this layer or by one below.
    last_change: u64,
    /// How many changes of a layer below are in progress.
    background_changes: usize,
    /// The store below has been written since it was last synced.
    is_dirty: bool,
    /// How many callers need every write to pass through [`History::changes`].
    pauses: usize,
}

/// What the history's worker has to report.
#[derive(Debug, Default)]
struct Agenda {
    losses: Vec<Loss>,
    status: HistoryStatus,
}

/// The earlier states of an [`Image`].
///
/// Its owner must call [`step`](Self::step) regularly, and [`Image::inactivate`] at the end. A
/// fault in the history's files never fails a request of the image: it loses the points.
#[derive(Debug)]
pub struct History {
    below: Box<dyn Store>,
    host: Arc<dyn HistoryHost>,
    geometry: Geometry,
    image: PathBuf,
    /// The CRC-32C of the image's path.
    path: u32,
    read_only: bool,
    /// The size that the files may reach, given the free space. See [`retention`].
    budget: AtomicU64,
    is_over_budget: AtomicBool,
    openings: AtomicU64,
    staging: Staging,
    /// Locked while points are dropped and segments are rewritten. It has the next time to do so.
    compaction: Mutex<u64>,
    /// Shared by every change that is not routed to the file, and exclusive for taking a point.
    changes: RwLock<()>,
    /// The blocks that are being saved and changed.
    ranges: Arc<RangeLock>,
    /// Locked while staged writes are applied.
    applying: Mutex<()>,
    /// Locked while the store below is synced. A failure stays.
    sync_failure: Mutex<Option<io::Error>>,
    /// Locked while the open segment is synced.
    segment_sync: Mutex<()>,
    phase: Mutex<Phase>,
    tracking: Mutex<Tracking>,
    retention: Mutex<Retention>,
    volume_starts: Mutex<Vec<u64>>,
    agenda: Mutex<Agenda>,
    wakeup: Arc<Wakeup>,
}

impl History {
    /// Does the background work that is due, and returns how long that can now wait. `image` must
    /// be the one that has this history.
    pub fn step(&self, image: &Image) -> Duration {
        self.retry_if_due();
        // A failure in any of these has been recorded as a loss, or will fail the next flush.
        let _ = self.apply_staged();
        let _ = self.renew_lease_if_writing();
        let _ = self.list_new_points(image);
        let next_compaction = self.compact_if_due();
        let next_lease = self.end_lease_if_idle(image);
        self.update_status();
        next_compaction.min(next_lease)
    }

    /// Is woken when [`step`](Self::step) has new work.
    pub fn wakeup(&self) -> &Arc<Wakeup> {
        &self.wakeup
    }

    fn wake(&self) {
        self.wakeup.wake();
    }

    /// How many times the history has been opened or begun anew. While this stays the same, every
    /// write to the disk is reported to [`take_point`](Self::take_point).
    pub fn openings(&self) -> u64 {
        self.openings.load(SeqCst)
    }

    /// The losses since the last call.
    pub fn take_losses(&self) -> Vec<Loss> {
        mem::take(&mut lock(&self.agenda).losses)
    }

    /// The state at the last [`step`](Self::step). It does not wait for storage.
    pub fn status(&self) -> HistoryStatus {
        lock(&self.agenda).status.clone()
    }

    /// Changes the limits, from the next [`step`](Self::step) on.
    pub fn set_retention(&self, retention: Retention) {
        *lock(&self.retention) = retention;
        self.wake();
    }

    /// Says where the disk's volumes begin. On a block device, a write to their first blocks is
    /// what shows that another host has used the disk.
    pub fn set_volume_starts(&self, mut starts: Vec<u64>) {
        starts.truncate(state::MAX_VOLUMES);
        *lock(&self.volume_starts) = starts;
    }

    fn report_loss(&self, reason: String, points: Option<(u64, u64)>) {
        let mut agenda = lock(&self.agenda);
        agenda.status.losses += 1;
        agenda.losses.push(Loss { reason, points });
        drop(agenda);
        self.wake();
    }

    fn update_status(&self) {
        let (points, bytes, failure) = match &*lock(&self.phase) {
            Phase::Open(it) => (it.catalog.points.listed().count(), it.size(), None),
            Phase::Failed { reason, .. } => (0, 0, Some(reason.clone())),
            Phase::Closed => (0, 0, None),
        };
        let status = &mut lock(&self.agenda).status;
        (status.points, status.bytes, status.failure) = (points as u64, bytes, failure);
    }
}
