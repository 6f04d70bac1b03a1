//! Reads and direct writes through one io_uring for each queue.
//!
//! Only plain success is handled here. A transfer that comes back short or failed is done again on
//! the thread pool, which knows how to resume one and which errors are final.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::thread;
use std::time::Duration;

use blksight_storage::{IOV_MAX, RangeGuard, RawFile};
use io_uring::opcode::{self, Read, Readv, Write, Writev};
use io_uring::{IoUring, squeue, types};

use crate::Op;
use crate::disk::Disk;
use crate::queue::AnswerBatch;
use crate::request::{Command, Job};

/// The most transfers that one queue has in the kernel. More go to the thread pool.
const DEPTH: u32 = 256;

pub(crate) struct Uring {
    ring: IoUring,
    /// Indexed by an entry's user data. It never outgrows its first capacity, since the kernel is
    /// given addresses inside a job.
    slots: Vec<Option<Transfer>>,
    free: Vec<usize>,
}

struct Transfer {
    job: Job,
    blocks: Option<RangeGuard>,
}

impl Uring {
    /// How soon to try again when the kernel is too short of memory to take entries.
    pub(crate) const RETRY: Duration = Duration::from_millis(1);

    pub(crate) fn new() -> io::Result<Self> {
        let mut ring = super::restricted::ring(IoUring::builder(), DEPTH)?;
        // A sandbox may allow a ring to be made and still forbid its use.
        // SAFETY: a no-op refers to no memory.
        unsafe { ring.submission().push(&opcode::Nop::new().build()) }.map_err(io::Error::other)?;
        ring.submit_and_wait(1)?;
        ring.completion().for_each(drop);
        Ok(Self {
            ring,
            slots: Vec::with_capacity(DEPTH as usize),
            free: Vec::new(),
        })
    }

    pub(crate) fn is_idle(&self) -> bool {
        self.in_flight() == 0
    }

    fn in_flight(&self) -> usize {
        self.slots.len() - self.free.len()
    }

    pub(crate) fn has_completions(&mut self) -> bool {
        !self.ring.completion().is_empty()
    }

    pub(crate) fn has_unsubmitted(&mut self) -> bool {
        !self.ring.submission().is_empty()
    }

    /// Queues a read or a write of `raw` at `offset` for the next [`advance`](Self::advance),
    /// or gives it back if it needs more than one plain transfer.
    pub(crate) fn offer(&mut self, raw: &RawFile, offset: u64, job: Job) -> Option<Job> {
        let command = &job.command;
        if self.in_flight() >= DEPTH as usize
            || command.data().segments().len() > IOV_MAX
            || !raw.accepts(command.data(), offset)
        {
            return Some(job);
        }
        let is_write = command.op == Op::Write;
        let lock = is_write.then(|| raw.try_lock(offset, command.len));
        let blocks = lock.flatten();
        if is_write && blocks.is_none() {
            return Some(job);
        }

        let slot = self.free.pop().unwrap_or_else(|| {
            self.slots.push(None);
            self.slots.len() - 1
        });
        let transfer = self.slots[slot].insert(Transfer { job, blocks });
        let file = types::Fd(raw.as_fd().as_raw_fd());
        let entry = entry(file, offset, &transfer.job.command);
        // SAFETY: the segment list and the guest memory behind it belong to the job in the slot,
        // which is neither moved nor dropped until this entry's completion has been seen.
        match unsafe { self.ring.submission().push(&entry.user_data(slot as u64)) } {
            Ok(()) => None,
            Err(_) => self.vacate(slot).map(|transfer| transfer.job),
        }
    }

    /// Submits what is queued and adds what has finished to `answers`.
    pub(crate) fn advance(&mut self, disk: &Disk, answers: &mut AnswerBatch) {
        if self.is_idle() {
            return;
        }
        if self.has_unsubmitted() {
            // Entries that the kernel did not take stay queued for the next call.
            let _ = self.ring.submit();
        }
        while let Some((Transfer { job, blocks }, result)) = self.next_finished() {
            drop(blocks);
            if u64::try_from(result) == Ok(job.command.len) {
                job.finish_with(answers, Ok(()));
            } else {
                disk.offload(job);
            }
        }
    }

    /// Sleeps until a transfer has finished, or may have.
    pub(crate) fn wait(&mut self) {
        if self.ring.submit_and_wait(1).is_err() {
            thread::sleep(Self::RETRY);
        }
    }

    fn next_finished(&mut self) -> Option<(Transfer, i32)> {
        let entry = self.ring.completion().next()?;
        let transfer = self.vacate(entry.user_data().try_into().ok()?)?;
        Some((transfer, entry.result()))
    }

    fn vacate(&mut self, slot: usize) -> Option<Transfer> {
        let transfer = self.slots.get_mut(slot)?.take()?;
        self.free.push(slot);
        Some(transfer)
    }
}

#[expect(clippy::cast_possible_truncation, reason = "a chain's length is a u32")]
fn entry(file: types::Fd, offset: u64, command: &Command) -> squeue::Entry {
    let segments = command.data().segments();
    let (list, count) = (segments.as_ptr(), segments.len() as u32);
    let (start, len) = (segments.first().map(|it| it.iov_base), command.len as u32);
    // One segment needs no list, which the kernel would copy.
    match (command.op, start.filter(|_| count == 1)) {
        (Op::Write, Some(start)) => Write::new(file, start.cast(), len).offset(offset).build(),
        (Op::Write, None) => Writev::new(file, list, count).offset(offset).build(),
        (_, Some(start)) => Read::new(file, start.cast(), len).offset(offset).build(),
        (_, None) => Readv::new(file, list, count).offset(offset).build(),
    }
}

impl AsFd for Uring {
    fn as_fd(&self) -> BorrowedFd<'_> {
        // SAFETY: the ring owns the descriptor, and outlives the borrow.
        unsafe { BorrowedFd::borrow_raw(self.ring.as_raw_fd()) }
    }
}

impl Drop for Uring {
    /// Closing a ring does not wait for its transfers, and they use memory that is freed with this
    /// value.
    fn drop(&mut self) {
        while !self.is_idle() {
            self.wait();
            while self.next_finished().is_some() {}
        }
    }
}
