//! The block types of Ext4.

use crate::formats::helpers::metadata;
use crate::model::map::{BlockType, Class};

pub(super) static BOOT: BlockType = metadata("boot");
pub(super) static SUPERBLOCK: BlockType = metadata("superblock");
/// A claim's offset is its position in the table of all descriptors.
pub(super) static DESCRIPTORS: BlockType = metadata("group_descriptors");
pub(super) static BACKUP_DESCRIPTORS: BlockType = metadata("group_descriptors");
/// Until a resize needs them, the reserved GDT blocks are indirect blocks of the resize inode.
pub(super) static RESERVED_DESCRIPTORS: BlockType = metadata("reserved_descriptors");
pub(super) static BACKUP_RESERVED: BlockType = metadata("reserved_descriptors");
/// The offsets of these three types are as if all groups' blocks were contiguous.
pub(super) static BLOCK_BITMAP: BlockType = metadata("block_bitmap");
pub(super) static INODE_BITMAP: BlockType = metadata("inode_bitmap");
pub(super) static INODE_TABLE: BlockType = metadata("inode_table");
pub(super) static MMP: BlockType = metadata("mmp");

pub(super) static EXTENT_TREE: BlockType = metadata("extent_tree");
/// Single, double and triple. The offset is that of the first byte that the block maps.
pub(super) static INDIRECT: [BlockType; 3] = [
    metadata("indirect"),
    metadata("indirect"),
    metadata("indirect"),
];
pub(super) static RESIZE: BlockType = metadata("resize");
pub(super) static XATTR: BlockType = metadata("xattr");

pub(super) static DIRECTORY: BlockType = BlockType::content("directory", Class::Metadata);
pub(super) static XATTR_VALUE: BlockType = BlockType::content("xattr", Class::Metadata);
pub(super) static QUOTA: BlockType = BlockType::content("quota", Class::Metadata);
pub(super) static ORPHAN_FILE: BlockType = BlockType::content("orphan_file", Class::Metadata);
pub(super) static JOURNAL: BlockType = BlockType::content("journal", Class::Journal);

/// Whether a mounted driver may write such a block without the journal.
pub(super) fn is_written_in_place(ty: &BlockType) -> bool {
    [
        &BOOT,
        &SUPERBLOCK,
        &BACKUP_DESCRIPTORS,
        &BACKUP_RESERVED,
        &MMP,
    ]
    .contains(&ty)
}
