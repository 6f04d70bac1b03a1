//! One running virtqueue (virtio 1.2, section 2.7).
//!
//! A [`Worker`] alone takes requests from the available ring, without a lock. Any thread that
//! finishes a request adds it to the [`Used`] ring.

mod adaptive;
mod completion;
mod cpu_share;
mod layout;
mod standby;
mod used;
mod worker;

use std::cell::Cell;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::thread::{self, JoinHandle};

use blksight_storage::RawFile;
use tracing::info;
use virtio_queue::{Queue, QueueState, QueueT};
use vm_memory::GuestAddressSpace;
use vmm_sys_util::event::{EventConsumer, EventNotifier};

pub(crate) use self::completion::{AnswerBatch, Completion};
pub(crate) use self::layout::VringAddrs;
use self::standby::Standby;
use self::used::Used;
use self::worker::Worker;
use crate::Memory;
use crate::disk::Disk;
use crate::inflight::Unanswered;
use crate::request::parse;
use crate::sync::Latch;

thread_local! {
    static IS_QUEUE: Cell<bool> = const { Cell::new(false) };
}

pub(crate) fn is_queue_thread() -> bool {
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
    pub(crate) fn start(disk: &Arc<Disk>, mut setup: Setup) -> io::Result<Self> {
        let queue = || Queue::try_from(setup.state).map_err(io::Error::other);
        let (avail, mut used) = (queue()?, queue()?);
        if !avail.is_valid(&setup.memory) {
            return Err(io::Error::other("the ring is outside guest memory"));
        }
        // The protocol carries only the available index. The ring itself knows the other.
        let next_used = used.used_idx(&setup.memory, Ordering::Acquire);
        used.set_next_used(next_used.map_err(io::Error::other)?.0);

        let stop = Arc::new(Latch::new()?);
        let used = Arc::new(Used::new(disk, &mut setup, used));
        if setup.state.next_avail != 0 {
            // The previous server of the ring may have died between an answer and its interrupt.
            used.interrupt();
        }
        if let Some(inherited) = &setup.inherited {
            resubmit(disk, &used, inherited);
        }
        let worker = Box::new(Worker::new(disk, avail, &used, setup.kick, &stop));

        let standby = Arc::new(Standby::default());
        let spawn = |worker: Option<Box<Worker>>| {
            let (disk, standby) = (Arc::clone(disk), Arc::clone(&standby));
            let builder = thread::Builder::new().name(format!("blk-queue-{}", setup.index));
            builder.spawn(move || {
                IS_QUEUE.set(true);
                standby.run(&disk.image, worker);
            })
        };
        let mut threads = vec![spawn(Some(worker)).inspect_err(|_| _ = used.drain())?];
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

/// Resubmits the requests that a dead process left unanswered, in order and before any new one.
///
/// Each may have been carried out already, wholly or in part. The guest has had no answer, so its
/// buffers are as they were and nothing that it has done since depends on the outcome.
fn resubmit(disk: &Arc<Disk>, used: &Arc<Used>, inherited: &Unanswered) {
    let (memory, heads) = (used.memory.memory().into_inner(), inherited.heads());
    info!(requests = heads.len(), "{}: resuming", used.name);
    for head in heads {
        let (status, parsed) = parse(used.addrs.chain(head, &memory), &memory, disk);
        if let Some(job) = disk.admit(parsed, used.inherit(head, status)) {
            disk.offload(job);
        }
    }
    used.notify();
}
