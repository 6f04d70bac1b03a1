//! Locks that ignore poisoning.
//!
//! No lock that is taken this way guards a state that a panic could leave half changed, and one
//! thread's panic must not take the disk away from the guest.

use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

/// [`Mutex::lock`], ignoring poison.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// [`Condvar::wait_while`], ignoring poison.
pub fn wait_while<'a, T>(
    condvar: &Condvar,
    guard: MutexGuard<'a, T>,
    condition: impl FnMut(&mut T) -> bool,
) -> MutexGuard<'a, T> {
    let result = condvar.wait_while(guard, condition);
    result.unwrap_or_else(PoisonError::into_inner)
}

/// [`Condvar::wait_timeout_while`], ignoring poison.
pub fn wait_timeout_while<'a, T>(
    condvar: &Condvar,
    guard: MutexGuard<'a, T>,
    timeout: Duration,
    condition: impl FnMut(&mut T) -> bool,
) -> MutexGuard<'a, T> {
    let result = condvar.wait_timeout_while(guard, timeout, condition);
    result.unwrap_or_else(PoisonError::into_inner).0
}

/// Wakes a thread that does background work.
#[derive(Debug, Default)]
pub struct Wakeup {
    is_woken: Mutex<bool>,
    woken: Condvar,
}

impl Wakeup {
    /// Ends the current [`wait`](Self::wait), or else the next.
    pub fn wake(&self) {
        if !std::mem::replace(&mut *lock(&self.is_woken), true) {
            self.woken.notify_one();
        }
    }

    /// Sleeps for at most `timeout`.
    pub fn wait(&self, timeout: Duration) {
        *wait_timeout_while(&self.woken, lock(&self.is_woken), timeout, |it| !*it) = false;
    }
}
