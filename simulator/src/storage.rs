//! Storage with a volatile write cache, on which the Nth I/O can fail.

use std::io;

use fastrand::Rng;

use crate::MemoryDisk;

/// What happens at one I/O of the daemon's, whether it is the guest's or the interpreter's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// A read or a write fails without effect. A sync is spared.
    Error,
    /// A read fails, or a write fails after half of its pages were written. A sync is spared.
    TornWrite,
    /// A sync fails. Reads and writes are spared.
    FailedSync,
    /// The daemon is killed before the I/O.
    KillBefore,
    /// The daemon is killed after the I/O, before it learns the result.
    KillAfter,
}

/// One I/O.
pub(crate) enum Io<'a> {
    Read(&'a mut [u8], u64),
    Write(&'a [u8], u64),
    WriteZeroes(u64, u64),
    Sync,
}

#[derive(Clone)]
pub(crate) struct Storage {
    /// What reads return.
    pub(crate) latest: MemoryDisk,
    /// The content at the last sync.
    synced: MemoryDisk,
    /// A fault, and how many I/Os succeed before it.
    pub(crate) fault: Option<(usize, Fault)>,
    pub(crate) fails_reads: bool,
    pub(crate) io_count: usize,
}

impl Storage {
    pub(crate) fn new(image: &MemoryDisk) -> Self {
        Self {
            latest: image.clone(),
            synced: image.clone(),
            fault: None,
            fails_reads: false,
            io_count: 0,
        }
    }

    /// Makes an I/O, unless a fault is due.
    pub(crate) fn run(&mut self, io: Io<'_>) -> Result<(), Fault> {
        self.io_count += 1;
        if self.fails_reads && matches!(io, Io::Read(..)) {
            return Err(Fault::Error);
        }
        let is_sync = matches!(io, Io::Sync);
        let due = self.fault.take_if(|(countdown, fault)| {
            *countdown == 0
                && match fault {
                    Fault::Error | Fault::TornWrite => !is_sync,
                    Fault::FailedSync => is_sync,
                    Fault::KillBefore | Fault::KillAfter => true,
                }
        });
        if let Some((countdown, _)) = &mut self.fault {
            *countdown = countdown.saturating_sub(1);
        }
        let fault = due.map(|(_, fault)| fault);
        match (io, fault) {
            (Io::Write(bytes, offset), Some(Fault::TornWrite)) => {
                self.latest
                    .write(&bytes[..bytes.len() / 8192 * 4096], offset);
            }
            (_, Some(Fault::Error | Fault::TornWrite | Fault::FailedSync | Fault::KillBefore)) => {}
            (Io::Read(buf, offset), _) => self.latest.read(buf, offset),
            (Io::Write(bytes, offset), _) => self.latest.write(bytes, offset),
            (Io::WriteZeroes(offset, len), _) => self.latest.write_zeroes(offset, len),
            (Io::Sync, _) => self.synced = self.latest.clone(),
        }
        fault.map_or(Ok(()), Err)
    }

    /// Keeps what was synced, and a random choice of the other pages.
    pub(crate) fn cut_power(&mut self, rng: &mut Rng) {
        let (mut survivor, percent) = (self.synced.clone(), rng.u8(0..=100));
        for (offset, page) in self.latest.pages_unlike(&self.synced) {
            if rng.u8(0..100) < percent {
                survivor.write(page, offset);
            }
        }
        *self = Self::new(&survivor);
    }
}

impl From<Fault> for io::Error {
    fn from(_: Fault) -> Self {
        Self::other("an injected fault")
    }
}
