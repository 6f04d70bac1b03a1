//! The half of a ring that carries answers, and the right to give one.

use std::sync::atomic::{AtomicU32, AtomicU64, Ordering};
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::time::Instant;
use std::{fmt, mem};

use tracing::{Level, debug, error, warn};
use virtio_bindings::virtio_blk::VIRTIO_BLK_S_OK;
use virtio_bindings::virtio_ring::VRING_AVAIL_F_NO_INTERRUPT;
use virtio_queue::{Queue, QueueT};
use vm_memory::{Bytes, GuestAddress, GuestAddressSpace};
use vmm_sys_util::event::EventNotifier;

use super::Place;
use crate::dirty::DirtyLog;
use crate::disk::Disk;
use crate::record::Ledger;
use crate::request::Failure;
use crate::sync::{lock, wait_while};
use crate::{Memory, Meter, Op, SharedMemory};

/// Failures of one level that are all logged. After that only every power of two is, so that a
/// guest cannot fill the host's log.
const LOG_IN_FULL: u64 = 16;

pub(super) struct Used {
    /// The image and the queue, for the log.
    pub(super) name: String,
    /// The latest memory table that holds the ring.
    pub(super) memory: SharedMemory,
    pub(super) place: Place,
    ledger: Option<Ledger>,
    dirty: Arc<DirtyLog>,
    meter: Option<Arc<Meter>>,
    state: Mutex<State>,
    emptied: Condvar,
    taken: AtomicU64,
    unanswered: AtomicU32,
    warnings: AtomicU64,
    errors: AtomicU64,
}

struct State {
    queue: Queue,
    call: Option<EventNotifier>,
    /// How many entries this run has added.
    answered: u64,
    /// There are answers for which no interrupt has been considered.
    unannounced: bool,
    draining: bool,
}

impl Used {
    pub(super) fn new(
        disk: &Disk,
        index: usize,
        queue: Queue,
        memory: Memory,
        call: Option<EventNotifier>,
        ledger: Option<Ledger>,
    ) -> Self {
        Self {
            name: format!("{}, queue {index}", disk.image.path().display()),
            memory: SharedMemory::new(memory),
            place: Place::of(&queue.state()),
            ledger,
            dirty: Arc::clone(&disk.dirty),
            meter: disk.meter.clone(),
            state: Mutex::new(State {
                queue,
                call,
                answered: 0,
                unannounced: false,
                draining: false,
            }),
            emptied: Condvar::new(),
            taken: AtomicU64::new(0),
            unanswered: AtomicU32::new(0),
            warnings: AtomicU64::new(0),
            errors: AtomicU64::new(0),
        }
    }

    /// Records that the chain at `head` has been taken from the ring.
    pub(super) fn take(self: &Arc<Self>, head: u16, status: Option<GuestAddress>) -> Completion {
        let nth = self.taken.fetch_add(1, Ordering::Relaxed);
        if let Some(ledger) = &self.ledger {
            ledger.take(head, nth);
        }
        self.inherit(head, status)
    }

    /// Takes on the duty to answer a chain that is in the record already.
    pub(super) fn inherit(self: &Arc<Self>, head: u16, status: Option<GuestAddress>) -> Completion {
        self.unanswered.fetch_add(1, Ordering::Relaxed);
        Completion {
            used: Some(Arc::clone(self)),
            head,
            status,
            metered: None,
        }
    }

    pub(super) fn unanswered(&self) -> u32 {
        self.unanswered.load(Ordering::Acquire)
    }

    /// Interrupts the guest if there are new answers and it wants to hear of them.
    pub(super) fn notify(&self) {
        lock(&self.state).notify(&self.memory.memory());
    }

    /// Interrupts the guest regardless, which is always harmless.
    pub(super) fn interrupt(&self) {
        lock(&self.state).interrupt();
    }

    pub(super) fn set_call(&self, call: Option<EventNotifier>) {
        let mut state = lock(&self.state);
        state.call = call;
        // An interrupt may have gone to the old descriptor, or to none.
        if self.taken.load(Ordering::Relaxed) > 0 || state.queue.next_used() != 0 {
            state.interrupt();
        }
    }

    /// QEMU changes a region by removing it and adding it again, while the rings run. The table
    /// between the two is passed over if it lacks the ring, or answers would have nowhere to go.
    pub(super) fn set_memory(&self, memory: &Memory) {
        if lock(&self.state).queue.is_valid(memory) {
            let table = self.memory.lock().unwrap_or_else(PoisonError::into_inner);
            table.replace(memory.clone());
        }
    }

    /// Waits until every request is answered and announced, and returns how many there were.
    pub(super) fn drain(&self) -> u64 {
        let mut state = lock(&self.state);
        state.draining = true;
        state = wait_while(&self.emptied, state, |_| self.unanswered() > 0);
        state.notify(&self.memory.memory());
        self.ledger.as_ref().inspect(|ledger| ledger.end());
        // The worker writes to this half too, and a migration ends with a drain.
        if self.dirty.is_on() {
            self.log_ring();
        }
        self.taken.load(Ordering::Relaxed)
    }

    /// The chain is read again, since logging may have begun after it was taken.
    #[cold]
    fn log_buffers(&self, head: u16, memory: &Memory) {
        let chain = self.place.chain(head, memory);
        let filled = chain.filter(|buffer| buffer.is_write_only());
        self.dirty
            .mark(filled.map(|buffer| (buffer.addr().0, buffer.len().into())));
    }

    #[cold]
    fn log_ring(&self) {
        self.dirty.mark([(self.place.used, self.place.used_len())]);
    }

    fn report(&self, failure: &Failure, level: Level) {
        let name = &self.name;
        let counter = match level {
            Level::ERROR => &self.errors,
            Level::WARN => &self.warnings,
            _ => return debug!("{name}: {failure}"),
        };
        let count = counter.fetch_add(1, Ordering::Relaxed) + 1;
        if count <= LOG_IN_FULL || count.is_power_of_two() {
            match level {
                Level::ERROR => error!(count, "{name}: {failure}"),
                _ => warn!(count, "{name}: {failure}"),
            }
        }
    }
}

impl State {
    fn notify(&mut self, memory: &Memory) {
        if mem::take(&mut self.unannounced) && self.wants_interrupt(memory) {
            self.interrupt();
        }
    }

    fn wants_interrupt(&mut self, memory: &Memory) -> bool {
        // This also orders the answers before the load below.
        let wanted = self.queue.needs_notification(memory).unwrap_or(true);
        if self.queue.event_idx_enabled() {
            return wanted;
        }
        // virtio-queue does not look at the flag that drivers without EVENT_IDX use.
        let flags = memory.load(GuestAddress(self.queue.avail_ring()), Ordering::Relaxed);
        u32::from(u16::from_le(flags.unwrap_or(0))) & VRING_AVAIL_F_NO_INTERRUPT == 0
    }

    fn interrupt(&self) {
        if let Some(call) = &self.call {
            // It fails when one is pending already, or when nobody is left to interrupt.
            let _ = call.notify();
        }
    }
}

/// The right and the duty to answer one request. If it is dropped, the answer is an error.
pub(crate) struct Completion {
    used: Option<Arc<Used>>,
    head: u16,
    status: Option<GuestAddress>,
    /// The request's kind and length, and when it was taken.
    metered: Option<(Op, u64, Instant)>,
}

impl Completion {
    /// Has the answer counted, if the disk has a meter.
    pub(crate) fn meter(&mut self, op: Op, len: u64) {
        if self.used.as_ref().is_some_and(|used| used.meter.is_some()) {
            self.metered = Some((op, len, Instant::now()));
        }
    }

    /// Answers with the number of data bytes given to the guest, or a failure, and interrupts it.
    pub(crate) fn finish(mut self, outcome: Result<usize, Failure>) {
        self.publish(outcome, true);
    }

    /// Answers, and leaves the interrupt to the queue's thread at the end of its batch.
    pub(crate) fn finish_quietly(mut self, outcome: Result<usize, Failure>) {
        self.publish(outcome, false);
    }

    fn publish(&mut self, outcome: Result<usize, Failure>, notify: bool) {
        let Some(used) = self.used.take() else {
            return;
        };
        if let (Some(meter), Some((op, len, taken))) = (&used.meter, self.metered) {
            meter.of(op).record(len, taken.elapsed(), outcome.is_ok());
        }
        let (status, data_len) = match outcome {
            Ok(len) => (VIRTIO_BLK_S_OK, len),
            Err(failure) => {
                let (status, level) = failure.classify();
                used.report(&failure, level);
                (status, 0)
            }
        };
        let memory = used.memory.memory();
        let [status, ..] = status.to_le_bytes();
        let has_status = self
            .status
            .is_some_and(|address| memory.store(status, address, Ordering::Relaxed).is_ok());
        let len = u32::try_from(data_len + usize::from(has_status)).unwrap_or(u32::MAX);

        let mut state = lock(&used.state);
        // Read after the lock's barrier: a VMM that asks for the log later sees the data.
        let is_logged = used.dirty.is_on();
        if is_logged {
            used.log_buffers(self.head, &memory);
        }
        if let Some(ledger) = &used.ledger {
            ledger.answer(self.head, state.answered);
        }
        // Counted first, because the guest may reuse the chain the moment it sees the answer.
        let last = used.unanswered.fetch_sub(1, Ordering::Release) == 1;
        match state.queue.add_used(&*memory, self.head, len) {
            Ok(()) => (state.unannounced, state.answered) = (true, state.answered + 1),
            Err(error) => debug!("{}: cannot answer a request: {error}", used.name),
        }
        if is_logged {
            used.log_ring();
        }
        if notify {
            state.notify(&memory);
        }
        if last && state.draining {
            used.emptied.notify_all();
        }
    }
}

impl Drop for Completion {
    fn drop(&mut self) {
        if self.used.is_some() {
            self.publish(Err(Failure::Abandoned), true);
        }
    }
}

impl fmt::Debug for Completion {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Completion")
            .field("head", &self.head)
            .finish_non_exhaustive()
    }
}
