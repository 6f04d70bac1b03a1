//! Runs an interpreter and its watchdog on a thread each.

use std::io;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use blksight_introspect::Counters;

use crate::inbox::Message;
use crate::shared::Shared;
use crate::{Interpreter, Watchdog};

/// The two threads of one disk. They need the system's clock.
pub struct Threads {
    shared: Arc<Shared>,
    interpreter: Option<JoinHandle<Counters>>,
}

impl Threads {
    /// Starts both.
    pub fn start(interpreter: Interpreter, watchdog: Watchdog) -> io::Result<Self> {
        let named = |name: &str| thread::Builder::new().name(name.into());
        let threads = Self {
            shared: Arc::clone(interpreter.shared()),
            interpreter: Some(named("interpreter").spawn(|| interpreter.run())?),
        };
        named("watchdog").spawn(|| watchdog.run())?;
        Ok(threads)
    }

    /// Lets the interpreter finish its messages. No request may be held. `None` if that takes too
    /// long: its thread is then left running, and keeps the image locked until it ends.
    pub fn stop(&mut self, timeout: Duration) -> Option<Counters> {
        let thread = self.interpreter.take()?;
        self.shared.inbox.send(Message::Stop);
        self.shared.inbox.close();
        let began = Instant::now();
        while !thread.is_finished() {
            if began.elapsed() > timeout {
                return None;
            }
            thread::sleep(Duration::from_millis(1));
        }
        Some(thread.join().unwrap_or_default())
    }
}

/// A disk that failed to start must not keep its image locked.
impl Drop for Threads {
    fn drop(&mut self) {
        self.stop(Duration::from_secs(10));
    }
}
