//! The bounded queue between the interpreters and the thread that writes.

use std::collections::{BTreeMap, VecDeque};
use std::mem;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use super::Batch;

/// What happens to events when too many are waiting for the reader.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum WhenFull {
    /// The events are dropped, and an `events.dropped` with their count replaces them.
    Drop,
    /// The sender blocks. Use this only for work that no guest depends on.
    Wait,
}

/// How many events of each disk were lost.
pub(super) type Losses = BTreeMap<Arc<str>, usize>;

pub(super) enum Item {
    Events(Batch),
    Gap(Losses),
}

#[derive(Default, PartialEq)]
enum Phase {
    #[default]
    Open,
    /// The writer is draining the queue.
    Closing,
    Finished,
}

#[derive(Default)]
struct State {
    items: VecDeque<Item>,
    /// The number of events in `items`.
    events: usize,
    /// Counts successful writes, to distinguish a slow reader from a stalled one.
    progress: u64,
    dropped: u64,
    phase: Phase,
}

pub(super) struct Queue {
    state: Mutex<State>,
    changed: Condvar,
    capacity: usize,
    when_full: WhenFull,
}

impl Queue {
    pub(super) fn new(capacity: usize, when_full: WhenFull) -> Self {
        Self {
            state: Mutex::default(),
            changed: Condvar::new(),
            capacity,
            when_full,
        }
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn wait_while(&self, condition: impl FnMut(&mut State) -> bool) -> MutexGuard<'_, State> {
        let waited = self.changed.wait_while(self.lock(), condition);
        waited.unwrap_or_else(PoisonError::into_inner)
    }

    /// A batch is queued whole or dropped whole, so no transaction is ever half reported.
    pub(super) fn push(&self, batch: Batch) {
        let is_full =
            |state: &State| state.events > 0 && state.events + batch.len() > self.capacity;
        let mut state = self.wait_while(|state| self.when_full == WhenFull::Wait && is_full(state));
        if is_full(&state) {
            state.dropped += batch.len() as u64;
            let (disk, count) = (Arc::clone(&batch.disk), batch.len());
            match state.items.back_mut() {
                Some(Item::Gap(losses)) => *losses.entry(disk).or_default() += count,
                _ => state.items.push_back(Item::Gap([(disk, count)].into())),
            }
        } else {
            state.events += batch.len();
            state.items.push_back(Item::Events(batch));
        }
        self.changed.notify_all();
    }

    /// Waits for the next item. `None` when the queue is closed and empty.
    pub(super) fn pop(&self) -> Option<Item> {
        let mut state =
            self.wait_while(|state| state.items.is_empty() && state.phase == Phase::Open);
        let item = state.items.pop_front();
        if let Some(Item::Events(batch)) = &item {
            state.events -= batch.len();
            self.changed.notify_all();
        }
        item
    }

    /// Whether [`pop`](Self::pop) would wait.
    pub(super) fn is_idle(&self) -> bool {
        let state = self.lock();
        state.items.is_empty() && state.phase == Phase::Open
    }

    pub(super) fn dropped(&self) -> u64 {
        self.lock().dropped
    }

    pub(super) fn note_unwritten(&self, events: usize) {
        self.lock().dropped += events as u64;
    }

    pub(super) fn note_progress(&self) {
        self.lock().progress += 1;
    }

    pub(super) fn note_finished(&self) {
        self.lock().phase = Phase::Finished;
        self.changed.notify_all();
    }

    /// Waits for the writer to finish. Returns false if it wrote nothing for `timeout`.
    pub(super) fn close(&self, timeout: Duration) -> bool {
        let mut state = self.lock();
        if state.phase != Phase::Open {
            return true;
        }
        state.phase = Phase::Closing;
        self.changed.notify_all();
        let mut progress = state.progress;
        loop {
            let is_running = |state: &mut State| state.phase != Phase::Finished;
            let waited = self.changed.wait_timeout_while(state, timeout, is_running);
            state = waited.unwrap_or_else(PoisonError::into_inner).0;
            let is_stalled = mem::replace(&mut progress, state.progress) == state.progress;
            let is_finished = state.phase == Phase::Finished;
            if is_finished || (is_stalled && self.when_full == WhenFull::Drop) {
                return is_finished;
            }
        }
    }
}
