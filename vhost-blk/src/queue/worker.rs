//! Takes requests from a ring and sends each the cheapest way that stalls no other.
//!
//! | [`Route`] | Request | First choice | Otherwise |
//! |---|---|---|---|
//! | inline | read of a cached image | this thread, if it hits | the pool |
//! | file | buffered read, alone | this thread, with `RWF_NOWAIT` | io_uring, then the pool |
//! | file | buffered reads, several | io_uring, in one call | as if alone |
//! | file | buffered write | this thread, with a [standby](super::standby) | the pool |
//! | file | direct read or write | io_uring | the pool |
//! | thread | anything else | the pool | |

use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{hint, io};

use blksight_storage::Route;
use smallvec::SmallVec;
use tracing::{error, warn};
use virtio_queue::{Queue, QueueT};
use vm_memory::GuestAddressSpace;
use vmm_sys_util::event::EventConsumer;

use super::AnswerBatch;
use super::adaptive::{BlockingCalls, PollWindow};
use super::cpu_share::CpuShare;
use super::used::Used;
use crate::disk::Disk;
use crate::engine::Uring;
use crate::limit::Throttle;
use crate::request::{Job, Parsed, parse};
use crate::sync::{Latch, wait_readable};
use crate::{Memory, Op};

/// Requests that share one submission and one interrupt.
const BATCH: u16 = 16;
/// A batch ends early at this many bytes, so that copying them keeps no answer waiting for long.
const BATCH_BYTES: u64 = 128 << 10;

/// The longest transfer that this thread copies itself. Longer ones are worth a thread's wake-up.
const INLINE_LIMIT: u64 = 256 << 10;

/// Why a ring cannot be served any further.
#[derive(Debug, thiserror::Error)]
enum RingError {
    #[error("the guest has offered more requests than the ring holds")]
    Overfull,
    #[error("the ring is outside guest memory")]
    Unmapped,
    #[error(transparent)]
    Ring(#[from] virtio_queue::Error),
    #[error("cannot wait for the guest: {0}")]
    Kick(#[from] io::Error),
}

/// Requests that are known to be in the ring, and a memory table no older than they are.
struct Batch {
    left: u16,
    bytes: u64,
    memory: Arc<Memory>,
}

pub(super) struct Worker {
    // Dropped first, while the image that its transfers use is still open.
    uring: Option<Uring>,
    pub(super) answers: AnswerBatch,
    disk: Arc<Disk>,
    avail: Queue,
    used: Arc<Used>,
    kick: EventConsumer,
    stop: Arc<Latch>,
    batch: Option<Batch>,
    /// The batch's transfers that a layer may answer at once. They are looked up together.
    inline: Vec<Job>,
    /// Set while the disk's limits keep the queue from taking requests.
    throttle: Option<Throttle>,
    poll: PollWindow,
    blocking: BlockingCalls,
    cpu: CpuShare,
    /// How many requests were unanswered when the last batch began.
    backlog: usize,
}

impl Worker {
    pub(super) fn new(
        disk: &Arc<Disk>,
        avail: Queue,
        used: &Arc<Used>,
        kick: EventConsumer,
        stop: &Arc<Latch>,
    ) -> Self {
        let warn =
            |error: &io::Error| warn!("{}: no io_uring, so using threads: {error}", used.name);
        let uring = disk.settings.io_uring.then(Uring::new);
        Self {
            uring: uring.and_then(|uring| uring.inspect_err(warn).ok()),
            answers: AnswerBatch::new(used),
            disk: Arc::clone(disk),
            avail,
            used: Arc::clone(used),
            kick,
            stop: Arc::clone(stop),
            batch: None,
            inline: Vec::new(),
            // Restarting a queue must not get around the limits.
            throttle: disk.settings.limiter.charge(0, 0),
            poll: PollWindow::new(disk.settings.poll),
            blocking: BlockingCalls::new(),
            cpu: CpuShare::new(),
            backlog: 0,
        }
    }

    /// Serves the ring until there is a job for the caller to carry out, which happens only if
    /// `has_standby`. Returns `None` once the queue has stopped.
    pub(super) fn serve(&mut self, has_standby: impl Fn() -> bool) -> Option<Job> {
        // The last job that this returned has finished, or is stuck on the other thread.
        self.blocking.end();
        match self.serve_ring(has_standby) {
            Ok(Some(job)) => return Some(job),
            Ok(None) => {}
            Err(error) => error!("{}: stopped until it is reset: {error}", self.used.name),
        }
        // Whoever serves the ring next expects to be kicked.
        let _ = self.avail.enable_notification(&*self.used.memory.memory());
        self.end_batch();
        while let Some(uring) = self.uring.as_mut().filter(|uring| !uring.is_idle()) {
            uring.wait();
            self.end_batch();
        }
        None
    }

    fn serve_ring(&mut self, has_standby: impl Fn() -> bool) -> Result<Option<Job>, RingError> {
        loop {
            while let Some(job) = self.next_job()? {
                if let Some(job) = self.dispatch(job, &has_standby) {
                    return Ok(Some(job));
                }
            }
            self.end_batch();
            self.cpu.yield_after_time_slice();
            while self.batch.is_none() {
                if self.stop.is_set() {
                    return Ok(None);
                }
                if let Some(throttle) = self.throttle {
                    match self.disk.settings.limiter.wait_for(throttle) {
                        Some(time) => {
                            self.sleep(Some(time))?;
                            self.end_batch();
                        }
                        None => self.throttle = None,
                    }
                    continue;
                }
                match self.available()? {
                    0 => self.idle()?,
                    count if count > self.avail.size() => return Err(RingError::Overfull),
                    count => self.begin_batch(count.min(BATCH)),
                }
            }
        }
    }

    fn begin_batch(&mut self, left: u16) {
        let memory = self.used.memory.memory().into_inner();
        self.backlog = self.used.unanswered();
        if left > 1 {
            (self.used.addrs).prefetch(self.avail.next_avail(), left, &memory);
        }
        self.batch = Some(Batch {
            left,
            bytes: 0,
            memory,
        });
    }

    fn available(&self) -> Result<u16, RingError> {
        let offered = self.used.addrs.avail_index(&self.used.memory.memory());
        let offered = offered.ok_or(RingError::Unmapped)?;
        Ok(offered.wrapping_sub(self.avail.next_avail()))
    }

    /// The batch's next request that is valid and that the hook passes.
    fn next_job(&mut self) -> Result<Option<Job>, RingError> {
        while let Some(batch) = self.batch.as_mut().filter(|batch| batch.left > 0) {
            batch.left -= 1;
            // A guest that offers the same chains again and again could take any amount of memory.
            if self.used.unanswered() >= self.avail.size().into() {
                return Err(RingError::Overfull);
            }
            let (addrs, index) = (&self.used.addrs, self.avail.next_avail());
            let head = addrs.avail_entry(index, &batch.memory);
            let head = head.ok_or(RingError::Unmapped)?;
            self.avail.set_next_avail(index.wrapping_add(1));
            let chain = addrs.chain(head, &batch.memory);
            let (status, parsed) = parse(chain, &batch.memory, &self.disk);
            let completion = self.used.take(head, status);
            if let Ok(Parsed::Command(command)) = &parsed {
                let bytes = command.data().len() as u64;
                self.throttle = self.disk.settings.limiter.charge(1, bytes);
                batch.bytes += bytes;
                if self.throttle.is_some() || batch.bytes >= BATCH_BYTES {
                    batch.left = 0;
                }
            }
            if let Some(job) = self.disk.admit(parsed, completion) {
                return Ok(Some(job));
            }
        }
        self.batch = None;
        Ok(None)
    }

    /// Finishes a job or sends it on. Returns it if it is best done here by a call that may block.
    fn dispatch(&mut self, job: Job, has_standby: impl Fn() -> bool) -> Option<Job> {
        let command = &job.command;
        let is_read = command.op == Op::Read;
        let route = match is_read || (command.op == Op::Write && !command.write_through) {
            true => self.disk.image.store().route(&command.transfer()),
            false => Route::Thread,
        };
        let file = match route {
            Route::File { file, offset } => Some((file, offset)),
            Route::PageCache => None,
            Route::Inline if command.len <= INLINE_LIMIT => {
                self.inline.push(job);
                return None;
            }
            Route::Inline | Route::Thread => {
                self.disk.offload(job);
                return None;
            }
        };

        let is_direct = file.is_some_and(|(raw, _)| raw.is_direct());
        let cached_read = file.filter(|(raw, _)| is_read && raw.can_read_cached());
        if !is_direct && command.len <= INLINE_LIMIT {
            if let Some((raw, offset)) = cached_read {
                let more_follow = self.batch.as_ref().is_some_and(|batch| batch.left > 1);
                let is_batched = (self.uring.as_mut())
                    .is_some_and(|uring| more_follow || uring.has_unsubmitted());
                if !is_batched && raw.read_cached(command.data(), offset) {
                    job.finish_with(&mut self.answers, Ok(()));
                    return None;
                }
            } else if has_standby()
                // io_uring finishes a transfer on the thread that submitted it, so the standby
                // could not take those over.
                && self.uring.as_mut().is_none_or(|uring| {
                    uring.advance(&self.disk, &mut self.answers);
                    uring.is_idle()
                })
                && self.blocking.try_begin()
            {
                return Some(job);
            }
        }

        // For buffered I/O that it cannot try without waiting, io_uring is only a slower pool.
        let declined = match (&mut self.uring, if is_direct { file } else { cached_read }) {
            (Some(uring), Some((raw, offset))) => uring.offer(raw, offset, job),
            _ => Some(job),
        };
        if let Some(job) = declined {
            self.disk.offload(job);
        }
        None
    }

    fn serve_inline(&mut self) {
        let store = self.disk.image.store();
        if self.inline.len() > 1 {
            let offsets = self.inline.iter().map(|job| job.command.offset);
            store.prepare_inline(&offsets.collect::<SmallVec<[_; BATCH as usize]>>());
        }
        for job in self.inline.drain(..) {
            if store.try_inline(&job.command.transfer()) {
                job.finish_with(&mut self.answers, Ok(()));
            } else {
                self.disk.offload(job);
            }
        }
    }

    fn end_batch(&mut self) {
        self.serve_inline();
        if let Some(uring) = &mut self.uring {
            uring.advance(&self.disk, &mut self.answers);
        }
        self.answers.send();
    }

    /// Waits until there may be something to do.
    fn idle(&mut self) -> Result<(), RingError> {
        if self.cpu.yield_if_crowded() && self.available()? > 0 {
            return Ok(());
        }
        let since = Instant::now();
        let has_offloaded = self.used.unanswered() > self.backlog
            && self.uring.as_mut().is_none_or(|it| it.is_idle());
        let polls = !has_offloaded || self.cpu.has_spare_core();
        while polls && since.elapsed() < self.poll.current {
            if self.available()? > 0 {
                return Ok(());
            }
            if self.uring.as_mut().is_some_and(Uring::has_completions) {
                self.end_batch();
                return Ok(());
            }
            hint::spin_loop();
        }

        let memory = &self.used.memory;
        let raced = self.avail.enable_notification(&*memory.memory())?;
        if !raced {
            self.sleep(None)?;
        }
        let memory = &self.used.memory;
        self.avail.disable_notification(&*memory.memory())?;
        if polls {
            self.poll.missed(since.elapsed());
        }
        self.end_batch();
        Ok(())
    }

    /// Sleeps until the queue is stopped, a transfer finishes or the guest kicks. A queue that is
    /// `throttled` sleeps for at most that long, and ignores kicks.
    fn sleep(&mut self, throttled: Option<Duration>) -> io::Result<()> {
        let must_retry = self.uring.as_mut().is_some_and(Uring::has_unsubmitted);
        let retry = must_retry.then_some(Uring::RETRY);
        let timeout = throttled.into_iter().chain(retry).min();
        // SAFETY: `self.kick` owns the descriptor, and outlives this call.
        let kick = unsafe { BorrowedFd::borrow_raw(self.kick.as_raw_fd()) };
        let mut fds = SmallVec::<[_; 3]>::from_iter(throttled.is_none().then_some(kick));
        fds.push(self.stop.as_fd());
        fds.extend(self.uring.as_ref().map(Uring::as_fd));
        if !self.cpu.asleep(|| wait_readable(&fds, timeout))? || throttled.is_some() {
            return Ok(());
        }
        match self.kick.consume() {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => Ok(()),
            result => result,
        }
    }
}
