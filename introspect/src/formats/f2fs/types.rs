//! The block types of F2FS.

use crate::formats::helpers::metadata;
use crate::model::map::{BlockType, Class};

/// Each of these five is a whole area, with the copies that are out of date.
pub(super) static SUPERBLOCK: BlockType = metadata("superblock");
pub(super) static CHECKPOINT: BlockType = metadata("checkpoint");
pub(super) static SIT: BlockType = metadata("sit");
pub(super) static NAT: BlockType = metadata("nat");
pub(super) static SSA: BlockType = metadata("ssa");

/// These two have no owner in the map, so that a run of nodes is one claim. The footer names the owner.
pub(super) static INODE: BlockType = metadata("inode");
pub(super) static NODE: BlockType = metadata("node");

pub(super) static DIRECTORY: BlockType = BlockType::content("directory", Class::Metadata);
pub(super) static QUOTA: BlockType = BlockType::content("quota", Class::Metadata);

pub(super) fn is_node(ty: &BlockType) -> bool {
    *ty == INODE || *ty == NODE
}

/// Whether the state is read from such a block of the main area, which a driver only ever replaces.
pub(super) fn is_never_overwritten(ty: &BlockType) -> bool {
    is_node(ty) || *ty == DIRECTORY
}
