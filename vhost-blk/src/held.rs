//! Requests that wait for the hook, and the bound on the memory that they take.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, TryLockError, Weak};
use std::{fmt, io, mem};

use crate::Op;
use crate::disk::Disk;
use crate::queue::{self, Completion};
use crate::request::{Command, Failure, Job};
use crate::sync::lock;
use blksight_storage::duplicate;
use blksight_storage::{AlignedBytes, Buffers};

/// The most payload that is copied for one disk's held writes at a time.
pub(crate) const BUDGET: u64 = 64 << 20;

/// A request that the guest is waiting for, and that goes no further until it is told to.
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

struct Progress {
    /// `None` once the guest has been told.
    unanswered: Option<Unanswered>,
    result: Option<io::Result<()>>,
}

struct Unanswered {
    disk: Arc<Disk>,
    command: Command,
    payload: Arc<AlignedBytes>,
    completion: Completion,
}

impl Progress {
    fn execute(&mut self) -> io::Result<()> {
        let result = self.result.get_or_insert_with(|| {
            let Some(request) = &self.unanswered else {
                return Err(io::Error::other("the request has been refused"));
            };
            let copy = Buffers::from_slice(&request.payload);
            let data = match request.command.op {
                Op::Write => &copy,
                _ => request.command.data(),
            };
            request.command.execute(&request.disk.image, data)
        });
        result.as_ref().copied().map_err(duplicate)
    }

    fn answer(&mut self, is_refused: bool) {
        let result = (!is_refused && self.unanswered.is_some()).then(|| self.execute());
        if let Some(request) = self.unanswered.take() {
            let outcome = result.map(|result| request.command.outcome(result));
            Holds::release(&request.disk, cost(&request.command));
            (request.completion).finish(outcome.unwrap_or(Err(Failure::Refused)));
        }
    }
}

#[expect(clippy::len_without_is_empty, reason = "a range, not a collection")]
impl Held {
    fn new(disk: &Arc<Disk>, job: Job) -> Self {
        let Command {
            op, offset, len, ..
        } = job.command;
        let mut payload = AlignedBytes::default();
        if op == Op::Write {
            let data = job.command.data();
            payload = AlignedBytes::zeroed(data.len(), disk.image.store().alignment());
            data.gather(0, &mut payload);
        }
        let payload = Arc::new(payload);
        let progress = Progress {
            unanswered: Some(Unanswered {
                disk: Arc::clone(disk),
                command: job.command,
                payload: Arc::clone(&payload),
                completion: job.completion,
            }),
            result: None,
        };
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

    /// Carries the request out on this thread, without telling the guest. Further calls only
    /// repeat the result. It blocks, so it is not for the methods of a [`Hook`](crate::Hook).
    pub fn execute(&mut self) -> io::Result<()> {
        lock(&self.progress).execute()
    }

    /// Carries the request out if that has not been done, and tells the guest how it went. On a
    /// queue's thread, it leaves both to another.
    pub fn complete(self) {
        drop(self);
    }

    /// Reports an I/O error to the guest. This does not undo an [`execute`](Self::execute).
    pub fn refuse(self) {
        lock(&self.progress).answer(true);
    }

    /// The means for another thread to answer it.
    pub fn lifeline(&self) -> Lifeline {
        Lifeline(Arc::downgrade(&self.progress))
    }

    /// Whether its [`Lifeline`] has answered it. Nothing done with it then has any effect.
    pub fn is_answered(&self) -> bool {
        lock(&self.progress).unanswered.is_none()
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        // It may have to wait for a transfer that only the queue's thread can finish.
        if let Some(disk) = queue::is_this_thread()
            .then(|| self.disk.upgrade())
            .flatten()
        {
            let progress = Arc::clone(&self.progress);
            (disk.pools.for_op(self.op)).run(move || lock(&progress).answer(false));
        } else {
            lock(&self.progress).answer(false);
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
pub struct Lifeline(Weak<Mutex<Progress>>);

impl Lifeline {
    /// Whether the holder has let go of the request.
    pub fn is_answered(&self) -> bool {
        self.0.strong_count() == 0
    }

    /// Whether the holder is carrying it out just now.
    pub fn is_executing(&self) -> bool {
        let progress = self.0.upgrade();
        progress.is_some_and(|it| matches!(it.try_lock(), Err(TryLockError::WouldBlock)))
    }

    /// Completes the request, unless it has not been carried out yet and `refuses` says so of its
    /// operation, offset and length.
    pub fn cut(self, refuses: impl FnOnce(Op, u64, u64) -> bool) {
        let Some(progress) = self.0.upgrade() else {
            return;
        };
        let mut progress = lock(&progress);
        let waiting = (progress.unanswered.as_ref()).filter(|_| progress.result.is_none());
        let command = waiting.map(|request| &request.command);
        let is_refused = command.is_some_and(|it| refuses(it.op, it.offset, it.len));
        progress.answer(is_refused);
    }
}

fn cost(command: &Command) -> u64 {
    match command.op {
        Op::Write => command.len,
        _ => 0,
    }
}

/// Lets requests through to the hook, in order, as the budget allows. One that has to wait stays
/// in guest memory and holds up nothing but later holds.
#[derive(Default)]
pub(crate) struct Holds(Mutex<Line>);

#[derive(Default)]
struct Line {
    spent: u64,
    waiting: VecDeque<Job>,
    /// A pool thread is working through `waiting`.
    moving: bool,
}

impl Line {
    fn try_spend(&mut self, cost: u64) -> bool {
        let fits = self.spent + cost <= BUDGET;
        if fits {
            self.spent += cost;
        }
        fits
    }
}

impl Holds {
    pub(crate) fn admit(disk: &Arc<Disk>, job: Job) {
        let cost = cost(&job.command);
        if cost > BUDGET {
            return job.completion.finish(Err(Failure::TooLargeToHold(cost)));
        }
        let mut line = lock(&disk.holds.0);
        if line.waiting.is_empty() && !line.moving && line.try_spend(cost) {
            drop(line);
            disk.hold(Held::new(disk, job));
        } else {
            line.waiting.push_back(job);
        }
    }

    fn release(disk: &Arc<Disk>, cost: u64) {
        let mut line = lock(&disk.holds.0);
        line.spent -= cost;
        if !line.waiting.is_empty() && !mem::replace(&mut line.moving, true) {
            drop(line);
            // Not on this thread: it is the hook's own, and may hold the hook's locks.
            let owner = Arc::clone(disk);
            disk.pools.writes.run(move || Self::move_line(&owner));
        }
    }

    fn move_line(disk: &Arc<Disk>) {
        loop {
            let mut line = lock(&disk.holds.0);
            let next = line.waiting.front().map(|job| cost(&job.command));
            line.moving = next.is_some_and(|cost| line.try_spend(cost));
            let moving = line.moving;
            let Some(job) = line.waiting.pop_front_if(|_| moving) else {
                return;
            };
            drop(line);
            disk.hold(Held::new(disk, job));
        }
    }
}
