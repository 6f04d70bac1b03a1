//! The device as one VMM sees it: which rings run, and when the driver has changed.
//!
//! A ring runs while it is both started and enabled. Whatever ends that (a stop, a disable, a
//! reset, a disconnect) returns only when the ring's requests are answered, held ones included.

mod backend;
mod config;
mod driver;
mod migration;
mod retired_regions;
mod saved_state;
mod vring;

use std::fs::File;
use std::sync::atomic::{AtomicU16, Ordering::Relaxed};
use std::sync::{Arc, Mutex, Weak};
use std::{io, mem};

use tracing::error;
use vhost_user_backend::{VhostUserDaemon, VringMutex, VringT};
use virtio_queue::{QueueState, QueueT};
use vm_memory::GuestAddressSpace;
use vmm_sys_util::event::EventNotifier;

pub(crate) use self::driver::DriverHistory;
use self::retired_regions::RetiredRegions;
use crate::disk::Disk;
use crate::inflight::Unanswered;
use crate::queue::{RunningQueue, Setup, VringAddrs};
use crate::sync::lock;
use crate::{DeviceEvent, InflightFile, Memory, SharedMemory};

/// The longest ring that QEMU can be told to make.
pub(crate) const MAX_RING_SIZE: u16 = 1024;

pub(crate) struct Device {
    this: Weak<Self>,
    disk: Arc<Disk>,
    memory: SharedMemory,
    /// What the VMM has said about each ring. A running queue works from its own copy.
    rings: Vec<VringMutex<SharedMemory>>,
    /// The size that the VMM gave each ring. `rings` keeps its previous size if this is invalid.
    sizes: Vec<AtomicU16>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    queues: Vec<Option<RunningQueue>>,
    history: DriverHistory,
    retired: RetiredRegions,
    is_connected: bool,
    /// A ring has been started on this connection.
    has_started: bool,
    /// The library is stopping a ring, and is about to take its kick descriptor away.
    is_stopping: bool,
    closed: bool,
    /// Why the image could not be taken over, at the last attempt.
    takeover_error: Option<String>,
    is_retrying: bool,
    /// Where the VMM is writing a saved state.
    incoming: Option<File>,
}

impl State {
    fn is_any_running(&self) -> bool {
        self.queues.iter().any(Option::is_some)
    }
}

impl Device {
    pub(crate) fn new(disk: Disk, history: DriverHistory) -> io::Result<Arc<Self>> {
        let memory = SharedMemory::new(Memory::new());
        let rings: Vec<_> = (0..disk.settings.queues)
            .map(|_| VringMutex::new(memory.clone(), MAX_RING_SIZE))
            .collect::<Result<_, _>>()
            .map_err(io::Error::other)?;
        let state = State {
            queues: rings.iter().map(|_| None).collect(),
            history,
            ..State::default()
        };
        Ok(Arc::new_cyclic(|this| Self {
            this: this.clone(),
            disk: Arc::new(disk),
            memory,
            sizes: rings.iter().map(|_| MAX_RING_SIZE.into()).collect(),
            rings,
            state: Mutex::new(state),
        }))
    }

    /// The message loop for one connection to this device.
    pub(crate) fn daemon(self: &Arc<Self>) -> io::Result<VhostUserDaemon<Arc<Self>>> {
        vring::with_device(self, || {
            VhostUserDaemon::new("blk-control".into(), Arc::clone(self), self.memory.clone())
        })
        .map_err(|error| io::Error::other(error.to_string()))
    }

    /// Stops every ring permanently, and returns what the next connection needs to know.
    pub(crate) fn close(&self, has_hung_up: bool) -> DriverHistory {
        let mut state = lock(&self.state);
        state.closed = true;
        self.drain_all(&mut state);
        self.disk.pools.shut_down();
        if state.is_connected {
            // The next VMM may be days away, and a qcow2 image's tables are in memory until then.
            if let Err(error) = self.disk.image.flush() {
                error!("cannot flush {}: {error}", self.disk.image.path().display());
            }
            self.disk.announce(DeviceEvent::Disconnected);
            if has_hung_up {
                self.disk.hung_up();
            }
        }
        mem::take(&mut state.history)
    }

    /// Announces the VMM at its first message. A peer that sends none was only probing the socket.
    fn announce_connected(&self) {
        let mut state = lock(&self.state);
        if !state.closed && !mem::replace(&mut state.is_connected, true) {
            self.disk.announce(DeviceEvent::Connected);
        }
    }

    fn inflight(&self) -> Option<&InflightFile> {
        self.disk.settings.inflight.as_deref()
    }

    fn reset(&self) {
        let mut state = lock(&self.state);
        if !state.closed {
            self.reset_driver(&mut state);
            (0..self.rings.len()).for_each(|index| self.mark_stopped(index));
        }
    }

    fn reset_driver(&self, state: &mut State) {
        self.drain_all(state);
        self.disk.image.clear_inherited_failure();
        self.clear_rings(state);
        self.disk.announce(DeviceEvent::Reset);
    }

    fn clear_rings(&self, state: &mut State) {
        state.history = DriverHistory::default();
        self.inflight().inspect(|inflight| inflight.clear_rings());
    }

    fn mark_stopped(&self, index: usize) {
        self.rings[index].set_queue_ready(false);
        self.rings[index].set_kick(None);
    }

    fn call(&self, index: usize) -> io::Result<Option<EventNotifier>> {
        let ring = self.rings[index].get_ref();
        let call = ring.get_call().as_ref();
        call.map(EventNotifier::try_clone).transpose()
    }

    fn ring_state(&self, index: usize) -> QueueState {
        self.rings[index].get_ref().get_queue().state()
    }

    /// Drains a ring, and returns whether it was running.
    fn drain_ring(&self, state: &mut State, index: usize) -> bool {
        let Some(queue) = state.queues[index].take() else {
            return false;
        };
        let progress = queue.drain();
        self.rings[index].set_queue_next_avail(progress.next_avail);
        let addrs = VringAddrs::of(&self.ring_state(index));
        state.history.record(index, addrs, &progress);
        true
    }

    fn drain_all(&self, state: &mut State) {
        let running = state.queues.iter().flatten();
        running.for_each(RunningQueue::request_stop);
        for index in 0..self.rings.len() {
            self.drain_ring(state, index);
        }
    }

    /// The rings that the VMM has started and that are not running.
    fn stopped(&self, state: &State) -> Vec<usize> {
        (0..self.rings.len())
            .filter(|&index| state.queues[index].is_none())
            .filter(|&index| self.rings[index].get_ref().get_queue().ready())
            .collect()
    }

    fn is_enabled(&self, index: usize) -> bool {
        self.rings[index].get_ref().is_enabled()
    }

    fn has_pending_start(&self, state: &State) -> bool {
        let is_enabled = |index| self.is_enabled(index);
        !state.closed && self.stopped(state).into_iter().any(is_enabled)
    }

    /// What an earlier process left unanswered in a ring that is not running.
    fn unanswered_requests(&self, index: usize, memory: &Memory) -> Option<Unanswered> {
        self.inflight()?
            .unanswered(index, &self.ring_state(index), memory)
    }

    /// Starts every ring that should be running.
    fn start_pending(&self, state: &mut State) {
        if !self.has_pending_start(state) {
            return;
        }
        let (mut stopped, memory) = (self.stopped(state), self.memory.memory());
        for &index in &stopped {
            let ring = self.ring_state(index);
            let base = match self.unanswered_requests(index, &memory) {
                Some(inherited) => inherited.next_avail(),
                None => state.history.resume_point(index, &ring, &memory),
            };
            self.rings[index].set_queue_next_avail(base);
        }
        // The old driver may have left this ring alone, so all stopped rings are checked.
        if stopped.iter().any(|&index| {
            let ring = self.ring_state(index);
            state.history.is_new_driver(index, &ring, &memory)
        }) {
            self.reset_driver(state);
            stopped = self.stopped(state);
        }
        // A sync may have failed between two drivers, and the new one has written nothing yet.
        let is_unused = |&index: &usize| self.ring_state(index).next_avail == 0;
        let is_new =
            !state.is_any_running() && !state.history.is_used() && stopped.iter().all(is_unused);
        if is_new {
            self.disk.image.clear_inherited_failure();
        } else if !state.has_started {
            self.inflight().inspect(|it| it.note_resumption());
        }
        if !self.take_over(state) {
            return;
        }
        if !mem::replace(&mut state.has_started, true) {
            self.disk.image.drop_stale_page_cache();
            if !is_new {
                self.disk.resumed();
            }
        }
        for index in stopped.into_iter().filter(|&index| self.is_enabled(index)) {
            match self.start(index) {
                Ok(queue) => state.queues[index] = queue,
                Err(error) => self.report(index, "cannot start", &error),
            }
        }
    }

    fn start(&self, index: usize) -> io::Result<Option<RunningQueue>> {
        let size = self.sizes[index].load(Relaxed);
        if !size.is_power_of_two() {
            let reason = format!("its size is {size}: set the VMM's queue size to a power of two");
            return Err(io::Error::other(reason));
        }
        let kick = match self.rings[index].get_ref().get_kick() {
            Some(kick) => kick.try_clone()?,
            None => return Ok(None),
        };
        let setup = Setup {
            index,
            state: self.ring_state(index),
            memory: Memory::clone(&self.memory.memory()),
            inherited: self.unanswered_requests(index, &self.memory.memory()),
            kick,
            call: self.call(index)?,
        };
        RunningQueue::start(&self.disk, setup).map(Some)
    }

    fn report(&self, index: usize, what: &str, error: &io::Error) {
        let image = self.disk.image.path().display();
        error!("{image}, queue {index}: {what}: {error}");
    }
}
