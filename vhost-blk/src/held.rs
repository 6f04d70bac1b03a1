//! Requests that wait for the hook, and the bound on the memory that they take.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};
use std::{fmt, io, mem};

use crate::Op;
use crate::buffers::{AlignedBytes, Buffers};
use crate::disk::Disk;
use crate::error::duplicate;
use crate::queue::Completion;
use crate::request::{Command, Failure, Job};
use crate::sync::lock;

/// The most payload that is copied for one disk's held writes at a time.
pub(crate) const BUDGET: u64 = 64 << 20;

/// A request that the guest is waiting for, and that goes no further until it is told to.
///
/// A write's payload is a private copy, and that copy is what is written. Dropping a `Held`
/// [completes](Self::complete) it. Pausing, resetting and stopping the device all wait for it.
pub struct Held {
    disk: Arc<Disk>,
    command: Command,
    payload: AlignedBytes,
    result: Option<io::Result<()>>,
    completion: Option<Completion>,
}

#[expect(clippy::len_without_is_empty, reason = "a range, not a collection")]
impl Held {
    fn new(disk: &Arc<Disk>, job: Job) -> Self {
        let mut payload = AlignedBytes::default();
        if job.command.op == Op::Write {
            let data = job.command.data();
            payload = AlignedBytes::zeroed(data.len(), disk.image.store().alignment());
            data.gather(0, &mut payload);
        }
        Self {
            disk: Arc::clone(disk),
            command: job.command,
            payload,
            result: None,
            completion: Some(job.completion),
        }
    }

    /// What the request asks for.
    pub fn op(&self) -> Op {
        self.command.op
    }

    /// The first byte of the range.
    pub fn offset(&self) -> u64 {
        self.command.offset
    }

    /// The length of the range in bytes.
    pub fn len(&self) -> u64 {
        self.command.len
    }

    /// A write's payload. It is empty for every other request.
    pub fn data(&self) -> &[u8] {
        &self.payload
    }

    /// Carries the request out on this thread, without telling the guest. Further calls only
    /// repeat the result.
    pub fn execute(&mut self) -> io::Result<()> {
        let result = self.result.get_or_insert_with(|| {
            let copy = Buffers::from_slice(&self.payload);
            let data = match self.command.op {
                Op::Write => &copy,
                _ => self.command.data(),
            };
            self.command.execute(&self.disk.image, data)
        });
        result.as_ref().copied().map_err(duplicate)
    }

    /// Carries the request out if that has not been done, and tells the guest how it went.
    pub fn complete(self) {
        drop(self);
    }

    /// Reports an I/O error to the guest. This does not undo an [`execute`](Self::execute).
    pub fn refuse(mut self) {
        self.answer(Err(Failure::Refused));
    }

    fn answer(&mut self, outcome: Result<usize, Failure>) {
        drop(mem::take(&mut self.payload));
        Holds::release(&self.disk, cost(&self.command));
        if let Some(completion) = self.completion.take() {
            completion.finish(outcome);
        }
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        if self.completion.is_some() {
            let result = self.execute();
            self.answer(self.command.outcome(result));
        }
    }
}

impl fmt::Debug for Held {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Held")
            .field("op", &self.op())
            .field("offset", &self.offset())
            .field("len", &self.len())
            .field("result", &self.result)
            .finish_non_exhaustive()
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
