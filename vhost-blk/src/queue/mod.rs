//! One running virtqueue (virtio 1.2, section 2.7).
//!
//! The ring's two halves have separate owners. A [`Worker`] alone takes requests from the available
//! half, without a lock. Any thread that finishes a request adds it to the [`Used`] half.

mod adaptive;
mod completion;
mod cpu_share;
mod layout;
mod resubmit;
mod standby;
mod used;
mod worker;

use std::cell::Cell;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::thread::{self, JoinHandle};

use blksight_storage::RawFile;
use tracing::warn;
use virtio_queue::{Queue, QueueState, QueueT};
use vmm_sys_util::event::{EventConsumer, EventNotifier};

pub(crate) use self::completion::{AnswerBatch, Completion};
pub(crate) use self::layout::VringAddrs;
use self::standby::Standby;
use self::used::Used;
use self::worker::Worker;
use crate::Memory;
use crate::disk::Disk;
use crate::inflight::{InflightRing, Unanswered};
use crate::sync::Latch;

thread_local! {
    static IS_QUEUE: Cell<bool> = const { Cell::new(false) };
}

/// Whether the calling thread is one that serves a queue.
pub(crate) fn is_this_thread() -> bool {
    IS_QUEUE.get()
}

/// What the VMM has said about a ring.
pub(crate) struct Setup {
    pub(crate) index: usize,
    pub(crate) state: QueueState,
    pub(crate) memory: Memory,
    /// The requests before the state's `next_avail` that a dead process left unanswered.
    pub(crate) inherited: Option<Unanswered>,
    pub(crate) kick: EventConsumer,
    pub(crate) call: Option<EventNotifier>,
}

impl Setup {
    /// A failure is only logged: serving without crash recovery is better than not serving.
    fn inflight_ring(&self, disk: &Disk, used: u16) -> Option<InflightRing> {
        let (inflight, image) = (
            disk.settings.inflight.as_ref()?,
            disk.image.path().display(),
        );
        InflightRing::begin(
            inflight,
            self.index,
            &self.state,
            used,
            self.inherited.as_ref(),
        )
        .inspect_err(|error| warn!("{image}: its VM would not survive a crash: {error}"))
        .ok()
    }
}

/// How far a queue got before it stopped.
pub(crate) struct QueueProgress {
    pub(crate) next_avail: u16,
    pub(crate) served_any: bool,
}

pub(crate) struct RunningQueue {
    base: u16,
    used: Arc<Used>,
    stop: Arc<Latch>,
    threads: Vec<JoinHandle<()>>,
}

impl RunningQueue {
    pub(crate) fn start(disk: &Arc<Disk>, setup: Setup) -> io::Result<Self> {
        let half = || Queue::try_from(setup.state).map_err(io::Error::other);
        let (avail, mut used) = (half()?, half()?);
        if !avail.is_valid(&setup.memory) {
            return Err(io::Error::other("the ring is outside guest memory"));
        }
        // The protocol carries only the available index. The ring itself knows the other.
        let next_used = used.used_idx(&setup.memory, Ordering::Acquire);
        used.set_next_used(next_used.map_err(io::Error::other)?.0);

        let stop = Arc::new(Latch::new()?);
        let inflight_ring = setup.inflight_ring(disk, used.next_used());
        let used = Used::new(
            disk,
            setup.index,
            used,
            setup.memory,
            setup.call,
            inflight_ring,
        );
        let used = Arc::new(used);
        if setup.state.next_avail != 0 {
            // The previous server of the ring may have died between an answer and its interrupt.
            used.interrupt();
        }
        if let Some(inherited) = &setup.inherited {
            resubmit::resubmit(disk, &used, inherited);
        }
        let worker = Box::new(Worker::new(disk, avail, &used, setup.kick, &stop));

        let standby = Arc::new(Standby::default());
        let spawn = |worker: Option<Box<Worker>>| {
            let (disk, standby) = (Arc::clone(disk), Arc::clone(&standby));
            thread::Builder::new()
                .name(format!("blk-queue-{}", setup.index))
                .spawn(move || {
                    IS_QUEUE.set(true);
                    run_queue_thread(&disk, &standby, worker);
                })
        };
        let first = spawn(Some(worker)).inspect_err(|_| _ = used.drain())?;
        let mut threads = vec![first];
        if !disk.image.store().raw_file().is_none_or(RawFile::is_direct) {
            // Without a standby the worker makes no blocking call: slower, and still correct.
            threads.extend(spawn(None).ok());
        }
        Ok(Self {
            base: setup.state.next_avail,
            used,
            stop,
            threads,
        })
    }

    pub(crate) fn set_call(&self, call: Option<EventNotifier>) {
        self.used.set_call(call);
    }

    pub(crate) fn set_memory(&self, memory: &Memory) {
        self.used.set_memory(memory);
    }

    /// Tells the queue to take no more requests, and does not wait.
    pub(crate) fn request_stop(&self) {
        self.stop.set();
    }

    /// Stops taking requests, and waits until all that were taken are answered.
    pub(crate) fn drain(self) -> QueueProgress {
        self.request_stop();
        for thread in self.threads {
            // A panic has been reported already, and unwinding has answered its requests.
            let _ = thread.join();
        }
        let taken = self.used.drain();
        #[expect(clippy::cast_possible_truncation, reason = "ring indices wrap")]
        QueueProgress {
            next_avail: self.base.wrapping_add(taken as u16),
            served_any: taken > 0,
        }
    }
}

/// The main loop of both of a queue's threads: each runs the worker, or is its standby.
fn run_queue_thread(disk: &Disk, standby: &Standby<Box<Worker>>, mut owned: Option<Box<Worker>>) {
    let _finish = standby.finish_on_exit();
    while let Some(mut worker) = owned.take().or_else(|| standby.wait_for_worker()) {
        worker.end_blocking_call();
        let Some(job) = worker.serve(|| standby.is_ready()) else {
            return;
        };
        let result;
        (owned, result) = standby.park_during(worker, || job.execute(&disk.image));
        match &mut owned {
            Some(worker) => job.finish_with(&mut worker.answers, result),
            // The other thread has the worker, and may be asleep by now.
            None => job.finish(result),
        }
    }
}
