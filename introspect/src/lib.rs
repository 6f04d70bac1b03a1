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

pub use formats::{Metadump, Summary, f2fs_name_hash};
pub use model::bounds::Bounds;
pub use model::budget::{Gauge, Restraint};
pub use model::clock::Clock;
pub use model::contract::Effect;
pub use model::device::{Device, DiskOffset};
pub use model::error::{Error, Result};
pub use model::evidence::{Defect, Relation, Sort, Term};
pub use model::file::{
    Action, AttrChange, Digest, FileFlags, FileId, FileOperation, FilePath, Kind, Stat,
};
pub use model::map::{BlockType, Class};
pub use model::proposal::{Misplaced, Proposal, Scope, Verdict};
pub use model::records::{Datum, Record};
pub use model::view::{
    Content, DiskMap, Extent, Files, HomeBlocks, Lineage, MapChanges, Position, View,
};
pub use model::volume::{Scheme, Volume, volumes};
pub use offline::{
    AclEntry, Attribute, Caveat, Corruption, Details, FileSystem, Heading, Inode, Inventory,
    Layout, Listed, Nest, Owner, Owners, Patch, Printer, Run, Selection, Shown, Standing, Stretch,
    Structure, Time,
};
pub use track::{
    Condition, Counters, Gate, HeldChange, HeldRequest, LoggedChange, Lookout, Notice, Observer,
    Op, Parting, Source, Tracker, TrackerOptions, Transaction, Usage, VolumeStatus,
};
