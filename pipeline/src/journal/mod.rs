//! Journaling below a file system that has no journal, with the disk's history as the undo log.
//!
//! A volume's state is *consistent* if the rules find nothing in it. The first write that may end
//! that opens a *transaction*: a point is taken, and gets a bookmark. The next consistent state
//! commits the transaction, by deleting the bookmark. After a crash of the guest, each volume that
//! has a bookmark is rolled back to it ([`recovery`]).
//!
//! The bookmarks are the journal's only durable state. Deleting one is always safe: the volume is
//! then left as the guest wrote it.

mod policy;
mod recovery;

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, SystemTime};

use blksight_introspect::{Condition, Tracker, VolumeStatus};
use blksight_policies::{DiskEvents, InactivePolicy, PolicyStatus};
use blksight_storage::{History, Point};
use blksight_vhost_blk::{Held, InflightFile};

use self::recovery::Absence;
use crate::shared::change_op;
use crate::{Occasion, Pipeline, Recorder, lock};

/// Followed by a volume's name, the bookmark of its last consistent state.
const OPEN: &str = "journal:";
/// Likewise, of its state before a recovery, for as long as the guest may turn out to be alive.
const UNDO: &str = "journal-undo:";

/// What a [`Journal`] is made from.
#[non_exhaustive]
pub struct JournalOptions {
    /// The longest that a transaction may stay open. A rollback gives up no older write.
    pub limit: Duration,
    /// The longest that the check of one state may take.
    pub check_limit: Duration,
    /// Shows when a driver continues that has written through an earlier connection.
    pub inflight: Weak<InflightFile>,
    events: DiskEvents,
    status: PolicyStatus,
}

impl JournalOptions {
    /// Options that report rollbacks to `events`, and unprotected volumes to `status`.
    pub fn new(limit: Duration, events: DiskEvents, status: PolicyStatus) -> Self {
        Self {
            limit,
            check_limit: Duration::from_secs(10),
            inflight: Weak::new(),
            events,
            status,
        }
    }
}

/// What is known about a volume without a journal of its own.
#[derive(Default)]
struct VolumeState {
    /// The last scan that was checked, and the first fault in it.
    checked: Option<(u64, Option<String>)>,
    /// Why it would not be rolled back, if it has no bookmark. `None` while it is consistent.
    problem: Option<String>,
}

impl VolumeState {
    fn is_consistent_at(&self, scan: u64) -> bool {
        self.checked == Some((scan, None))
    }
}

/// The journal of one disk. Give it and its [`policy`](Self::policy) to the disk's pipeline, and call
/// [`step`](Self::step) whenever the history's.
pub struct Journal {
    recorder: Arc<Recorder>,
    options: JournalOptions,
    /// Locked while bookmarks are changed, which includes a whole recovery.
    bookmarks: Mutex<()>,
    /// `None` while the guest is known to be running.
    absence: Mutex<Option<Absence>>,
    /// Whether there is an absence, for the queues' threads.
    holds_requests: AtomicBool,
    /// Requests have gone around a stuck interpreter, without the recovery that they may have needed.
    was_bypassed: AtomicBool,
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
            absence: Mutex::new(Some(Absence::at_start())),
            holds_requests: true.into(),
            was_bypassed: false.into(),
            volumes: Mutex::default(),
            listed: Mutex::default(),
        })
    }

    /// Deletes the bookmarks of a disk that is served without a journal, or is handed over.
    pub fn abandon(history: &History) {
        for prefix in [OPEN, UNDO] {
            for (volume, _) in history.bookmarks(prefix) {
                // If this fails, the history has lost all its points.
                let _ = history.delete_name(&format!("{prefix}{volume}"));
            }
        }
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
        (self.history()).name_point(self.recorder.image(), number, &name)?;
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
    pub(crate) fn admit(&self, tracker: &mut Tracker, request: &Held) -> bool {
        let is_admitted = self.end_absence_at(tracker, request);
        if is_admitted && change_op(request.op()).is_some() {
            self.before_change(
                tracker,
                &(request.offset()..request.offset() + request.len()),
            );
        }
        is_admitted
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
            self.delete_bookmark(OPEN, volume);
            self.set_problem(
                volume,
                match self.set_bookmark(tracker, OPEN, volume) {
                    Ok(_) => "the history has lost its last consistent state".into(),
                    Err(error) => {
                        format!("the history cannot keep its last consistent state: {error}")
                    }
                },
            );
        }
    }

    /// Ends a volume's transaction, if it has one. Its state must need no rollback.
    fn commit(&self, volume: &str) {
        // Until it is durable, a power cut could still leave it inconsistent.
        if self.bookmark(OPEN, volume).is_some() && self.recorder.image().flush().is_ok() {
            self.delete_bookmark(OPEN, volume);
        }
    }

    /// Gives up the transactions that were older than the limit at `now`. Returns how long until the
    /// next one is.
    fn expire(&self, now: SystemTime) -> Duration {
        let (mut next, limit) = (Duration::MAX, self.options.limit);
        for (volume, point) in self.history().bookmarks(OPEN) {
            let age = now.duration_since(point.time).unwrap_or_default();
            if age < limit {
                next = next.min(limit - age);
                continue;
            }
            self.delete_bookmark(OPEN, &volume);
            let checked = lock(&self.volumes)
                .get(&volume)
                .and_then(|it| it.checked.clone()?.1);
            let fault = checked.map(|it| format!(": {it}")).unwrap_or_default();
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
        self.abandon_if_bypassed();
        let next_expiry = self.expire(self.guest_time());
        self.report();
        match self.holds_requests() {
            true => next_recovery,
            false => next_expiry,
        }
    }

    fn abandon_if_bypassed(&self) {
        if self.was_bypassed.swap(false, SeqCst) {
            Self::abandon(self.history());
        }
    }

    /// Reports each volume that a crash now would leave as it is.
    fn report(&self) {
        let (open, listed) = (self.history().bookmarks(OPEN), lock(&self.listed).clone());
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
