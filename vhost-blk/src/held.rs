//! Requests that wait for the hook, and the bound on the memory that they take.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, TryLockError, Weak};
use std::{fmt, io, mem};

use blksight_storage::{AlignedBytes, Buffers, CacheHint, IoHint, clone_io_error};

use crate::Op;
use crate::disk::Disk;
use crate::queue::{self, Completion};
use crate::request::{Command, Failure, Job};
use crate::sync::lock;

/// A request that the guest is waiting for, and that is delayed until its owner completes or
/// refuses it.
///
/// A write's payload is a private copy, and that copy is what is written. Dropping a `Held`
/// [completes](Self::complete) it. Pausing, resetting and stopping the device all wait for it.
pub struct Held {
    op: Op,
    offset: u64,
    len: u64,
    payload: Arc<AlignedBytes>,
    progress: Arc<Mutex<Progress>>,
    disk: Weak<Disk>,
}

/// How far a held request has got. Its lock is kept while the request executes.
enum Progress {
    Waiting(Unanswered),
    Executed(Unanswered, io::Result<()>),
    /// The guest has its answer. There is no result if the request was refused while it waited.
    Answered(Option<io::Result<()>>),
}

struct Unanswered {
    disk: Arc<Disk>,
    command: Command,
    payload: Arc<AlignedBytes>,
    completion: Completion,
}

impl Unanswered {
    fn execute(&self) -> io::Result<()> {
        let (command, image) = (&self.command, &self.disk.image);
        match command.op {
            Op::Write => command.execute(image, &Buffers::from_slice(&self.payload)),
            _ => command.execute(image, command.data()),
        }
    }
}

impl Progress {
    /// Executes a waiting request, and returns the result of its one execution.
    fn execute(&mut self) -> io::Result<()> {
        if let Self::Waiting(request) = self {
            // A panic in here leaves the request waiting.
            let result = request.execute();
            if let Self::Waiting(request) = mem::replace(self, Self::Answered(None)) {
                *self = Self::Executed(request, result);
            }
        }
        match self {
            Self::Executed(_, result) | Self::Answered(Some(result)) => {
                result.as_ref().copied().map_err(clone_io_error)
            }
            _ => Err(io::Error::other("the request has been refused")),
        }
    }

    fn complete(&mut self) {
        if !matches!(self, Self::Answered(_)) {
            let result = self.execute();
            self.answer(|command| command.outcome(result));
        }
    }

    fn refuse(&mut self) {
        self.answer(|_| Err(Failure::Refused));
    }

    fn answer(&mut self, outcome: impl FnOnce(&Command) -> Result<usize, Failure>) {
        let (request, result) = match mem::replace(self, Self::Answered(None)) {
            Self::Waiting(request) => (Some(request), None),
            Self::Executed(request, result) => (Some(request), Some(result)),
            Self::Answered(result) => (None, result),
        };
        *self = Self::Answered(result);
        if let Some(request) = request {
            let outcome = outcome(&request.command);
            HoldQueue::release(&request.disk, cost(&request.command));
            request.completion.finish(outcome);
        }
    }
}

#[expect(clippy::len_without_is_empty, reason = "a range, not a collection")]
impl Held {
    fn new(disk: &Arc<Disk>, job: Job) -> Self {
        let (op, offset, len) = (job.command.op, job.command.offset, job.command.len);
        let mut payload = AlignedBytes::default();
        if op == Op::Write {
            let data = job.command.data();
            payload = AlignedBytes::zeroed(data.len(), disk.image.store().alignment());
            data.gather(0, &mut payload);
        }
        let payload = Arc::new(payload);
        let progress = Progress::Waiting(Unanswered {
            disk: Arc::clone(disk),
            command: job.command,
            payload: Arc::clone(&payload),
            completion: job.completion,
        });
        Self {
            op,
            offset,
            len,
            payload,
            progress: Arc::new(Mutex::new(progress)),
            disk: Arc::downgrade(disk),
        }
    }

    /// What the request asks for.
    pub fn op(&self) -> Op {
        self.op
    }

    /// The first byte of the range.
    pub fn offset(&self) -> u64 {
        self.offset
    }

    /// The length of the range in bytes.
    pub fn len(&self) -> u64 {
        self.len
    }

    /// A write's payload. It is empty for every other request.
    pub fn data(&self) -> &[u8] {
        &self.payload
    }

    /// Sets the hint that the storage layers get with the request. It has no effect once the
    /// request has been executed, and its read-ahead is ignored. Without a hint the class is
    /// unknown, and cached blocks keep their cache class.
    pub fn set_hint(&mut self, hint: &CacheHint) {
        if let Progress::Waiting(request) = &mut *lock(&self.progress) {
            request.command.hint = IoHint::from(hint);
        }
    }

    /// Carries the request out on this thread, without answering the guest. Further calls only
    /// repeat the result. It blocks, so it is not for the methods of a [`Hook`](crate::Hook).
    pub fn execute(&mut self) -> io::Result<()> {
        lock(&self.progress).execute()
    }

    /// Carries the request out if that has not been done, and answers the guest. On a queue's
    /// thread, both are left to the thread pool.
    pub fn complete(self) {
        drop(self);
    }

    /// Reports an I/O error to the guest. This does not undo an [`execute`](Self::execute).
    pub fn refuse(self) {
        lock(&self.progress).refuse();
    }

    /// A handle with which another thread can answer the request.
    pub fn completion_handle(&self) -> CompletionHandle {
        CompletionHandle(Arc::downgrade(&self.progress))
    }

    /// Whether its [`CompletionHandle`] has answered the request. If so, no further call has any
    /// effect.
    pub fn is_answered(&self) -> bool {
        matches!(*lock(&self.progress), Progress::Answered(_))
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        // Executing may have to wait for a transfer that only the queue's thread can finish.
        if queue::is_queue_thread()
            && let Some(disk) = self.disk.upgrade()
        {
            let progress = Arc::clone(&self.progress);
            (disk.pools.for_op(self.op)).run(move || lock(&progress).complete());
        } else {
            lock(&self.progress).complete();
        }
    }
}

impl fmt::Debug for Held {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Held")
            .field("op", &self.op())
            .field("offset", &self.offset())
            .field("len", &self.len())
            .finish_non_exhaustive()
    }
}

/// Answers a [`Held`] request whose holder takes too long.
#[derive(Debug)]
pub struct CompletionHandle(Weak<Mutex<Progress>>);

impl CompletionHandle {
    /// Whether the [`Held`] has been completed, refused or dropped.
    pub fn is_answered(&self) -> bool {
        self.0.strong_count() == 0
    }

    /// Whether the request is being executed at this moment.
    pub fn is_executing(&self) -> bool {
        let progress = self.0.upgrade();
        progress.is_some_and(|it| matches!(it.try_lock(), Err(TryLockError::WouldBlock)))
    }

    /// Answers the request. It is refused if it has not been executed and `refuses` returns true
    /// for its operation, offset and length. Otherwise it is completed.
    pub fn force_answer(self, refuses: impl FnOnce(Op, u64, u64) -> bool) {
        let Some(progress) = self.0.upgrade() else {
            return;
        };
        let mut progress = lock(&progress);
        match &*progress {
            Progress::Waiting(Unanswered { command, .. })
                if refuses(command.op, command.offset, command.len) =>
            {
                progress.refuse()
            }
            _ => progress.complete(),
        }
    }
}

fn cost(command: &Command) -> u64 {
    match command.op {
        Op::Write => command.len,
        _ => 0,
    }
}

/// Hands held requests to the hook, in order, as the memory budget allows. A request that has to
/// wait stays in guest memory, and delays only later held requests.
pub(crate) struct HoldQueue(Mutex<Backlog>);

struct Backlog {
    /// The part of the budget that is not in use, in bytes.
    available: u64,
    waiting: VecDeque<Job>,
    /// A pool thread is working through `waiting`.
    is_draining: bool,
}

impl Backlog {
    fn try_reserve(&mut self, cost: u64) -> bool {
        let left = self.available.checked_sub(cost);
        left.inspect(|&left| self.available = left).is_some()
    }
}

impl HoldQueue {
    pub(crate) fn new(budget: u64) -> Self {
        Self(Mutex::new(Backlog {
            available: budget,
            waiting: VecDeque::new(),
            is_draining: false,
        }))
    }

    pub(crate) fn admit(disk: &Arc<Disk>, job: Job) {
        let cost = cost(&job.command);
        if cost > disk.settings.hold_budget {
            return job.completion.finish(Err(Failure::TooLargeToHold(cost)));
        }
        let mut backlog = lock(&disk.holds.0);
        if backlog.waiting.is_empty() && !backlog.is_draining && backlog.try_reserve(cost) {
            drop(backlog);
            disk.hold(Held::new(disk, job));
        } else {
            backlog.waiting.push_back(job);
        }
    }

    fn release(disk: &Arc<Disk>, cost: u64) {
        let mut backlog = lock(&disk.holds.0);
        backlog.available += cost;
        if !backlog.waiting.is_empty() && !mem::replace(&mut backlog.is_draining, true) {
            drop(backlog);
            // Not on this thread: it is the hook's own, and may own the hook's locks.
            let owner = Arc::clone(disk);
            disk.pools.writes.run(move || Self::drain(&owner));
        }
    }

    fn drain(disk: &Arc<Disk>) {
        loop {
            let mut backlog = lock(&disk.holds.0);
            let next = backlog.waiting.front().map(|job| cost(&job.command));
            let fits = next.is_some_and(|cost| backlog.try_reserve(cost));
            backlog.is_draining = fits;
            let Some(job) = backlog.waiting.pop_front_if(|_| fits) else {
                return;
            };
            drop(backlog);
            disk.hold(Held::new(disk, job));
        }
    }
}
