//! Shreds and reclaims the blocks that a guest has freed. `docs/policies.md` says why that is safe.
//!
//! On the interpreter's thread, a [`Step`](transition::Step) enters what each commit frees in the volume's ledger.
//! [`Traffic`] strikes out what the guest writes. The [worker] erases what is left, once it is due.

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

use blksight_introspect::{Lookout, Op, Parting};

use interlock::{Passage, Traffic};
use pending::PendingFile;
use policy::Finder;
use state::{Book, EVERYTHING};

use crate::{DiskEvents, Globs, Policy, PolicyStatus};

/// How long an eraser that is dropped goes on with what is due.
const PATIENCE: Duration = Duration::from_secs(5);

/// A disk, as an [`Eraser`] changes it. A change must also drop its bytes from any cache.
pub trait Backing: Send + Sync {
    /// Writes over what is stored from this byte on.
    fn overwrite(&self, pattern: &[u8], offset: u64) -> io::Result<()>;

    /// Gives the space of some bytes back to the storage, if that can take it.
    fn discard(&self, bytes: Range<u64>) -> io::Result<()>;

    /// Makes every finished change durable, the guest's too.
    fn flush(&self) -> io::Result<()>;

    /// Whether another host could write to it without knowing of this one's lock.
    fn is_shared(&self) -> bool;
}

/// What to erase.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Erasure {
    /// The files whose blocks are overwritten once they are free.
    pub shred: Globs,
    /// How often: with random bytes, and the last time with zeros.
    pub passes: u32,
    /// Whether to discard every block that is freed.
    pub reclaim: bool,
    /// Whether to wait until no earlier commit that recovery can fall back on has the block.
    pub keeps_fallbacks: bool,
    /// The longest that shredding waits for that.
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

struct Core {
    book: Mutex<Book>,
    traffic: Arc<Traffic>,
    backing: Arc<dyn Backing>,
    worker: OnceLock<Thread>,
    /// When the worker has to stop.
    deadline: OnceLock<Instant>,
}

impl Core {
    fn book(&self) -> MutexGuard<'_, Book> {
        self.book.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// `None` if nothing more may be erased. A panic may have cost the book a write.
    fn book_for_erasing(&self) -> Option<MutexGuard<'_, Book>> {
        let is_late = self.deadline.get().is_some_and(|it| Instant::now() > *it);
        self.book.lock().ok().filter(|_| !is_late)
    }

    fn wake(&self) {
        self.worker.get().inspect(|worker| worker.unpark());
    }
}

/// A discard is passed over. It does not put a block to use, and may leave its content where it is.
impl Lookout for Core {
    fn holds(&self, op: Op, bytes: Range<u64>) -> bool {
        if op == Op::Discard {
            return false;
        }
        let passage = self.traffic.admit(bytes);
        if matches!(passage, Passage::Crowded) {
            self.wake();
        }
        matches!(passage, Passage::Held)
    }

    fn before_change(&self, op: Op, bytes: Range<u64>) {
        if op != Op::Discard {
            let mut book = self.book();
            // It may have been held because the worker is too slow to take the notes.
            book.catch_up();
            book.overwrite(&bytes);
            book.save();
            drop(book);
            self.traffic.await_clear(&bytes);
        }
    }

    fn bypassed(&self) {
        self.book().lose_sight(None);
    }

    fn parted(&self, parting: Parting) {
        let mut book = self.book();
        if parting == Parting::Handover {
            for volume in Vec::from_iter(book.ledgers.keys().cloned()) {
                book.abandon(&volume, false, "the disk was handed over");
            }
        } else if self.backing.is_shared() {
            (book.ledgers.values_mut()).for_each(|ledger| ledger.awaits_commit = true);
        } else {
            return;
        }
        drop(book);
        // A write that lingered in this host's memory would land on top of another host's.
        self.traffic.await_clear(&EVERYTHING);
        if let Err(error) = self.backing.flush() {
            tracing::error!("cannot flush what has been erased: {error}");
        }
    }
}

/// Erases freed blocks of one disk, on a thread of its own, as its [policy](Self::policy) finds them.
///
/// One policy can take the place of another, but there must be one from before the disk's first
/// request until this is dropped. It then goes on for a few seconds with what is due.
pub struct Eraser {
    core: Arc<Core>,
    worker: Option<JoinHandle<()>>,
}

impl Eraser {
    /// Takes on the work in the file `pending`, if there is one, and keeps its own there. Nothing
    /// but an eraser may have served the guest since that was written.
    pub fn start(
        backing: Arc<dyn Backing>,
        pending: &Path,
        events: DiskEvents,
    ) -> io::Result<Self> {
        let mut book = Book::open(pending, events)?;
        book.rewrite()?;
        let core = Arc::new(Core {
            traffic: Arc::clone(&book.traffic),
            book: Mutex::new(book),
            backing,
            worker: OnceLock::new(),
            deadline: OnceLock::new(),
        });
        let theirs = Arc::clone(&core);
        let worker = thread::Builder::new().name("eraser".into());
        let worker = worker.spawn(move || worker::run(&theirs))?;
        core.worker.get_or_init(|| worker.thread().clone());
        let worker = Some(worker);
        Ok(Self { core, worker })
    }

    /// Reports the work in the file `pending` as lost, and removes the file. That has to be done
    /// before a guest's writes can go unseen.
    pub fn abandon(pending: &Path, events: DiskEvents, reason: &str) -> io::Result<()> {
        let mut book = Book::open(pending, events)?;
        for volume in Vec::from_iter(book.ledgers.keys().cloned()) {
            book.abandon(&volume, false, reason);
        }
        PendingFile::read(pending)?.0.remove()
    }

    /// Reports to `policy_status` the volumes on which erasing has stopped.
    pub fn report_to(&self, policy_status: PolicyStatus) {
        self.core.book().policy_status = Some(policy_status);
    }

    /// The policy that finds what `erasure` asks for. It runs the built-in rules itself, unless a
    /// [`Verify`](crate::Verify) comes before it.
    pub fn policy(&self, erasure: Erasure) -> impl Policy + use<> {
        Finder::new(Arc::clone(&self.core), erasure)
    }
}

impl Drop for Eraser {
    fn drop(&mut self) {
        self.core.deadline.get_or_init(|| Instant::now() + PATIENCE);
        self.core.wake();
        self.worker.take().map(JoinHandle::join);
        self.core.book().close();
    }
}
