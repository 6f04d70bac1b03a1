//! Follows the file systems on a disk from its blocks alone.
//!
//! [`volumes`] finds the volumes of a [`Device`], and [`FileSystem`] reads one at rest. A
//! [`Tracker`] follows a disk that is being written, and tells an [`Observer`] what each committed
//! [`Transaction`] did.
//!
//! Only the folders of `fs` know a format. They turn a state, or the step from one state to the
//! next, into the facts of `facts`. The block map, the file operations and the tracker are built on
//! those facts, and are the same for every format.

mod formats;
mod model;
mod offline;
mod track;

pub use formats::{Metadump, f2fs_name_hash};
pub use model::bounds::Bounds;
pub use model::budget::{Gauge, Restraint};
pub use model::clock::Clock;
pub use model::contract::{
    AclEntry, Attribute, Caveat, Details, Effect, HomeBlocks, Lineage, Standing, Stretch, Summary,
};
pub use model::device::{Device, DiskOffset, Op};
pub use model::disk_map::{DiskMap, Extent, MapChanges};
pub use model::error::{Error, Result};
pub use model::evidence::{Defect, Relation, Scope, Sort, Term};
pub use model::file::{
    Action, AttrChange, Digest, FileFlags, FileId, FileOperation, FilePath, Kind, Stat, Time,
};
pub use model::file_query::{Content, Files};
pub use model::map::{BlockType, Class};
pub use model::proposal::{Misplaced, Proposal, Verdict};
pub use model::ranges::{RangeMap, RangeSet};
pub use model::records::{Datum, Record};
pub use model::volume::{Scheme, Volume, volumes};
pub use offline::{
    Corruption, FileSystem, Heading, Inode, Inventory, Layout, Listed, Nest, Owner, Owners, Patch,
    Printer, Run, Selection, Shown, Structure,
};
pub use track::{
    Condition, Counters, Gate, HeldChange, HeldRequest, LoggedChange, Lookout, Notice, Observer,
    Parting, Position, Source, Tracker, TrackerOptions, Transaction, Usage, View, VolumeStatus,
};
