//! Decides that the guest has crashed, and rolls its volumes back.
//!
//! | Sign | Meaning |
//! |---|---|
//! | The VMM hangs up, or none connects soon after the daemon's start | A crash |
//! | A new driver's first request reads the first sector | A boot. A guest that wakes from suspend resets the device too, but looks for no partitions |
//! | A driver continues on a new connection | The guest is alive, as after a restore of its memory. A recovery is undone |
//!
//! From such an event until its meaning is known, every request goes to the interpreter, so none
//! sees a volume that is half rolled back.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant, SystemTime};
use std::{error, io};

use blksight_introspect::{Device, FileSystem, Tracker, Volume, volumes};
use blksight_storage::{Image, ImageOptions};
use blksight_vhost_blk::{Held, Op};

use super::{Journal, OPEN, UNDO};
use crate::{Pipeline, lock};

/// A VMM that has outlived the last daemon tries to reconnect every second or so.
const RECONNECT_TIME: Duration = Duration::from_secs(5);

type Result<T> = std::result::Result<T, Box<dyn error::Error>>;

/// A time during which the guest is not known to be running.
pub(super) struct Absence {
    /// Transactions do not age after this.
    since: SystemTime,
    /// When to assume a crash, if no VMM has connected by then.
    deadline: Option<Instant>,
    /// The in-flight file's count when the current connection or driver began.
    resumptions: u64,
}

impl Absence {
    pub(super) fn at_start() -> Self {
        Self {
            since: SystemTime::UNIX_EPOCH,
            deadline: Some(Instant::now() + RECONNECT_TIME),
            resumptions: 0,
        }
    }
}

/// A volume and its file system's UUID, if the disk has it.
fn find(device: &dyn Device, name: &str) -> Result<Option<(Volume, String)>> {
    let Some(volume) = volumes(device)?.into_iter().find(|it| it.name() == name) else {
        return Ok(None);
    };
    let summary = FileSystem::describe(device, &volume).ok();
    Ok(summary.map(|it| (volume, it.uuid)))
}

impl Journal {
    fn resumptions(&self) -> u64 {
        (self.options.inflight.upgrade()).map_or(0, |it| it.resumptions())
    }

    /// The last time at which the guest is known to have run.
    pub(super) fn guest_time(&self) -> SystemTime {
        (lock(&self.absence).as_ref()).map_or_else(SystemTime::now, |it| it.since)
    }

    /// Records that a VMM has connected or hung up, or that the device was reset. It does not block.
    pub(crate) fn begin_absence(&self) {
        let (since, resumptions) = (self.guest_time(), self.resumptions());
        *lock(&self.absence) = Some(Absence {
            since,
            deadline: None,
            resumptions,
        });
        self.holds_requests.store(true, SeqCst);
    }

    fn end_absence(&self) {
        *lock(&self.absence) = None;
        self.holds_requests.store(false, SeqCst);
        self.history().wakeup().wake();
    }

    /// Whether every request must go to [`admit`](Self::admit).
    pub(crate) fn holds_requests(&self) -> bool {
        self.holds_requests.load(SeqCst)
    }

    /// Lets requests go around a stuck interpreter, unless a recovery is under way. It does not block.
    pub(crate) fn bypass(&self) {
        if let Ok(_bookmarks) = self.bookmarks.try_lock() {
            self.was_bypassed.store(true, SeqCst);
            self.end_absence();
        }
    }

    /// Has the interpreter recover the disk if no VMM has connected in time. Returns when to call again.
    pub(super) fn recover_if_overdue(self: &Arc<Self>, pipeline: &Pipeline) -> Duration {
        let deadline = lock(&self.absence).as_ref().and_then(|it| it.deadline);
        match deadline.map(|it| it.saturating_duration_since(Instant::now())) {
            Some(Duration::ZERO) => self.recover_if_unconnected(pipeline),
            Some(left) => return left,
            None => {}
        }
        Duration::MAX
    }

    /// Has the interpreter recover the disk, if no VMM has connected since the start.
    pub fn recover_if_unconnected(self: &Arc<Self>, pipeline: &Pipeline) {
        if (lock(&self.absence).as_mut()).is_some_and(|it| it.deadline.take().is_some()) {
            let this = Arc::clone(self);
            pipeline.call(move |tracker| this.after_crash(tracker));
        }
    }

    /// Runs `work` for each volume, and reports its failures. Returns whether there were none.
    fn for_each(&self, names: Vec<String>, mut work: impl FnMut(&str) -> Result<()>) -> bool {
        let mut is_ok = true;
        for volume in names {
            if let Err(error) = work(&volume) {
                let image = self.recorder.image().path().display();
                tracing::error!("{image}: the journal cannot recover volume {volume}: {error}");
                self.set_problem(&volume, format!("its recovery has failed: {error}"));
                is_ok = false;
            }
        }
        is_ok
    }

    /// Makes each volume consistent, and marks it as clean.
    pub(crate) fn after_crash(&self, tracker: &mut Tracker) {
        // This commits the transactions that the last writes have completed.
        tracker.settle();
        let _bookmarks = lock(&self.bookmarks);
        self.abandon_if_bypassed();
        if !self.holds_requests() || self.recorder.image().is_inactive() {
            return;
        }
        // A guest that has hibernated will go on from the disk as it is.
        if (tracker.gate().volumes().iter()).any(|it| it.fs == Some("swsuspend")) {
            return Self::abandon(self.history());
        }
        self.expire(self.guest_time());
        let open = self.history().bookmarks(OPEN);
        self.for_each(open.keys().cloned().collect(), |volume| {
            let done = self.roll_back(tracker, volume, open[volume].number);
            self.delete_bookmark(OPEN, volume);
            done
        });
        let states = lock(&self.volumes);
        let views = tracker.views().into_iter().filter(|(volume, view)| {
            let info = view.state_info();
            !info.is_clean
                && states
                    .get(*volume)
                    .is_some_and(|it| it.is_consistent_at(info.scan))
        });
        let unclean = views.map(|(volume, _)| volume.into()).collect();
        drop(states);
        self.for_each(unclean, |name| {
            let (volume, _) = find(self.recorder.device(), name)?.ok_or("it is gone")?;
            self.keep_for_undo(tracker, name)?;
            let marked = self.mark_clean(&volume);
            tracker.reattach(name);
            marked
        });
    }

    /// An earlier bookmark stays, since the guest has not written since then.
    fn keep_for_undo(&self, tracker: &Tracker, volume: &str) -> io::Result<u64> {
        match self.bookmark(UNDO, volume) {
            Some(point) => Ok(point.number),
            None => self.set_bookmark(tracker, UNDO, volume),
        }
    }

    fn roll_back(&self, tracker: &mut Tracker, name: &str, target: u64) -> Result<()> {
        let (device, mut options) = (self.recorder.device(), ImageOptions::default());
        options.read_only = true;
        let point = self.history().read_point(device.image(), target)?;
        let point = Image::from_store(Path::new(name), Box::new(point), &options);
        let then = find(&device.with_image(point.into()), name)?;
        let Some((volume, _)) = find(device, name)?.filter(|now| then.as_ref() == Some(now)) else {
            return Err("it has been moved, resized or formatted since".into());
        };
        let undo = self.keep_for_undo(tracker, name)?;
        let restored = self.restore(&volume, target, undo);
        let done = restored.and_then(|()| self.mark_clean(&volume));
        tracker.reattach(name);
        done
    }

    fn restore(&self, volume: &Volume, target: u64, undo: u64) -> Result<()> {
        let bytes = volume.extents().map(|(at, len)| at.0..at.0 + len);
        (self.history()).roll_back_within(
            self.recorder.image(),
            (target, undo),
            bytes.collect(),
        )?;
        (self.options.events).volume_rolled_back(volume.name(), target, undo);
        Ok(())
    }

    /// Spares a consistent volume the check that follows an unclean shutdown.
    fn mark_clean(&self, volume: &Volume) -> Result<()> {
        let device = self.recorder.device();
        for patch in FileSystem::open(device, volume)?.clean_mark()? {
            device.image().write_at(&patch.bytes, patch.offset.0)?;
        }
        Ok(device.image().flush()?)
    }

    /// Gives a guest that is alive its volumes as it left them. Returns whether it could.
    fn undo_recovery(&self, tracker: &mut Tracker) -> bool {
        let bookmarks = self.history().bookmarks(UNDO);
        self.for_each(bookmarks.keys().cloned().collect(), |name| {
            let (volume, _) = find(self.recorder.device(), name)?.ok_or("it is gone")?;
            let undo = self.take_point(tracker)?;
            let restored = self.restore(&volume, bookmarks[name].number, undo);
            tracker.reattach(name);
            restored
        })
    }

    /// Acts on the first request after an absence. Returns false if the request must be refused,
    /// because a rollback has failed and the disk is not as the guest expects.
    pub(super) fn end_absence_at(&self, tracker: &mut Tracker, request: &Held) -> bool {
        let Some(resumptions) = lock(&self.absence).as_ref().map(|it| it.resumptions) else {
            return true;
        };
        let has_resumed = self.resumptions() != resumptions;
        if !has_resumed && request.op() == Op::Read && request.offset() == 0 {
            self.after_crash(tracker);
        }
        let _bookmarks = lock(&self.bookmarks);
        self.abandon_if_bypassed();
        if has_resumed && !self.undo_recovery(tracker) || self.history().is_rolling_back() {
            return false;
        }
        for volume in self.history().bookmarks(UNDO).keys() {
            self.delete_bookmark(UNDO, volume);
        }
        self.expire(SystemTime::now());
        self.end_absence();
        true
    }
}
