//! Joins the device's hook to a tracker, which runs on a thread of its own.

mod hook;
#[path = "interpreter.rs"]
mod work;

use std::io;
use std::sync::Arc;
// Crossbeam's receiver spins before it sleeps, on the core that the next request needs.
use std::sync::mpsc::{Receiver, Sender, channel, sync_channel};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use blksight_introspect::{Counters, Tracker};
use blksight_policies::DiskEvents;
use blksight_vhost_blk::{DeviceEvent, Held, Histogram, Hook, Record};

use self::hook::Holder;
pub(crate) use self::hook::{Connections, tracked};
use self::work::Work;
use crate::fences::Fences;

enum Message {
    /// With the time at which it was held.
    Held(Held, Instant),
    /// A flush has begun, and a commit is likely to follow it.
    Rehearse,
    Call(Box<dyn FnOnce(&mut Tracker) + Send>),
    Device(DeviceEvent),
    Stop,
}

/// The thread that follows one disk.
pub(crate) struct Interpreter {
    sender: Sender<Message>,
    thread: Option<JoinHandle<Counters>>,
}

impl Interpreter {
    pub(crate) fn start(
        mut tracker: Tracker,
        record: Arc<Record>,
        events: DiskEvents,
        hold_times: Arc<Histogram>,
    ) -> io::Result<(Self, Arc<dyn Hook>)> {
        let fences = Fences::inherit(record, &mut tracker);
        // The device bounds how many requests can be held.
        let (sender, receiver) = channel();
        let hook = Arc::new(Holder {
            gate: tracker.gate(),
            sender: sender.clone(),
        });
        let work = Work {
            tracker,
            fences,
            events,
            hold_times,
            has_one_core: thread::available_parallelism().is_ok_and(|cores| cores.get() == 1),
            is_migrating: false,
        };
        let thread = thread::Builder::new()
            .name("interpreter".into())
            .spawn(move || work.run(&receiver))?;
        Ok((
            Self {
                sender,
                thread: Some(thread),
            },
            hook,
        ))
    }

    pub(crate) fn remote(&self) -> Remote {
        Remote(self.sender.clone())
    }

    /// Finishes what it has been given. `None` if that takes too long: the thread is then left to
    /// itself, and keeps the image locked for as long as it runs.
    pub(crate) fn stop(&mut self, patience: Duration) -> Option<Counters> {
        let thread = self.thread.take()?;
        let _ = self.sender.send(Message::Stop);
        let began = Instant::now();
        while !thread.is_finished() {
            if began.elapsed() > patience {
                return None;
            }
            thread::sleep(Duration::from_millis(1));
        }
        Some(thread.join().unwrap_or_default())
    }
}

/// The thread holds the image's lock, which a disk that failed to start must not keep.
impl Drop for Interpreter {
    fn drop(&mut self) {
        self.stop(Duration::from_secs(10));
    }
}

/// Runs work on an interpreter's thread, between two requests.
#[derive(Clone)]
pub(crate) struct Remote(Sender<Message>);

impl Remote {
    fn send<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Tracker) -> T + Send + 'static,
    ) -> Receiver<T> {
        let (sender, receiver) = sync_channel(1);
        let _ = self.0.send(Message::Call(Box::new(move |tracker| {
            drop(sender.send(work(tracker)))
        })));
        receiver
    }

    /// `None` if the interpreter is too busy. It then does the work later.
    pub(crate) fn call_within<T: Send + 'static>(
        &self,
        patience: Duration,
        work: impl FnOnce(&mut Tracker) -> T + Send + 'static,
    ) -> Option<T> {
        self.send(work).recv_timeout(patience).ok()
    }
}
