//! What the daemon does with its knowledge of a guest's files.
//!
//! A [`Policy`] sees transactions and file operations, which are the same for every file system.
//! The [`EventStream`] is one.

mod events;
mod policy;

pub use events::{DiskEvents, EventStream, FileFields, PathFields, WhenFull};
pub use policy::{Policies, Policy};
