//! What the daemon does with its knowledge of a guest's files.
//!
//! A [`Policy`] sees transactions and file operations, which are the same for every file system.
//! [`Verify`], [`Placement`] and [`Protect`] check writes before they are made. An [`EventStream`]
//! reports changes, a [`CachePolicy`] classifies blocks, and an [`Eraser`] erases freed blocks.

mod cache;
mod erase;
mod escape;
mod events;
mod globs;
mod placement;
mod policy_status;
mod protect;
mod rate_limit;
mod selection;
mod verify;

pub use blksight_introspect::{Finding, Judgement, Policies, Policy, Response, Violation};
pub use cache::{Advice, CacheClass, CachePolicy, Classes, Label, Priority, Relabelling};
pub use erase::{Backing, Eraser, Erasure};
pub use escape::{is_printable, write_json_line};
pub use events::{
    DiskEvents, EventStream, FileFields, OperationFields, PathFields, PathFilter, ViolationFields,
    WhenFull,
};
pub use globs::{GlobError, Globs};
pub use placement::Placement;
pub use policy_status::{ConfiguredPolicies, InactivePolicy, PolicyStatus};
pub use protect::Protect;
pub use verify::{FullCheck, RuleError, Rules, Verify};

/// The length of a range of bytes.
fn len(bytes: &std::ops::Range<u64>) -> u64 {
    bytes.end - bytes.start
}
