//! Runs the background work of a storage layer on a thread.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use blksight_storage::sync::Wakeup;

/// A thread that calls a `step` function. Dropping this stops it.
pub struct BackgroundThread {
    wakeup: Arc<Wakeup>,
    is_stopping: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

impl BackgroundThread {
    /// `step` returns how long the next call can wait, unless `wakeup` is woken.
    pub fn start(
        name: &str,
        wakeup: &Arc<Wakeup>,
        mut step: impl FnMut() -> Duration + Send + 'static,
    ) -> io::Result<Self> {
        let is_stopping = Arc::new(AtomicBool::new(false));
        let theirs = (Arc::clone(wakeup), Arc::clone(&is_stopping));
        let thread = thread::Builder::new().name(name.into()).spawn(move || {
            let (wakeup, is_stopping) = theirs;
            while !is_stopping.load(SeqCst) {
                wakeup.wait(step());
            }
        })?;
        Ok(Self {
            wakeup: Arc::clone(wakeup),
            is_stopping,
            thread: Some(thread),
        })
    }
}

impl Drop for BackgroundThread {
    fn drop(&mut self) {
        self.is_stopping.store(true, SeqCst);
        self.wakeup.wake();
        self.thread.take().map(JoinHandle::join);
    }
}
