//! The messages that concern one ring.
//!
//! vhost-user-backend tells a backend about few of these, but applies them all to a ring type of
//! the backend's choosing. This one passes them to the device, to start and drain its queues.

use std::cell::RefCell;
use std::fs::File;
use std::os::fd::{FromRawFd, IntoRawFd};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, MutexGuard};
use std::time::Duration;
use std::{io, mem};

use vhost_user_backend::{VringMutex, VringState, VringStateGuard, VringStateMutGuard, VringT};
use virtio_queue::{Error, QueueState};
use vmm_sys_util::timerfd::TimerFd;

use super::Device;
use crate::SharedMemory;
use crate::sync::lock;

/// How often to look at an idle ring whose VMM cannot kick it.
const POLL_INTERVAL: Duration = Duration::from_millis(1);

thread_local! {
    /// The next ring to hand out. The library makes rings by a function that takes no context.
    static NEXT: RefCell<Option<Vring>> = const { RefCell::new(None) };
}

/// Runs `build`, and gives the rings that it makes to `device`, in order.
pub(super) fn with_device<T>(device: &Arc<Device>, build: impl FnOnce() -> T) -> T {
    NEXT.set(Some(Vring {
        device: Arc::clone(device),
        index: 0,
    }));
    let built = build();
    NEXT.set(None);
    built
}

/// A periodic timer that takes the place of a kick descriptor.
fn poll_timer() -> io::Result<File> {
    let mut timer = TimerFd::new()?;
    timer.reset(POLL_INTERVAL, Some(POLL_INTERVAL))?;
    // SAFETY: the timer gives its descriptor up.
    Ok(unsafe { File::from_raw_fd(timer.into_raw_fd()) })
}

#[derive(Clone)]
pub(crate) struct Vring {
    device: Arc<Device>,
    index: usize,
}

impl Vring {
    fn inner(&self) -> &VringMutex<SharedMemory> {
        &self.device.rings[self.index]
    }

    fn state(&self) -> QueueState {
        self.device.ring_state(self.index)
    }
}

impl<'a> VringStateGuard<'a, SharedMemory> for Vring {
    type G = MutexGuard<'a, VringState<SharedMemory>>;
}

impl<'a> VringStateMutGuard<'a, SharedMemory> for Vring {
    type G = MutexGuard<'a, VringState<SharedMemory>>;
}

/// A message that changes nothing leaves a running queue alone. VMMs repeat a ring's settings while
/// it runs, for example when a migration starts.
impl VringT<SharedMemory> for Vring {
    fn new(_memory: SharedMemory, _max_size: u16) -> Result<Self, Error> {
        NEXT.with_borrow_mut(|next| {
            let next = next.as_mut().ok_or(Error::QueueNotReady)?;
            let ring = next.clone();
            next.index += 1;
            Ok(ring)
        })
    }

    fn set_enabled(&self, enabled: bool) {
        if self.get_ref().is_enabled() != enabled {
            self.device
                .change(self.index, |ring| ring.set_enabled(enabled));
        }
    }

    fn set_queue_ready(&self, ready: bool) {
        self.device
            .change(self.index, |ring| ring.set_queue_ready(ready));
    }

    fn set_queue_event_idx(&self, enabled: bool) {
        if self.state().event_idx_enabled != enabled {
            self.device
                .change(self.index, |ring| ring.set_queue_event_idx(enabled));
        }
    }

    /// A VMM that sends no descriptor asks for the ring to be polled.
    fn set_kick(&self, mut file: Option<File>) {
        let is_stopping = mem::take(&mut lock(&self.device.state).is_stopping);
        if file.is_none() && !is_stopping {
            file = poll_timer()
                .inspect_err(|error| self.device.report(self.index, "cannot be polled", error))
                .ok();
        }
        self.device.change(self.index, |ring| ring.set_kick(file));
    }

    fn set_call(&self, file: Option<File>) {
        self.inner().set_call(file);
        self.device.update_call(self.index);
    }

    fn set_queue_size(&self, size: u16) {
        if self.device.sizes[self.index].swap(size, Relaxed) != size {
            self.device
                .redefine(self.index, |ring| ring.set_queue_size(size));
        }
    }

    fn set_queue_info(&self, table: u64, avail: u64, used: u64) -> Result<(), Error> {
        let now = self.state();
        if (now.desc_table, now.avail_ring, now.used_ring) == (table, avail, used) {
            return Ok(());
        }
        self.device
            .redefine(self.index, |ring| ring.set_queue_info(table, avail, used))
    }

    fn set_queue_next_avail(&self, base: u16) {
        self.device
            .redefine(self.index, |ring| ring.set_queue_next_avail(base));
    }

    // The rest touch only the library's copy of the ring, which no running queue reads.

    fn get_ref(&self) -> MutexGuard<'_, VringState<SharedMemory>> {
        self.inner().get_ref()
    }

    fn get_mut(&self) -> MutexGuard<'_, VringState<SharedMemory>> {
        self.inner().get_mut()
    }

    fn queue_next_avail(&self) -> u16 {
        self.inner().queue_next_avail()
    }

    fn set_queue_next_used(&self, index: u16) {
        self.inner().set_queue_next_used(index);
    }

    fn queue_used_idx(&self) -> Result<u16, Error> {
        self.inner().queue_used_idx()
    }

    fn set_err(&self, file: Option<File>) {
        self.inner().set_err(file);
    }

    fn read_kick(&self) -> io::Result<bool> {
        self.inner().read_kick()
    }

    fn add_used(&self, head: u16, len: u32) -> Result<(), Error> {
        self.inner().add_used(head, len)
    }

    fn signal_used_queue(&self) -> io::Result<()> {
        self.inner().signal_used_queue()
    }

    fn enable_notification(&self) -> Result<bool, Error> {
        self.inner().enable_notification()
    }

    fn disable_notification(&self) -> Result<(), Error> {
        self.inner().disable_notification()
    }

    fn needs_notification(&self) -> Result<bool, Error> {
        self.inner().needs_notification()
    }
}
