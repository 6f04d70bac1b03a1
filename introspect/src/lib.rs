//! Follows the file systems on a disk from its blocks alone.
//!
//! [`volumes`] finds the volumes of a [`Device`], and [`FileSystem`] reads one at rest. A
//! [`Tracker`] follows a disk that is being written, and tells each [`Policy`] what each committed
//! [`Transaction`] did.
//!
//! The crate has four layers, and each imports only from those before it:
//! `model` ← `formats` ← `track`, `offline`. The last two do not import each other.

mod compat;
mod formats;
#[cfg(test)]
mod layering;
mod model;
mod offline;
mod track;

pub use compat::*;
pub use formats::{Metadump, f2fs_name_hash};
pub use model::bounds::Bounds;
pub use model::budget::{Budget, MemoryMeter};
pub use model::clock::Clock;
pub use model::contract::{
    AclEntry, Attribute, Caveat, Effect, FileExtent, FsInfo, HomeBlocks, InodeDetails, Lineage,
    Metadata, Summary,
};
pub use model::device::{Device, DiskOffset, Op};
pub use model::disk_map::{DiskMap, Extent, MapChanges};
pub use model::error::{Error, Result};
pub use model::evidence::{ColumnType, Defect, Relation, Scope, Term};
pub use model::file::{
    Action, AttrChange, Digest, FileFlags, FileId, FileOperation, FilePath, Kind, Stat, Time,
};
pub use model::file_query::{Content, Files};
pub use model::map::{BlockType, Class};
pub use model::proposal::{MisplacedWrite, Proposal, Verdict};
pub use model::ranges::{RangeMap, RangeSet};
pub use model::records::{Datum, Record};
pub use model::volume::{Scheme, Volume, volumes};
pub use offline::{
    ContentCheck, Corruption, Difference, FieldGroup, FieldValue, File, FileReader, FileSystem,
    FileWalk, Inode, Inventory, LastSymlink, Layout, ListedFile, Owner, Owners, Patch, Printer,
    Resolution, Run, Selection, Structure, StructureHeader,
};
pub use track::{
    Condition, Counters, DetachReason, Finding, Gate, HeldChange, HeldRequest, Judgement,
    LoggedChange, Notice, Policies, Policy, Response, Source, StateInfo, Tracker, TrackerOptions,
    Transaction, Usage, View, Violation, VolumeStatus, WriteFilter,
};
