//! Everything that a policy needs.
//!
//! A policy is called on a disk's interpreter thread, and sees file operations and block maps that
//! are the same for every file system. To add one to the daemon, implement [`Policy`] and
//! [`Extension`], and call [`main_with`]:
//!
//! ```no_run
//! use blksight::policy::{Action, Extension, Policies, Policy, Source, Transaction, main_with};
//!
//! struct LogDeletions;
//!
//! impl Policy for LogDeletions {
//!     fn name(&self) -> &'static str {
//!         "log-deletions"
//!     }
//!
//!     fn committed(&mut self, source: &Source<'_>, transaction: &Transaction) {
//!         for operation in &transaction.operations {
//!             if matches!(operation.action, Action::Delete) {
//!                 eprintln!("volume {}: {} was deleted", source.volume, operation.path);
//!             }
//!         }
//!     }
//! }
//!
//! impl Extension for LogDeletions {
//!     fn add_policies(&self, _disk: &str, policies: Policies) -> Policies {
//!         policies.with(LogDeletions)
//!     }
//! }
//!
//! fn main() -> std::process::ExitCode {
//!     main_with(&LogDeletions)
//! }
//! ```
//!
//! | To | Implement | And use |
//! |---|---|---|
//! | Follow changes to files | [`Policy::committed`] | [`Transaction`], [`FileOperation`], [`Stat`], [`Globs`] |
//! | Refuse a commit | [`Policy::review`] | [`Proposal`], [`Judgement`], [`Violation`] |
//! | Read files and the block map | [`Policy::settled`] | [`View`], [`Files`], [`DiskMap`] |
//! | Hold and refuse writes of data | [`Policy::lookout`], [`Policy::intercept`] | [`WriteFilter`], [`HeldChange`] |
//! | Follow the state of volumes | [`Policy::notice`] | [`Notice`], [`VolumeStatus`] |
//! | Stop long work at a limit | | [`Budget::check_step`] |

#[doc(inline)]
pub use blksight_introspect::{
    Action, AttrChange, BlockType, Bounds, Budget, Class, Clock, Condition, Content, Datum, Defect,
    Digest, DiskMap, DiskOffset, Effect, Error, Extent, FileFlags, FileId, FileOperation, FilePath,
    Files, HeldChange, HomeBlocks, Kind, Lineage, LoggedChange, Lookout as WriteFilter, MapChanges,
    MisplacedWrite, Notice, Op, Parting as DetachReason, Proposal, Record, Relation, Result, Scope,
    Source, Stat, StateInfo, Summary, Term, Time, Transaction, View, VolumeStatus,
};
#[doc(inline)]
pub use blksight_policies::{Finding, Globs, Judgement, Policies, Policy, Response, Violation};

pub use crate::extension::{Extension, main_with};
