//! The interface between a file system format and the rest of the crate.
//!
//! | A format implements | For | Required |
//! |---|---|---|
//! | [`Format`] | Recognising a volume, and finding its last commit | Yes |
//! | [`State`], [`Tree`] | Reading one committed state | Yes |
//! | [`WriteClassifier`] | Deciding which writes to hold | Yes |
//! | [`Commits`] | Advancing over a commit | Yes |
//! | [`PlacementChecks`] | Verifying writes other than commits | No |
//! | [`Speculation`] | Interpreting a commit before it arrives | No |
//! | [`FsyncLog`] | Protecting files from the replay of an fsync log | No |
//! | [`OfflineAccess`] | `dump`, `corrupt`, `convert` and reading files | No |

mod address_spaces;
mod classify;
mod commits;
mod file_source;
mod format;
mod fsync_log;
mod inventory;
mod state;
mod tree;

pub(crate) use address_spaces::{AddressSpaces, FieldUse, OfflineAccess, Patches, RawContainer};
pub(crate) use classify::{PlacementChecks, Write, WriteClassifier, WriteRole, WriteViolation};
pub(crate) use commits::{Author, Commits, Speculation, Step, WriteContext};
pub use file_source::Metadata;
pub(crate) use file_source::{FileSource, written_spans};
pub use format::Summary;
pub(crate) use format::{Format, MetadataDump};
pub use fsync_log::Effect;
pub(crate) use fsync_log::{FsyncLog, ReplaySink};
pub(crate) use inventory::InventorySource;
pub use inventory::{AclEntry, Attribute, Caveat, FileExtent, FsInfo, InodeDetails};
pub(crate) use state::{State, Status};
pub(crate) use tree::{FileOwner, IsWanted, Subvolume, Tree};
pub use tree::{HomeBlocks, Lineage};
