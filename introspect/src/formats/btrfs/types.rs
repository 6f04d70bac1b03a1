//! The block types of Btrfs.

use crate::model::map::{BlockType, Class};

pub(super) static SUPERBLOCK: BlockType = BlockType::new("superblock", Class::Metadata);
/// The offset of these three is the logical address.
pub(super) static TREE_BLOCK: BlockType = BlockType::new("tree_block", Class::Metadata);
pub(super) static LOG_BLOCK: BlockType = BlockType::new("log_block", Class::Journal);
/// The content of the root tree's own files, which a driver overwrites in place.
pub(super) static SPACE_CACHE: BlockType = BlockType::new("free_space_cache", Class::Metadata);
