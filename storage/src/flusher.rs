//! Flushes that share one sync, and that never forget a failure.

use std::io;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};

use crate::clone_io_error;
use crate::sync::lock;

/// Runs syncs one at a time. The kernel reports a lost page to only one of several that overlap,
/// and the others would report success.
#[derive(Debug, Default)]
pub(crate) struct Flusher {
    started: AtomicU64,
    failure: Mutex<Option<io::Error>>,
}

impl Flusher {
    pub(crate) fn has_failed(&self) -> bool {
        lock(&self.failure).is_some()
    }

    pub(crate) fn flush(&self, sync: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
        let on_arrival = self.started.load(Ordering::SeqCst);
        let mut failure = lock(&self.failure);
        // A sync that started while we waited has covered our writes as well.
        if failure.is_none() && self.started.load(Ordering::SeqCst) == on_arrival {
            self.started.fetch_add(1, Ordering::SeqCst);
            // If the sync panics, this error remains for every waiter.
            *failure = Some(io::ErrorKind::Other.into());
            *failure = sync().err();
        }
        failure.as_ref().map(clone_io_error).map_or(Ok(()), Err)
    }
}

#[cfg(test)]
mod tests {
    use std::panic::catch_unwind;

    use super::*;

    #[test]
    fn sync_that_panics_has_failed() {
        let flusher = Flusher::default();
        assert!(catch_unwind(|| flusher.flush(|| panic!())).is_err());
        assert!(flusher.flush(|| Ok(())).is_err());
    }
}
