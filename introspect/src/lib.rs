//! Follows the file systems on a disk from its blocks alone.
//!
//! [`volumes`] finds the volumes of a [`Device`], and [`FileSystem`] reads one at rest. A
//! [`Tracker`] follows a disk that is being written, and tells an [`Observer`] what each committed
//! [`Transaction`] did.
//!
//! Only the folders of `fs` know a format. They turn a state, or the step from one state to the
//! next, into the facts of `facts`. The block map, the file operations and the tracker are built on
//! those facts, and are the same for every format.

mod bits;
mod bounds;
mod clock;
mod device;
mod division;
mod error;
mod facts;
mod files;
mod fs;
mod index;
mod intervals;
mod inventory;
mod layout;
mod map;
mod offline;
mod records;
mod review;
mod structures;
mod track;
mod view;
mod volume;

pub use bounds::Bounds;
pub use clock::Clock;
pub use device::{Device, DiskOffset};
pub use error::{Error, Result};
pub use files::{
    Action, AttrChange, Digest, Effect, FileFlags, FileId, FileOperation, FilePath, Kind, Stat,
};
pub use fs::{Metadump, Summary, f2fs_name_hash};
pub use inventory::{
    AclEntry, Attribute, Caveat, Details, Inode, Inventory, Standing, Stretch, Time,
};
pub use layout::{Layout, Run};
pub use map::{BlockType, Class};
pub use offline::{FileSystem, Listed, Owner, Owners};
pub use records::{Datum, Record};
pub use review::{Defect, Misplaced, Proposal, Relation, Scope, Sort, Term, Verdict};
pub use structures::{Corruption, Heading, Nest, Patch, Printer, Selection, Shown, Structure};
pub use track::{
    Condition, Counters, Gate, Gauge, HeldChange, HeldRequest, LoggedChange, Lookout, Notice,
    Observer, Op, Parting, Restraint, Source, Tracker, TrackerOptions, Transaction, Usage,
    VolumeStatus,
};
pub use view::{Content, DiskMap, Extent, Files, HomeBlocks, Lineage, MapChanges, Position, View};
pub use volume::{Scheme, Volume, volumes};

/// Keys come from the guest, so the hasher is seeded at random.
type HashMap<K, V> = foldhash::HashMap<K, V>;
type HashSet<K> = foldhash::HashSet<K>;

/// A size that is to index memory. One that cannot do so becomes one that no slice has.
fn to_usize(size: u64) -> usize {
    usize::try_from(size).unwrap_or(usize::MAX)
}
