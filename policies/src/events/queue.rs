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
    /// They are counted, and `events.dropped` stands in their place.
    Drop,
    /// Their sender waits. This is for work that no guest depends on.
    Wait,
}

/// How many events of each disk were lost.
pub(super) type Losses = BTreeMap<Arc<str>, usize>;

pub(super) enum Item {
    Events(Batch),
    Gap(Losses),
}

#[derive(Default)]
struct State {
    items: VecDeque<Item>,
    events: usize,
    /// Counts the writer's successes, to tell a slow reader from a stalled one.
    progress: u64,
    dropped: u64,
    is_closed: bool,
    is_finished: bool,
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
        self.changed
            .wait_while(self.lock(), condition)
            .unwrap_or_else(PoisonError::into_inner)
    }

    /// A batch is queued whole or dropped whole, so no transaction is ever half reported.
    pub(super) fn push(&self, batch: Batch) {
        let is_full =
            |state: &State| state.events > 0 && state.events + batch.len() > self.capacity;
        let mut state = self.wait_while(|state| self.when_full == WhenFull::Wait && is_full(state));
        if is_full(&state) {
            state.dropped += batch.len() as u64;
        }
        if !is_full(&state) {
            state.events += batch.len();
            state.items.push_back(Item::Events(batch));
        } else if let Some(Item::Gap(losses)) = state.items.back_mut() {
            *losses.entry(Arc::clone(&batch.disk)).or_default() += batch.len();
        } else {
            state.items.push_back(Item::Gap(Losses::from([(
                Arc::clone(&batch.disk),
                batch.len(),
            )])));
        }
        self.changed.notify_all();
    }

    /// Waits for the next item. `None` when the queue is closed and empty.
    pub(super) fn pop(&self) -> Option<Item> {
        let mut state = self.wait_while(|state| state.items.is_empty() && !state.is_closed);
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
        state.items.is_empty() && !state.is_closed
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
        self.lock().is_finished = true;
        self.changed.notify_all();
    }

    /// Waits for the writer to finish. False if it wrote nothing for as long as `patience`.
    pub(super) fn close(&self, patience: Duration) -> bool {
        let mut state = self.lock();
        if mem::replace(&mut state.is_closed, true) {
            return true;
        }
        self.changed.notify_all();
        let mut progress = state.progress;
        loop {
            let waited = self
                .changed
                .wait_timeout_while(state, patience, |state| !state.is_finished);
            state = waited.unwrap_or_else(PoisonError::into_inner).0;
            let is_stalled = mem::replace(&mut progress, state.progress) == state.progress;
            if state.is_finished || (is_stalled && self.when_full == WhenFull::Drop) {
                return state.is_finished;
            }
        }
    }
}
