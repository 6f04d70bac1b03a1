//! A virtio-blk device served over vhost-user, with one hook.
//!
//! A [`Server`] serves an [`Image`] to one VMM after another. A [`Hook`]
//! sees every request before the image does, and passes, holds or refuses it. Nothing here knows
//! about file systems.
//!
//! ```no_run
//! use std::{path::Path, sync::Arc};
//! use blksight_storage::{Image, ImageOptions};
//! use blksight_vhost_blk::{Server, ServerOptions};
//!
//! let image = Arc::new(Image::open(Path::new("web1.raw"), &ImageOptions::default())?);
//! Server::bind(Path::new("web1.sock"), image, None, &ServerOptions::default())?.run()?;
//! # Ok::<(), blksight_vhost_blk::Error>(())
//! ```
//!
//! # The request path
//!
//! `device` follows the VMM's messages and starts a `queue` for each ring that the guest uses. The
//! queue's thread turns a descriptor chain into a validated `request`, asks the hook, and carries
//! the request out itself or hands it to an `engine`. Whichever thread finishes a request answers
//! the guest. A `limit` throttles the queues. A [`LocalQueue`] takes the same path without a ring.
//!
//! The VMM is trusted. The guest is not: it may change its rings and buffers at any moment.

#![allow(
    unsafe_code,
    reason = "guest memory is handed to the kernel by address, without a copy"
)]

mod buffers;
mod compat;
mod device;
mod dirty;
mod disk;
mod engine;
mod heap;
mod held;
mod hook;
mod inflight;
mod limit;
mod local;
mod memory;
mod meter;
mod queue;
mod request;
mod server;
mod settings;
mod socket;
mod sync;

pub use blksight_storage::Error;
pub use compat::*;
pub use engine::Engine;
pub use heap::{CountingAllocator, HeapAccount};
pub use held::{CompletionHandle, Held};
pub use hook::{Decision, DeviceEvent, Hook, Op, Request};
pub use inflight::InflightFile;
pub use limit::{Limiter, Limits};
pub use local::{LocalQueue, Passed, Reply};
pub use meter::{Histogram, Meter, OpStats};
pub use server::{Server, Stopper};
pub use settings::ServerOptions;

/// The unit of every virtio-blk address, whatever block size the guest is told.
const SECTOR: u64 = 512;

/// One version of the guest's memory table.
type Memory = vm_memory::GuestMemoryMmap<dirty::DirtyLogBitmap>;

/// The current memory table, which the VMM may replace at any time.
type SharedMemory = vm_memory::GuestMemoryAtomic<Memory>;
