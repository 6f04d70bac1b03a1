//! Plays requests through a pipeline one at a time, on the calling thread.

use std::sync::Arc;
use std::sync::mpsc::channel;

use blksight_introspect::{Clock, Counters};
use blksight_vhost_blk::{LocalQueue, Op, Reply};

use crate::{ImageDevice, Interpreter, Pipeline, Resources, Settings, Watchdog};

/// A pipeline whose results depend on its requests alone, as `blksight replay` needs.
///
/// Its clock stands still, except while a request waits for the watchdog after a panic.
pub struct Player {
    interpreter: Interpreter,
    watchdog: Watchdog,
    queue: LocalQueue,
    clock: Clock,
}

impl Player {
    /// Finds and scans the volumes.
    pub fn new(device: ImageDevice, settings: Settings) -> Self {
        let (image, clock) = (Arc::clone(device.image()), Clock::manual());
        let resources = Resources {
            clock: clock.clone(),
            ..Resources::default()
        };
        let (pipeline, mut interpreter, watchdog) = Pipeline::new(device, resources, settings);
        interpreter.step();
        let queue = LocalQueue::new(image, Some(pipeline));
        Self {
            interpreter,
            watchdog,
            queue,
            clock,
        }
    }

    /// Submits a request, and returns its answer. A flush reaches the image only if it is held, so
    /// the caller must flush the image at the end.
    pub fn play(&mut self, op: Op, offset: u64, len: u64, payload: &[u8]) -> Reply {
        let (sender, replies) = channel();
        let on_answer = move |reply| drop(sender.send(reply));
        let passed = self.queue.submit(op, offset, len, payload, on_answer);
        let is_skipped = op == Op::Flush && passed.is_some();
        if let Some(request) = passed.filter(|_| !is_skipped) {
            request.run();
        }
        loop {
            let (due, now) = (self.interpreter.step(), self.clock.now());
            if due.is_some_and(|due| due <= now) {
                continue;
            }
            self.watchdog.step();
            match replies.try_recv() {
                Ok(_) if is_skipped => return Reply::Done(Vec::new()),
                Ok(reply) => return reply,
                Err(_) => self.clock.advance(due.unwrap_or(now) - now),
            }
        }
    }

    /// What the tracker has done so far.
    pub fn counters(&self) -> Counters {
        self.interpreter.counters()
    }

    /// Reports what was waiting for a pause in the writes.
    pub fn finish(mut self) -> Counters {
        self.interpreter.stop();
        self.counters()
    }
}
