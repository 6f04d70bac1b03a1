//! Shreds (overwrites) and reclaims (discards) the blocks that a guest has freed.
//!
//! Three kinds of thread share one [`EraseState`], which has a work list for each volume:
//!
//! - The interpreter's thread runs the [`policy`]. It marks the blocks of files that are to be
//!   shredded, and adds the blocks that each commit frees to the work list ([`transition`]).
//! - Queue threads pass each guest write through the [`Interlock`], which logs it or holds it.
//! - The [`worker`] erases the blocks in the work list that are due.
//!
//! # Why erasing is safe
//!
//! A block is erased only if all of these are true. `docs/protect-and-shred.md` has the details.
//!
//! 1. A tracked commit freed it, and no later commit has allocated it ([`transition`]).
//! 2. That commit is durable: the [`worker`] flushes before each round, and skips later frees.
//! 3. The guest has not written it since, and is not writing it ([`interlock`]).
//! 4. No fallback commit needs it, it cannot have been reused before the commit ([`work_list`]),
//!    and no boot loader can reach it ([`home_references`]).
//! 5. The file system passed a full check, and every commit since passed the rules ([`health`]).
//! 6. The volume is attached and is not a RAID member, and no other host may be using the disk.
//!
//! A write to a block that the [`pending`]-work file lists as free is held until the file is
//! corrected and synced. So after a crash, the next daemon erases nothing that the guest wrote.

mod health;
mod home_references;
mod interlock;
mod pending;
mod policy;
mod state;
mod transition;
mod work_list;
mod worker;

use std::io;
use std::ops::Range;
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};
use std::thread::{self, JoinHandle, Thread};
use std::time::{Duration, Instant};

use blksight_introspect::{DetachReason, Op, WriteFilter};

use interlock::{Admission, Interlock};
use pending::PendingFile;
use policy::ErasePolicy;
use state::{EraseState, WHOLE_DISK};

use crate::{DiskEvents, Globs, Policy, PolicyStatus};

/// How long a dropped [`Eraser`] keeps erasing the blocks that are due.
const SHUTDOWN_GRACE: Duration = Duration::from_secs(5);

/// The storage that an [`Eraser`] writes to. Each change must also invalidate any cached copy.
pub trait Backing: Send + Sync {
    /// Overwrites the stored bytes at `offset` with `pattern`.
    fn overwrite(&self, pattern: &[u8], offset: u64) -> io::Result<()>;

    /// Deallocates `bytes`, if the storage supports that.
    fn discard(&self, bytes: Range<u64>) -> io::Result<()>;

    /// Makes every completed write durable, including the guest's.
    fn flush(&self) -> io::Result<()>;

    /// Whether another host could write to the storage without seeing this host's lock.
    fn is_shared(&self) -> bool;

    /// For storage that keeps earlier versions: whether the present content of `bytes` belongs to a
    /// file that is to be shredded. It must not block.
    fn set_marked(&self, _bytes: Range<u64>, _is_marked: bool) {}

    /// Erases the marked content of `bytes` from all earlier versions, by the next flush.
    fn shred_versions(&self, _bytes: Range<u64>) {}
}

/// The settings of shred and reclaim.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Erasure {
    /// The files whose blocks are overwritten once they are free.
    pub shred: Globs,
    /// The number of overwrites. The last writes zeros, and the others random bytes.
    pub passes: u32,
    /// Whether to discard every block that is freed.
    pub reclaim: bool,
    /// Whether to keep a block while an earlier commit that recovery can fall back on uses it.
    pub keeps_fallbacks: bool,
    /// The longest that `keeps_fallbacks` may delay shredding.
    pub deadline: Duration,
    /// The longest that commits may wait for a check of a whole file system.
    pub check_limit: Duration,
}

impl Default for Erasure {
    fn default() -> Self {
        Self {
            shred: Globs::default(),
            passes: 1,
            reclaim: false,
            keeps_fallbacks: true,
            // A busy Btrfs takes 90 s to drop a backup root.
            deadline: Duration::from_secs(120),
            check_limit: Duration::from_secs(10),
        }
    }
}

struct Shared {
    state: Mutex<EraseState>,
    interlock: Arc<Interlock>,
    backing: Arc<dyn Backing>,
    worker: OnceLock<Thread>,
    /// When the worker must stop. Set when the [`Eraser`] is dropped.
    stop_at: OnceLock<Instant>,
}

impl Shared {
    fn state(&self) -> MutexGuard<'_, EraseState> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Locks the state, unless erasing must stop: either the shutdown grace has run out, or a panic
    /// has poisoned the lock, so that a guest write may be missing from the state.
    fn state_for_erasing(&self) -> Option<MutexGuard<'_, EraseState>> {
        let is_late = self.stop_at.get().is_some_and(|it| Instant::now() > *it);
        self.state.lock().ok().filter(|_| !is_late)
    }

    fn wake(&self) {
        self.worker.get().inspect(|worker| worker.unpark());
    }
}

/// Discards are ignored: they do not put a block to use, and may leave its content in place.
impl WriteFilter for Shared {
    fn holds(&self, op: Op, bytes: Range<u64>) -> bool {
        if op == Op::Discard {
            return false;
        }
        let admission = self.interlock.admit(bytes);
        if matches!(admission, Admission::PassedWakeWorker) {
            self.wake();
        }
        matches!(admission, Admission::Held)
    }

    fn before_change(&self, op: Op, bytes: Range<u64>) {
        if op != Op::Discard {
            let mut state = self.state();
            // The write may have been held because the log is full.
            state.apply_write_log();
            state.record_write(&bytes);
            state.save();
            drop(state);
            self.interlock.wait_for_erase(&bytes);
        }
    }

    fn bypassed(&self) {
        self.state().pause(None);
    }

    fn parted(&self, reason: DetachReason) {
        let mut state = self.state();
        if reason == DetachReason::Handover {
            state.abandon_all("the disk was handed over");
        } else if self.backing.is_shared() {
            (state.work_lists.values_mut()).for_each(|work| work.needs_commit = true);
        } else {
            return;
        }
        drop(state);
        // An erase left in this host's page cache could later overwrite another host's data.
        self.interlock.wait_for_erase(&WHOLE_DISK);
        if let Err(error) = self.backing.flush() {
            tracing::error!("cannot flush what has been erased: {error}");
        }
    }
}

/// Erases the freed blocks that its [policy](Self::policy) finds on one disk, on its own thread.
///
/// The policy may be replaced, but one must be installed from before the disk's first request until
/// the eraser is dropped. Dropping it erases the blocks that are due, for a few seconds at most.
pub struct Eraser {
    shared: Arc<Shared>,
    worker: Option<JoinHandle<()>>,
}

impl Eraser {
    /// Resumes the work in the file `pending`, if it exists, and saves new work there. Since that
    /// file was written, the guest must not have been served without an eraser.
    pub fn start(
        backing: Arc<dyn Backing>,
        pending: &Path,
        events: DiskEvents,
    ) -> io::Result<Self> {
        let mut state = EraseState::open(pending, events)?;
        state.rewrite()?;
        state.connect(Arc::clone(&backing));
        let shared = Arc::new(Shared {
            interlock: Arc::clone(&state.interlock),
            state: Mutex::new(state),
            backing,
            worker: OnceLock::new(),
            stop_at: OnceLock::new(),
        });
        let for_worker = Arc::clone(&shared);
        let worker = thread::Builder::new().name("eraser".into());
        let worker = worker.spawn(move || worker::run(&for_worker))?;
        shared.worker.get_or_init(|| worker.thread().clone());
        let worker = Some(worker);
        Ok(Self { shared, worker })
    }

    /// Reports the work in the file `pending` as lost, and removes the file. Call this before
    /// serving the guest without an eraser.
    pub fn abandon(pending: &Path, events: DiskEvents, reason: &str) -> io::Result<()> {
        EraseState::open(pending, events)?.abandon_all(reason);
        PendingFile::read(pending)?.0.remove()
    }

    /// Reports to `policy_status` the volumes on which erasing has stopped.
    pub fn report_to(&self, policy_status: PolicyStatus) {
        self.shared.state().policy_status = Some(policy_status);
    }

    /// Returns the policy that finds the blocks to erase. It runs the built-in rules itself, unless
    /// a [`Verify`](crate::Verify) comes before it.
    pub fn policy(&self, erasure: Erasure) -> impl Policy + use<> {
        ErasePolicy::new(Arc::clone(&self.shared), erasure)
    }
}

impl Drop for Eraser {
    fn drop(&mut self) {
        let stop_at = Instant::now() + SHUTDOWN_GRACE;
        self.shared.stop_at.get_or_init(|| stop_at);
        self.shared.wake();
        self.worker.take().map(JoinHandle::join);
        self.shared.state().close();
    }
}
