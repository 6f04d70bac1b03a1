//! Threads for blocking calls, which exist only while there is work for them.

use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Condvar, Mutex};
use std::thread;
use std::time::Duration;

use tracing::warn;

use crate::sync::{lock, wait_timeout_while, wait_while};

/// How long a thread waits for work before it ends.
const LINGER: Duration = Duration::from_secs(10);

type Task = Box<dyn FnOnce() + Send>;

pub(crate) struct Pool {
    name: &'static str,
    limit: usize,
    shared: Arc<Shared>,
}

#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    work: Condvar,
    ended: Condvar,
}

#[derive(Default)]
struct State {
    tasks: VecDeque<Task>,
    threads: usize,
    /// The threads that are in a task. Each of the others will take one.
    busy: usize,
    closing: bool,
}

impl Pool {
    pub(super) fn new(name: &'static str, limit: usize) -> Self {
        Self {
            name,
            limit,
            shared: Arc::default(),
        }
    }

    pub(crate) fn run(&self, task: impl FnOnce() + Send + 'static) {
        let mut state = lock(&self.shared.state);
        state.tasks.push_back(Box::new(task));
        if state.busy + state.tasks.len() <= state.threads {
            drop(state);
            self.shared.work.notify_one();
        } else if state.threads < self.limit {
            let shared = Arc::clone(&self.shared);
            let builder = thread::Builder::new().name(self.name.into());
            match builder.spawn(move || shared.serve()) {
                Ok(_) => state.threads += 1,
                Err(_) if state.threads > 0 => {}
                Err(error) => {
                    // A stall is better than a lost request.
                    warn!(%error, "cannot start an I/O thread");
                    let task = state.tasks.pop_back();
                    drop(state);
                    task.into_iter().for_each(|task| task());
                }
            }
        }
    }

    pub(super) fn shut_down(&self) {
        let mut state = lock(&self.shared.state);
        state.closing = true;
        self.shared.work.notify_all();
        let has_threads = |state: &mut State| state.threads > 0;
        drop(wait_while(&self.shared.ended, state, has_threads));
    }
}

impl Shared {
    fn serve(&self) {
        let mut state = lock(&self.state);
        loop {
            state = wait_timeout_while(&self.work, state, LINGER, |state| {
                state.tasks.is_empty() && !state.closing
            });
            let Some(task) = state.tasks.pop_front() else {
                break;
            };
            state.busy += 1;
            drop(state);
            // Unwinding answers the task's request with an error, and the counts must stay right.
            let _ = catch_unwind(AssertUnwindSafe(task));
            state = lock(&self.state);
            state.busy -= 1;
        }
        state.threads -= 1;
        self.ended.notify_all();
    }
}
