//! Audits which tree an item or block is in, and whether neighbouring items overlap.

use blksight_spec::btrfs::{
    BTRFS_BLOCK_GROUP_TREE, BTRFS_CHUNK_TREE, BTRFS_CSUM_TREE, BTRFS_DATA_RELOC_TREE,
    BTRFS_DEV_TREE, BTRFS_EXTENT_TREE, BTRFS_FREE_SPACE_TREE, BTRFS_QUOTA_TREE, BTRFS_ROOT_TREE,
    BTRFS_UUID_TREE, BtrfsKeyType as Type,
};

use super::checksums::csum_range;
use super::*;

/// Whether a tree can contain this key. A type that is unknown here may be a newer kernel's.
pub(super) fn is_allowed(tree: u64, key: Key) -> bool {
    let has_files = is_subvolume(tree) || tree == BTRFS_DATA_RELOC_TREE;
    let home = match key.kind {
        Type::INODE_ITEM
        | Type::INODE_REF
        | Type::INODE_EXTREF
        | Type::XATTR_ITEM
        | Type::DIR_ITEM
        | Type::DIR_INDEX
        | Type::EXTENT_DATA
        | Type::ORPHAN_ITEM => return has_files || tree == BTRFS_ROOT_TREE,
        Type::VERITY_DESC_ITEM | Type::VERITY_MERKLE_ITEM => return has_files,
        Type::DIR_LOG_ITEM | Type::DIR_LOG_INDEX => return false,
        Type::BLOCK_GROUP_ITEM if tree == BTRFS_BLOCK_GROUP_TREE => tree,
        Type::ROOT_ITEM | Type::ROOT_REF | Type::ROOT_BACKREF => BTRFS_ROOT_TREE,
        Type::EXTENT_ITEM
        | Type::METADATA_ITEM
        | Type::TREE_BLOCK_REF
        | Type::EXTENT_DATA_REF
        | Type::SHARED_BLOCK_REF
        | Type::SHARED_DATA_REF
        | Type::BLOCK_GROUP_ITEM => BTRFS_EXTENT_TREE,
        Type::DEV_ITEM | Type::CHUNK_ITEM => BTRFS_CHUNK_TREE,
        Type::DEV_EXTENT | Type::DEV_REPLACE => BTRFS_DEV_TREE,
        Type::EXTENT_CSUM => BTRFS_CSUM_TREE,
        Type::FREE_SPACE_INFO | Type::FREE_SPACE_EXTENT | Type::FREE_SPACE_BITMAP => {
            BTRFS_FREE_SPACE_TREE
        }
        Type::QGROUP_STATUS | Type::QGROUP_INFO | Type::QGROUP_LIMIT | Type::QGROUP_RELATION => {
            BTRFS_QUOTA_TREE
        }
        Type::UUID_SUBVOL | Type::UUID_RECEIVED_SUBVOL => BTRFS_UUID_TREE,
        _ => tree,
    };
    tree == home
}

/// The location of a fault that has no file to identify it: the item's leaf.
fn leaf_of(states: States<'_>, item: &Item<'_>) -> (u64, u64) {
    states.first_byte(item.leaf.at.address)
}

pub(super) fn stray(
    states: States<'_>,
    tree: u64,
    file: FileId,
    item: &Item<'_>,
    evidence: &mut Evidence,
) {
    let (start, end) = leaf_of(states, item);
    evidence.push(
        &BTRFS_STRAY_ITEM,
        row![file, start, end, tree, item.key.to_string()],
    );
}

/// Subvolumes may share blocks. Every other tree contains only blocks that it owns.
pub(super) fn owner(states: States<'_>, tree: u64, block: &Block, evidence: &mut Evidence) {
    if block.owner != tree && !(is_subvolume(tree) && is_subvolume(block.owner)) {
        let address = block.at.address;
        let (start, end) = states.place(states.new.block_span(address));
        evidence.push(
            &BTRFS_FOREIGN_BLOCK,
            row![start, end, address, tree, block.owner],
        );
    }
}

/// How far an item reaches from its key's offset.
fn length(trees: &Trees<'_>, item: &Item<'_>) -> Result<u64> {
    let view = item.view()?;
    Ok(if let Some(extent) = view.body_as_file_extent()? {
        extent
            .as_disk_extent()
            .map_or(extent.ram_bytes(), |extent| extent.num_bytes())
    } else if let Some(extent) = view.body_as_dev_extent()? {
        extent.length()
    } else if let Some(chunk) = view.body_as_chunk()? {
        chunk.length()
    } else {
        csum_range(trees, item).len
    })
}

/// Checks that an item that covers a range overlaps neither the previous item nor the next.
pub(super) fn neighbours(
    states: States<'_>,
    top: BlockRef,
    file: FileId,
    item: &Item<'_>,
    evidence: &mut Evidence,
) -> Result<()> {
    let (trees, key) = (states.new, item.key);
    if !matches!(
        key.kind,
        Type::EXTENT_DATA | Type::EXTENT_CSUM | Type::DEV_EXTENT | Type::CHUNK_ITEM
    ) {
        return Ok(());
    }
    let at = |offset| Key { offset, ..key };
    let before = match (item.sibling(-1), key.offset.checked_sub(1)) {
        (None, Some(offset)) => trees.floor(top, at(offset))?,
        (found, _) => found,
    };
    let after = match (item.sibling(1), key.offset.checked_add(1)) {
        (None, Some(offset)) => trees.first(top, at(offset)..=at(u64::MAX))?,
        (found, _) => found,
    };
    let pairs = [
        before.as_ref().zip(Some(item)),
        Some(item).zip(after.as_ref()),
    ];
    for (first, second) in pairs.into_iter().flatten() {
        if (first.key.object, first.key.kind) != (second.key.object, second.key.kind) {
            continue;
        }
        let reach = first.key.offset.saturating_add(length(trees, first)?);
        if reach > second.key.offset {
            let (start, end) = match key.kind {
                Type::EXTENT_CSUM | Type::CHUNK_ITEM => states.first_byte(second.key.offset),
                _ => leaf_of(states, item),
            };
            evidence.push(
                &BTRFS_OVERLAP,
                row![file, start, end, key.type_name(), second.key.offset, reach],
            );
        }
    }
    Ok(())
}
