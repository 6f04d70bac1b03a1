//! What a format must provide.

mod address_spaces;
mod format;
mod fsync_log;
mod inventory;
mod state;
mod tree;

pub(crate) use address_spaces::{Holding, Patches, Spaces, Stored};
pub use format::Summary;
pub(crate) use format::{Format, MetadataDump};
pub use fsync_log::Effect;
pub(crate) use fsync_log::Replay;
pub(crate) use inventory::Catalogue;
pub use inventory::{AclEntry, Attribute, Caveat, Details, Standing, Stretch};
pub(crate) use state::{Advance, Author, Departure, Role, State, Status, Step, Write};
pub(crate) use tree::{Holder, IsWanted, Subvolume, Tree};
pub use tree::{HomeBlocks, Lineage};
