//! One disk's request path, between the device and the tracker.
//!
//! | Part | Runs on | Job |
//! |---|---|---|
//! | [`Pipeline`] | The queues' threads | The disk's only hook: passes, holds or refuses each request |
//! | [`Interpreter`] | A thread of its own | Gives held requests and device events to the tracker |
//! | [`Watchdog`] | A thread of its own | Answers held requests if the interpreter takes too long |
//! | [`Recorder`] | The interpreter's thread, and a [`BackgroundThread`] | Takes the points of the disk's history |
//! | [`Journal`] | The same two | Rolls a file system without a journal back after a crash |
//!
//! The interpreter and the watchdog are state machines with a `step` method, and take their time
//! from a [`Clock`](blksight_introspect::Clock). The daemon runs them on [`Threads`]. A [`Player`]
//! and the simulator step them on the calling thread. `docs/architecture.md` has a diagram.

mod background;
mod cache;
mod device;
mod erase;
mod history;
mod hook;
mod inbox;
mod interpreter;
mod journal;
mod memory;
mod player;
mod sampler;
mod settings;
mod shared;
mod threads;
mod watchdog;
mod write_back;
mod write_blocking;
pub mod write_log;

use std::sync::{Mutex, MutexGuard, PoisonError};

pub use background::BackgroundThread;
pub use cache::cache_policy;
pub use device::{DeviceCall, ImageDevice};
pub use erase::start_eraser;
pub use history::{Occasion, Recorder, RecorderOptions};
pub use hook::{Pending, Pipeline};
pub use inbox::Latch;
pub use interpreter::Interpreter;
pub use journal::{Journal, JournalOptions};
pub use memory::{MemoryLimit, Size};
pub use player::Player;
pub use sampler::{Sample, Samples};
pub use settings::{Resources, Settings};
pub use threads::Threads;
pub use watchdog::Watchdog;
pub use write_back::start_write_back;

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
