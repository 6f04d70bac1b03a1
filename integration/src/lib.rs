//! Tests blksight against real guests and the file systems' own tools.
//!
//! Nothing here links to the daemon. It is run as a program, and its output is checked:
//!
//! - [`Blksight`] runs the commands, and [`Daemon`] is a running `serve`.
//! - [`Listing`] is every name of a file system, according to the guest or to `ls`.
//! - [`Fold`] applies [`Event`]s to a listing, and fails on any that the interface rules out.
//! - [`oracle`] runs the checkers and dump tools.
//! - [`mod@bench`] has the benchmarks' shared code.

pub mod bench;
mod command;
mod daemon;
mod event;
mod flip;
mod fold;
mod listing;
mod name;
pub mod oracle;
mod report;
mod schema;
mod scratch;

pub use command::{Blksight, Owner};
pub use daemon::Daemon;
pub use event::Event;
pub use flip::flip_entry;
pub use fold::Fold;
pub use listing::{Entry, Kind, Listing};
pub use name::Name;
pub use report::Report;
pub use scratch::scratch_dir;
