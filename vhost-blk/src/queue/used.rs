//! The used ring, to which any thread may add answers.

use std::mem;
use std::sync::atomic::{AtomicU8, AtomicU64, AtomicUsize, Ordering, fence};
use std::sync::{Arc, Condvar, Mutex, PoisonError};

use tracing::{Level, debug, error, warn};
use virtio_queue::{Queue, QueueT};
use vm_memory::{GuestAddress, GuestAddressSpace};
use vmm_sys_util::event::EventNotifier;

use super::{Completion, Setup, VringAddrs};
use crate::dirty::DirtyLog;
use crate::disk::Disk;
use crate::inflight::InflightRing;
use crate::memory::atomic;
use crate::request::Failure;
use crate::sync::{lock, wait_while};
use crate::{Memory, Meter, SharedMemory};

/// Failures of one level that are all logged. After that only every power of two is, so that a
/// guest cannot fill the host's log.
const LOG_IN_FULL: u64 = 16;

pub(super) struct Used {
    /// The image and the queue, for the log.
    pub(super) name: String,
    /// The latest memory table that contains the ring.
    pub(super) memory: SharedMemory,
    pub(super) addrs: VringAddrs,
    inflight_ring: Option<InflightRing>,
    dirty: Arc<DirtyLog>,
    pub(super) meter: Option<Arc<Meter>>,
    state: Mutex<State>,
    emptied: Condvar,
    taken: AtomicU64,
    unanswered: AtomicUsize,
    warnings: AtomicU64,
    errors: AtomicU64,
}

struct State {
    queue: Queue,
    call: Option<EventNotifier>,
    /// How many entries this run has added.
    answered: u64,
    /// There are answers for which no interrupt has been considered.
    has_unsignalled: bool,
    /// The used index when one was last considered.
    signalled_used: u16,
    draining: bool,
}

/// What the guest is to be told of one request.
pub(super) struct Answer {
    pub(super) head: u16,
    pub(super) status: Option<GuestAddress>,
    pub(super) code: u8,
    /// The bytes that were written to the guest's buffers.
    pub(super) len: usize,
}

impl Used {
    pub(super) fn new(disk: &Disk, setup: &mut Setup, queue: Queue) -> Self {
        let image = disk.image.path().display();
        // A failure is only logged: serving without crash recovery is better than not serving.
        let inflight_ring = disk.settings.inflight.as_ref().and_then(|file| {
            let (used, inherited) = (queue.next_used(), setup.inherited.as_ref());
            InflightRing::begin(file, setup.index, &setup.state, used, inherited)
                .inspect_err(|error| warn!("{image}: its VM would not survive a crash: {error}"))
                .ok()
        });
        Self {
            name: format!("{image}, queue {}", setup.index),
            memory: SharedMemory::new(setup.memory.clone()),
            addrs: VringAddrs::of(&queue.state()),
            inflight_ring,
            dirty: Arc::clone(&disk.dirty),
            meter: disk.settings.meter.clone(),
            state: Mutex::new(State {
                signalled_used: queue.next_used(),
                queue,
                call: setup.call.take(),
                answered: 0,
                has_unsignalled: false,
                draining: false,
            }),
            emptied: Condvar::new(),
            taken: AtomicU64::new(0),
            unanswered: AtomicUsize::new(0),
            warnings: AtomicU64::new(0),
            errors: AtomicU64::new(0),
        }
    }

    /// Records that the chain at `head` has been taken from the ring.
    pub(super) fn take(self: &Arc<Self>, head: u16, status: Option<GuestAddress>) -> Completion {
        let nth = self.taken.fetch_add(1, Ordering::Relaxed);
        if let Some(inflight_ring) = &self.inflight_ring {
            inflight_ring.take(head, nth);
        }
        self.inherit(head, status)
    }

    /// The completion for a chain that the in-flight file already lists.
    pub(super) fn inherit(self: &Arc<Self>, head: u16, status: Option<GuestAddress>) -> Completion {
        self.unanswered.fetch_add(1, Ordering::Relaxed);
        Completion::new(self, head, status)
    }

    pub(super) fn publish(&self, answers: &mut [Answer], notify: bool) {
        let memory = self.memory.memory();
        for answer in &mut *answers {
            if let Some(status) = (answer.status).and_then(|at| atomic::<AtomicU8>(&memory, at.0)) {
                status.store(answer.code, Ordering::Relaxed);
                answer.len += 1;
            }
        }
        let mut state = lock(&self.state);
        if !answers.is_empty() {
            self.append(&mut state, answers, &memory);
        }
        if notify {
            state.notify(&self.addrs, &memory);
        }
    }

    fn append(&self, state: &mut State, answers: &[Answer], memory: &Memory) {
        // Read after the lock's barrier: a VMM that asks for the log later sees the data.
        let is_logged = self.dirty.is_on();
        // Counted first, because the guest may reuse a chain the moment it sees the answer.
        let left = self.unanswered.fetch_sub(answers.len(), Ordering::Release) - answers.len();
        let mut index = state.queue.next_used();
        for &Answer { head, len, .. } in answers {
            if is_logged {
                self.log_buffers(head, memory);
            }
            if let Some(inflight_ring) = &self.inflight_ring {
                inflight_ring.answer(head, state.answered);
            }
            let len = u32::try_from(len).unwrap_or(u32::MAX);
            if self.addrs.set_used(index, head, len, memory).is_some() {
                (state.has_unsignalled, state.answered) = (true, state.answered + 1);
                index = index.wrapping_add(1);
            } else {
                debug!("{}: cannot answer for descriptor {head}", self.name);
            }
        }
        state.queue.set_next_used(index);
        self.addrs.set_used_index(index, memory);
        if is_logged {
            self.log_ring();
        }
        if left == 0 && state.draining {
            self.emptied.notify_all();
        }
    }

    pub(super) fn unanswered(&self) -> usize {
        self.unanswered.load(Ordering::Acquire)
    }

    /// Interrupts the guest if there are new answers and it has asked for an interrupt.
    pub(super) fn notify(&self) {
        self.publish(&mut [], true);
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
    /// between the two is skipped if it lacks the ring, or answers would have nowhere to go.
    pub(super) fn set_memory(&self, memory: &Memory) {
        if lock(&self.state).queue.is_valid(memory) {
            let table = self.memory.lock().unwrap_or_else(PoisonError::into_inner);
            table.replace(memory.clone());
        }
    }

    /// Waits until every request is answered and signalled, and returns how many there were.
    pub(super) fn drain(&self) -> u64 {
        let mut state = lock(&self.state);
        state.draining = true;
        state = wait_while(&self.emptied, state, |_| self.unanswered() > 0);
        state.notify(&self.addrs, &self.memory.memory());
        self.inflight_ring.iter().for_each(InflightRing::end);
        // The worker writes to the used ring too, and a migration ends with a drain.
        if self.dirty.is_on() {
            self.log_ring();
        }
        self.taken.load(Ordering::Relaxed)
    }

    /// The chain is read again, since logging may have begun after it was taken.
    #[cold]
    fn log_buffers(&self, head: u16, memory: &Memory) {
        let chain = self.addrs.chain(head, memory);
        let filled = chain.filter(|buffer| buffer.is_write_only());
        let ranges = filled.map(|buffer| (buffer.addr().0, buffer.len().into()));
        self.dirty.mark(ranges);
    }

    #[cold]
    fn log_ring(&self) {
        self.dirty.mark([(self.addrs.used, self.addrs.used_len())]);
    }

    pub(super) fn report(&self, failure: &Failure, level: Level) {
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
    fn notify(&mut self, addrs: &VringAddrs, memory: &Memory) {
        let (old, new) = (self.signalled_used, self.queue.next_used());
        if mem::take(&mut self.has_unsignalled) {
            self.signalled_used = new;
            // The guest says that it wants an interrupt, and then looks at the ring once more.
            fence(Ordering::SeqCst);
            let is_wanted = match self.queue.event_idx_enabled() {
                true => addrs.needs_event(old, new, memory),
                false => addrs.allows_interrupts(memory),
            };
            if is_wanted {
                self.interrupt();
            }
        }
    }

    fn interrupt(&self) {
        if let Some(call) = &self.call {
            // It fails when one is pending already, or when nobody is left to interrupt.
            let _ = call.notify();
        }
    }
}
