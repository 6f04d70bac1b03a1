//! Decides whether the guest has crashed.
//!
//! | Sign | Meaning |
//! |---|---|
//! | The VMM hangs up, or none connects soon after the daemon's start | A crash, or a shutdown |
//! | A new driver's first request reads the first sector | A boot. A guest that wakes from suspend resets the device too, but looks for no partitions |
//! | A driver continues on a new connection | The guest is alive, as after a restore of its memory. A recovery is undone |
//!
//! Until the guest is known to run, every request goes to the interpreter. That also makes the
//! recovery, so no request sees a volume that is half rolled back.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant, SystemTime};

use blksight_introspect::Tracker;
use blksight_vhost_blk::{DeviceEvent, Held, Op};

use super::recovery::MarksClean;
use super::{Journal, UNDO_PREFIX};
use crate::{Pipeline, lock};

/// A VMM that has outlived the last daemon tries to reconnect every second or so.
const RECONNECT_TIME: Duration = Duration::from_secs(5);
/// A kernel that boots reads the partition table within this time of its reset of the device.
const BOOT_READ_TIME: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Guest {
    Running,
    /// No VMM has connected since the daemon started, at this time.
    Awaited(Instant),
    /// The VMM has gone, or has not come.
    Gone,
    /// A VMM has connected, and its driver has made no request.
    Connected,
    /// The device was reset at this time, and the new driver has made no request.
    Reset(Instant),
    /// The guest is alive, and a recovery has yet to be undone. Requests are refused if that fails.
    Resumed,
}

pub(super) struct GuestState {
    guest: Guest,
    /// When it was last known to run, unless that was under an earlier daemon. Transactions do not
    /// age after that.
    last_seen: Option<SystemTime>,
}

impl GuestState {
    pub(super) fn at_start() -> Self {
        Self {
            guest: Guest::Awaited(Instant::now()),
            last_seen: None,
        }
    }
}

impl Journal {
    pub(super) fn guest(&self) -> Guest {
        lock(&self.guest).guest
    }

    pub(super) fn guest_last_seen(&self) -> Option<SystemTime> {
        let state = lock(&self.guest);
        (state.guest == Guest::Running)
            .then(SystemTime::now)
            .or(state.last_seen)
    }

    /// Changes the guest's state, unless `new` returns `None`. It does not block.
    fn update_guest(&self, new: impl FnOnce(Guest) -> Option<Guest>) -> bool {
        let mut state = lock(&self.guest);
        let Some(guest) = new(state.guest) else {
            return false;
        };
        if state.guest == Guest::Running {
            state.last_seen = Some(SystemTime::now());
        }
        state.guest = guest;
        self.holds_requests.store(guest != Guest::Running, SeqCst);
        self.history().wakeup().wake();
        true
    }

    /// Whether every request must go to [`admit`](Self::admit).
    pub(crate) fn holds_requests(&self) -> bool {
        self.holds_requests.load(SeqCst)
    }

    pub(crate) fn notify(&self, event: DeviceEvent) {
        self.update_guest(|_| match event {
            DeviceEvent::Connected => Some(Guest::Connected),
            DeviceEvent::Reset => Some(Guest::Reset(Instant::now())),
            _ => None,
        });
    }

    /// See [`Hook::hung_up`](blksight_vhost_blk::Hook::hung_up).
    pub(crate) fn hung_up(self: &Arc<Self>, pipeline: &Pipeline) {
        self.update_guest(|_| Some(Guest::Gone));
        let this = Arc::clone(self);
        pipeline.call(move |tracker| this.recover(tracker, MarksClean::Every));
    }

    /// See [`Hook::resumed`](blksight_vhost_blk::Hook::resumed).
    pub(crate) fn resumed(self: &Arc<Self>, pipeline: &Pipeline) {
        // After a restart of the daemon, the guest should not wait for the interpreter's first scan.
        if let Ok(_bookmarks) = self.bookmarks.try_lock()
            && self.history().bookmarks(UNDO_PREFIX).is_empty()
        {
            self.update_guest(|_| Some(Guest::Running));
            return;
        }
        self.update_guest(|_| Some(Guest::Resumed));
        let this = Arc::clone(self);
        pipeline.call(move |tracker| {
            let _bookmarks = lock(&this.bookmarks);
            if this.undo_recovery(tracker) {
                this.update_guest(|it| (it == Guest::Resumed).then_some(Guest::Running));
            }
        });
    }

    /// Has the interpreter recover the disk, if no VMM has connected since the start.
    pub fn recover_if_unconnected(self: &Arc<Self>, pipeline: &Pipeline) {
        if self.update_guest(|it| matches!(it, Guest::Awaited(_)).then_some(Guest::Gone)) {
            let this = Arc::clone(self);
            // The VMM may only be late, so the disk is changed as little as possible.
            pipeline.call(move |tracker| this.recover(tracker, MarksClean::RolledBack));
        }
    }

    /// Likewise, once a VMM has had the time to reconnect. Returns when to call again.
    pub(super) fn recover_if_overdue(self: &Arc<Self>, pipeline: &Pipeline) -> Duration {
        if let Guest::Awaited(since) = self.guest() {
            match RECONNECT_TIME.saturating_sub(since.elapsed()) {
                Duration::ZERO => self.recover_if_unconnected(pipeline),
                left => return left,
            }
        }
        Duration::MAX
    }

    /// Whether requests may go around an interpreter that is stuck. They may not while it changes a
    /// volume, or after that has failed. It does not block.
    pub(crate) fn allow_bypass(&self) -> bool {
        if !self.holds_requests() {
            return true;
        }
        let Ok(_bookmarks) = self.bookmarks.try_lock() else {
            return false;
        };
        if self.guest() == Guest::Resumed || self.has_failed_rollback.load(SeqCst) {
            return false;
        }
        self.was_bypassed.store(true, SeqCst);
        self.update_guest(|_| Some(Guest::Running))
    }

    /// Acts on a driver's first request. Returns false if the request must be refused, because a
    /// rollback has failed and the disk is not as the guest expects.
    pub(super) fn admit_first(
        &self,
        tracker: &mut Tracker,
        request: &Held,
        arrived: Instant,
    ) -> bool {
        let guest = self.guest();
        let may_be_boot = match guest {
            Guest::Running => return true,
            Guest::Resumed => return false,
            Guest::Reset(at) => arrived.saturating_duration_since(at) < BOOT_READ_TIME,
            _ => true,
        };
        if may_be_boot && request.op() == Op::Read && request.offset() == 0 {
            self.recover(tracker, MarksClean::Every);
        }
        let _bookmarks = lock(&self.bookmarks);
        if self.has_failed_rollback.load(SeqCst) {
            return false;
        }
        Self::delete_all(self.history(), UNDO_PREFIX);
        self.expire(SystemTime::now());
        self.update_guest(|_| Some(Guest::Running));
        true
    }
}
