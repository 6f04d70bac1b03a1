//! What a tracker reports.

use std::sync::Arc;
use std::time::Instant;

use super::{HeldChange, Lookout, View, VolumeStatus};
use crate::model::clock::Clock;
use crate::model::contract::Summary;
use crate::model::file::{FileId, FileOperation};
use crate::model::proposal::{MisplacedWrite, Proposal, Verdict};
use crate::model::records::Record;

/// Hears what happens to the volumes of one disk, in order, on the tracker's thread.
///
/// The guest waits for its commit until these return.
pub trait Observer: Send {
    /// Whether to fill in [`Transaction::records`], which takes time.
    fn wants_records(&self) -> bool;

    /// Whether to call [`review`](Self::review) and [`misplaced`](Self::misplaced), which takes time.
    fn verifies(&self) -> bool;

    /// The structures for which it reads the relations `change` and `change_bytes`. `None` is all
    /// of them, which takes time. The answer must not change.
    fn change_types(&self) -> Option<Vec<String>> {
        None
    }

    /// A commit or an fsync log is about to be written. If it is refused, so is every later change
    /// to the volume until the tracker is [reset](crate::Tracker::reset).
    fn review(&mut self, source: &Source<'_>, proposal: &Proposal<'_>) -> Verdict;

    /// A commit is expected, and there is time to prepare its [review](Self::review). It may never
    /// come, and may be half written, so nothing must follow from this alone.
    fn preview(&mut self, _source: &Source<'_>, _proposal: &Proposal<'_>) {}

    /// A change to a live volume is about to be made where its driver would make none.
    fn misplaced(&mut self, source: &Source<'_>, change: &MisplacedWrite) -> Verdict;

    /// What is to see every change of the disk. If there is any, [`Transaction::touched`] is
    /// filled in. The answer must not change.
    fn lookouts(&self) -> Vec<Arc<dyn Lookout>>;

    /// Whether to call [`intercept`](Self::intercept). All changes to a volume then wait while it
    /// is scanned, until [`settled`](Self::settled) has been called.
    fn intercepts(&self) -> bool;

    /// A change to an attached volume has been held, by a lookout or for another reason.
    fn intercept(&mut self, source: &Source<'_>, change: &HeldChange<'_>) -> Verdict;

    /// A transaction is on the disk.
    fn committed(&mut self, source: &Source<'_>, transaction: &Transaction);

    /// The volume is attached, and all that led to its state has been reported. It comes after the
    /// scan, each commit and maintenance, and also at times when nothing has changed.
    fn settled(&mut self, _source: &Source<'_>, _view: &View<'_>) {}

    /// When to call [`settled`](Self::settled) for an attached volume, even if nothing happens.
    fn revisit(&self, _source: &Source<'_>) -> Option<Instant> {
        None
    }

    /// Something happened to a file system as a whole.
    fn notice(&mut self, source: &Source<'_>, notice: &Notice);

    /// Called with all volumes after any change to them, and possibly without one.
    fn volumes(&mut self, _volumes: &[VolumeStatus]) {}
}

/// The volume that a report is about.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Source<'a> {
    /// See [`Volume::name`](crate::Volume::name).
    pub volume: &'a str,
    /// Its format, if that is known.
    pub fs: Option<&'static str>,
    /// The clock that timeouts on this disk must use.
    pub clock: &'a Clock,
}

/// The net change from one committed state to the next.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Transaction {
    /// The file system's own number for the commit. Without commits, these count up from 1.
    pub number: u64,
    /// Names that went, deepest first; names that came, parents first; writes; attributes.
    pub operations: Vec<FileOperation>,
    /// Empty unless they are [wanted](Observer::wants_records), and for what maintenance changed.
    pub records: Vec<Record>,
    /// The files whose inodes, names or blocks it may have changed. Empty unless there is a
    /// [lookout](Observer::lookouts), and for what maintenance changed.
    pub touched: Vec<FileId>,
}

/// Something that happened to a file system as a whole.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Notice {
    /// It was scanned, and is followed from here on.
    #[non_exhaustive]
    Attached {
        /// What it is.
        summary: Summary,
        /// The number of the commit that was scanned.
        txn: u64,
        /// False if it overwrites its metadata in place. Its changes are then reported when its
        /// writes pause, and there are no commits to verify.
        has_commits: bool,
    },
    /// It is gone, or has changed too much to say how.
    Detached,
    /// It has grown or shrunk.
    #[non_exhaustive]
    Resized {
        /// In bytes.
        old_size: u64,
        /// In bytes.
        size: u64,
    },
    /// Its metadata is being changed in place, as `mkfs` and `fsck` do. A scan will follow.
    Maintenance,
    /// It is served but not followed, until it is attached again.
    #[non_exhaustive]
    Blind {
        /// Why, for people.
        reason: String,
    },
    /// The volume holds no format that is interpreted.
    #[non_exhaustive]
    Unsupported {
        /// What it holds, for people.
        reason: String,
    },
}
