//! Journaling below a file system that has no journal, with the disk's history as the undo log.
//!
//! A volume's state is *consistent* if the rules find nothing in it. The first write that may end
//! that opens a *transaction*: a point is taken, and gets a bookmark. The next consistent state
//! commits the transaction, by deleting the bookmark. After a crash of the guest ([`guest`]), each
//! volume that has a bookmark is rolled back to it ([`recovery`]).
//!
//! The bookmarks are the journal's only durable state. If a transaction's is deleted, the volume is
//! left as the guest wrote it.

mod guest;
mod policy;
mod recovery;

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant, SystemTime};

use blksight_introspect::{Condition, Tracker, VolumeStatus};
use blksight_policies::{DiskEvents, InactivePolicy, PolicyStatus};
use blksight_storage::{History, Image, Point};
use blksight_vhost_blk::Held;

use self::guest::GuestState;
use crate::shared::change_op;
use crate::{Occasion, Pipeline, Recorder, lock};

/// With a volume's name, this is the bookmark of its last consistent state.
const OPEN_PREFIX: &str = "journal:";
/// With a volume's name, this is the bookmark of its state before a recovery. It stays until a new
/// driver runs, since the old one may yet return.
const UNDO_PREFIX: &str = "journal-undo:";

/// What a [`Journal`] is made from.
#[non_exhaustive]
pub struct JournalOptions {
    /// The longest that a transaction may stay open. A rollback gives up no older write.
    pub limit: Duration,
    /// The longest that the check of one state may take.
    pub check_limit: Duration,
    events: DiskEvents,
    status: PolicyStatus,
}

impl JournalOptions {
    /// Options that report rollbacks to `events`, and unprotected volumes to `status`.
    pub fn new(limit: Duration, events: DiskEvents, status: PolicyStatus) -> Self {
        Self {
            limit,
            check_limit: Duration::from_secs(10),
            events,
            status,
        }
    }
}

/// The result of the rules for one scan of a volume.
#[derive(Clone, PartialEq)]
struct Check {
    scan: u64,
    /// Why that state cannot be kept as a consistent one.
    fault: Option<String>,
}

/// What is known about a volume without a journal of its own.
#[derive(Default)]
struct VolumeState {
    last_check: Option<Check>,
    /// What to report whenever it has no bookmark. `None` while it is consistent, and needs none.
    problem: Option<String>,
}

impl VolumeState {
    fn is_consistent_at(&self, scan: u64) -> bool {
        self.last_check == Some(Check { scan, fault: None })
    }
}

/// The journal of one disk. Give it and its [`policy`](Self::policy) to the disk's pipeline. Call
/// [`step`](Self::step) on the thread that the history wakes.
pub struct Journal {
    recorder: Arc<Recorder>,
    options: JournalOptions,
    /// Locked while a bookmark is set or expires, and for a whole recovery.
    bookmarks: Mutex<()>,
    guest: Mutex<GuestState>,
    /// Whether the guest is not known to run, for the queues' threads.
    holds_requests: AtomicBool,
    /// Requests have gone around a stuck interpreter, without the recovery that they may have needed.
    was_bypassed: AtomicBool,
    /// A volume is half restored, until the image is next opened.
    has_failed_rollback: AtomicBool,
    is_stopping: AtomicBool,
    volumes: Mutex<BTreeMap<String, VolumeState>>,
    listed: Mutex<Vec<VolumeStatus>>,
}

impl Journal {
    /// A journal in the history that `recorder` keeps.
    pub fn new(recorder: &Arc<Recorder>, options: JournalOptions) -> Arc<Self> {
        Arc::new(Self {
            recorder: Arc::clone(recorder),
            options,
            bookmarks: Mutex::default(),
            guest: Mutex::new(GuestState::at_start()),
            holds_requests: true.into(),
            was_bypassed: false.into(),
            has_failed_rollback: false.into(),
            is_stopping: false.into(),
            volumes: Mutex::default(),
            listed: Mutex::default(),
        })
    }

    /// For a disk that no longer has a journal: one that can only undo the last recovery, if that may
    /// be needed. Its policy must not be used.
    pub fn for_undo(recorder: &Arc<Recorder>, options: JournalOptions) -> Option<Arc<Self>> {
        Self::delete_all(recorder.history(), OPEN_PREFIX);
        let is_needed = !recorder.history().bookmarks(UNDO_PREFIX).is_empty();
        is_needed.then(|| Self::new(recorder, options))
    }

    /// For a disk that is served without a journal, or is handed over.
    pub fn delete_bookmarks(history: &History) {
        Self::delete_all(history, OPEN_PREFIX);
        Self::delete_all(history, UNDO_PREFIX);
    }

    fn delete_all(history: &History, prefix: &str) {
        for volume in history.bookmarks(prefix).keys() {
            // If this fails, the history has lost all its points.
            let _ = history.delete_name(&format!("{prefix}{volume}"));
        }
    }

    /// Lets the tracker report the changes of open transactions, which no later process would.
    pub(crate) fn stop(&self) {
        self.is_stopping.store(true, SeqCst);
    }

    fn history(&self) -> &Arc<History> {
        self.recorder.history()
    }

    fn bookmark(&self, prefix: &str, volume: &str) -> Option<Point> {
        self.history().bookmarks(prefix).remove(volume)
    }

    fn delete_bookmark(&self, prefix: &str, volume: &str) {
        let _ = self.history().delete_name(&format!("{prefix}{volume}"));
    }

    fn take_point(&self, tracker: &Tracker) -> io::Result<u64> {
        self.recorder
            .take_point(Some(tracker), Occasion::Transaction)?;
        self.history().last_point()
    }

    /// Gives the disk's current state a bookmark, durably.
    fn set_bookmark(&self, tracker: &Tracker, prefix: &str, volume: &str) -> io::Result<u64> {
        let number = self.take_point(tracker)?;
        let name = format!("{prefix}{volume}");
        (self.recorder.device())
            .wait_for_writes(|image| self.history().name_point(image, number, &name))?;
        Ok(number)
    }

    fn set_problem(&self, volume: &str, problem: String) {
        lock(&self.volumes)
            .entry(volume.into())
            .or_default()
            .problem = Some(problem);
        self.history().wakeup().wake();
    }

    /// Prepares for a held request. Returns false if it must be refused.
    pub(crate) fn admit(&self, tracker: &mut Tracker, request: &Held, arrived: Instant) -> bool {
        if !self.admit_first(tracker, request, arrived) {
            return false;
        }
        if change_op(request.op()).is_some() {
            // A scan that is due must come first, since it may find a consistent state.
            if (tracker.gate().volumes().iter()).any(|it| it.condition == Condition::Attaching) {
                tracker.poll(arrived);
            }
            self.before_change(
                tracker,
                &(request.offset()..request.offset() + request.len()),
            );
        }
        true
    }

    /// Opens a transaction for each consistent volume that a held change to `bytes` touches. A change
    /// that is not held cannot make a volume inconsistent.
    fn before_change(&self, tracker: &Tracker, bytes: &Range<u64>) {
        let is_touched = |it: Range<u64>| it.start < bytes.end && bytes.start < it.end;
        for (volume, view) in tracker.views() {
            let scan = view.state_info().scan;
            if !(lock(&self.volumes).get(volume)).is_some_and(|it| it.is_consistent_at(scan))
                || !view.bounds().bytes().any(is_touched)
                || tracker.is_bypassed()
            {
                continue;
            }
            let _bookmarks = lock(&self.bookmarks);
            self.delete_bookmark(OPEN_PREFIX, volume);
            let problem = match self.set_bookmark(tracker, OPEN_PREFIX, volume) {
                // This is reported only if the bookmark goes away before the commit.
                Ok(_) => "the history has lost its last consistent state".into(),
                Err(error) => format!("the history cannot keep its last consistent state: {error}"),
            };
            // The watchdog may have made the change before the point was taken.
            if tracker.is_bypassed() {
                self.delete_bookmark(OPEN_PREFIX, volume);
            }
            self.set_problem(volume, problem);
        }
    }

    /// Ends a volume's transaction, if it has one. Its state must need no rollback.
    fn commit(&self, volume: &str) {
        // Until it is durable, a power cut could still leave it inconsistent.
        let flush = || self.recorder.device().wait_for_writes(Image::flush);
        if self.bookmark(OPEN_PREFIX, volume).is_some() && flush().is_ok() {
            self.delete_bookmark(OPEN_PREFIX, volume);
        }
    }

    /// Gives up the transactions that were older than the limit at `now`. Returns how long until the
    /// next one is.
    fn expire(&self, now: SystemTime) -> Duration {
        let (mut next, limit) = (Duration::MAX, self.options.limit);
        for (volume, point) in self.history().bookmarks(OPEN_PREFIX) {
            let age = now.duration_since(point.time).unwrap_or_default();
            if age < limit {
                next = next.min(limit - age);
                continue;
            }
            self.delete_bookmark(OPEN_PREFIX, &volume);
            let checked = lock(&self.volumes)
                .get(&volume)
                .and_then(|it| it.last_check.clone()?.fault);
            let fault = checked.map(|it| format!(", and {it}")).unwrap_or_default();
            self.set_problem(
                &volume,
                format!("it has not been consistent for {limit:?}{fault}"),
            );
        }
        next
    }

    /// Does the work that is due, and returns how long that can now wait.
    pub fn step(self: &Arc<Self>, pipeline: &Pipeline) -> Duration {
        if self.recorder.image().is_inactive() {
            return Duration::MAX;
        }
        let next_recovery = self.recover_if_overdue(pipeline);
        let _bookmarks = lock(&self.bookmarks);
        self.delete_bookmarks_if_bypassed();
        let next_expiry = (self.guest_last_seen()).map_or(Duration::MAX, |time| self.expire(time));
        self.report();
        match self.holds_requests() {
            true => next_recovery,
            false => next_expiry,
        }
    }

    fn delete_bookmarks_if_bypassed(&self) {
        if self.was_bypassed.swap(false, SeqCst) {
            Self::delete_bookmarks(self.history());
        }
    }

    /// Reports each volume that a crash now would leave as it is.
    fn report(&self) {
        let (open, listed) = (
            self.history().bookmarks(OPEN_PREFIX),
            lock(&self.listed).clone(),
        );
        let volumes = lock(&self.volumes);
        let problem = |volume: &VolumeStatus| {
            let reason = match volume.condition {
                _ if open.contains_key(&volume.name) => None,
                Condition::Blind => Some("the volume is blind".into()),
                _ => volumes.get(&volume.name)?.problem.clone(),
            };
            let reason = format!("a crash would not be rolled back, since {}", reason?);
            Some(InactivePolicy::new("journal", reason).on(&volume.name, volume.fs))
        };
        let mut inactive: Vec<_> = listed.iter().filter_map(problem).collect();
        let is_known = |it: &VolumeStatus| {
            matches!(it.condition, Condition::Attached | Condition::Unsupported)
        };
        if volumes.is_empty() && !listed.is_empty() && listed.iter().all(is_known) {
            let reason = "no volume has a file system without a journal";
            inactive.push(InactivePolicy::new("journal", reason.into()));
        }
        self.options.status.set_inactive("journal", inactive);
    }
}
