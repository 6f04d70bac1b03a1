//! Decides when a disk's history gets a point, and what the point keeps.
//!
//! A point is taken on the interpreter's thread, where the volumes' states cannot change: right
//! after a commit, or shortly after a flush that no commit follows.

mod unused;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, Instant};
use std::{io, mem};

use blksight_introspect::{Clock, Tracker, View};
use blksight_policies::{DiskEvents, PolicyStatus};
use blksight_storage::{BlockSet, History, Image, SincePoint};
use blksight_vhost_blk::InflightFile;

use self::unused::UnusedBlocks;
use crate::{ImageDevice, Pipeline, lock};

/// How long a point that is due waits for a commit.
const COMMIT_GRACE: Duration = Duration::from_millis(500);
/// How long points wait for a volume to be attached again. Without that, they keep all its blocks.
const ATTACH_GRACE: Duration = Duration::from_secs(15);

/// Why a point is taken.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Occasion {
    /// A volume has committed, or the guest has flushed. The interval must have passed.
    Scheduled,
    /// The disk's current state is wanted. The last point will do if nothing has changed.
    Now,
    /// A snapshot, which may be restored together with the guest's memory. So it also keeps the
    /// blocks that the guest has written, and has yet to commit.
    Snapshot,
    /// A [`Journal`](crate::Journal) needs a new point, even if nothing has changed.
    Transaction,
}

/// When the next point is due.
struct Schedule {
    interval: Duration,
    last_point: Option<Instant>,
    /// When to take a point if no commit comes first.
    due: Option<Instant>,
    /// Since when a volume has been missing that was attached at the last point.
    missing_since: Option<Instant>,
}

impl Schedule {
    /// How long until the interval has passed.
    fn remaining(&self, now: Instant) -> Duration {
        (self.last_point).map_or(Duration::ZERO, |last| {
            self.interval.saturating_sub(now - last)
        })
    }
}

/// What is known about the disk's blocks, for one [opening](History::openings) of its history.
struct Knowledge {
    opening: u64,
    resumptions: u64,
    blocks: UnusedBlocks,
}

/// What a [`Recorder`] is made from.
#[non_exhaustive]
pub struct RecorderOptions {
    /// The least time between points.
    pub interval: Duration,
    /// The same as the pipeline's.
    pub clock: Clock,
    /// Shows when a driver continues that has written through another process.
    pub inflight: Weak<InflightFile>,
    /// Whether a volume is known to be damaged, so that its free space cannot be trusted.
    pub is_damaged: Box<dyn Fn(&str) -> bool + Send + Sync>,
    /// Where losses and failures are reported.
    pub reports: Option<(DiskEvents, PolicyStatus)>,
}

impl RecorderOptions {
    /// Options that report nothing.
    pub fn new(interval: Duration) -> Self {
        Self {
            interval,
            clock: Clock::default(),
            inflight: Weak::new(),
            is_damaged: Box::new(|_| false),
            reports: None,
        }
    }
}

/// Takes the points of one disk. Give it to the disk's pipeline, and call [`step`](Self::step)
/// on a thread that the history wakes.
pub struct Recorder {
    device: ImageDevice,
    history: Arc<History>,
    options: RecorderOptions,
    knowledge: Mutex<Option<Knowledge>>,
    schedule: Mutex<Schedule>,
}

impl Recorder {
    /// `None` if the image has no history.
    pub fn new(device: &ImageDevice, options: RecorderOptions) -> Option<Arc<Self>> {
        let history = Arc::clone(device.image().history()?);
        Some(Arc::new(Self {
            device: device.clone(),
            history,
            knowledge: Mutex::default(),
            schedule: Mutex::new(Schedule {
                interval: options.interval,
                last_point: None,
                due: None,
                missing_since: None,
            }),
            options,
        }))
    }

    /// The image.
    pub fn image(&self) -> &Arc<Image> {
        self.device.image()
    }

    pub(crate) fn device(&self) -> &ImageDevice {
        &self.device
    }

    /// The image's history.
    pub fn history(&self) -> &Arc<History> {
        &self.history
    }

    /// Changes the least time between points.
    pub fn set_interval(&self, interval: Duration) {
        let mut schedule = lock(&self.schedule);
        (schedule.interval, schedule.due) = (interval, None);
        self.history.wakeup().wake();
    }

    /// The views whose free space can be relied on.
    fn views<'a>(&self, tracker: Option<&'a Tracker>) -> Vec<(&'a str, View<'a>)> {
        let tracker = tracker.filter(|it| !it.is_bypassed());
        let mut views = tracker.map(Tracker::views).unwrap_or_default();
        views.retain(|(name, view)| {
            view.has_commits() && !view.state_info().is_in_doubt && !(self.options.is_damaged)(name)
        });
        views
    }

    /// Runs `work` with what is known. A panic discards that knowledge.
    fn with_knowledge<T>(
        &self,
        tracker: Option<&Tracker>,
        work: impl FnOnce(&mut Knowledge, &[(&str, View<'_>)]) -> T,
    ) -> Option<T> {
        let (mut slot, opening) = (lock(&self.knowledge), self.history.openings());
        let old = slot.take();
        let work = || {
            let views = self.views(tracker);
            let is_first = old.is_none() && lock(&self.schedule).last_point.is_none();
            let mut known = old.filter(|it| it.opening == opening).unwrap_or_else(|| {
                let mut blocks = UnusedBlocks::new(self.image().store());
                if is_first && opening == 1 {
                    blocks.forget_writes(&views);
                }
                Knowledge {
                    opening,
                    resumptions: 0,
                    blocks,
                }
            });
            let resumptions = self
                .options
                .inflight
                .upgrade()
                .map_or(0, |it| it.resumptions());
            if mem::replace(&mut known.resumptions, resumptions) != resumptions {
                known.blocks.assume_all_written();
            }
            (work(&mut known, &views), known)
        };
        let (result, known) = catch_unwind(AssertUnwindSafe(work)).ok()?;
        *slot = Some(known);
        Some(result)
    }

    /// Records that the guest's driver has been replaced.
    pub(crate) fn reset(&self, tracker: &Tracker) {
        self.with_knowledge(Some(tracker), |known, views| {
            known.blocks.forget_writes(views)
        });
    }

    /// Takes a point, unless the occasion needs none. Without a tracker, it keeps every block.
    pub fn take_point(
        &self,
        tracker: Option<&Tracker>,
        occasion: Occasion,
    ) -> io::Result<Option<u64>> {
        let now = self.options.clock.now();
        let is_unchanged = self.history.since_point() == SincePoint::Unchanged;
        match occasion {
            Occasion::Scheduled
                if is_unchanged || !lock(&self.schedule).remaining(now).is_zero() =>
            {
                return Ok(None);
            }
            Occasion::Now if is_unchanged && self.history.has_current_point() => return Ok(None),
            _ => {}
        }
        let taken = self.with_knowledge(tracker, |known, views| {
            let mut schedule = lock(&self.schedule);
            schedule.missing_since =
                (known.blocks.lacks_any(views)).then(|| schedule.missing_since.unwrap_or(now));
            let waits = schedule
                .missing_since
                .is_some_and(|since| now < since + ATTACH_GRACE);
            if waits && occasion == Occasion::Scheduled {
                return Ok(None);
            }
            (schedule.last_point, schedule.due) = (Some(now), None);
            drop(schedule);
            known.blocks.update(views, now);
            let unused = |written: &BlockSet| {
                if known.opening != self.history.openings() {
                    return BlockSet::new(self.image().size());
                }
                // During a bypass, commits reach the disk that the views do not show.
                let views = if tracker.is_some_and(Tracker::is_bypassed) {
                    &[]
                } else {
                    views
                };
                (known.blocks).at_point(views, written, occasion == Occasion::Snapshot)
            };
            self.device
                .wait_for_writes(|image| self.history.take_point(image, unused).map(Some))
        });
        taken.unwrap_or_else(|| Err(io::Error::other("taking the point panicked")))
    }

    /// Takes a point through `pipeline`, for another thread than the interpreter's. Returns the
    /// number of the point that has the disk's current state.
    pub fn current_point(
        self: &Arc<Self>,
        pipeline: &Pipeline,
        occasion: Occasion,
    ) -> io::Result<u64> {
        let this = Arc::clone(self);
        let pending = pipeline.call(move |tracker| this.take_point(Some(tracker), occasion));
        let taken = pending.wait(pipeline.timeout());
        match taken.unwrap_or_else(|| self.take_point(None, occasion))? {
            Some(number) => Ok(number),
            None => self.history.last_point(),
        }
    }

    /// Does the history's background work, and returns how long that can now wait.
    pub fn step(self: &Arc<Self>, pipeline: &Pipeline) -> Duration {
        let next_point = self.take_point_if_due(pipeline);
        let next_work = self.history.step(self.image());
        self.report();
        next_work.min(next_point)
    }

    fn take_point_if_due(self: &Arc<Self>, pipeline: &Pipeline) -> Duration {
        let (mut schedule, now) = (lock(&self.schedule), self.options.clock.now());
        if self.history.since_point() != SincePoint::Flushed || self.image().is_inactive() {
            schedule.due = None;
            return Duration::MAX;
        }
        let wait = match schedule.last_point {
            Some(_) => schedule.remaining(now).saturating_add(COMMIT_GRACE),
            None => Duration::ZERO,
        };
        let due = schedule.due.or(now.checked_add(wait));
        if due.is_none_or(|due| due > now) {
            schedule.due = due;
            return due.map_or(Duration::MAX, |due| due - now);
        }
        schedule.due = Some(now + COMMIT_GRACE);
        drop(schedule);
        let this = Arc::clone(self);
        let take =
            move |tracker: Option<&Tracker>| drop(this.take_point(tracker, Occasion::Scheduled));
        match pipeline.is_interpreted() {
            true => drop(pipeline.call(move |tracker| take(Some(tracker)))),
            false => take(None),
        }
        COMMIT_GRACE
    }

    /// Reports the losses since the last call, and whether the history has failed.
    fn report(&self) {
        for loss in self.history.take_losses() {
            let image = self.image().path().display();
            tracing::warn!(points = ?loss.points, "{image} has lost history: {}", loss.reason);
            if let Some((events, _)) = &self.options.reports {
                events.history_lost(&loss.reason, loss.points);
            }
        }
        if let Some((_, status)) = &self.options.reports {
            status.set_failure("history", self.history.status().failure);
        }
    }

    /// Tells the history where the volumes are, before the image is inactivated.
    pub(crate) fn note_volumes(&self) {
        self.history.set_volume_starts(self.device.volume_starts());
    }

    /// Closes the history and the image. Nothing may write to it any more.
    pub fn close(&self) -> io::Result<()> {
        let image = self.image();
        let closed = match image.is_inactive() {
            true => Ok(()),
            false => (self.note_volumes(), image.inactivate()).1,
        };
        self.report();
        closed
    }
}
