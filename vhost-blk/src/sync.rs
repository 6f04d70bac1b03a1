//! A wake-up that can be polled, and waiting for descriptors.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

pub(crate) use blksight_storage::sync::{lock, wait_timeout_while, wait_while};
use rustix::event::{EventfdFlags, PollFd, PollFlags, Timespec, eventfd, poll};
use rustix::io::retry_on_intr;
use smallvec::SmallVec;

/// A flag that is never cleared. Its descriptor is readable once it is set.
#[derive(Debug)]
pub(crate) struct Latch {
    set: AtomicBool,
    event: OwnedFd,
}

impl Latch {
    pub(crate) fn new() -> io::Result<Self> {
        Ok(Self {
            set: AtomicBool::new(false),
            event: eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?,
        })
    }

    pub(crate) fn set(&self) {
        self.set.store(true, Ordering::Release);
        // This fails only if the counter is full, and then the descriptor is readable already.
        let _ = rustix::io::write(&self.event, &1u64.to_ne_bytes());
    }

    pub(crate) fn is_set(&self) -> bool {
        self.set.load(Ordering::Acquire)
    }
}

impl AsFd for Latch {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.event.as_fd()
    }
}

/// Sleeps until one of `fds` is readable or closed, and says whether the first of them is.
pub(crate) fn wait_readable(fds: &[BorrowedFd<'_>], timeout: Option<Duration>) -> io::Result<bool> {
    let fds = fds.iter().map(|fd| PollFd::new(fd, PollFlags::IN));
    let mut fds: SmallVec<[_; 4]> = fds.collect();
    let timeout = timeout.and_then(|timeout| Timespec::try_from(timeout).ok());
    retry_on_intr(|| poll(&mut fds, timeout.as_ref()))?;
    Ok(fds.first().is_some_and(|fd| !fd.revents().is_empty()))
}
