//! A deterministic simulator of one disk's request path.
//!
//! A [`Simulation`] runs the guest, the queue, the interpreter and the watchdog on one thread, with
//! a manual clock and storage in memory. The guest replays a [`Workload`] that a real Linux guest
//! recorded. A seed chooses the order of requests and the faults, so a failure can be repeated.
//!
//! Every run is checked by these oracles:
//!
//! 1. The disk equals what was acknowledged, and after a power cut what was flushed.
//! 2. The file events add up to the real guest's listings, unless a gap was reported.
//! 3. A valid commit is never refused or reported.
//! 4. A refused commit never reaches the disk, and nor does any later write to its volume.
//! 5. The hook makes no call that may block.
//!
//! [`run_history`] and [`run_write_back`] simulate those storage layers, with oracles of their own.

mod disk;
mod guest;
mod history;
mod machine;
mod policies;
mod process;
mod random;
mod simulation;
mod storage;
mod transcript;
mod workload;
mod world;
mod write_back;

use std::sync::{Mutex, MutexGuard, PoisonError};

pub use disk::MemoryDisk;
pub use history::{HistoryOutcome, run_history};
pub use process::Settings;
pub use random::run_with_random_faults;
pub use simulation::{Migration, Simulation};
pub use storage::Fault;
pub use transcript::Outcome;
pub use workload::{Request, Workload};
pub use write_back::{WriteBackOutcome, run_write_back};

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

fn to_usize(size: u64) -> usize {
    usize::try_from(size).expect("simulated disks are small")
}
