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
use virtio_queue::Error;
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

    /// Changes a setting that a running queue cannot follow, with the queue drained meanwhile.
    fn change(&self, change: impl FnOnce(&VringMutex<SharedMemory>)) {
        let device = &self.device;
        let mut state = lock(&device.state);
        let was_running = device.drain_ring(&mut state, self.index);
        change(self.inner());
        device.start_pending(&mut state);
        if was_running && !state.is_any_running() && device.disk.dirty.is_migrating() {
            // The message that stops a ring has no way to fail.
            let _ = device.disk.hand_over();
        }
    }

    /// Changes where a ring is or where it begins. If the ring is running, the VMM is setting it up
    /// anew without having stopped it, so it waits for the kick descriptor that ends a set-up.
    fn redefine<T>(&self, change: impl FnOnce(&VringMutex<SharedMemory>) -> T) -> T {
        let mut state = lock(&self.device.state);
        if self.device.drain_ring(&mut state, self.index) {
            self.device.mark_stopped(self.index);
        }
        change(self.inner())
    }
}

impl<'a> VringStateGuard<'a, SharedMemory> for Vring {
    type G = MutexGuard<'a, VringState<SharedMemory>>;
}

impl<'a> VringStateMutGuard<'a, SharedMemory> for Vring {
    type G = MutexGuard<'a, VringState<SharedMemory>>;
}

/// Implements methods by calling the same ones of [`Vring::inner`].
macro_rules! forward {
    ($(fn $name:ident($($arg:ident: $type:ty),*) $(-> $result:ty)?;)*) => {
        $(fn $name(&self, $($arg: $type),*) $(-> $result)? {
            self.inner().$name($($arg),*)
        })*
    };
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
            self.change(|ring| ring.set_enabled(enabled));
        }
    }

    fn set_queue_ready(&self, ready: bool) {
        self.change(|ring| ring.set_queue_ready(ready));
    }

    fn set_queue_event_idx(&self, enabled: bool) {
        if self.device.ring_state(self.index).event_idx_enabled != enabled {
            self.change(|ring| ring.set_queue_event_idx(enabled));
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
        self.change(|ring| ring.set_kick(file));
    }

    /// Needs no drain: VMMs swap the descriptor to mask interrupts.
    fn set_call(&self, file: Option<File>) {
        let (device, index) = (&self.device, self.index);
        self.inner().set_call(file);
        if let Some(queue) = &lock(&device.state).queues[index] {
            match device.call(index) {
                Ok(call) => queue.set_call(call),
                Err(error) => device.report(index, "cannot change its interrupt", &error),
            }
        }
    }

    fn set_queue_size(&self, size: u16) {
        if self.device.sizes[self.index].swap(size, Relaxed) != size {
            self.redefine(|ring| ring.set_queue_size(size));
        }
    }

    fn set_queue_info(&self, table: u64, avail: u64, used: u64) -> Result<(), Error> {
        let now = self.device.ring_state(self.index);
        if (now.desc_table, now.avail_ring, now.used_ring) == (table, avail, used) {
            return Ok(());
        }
        self.redefine(|ring| ring.set_queue_info(table, avail, used))
    }

    fn set_queue_next_avail(&self, base: u16) {
        self.redefine(|ring| ring.set_queue_next_avail(base));
    }

    // The rest touch only the library's copy of the ring, which no running queue reads.
    forward! {
        fn get_ref() -> MutexGuard<'_, VringState<SharedMemory>>;
        fn get_mut() -> MutexGuard<'_, VringState<SharedMemory>>;
        fn queue_next_avail() -> u16;
        fn set_queue_next_used(index: u16);
        fn queue_used_idx() -> Result<u16, Error>;
        fn set_err(file: Option<File>);
        fn read_kick() -> io::Result<bool>;
        fn add_used(head: u16, len: u32) -> Result<(), Error>;
        fn signal_used_queue() -> io::Result<()>;
        fn enable_notification() -> Result<bool, Error>;
        fn disable_notification() -> Result<(), Error>;
        fn needs_notification() -> Result<bool, Error>;
    }
}
