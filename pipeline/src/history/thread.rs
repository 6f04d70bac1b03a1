//! Runs a recorder's background work on a thread.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread::{self, JoinHandle};

use super::Recorder;
use crate::Pipeline;

/// The thread that lists, expires and compacts one disk's points. Dropping this stops it.
pub struct HistoryThread {
    recorder: Arc<Recorder>,
    is_stopping: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

impl HistoryThread {
    /// Starts it.
    pub fn start(recorder: &Arc<Recorder>, pipeline: &Arc<Pipeline>) -> io::Result<Self> {
        let is_stopping = Arc::new(AtomicBool::new(false));
        let theirs = (
            Arc::clone(recorder),
            Arc::clone(pipeline),
            Arc::clone(&is_stopping),
        );
        let thread = thread::Builder::new()
            .name("history".into())
            .spawn(move || {
                let (recorder, pipeline, is_stopping) = theirs;
                while !is_stopping.load(SeqCst) {
                    recorder.history.wait(recorder.step(&pipeline));
                }
            })?;
        Ok(Self {
            recorder: Arc::clone(recorder),
            is_stopping,
            thread: Some(thread),
        })
    }
}

impl Drop for HistoryThread {
    fn drop(&mut self) {
        self.is_stopping.store(true, SeqCst);
        self.recorder.history.wake();
        self.thread.take().map(JoinHandle::join);
    }
}
