//! The API for adding a policy of your own to the daemon.
//!
//! A policy sees a guest's commits as file operations and block maps, which are the same for every
//! file system. Depend on the `blksight` crate, implement [`Policy`] and [`Extension`], and call
//! [`main_with`]. The program has all of blksight's commands, and `serve` runs the policy:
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
//! Only [`Policy::name`] is required. Some methods are called only if the policy enables them:
//!
//! | To | Implement | Enable with | And use |
//! |---|---|---|---|
//! | Follow changes to files | [`Policy::committed`] | | [`Transaction`], [`FileOperation`], [`Globs`] |
//! | Refuse a commit | [`Policy::review`] | [`Policy::verifies`] | [`Proposal`], [`Judgement`], [`Violation`] |
//! | Refuse a stray write | [`Policy::misplaced`] | [`Policy::verifies`] | [`MisplacedWrite`], [`Judgement`] |
//! | Read files and the block map | [`Policy::settled`] | | [`View`], [`Files`], [`DiskMap`] |
//! | Hold and refuse data writes | [`Policy::intercept`] | [`Policy::intercepts`], [`Policy::lookout`] | [`WriteFilter`], [`HeldChange`] |
//! | Follow the state of volumes | [`Policy::notice`] | | [`Notice`] |
//!
//! - A policy runs on its disk's interpreter thread while the guest waits, so it must not block.
//!   In a long loop, return when [`Budget::check_step`] fails. A panic makes the volume blind.
//! - [`Extension::add_policies`] is called for each disk at startup, and again at each reload. Keep
//!   any state that must survive a reload in the extension.
//! - In [`Policy::review`], a [`Violation`] with [`Response::Refused`] fails the commit. The volume
//!   then refuses writes until the device is reset or the disk is released. See `examples/no-setuid`.

#[doc(inline)]
pub use blksight_introspect::{
    Action, AttrChange, BlockType, Bounds, Budget, Class, Clock, ColumnType, Condition, Content,
    Datum, Defect, DetachReason, Digest, DiskMap, DiskOffset, Effect, Error, Extent, FileFlags,
    FileId, FileOperation, FilePath, Files, Finding, HeldChange, HomeBlocks, Judgement, Kind,
    Lineage, LoggedChange, MapChanges, MisplacedWrite, Notice, Op, Policies, Policy, Proposal,
    Record, Relation, Response, Result, Scope, Source, Stat, StateInfo, Summary, Term, Time,
    Transaction, View, Violation, VolumeStatus, WriteFilter,
};
#[doc(inline)]
pub use blksight_policies::{GlobError, Globs};

pub use crate::extension::{Extension, main_with};
