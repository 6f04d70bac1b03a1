//! Gives an image up to another process, and takes it back with nothing remembered of it.

use std::io;
use std::sync::atomic::Ordering;

use crate::{Error, Image};

impl Image {
    /// Whether it is left to another process: it is not locked, and must not be read or written.
    pub fn is_away(&self) -> bool {
        self.is_away.load(Ordering::Acquire)
    }

    /// It stays if it cannot be flushed. A page that was written back later would land on whatever
    /// the other host had written by then.
    pub fn leave(&self) -> io::Result<()> {
        self.is_away.store(true, Ordering::Release);
        self.drain_writes();
        self.flush()
            .inspect_err(|_| self.is_away.store(false, Ordering::Release))?;
        self.store.leave(&self.path, &self.options);
        self.empty_cache();
        Ok(())
    }

    pub fn arrive(&self) -> Result<(), Error> {
        self.store.arrive(&self.path, &self.options)?;
        // Reading ahead may have gone on after the image was left.
        self.empty_cache();
        self.is_away.store(false, Ordering::Release);
        Ok(())
    }
}
