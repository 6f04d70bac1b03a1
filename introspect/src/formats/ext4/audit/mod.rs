//! Produces the rows that the rules check for Ext4, and only if a step is being verified.

mod directory;
mod extents;
mod groups;
mod htree;
mod inode;
mod orphans;
mod xattrs;

use blksight_spec::ext4::Ext4RoCompat;

pub(super) use directory::directory_block;
pub(super) use extents::branch;
pub(super) use groups::{group, unused_inode};
pub(super) use inode::inode;
pub(super) use orphans::{orphan_block, orphan_list};
pub(super) use xattrs::xattr_block;

use super::Blocks;
use super::inode_diff::Version;
use super::log::Transaction;
use super::mapping::Items;
use crate::model::HashSet;
use crate::model::error::Result;
use crate::model::evidence::common::CONVENTION;
use crate::model::evidence::{Evidence, Relation, Rows, Term, relations, row};
use crate::model::facts::{Facts, changed_ranges};
use crate::model::file::FileId;

relations! { RELATIONS:
    /// The number of blocks reserved for root, and the total.
    EXT4_RESERVED = ext4_reserved(Reserved: Int, Blocks: Int);
    /// The transaction revokes a journalled copy of this block.
    EXT4_REVOKED = ext4_revoked(Start: Int, End: Int);
    /// A changed group, and the bytes of its descriptor. `What` is `"blocks"` or `"inodes"`: how many
    /// are free according to the descriptor, and according to the bitmap.
    EXT4_FREE = ext4_free(Group: Int, Start: Int, End: Int, What: Text, Counted: Int, Shown: Int);
    /// For a changed group: how many inodes were ever used according to its descriptor, and one more
    /// than the index of the last in use.
    EXT4_TABLE_USE = ext4_table_use(Group: Int, Start: Int, End: Int, Ever: Int, Now: Int);
    /// For a changed group: its count of directories, before and after.
    EXT4_DIRECTORIES = ext4_directories(Group: Int, Start: Int, End: Int, Old: Int, New: Int);
    /// The bitmap's padding past the end of the last group is not all set.
    EXT4_OPEN_END = ext4_open_end(Group: Int, Start: Int, End: Int);
    /// An inode of this group became a directory (`Step` is 1) or ceased to be one (-1).
    EXT4_DIRECTORY_STEP = ext4_directory_step(Group: Int, File: File, Step: Int);
    /// An inode that the bitmap shows as free has links, or a mode and no deletion time.
    EXT4_UNUSED_INODE = ext4_unused_inode(File: File, Links: Int, Deleted: Int);
    /// An inode in use has a deletion time, which on the orphan list is the next inode.
    EXT4_DTIME = ext4_dtime(File: File, Time: Int);
    /// The inode is on the orphan list or in the orphan file.
    EXT4_ORPHAN = ext4_orphan(File: File);
    /// The superblock or the orphan file has begun to name this inode as an orphan.
    EXT4_ORPHANED = ext4_orphaned(File: File);
    /// The orphan list leads to this inode, which is not in use or is on the list already.
    EXT4_ORPHAN_BREAK = ext4_orphan_break(File: File);
    /// A regular file has written blocks up to byte `End`, over a block past its size.
    EXT4_PAST_SIZE = ext4_past_size(File: File, Size: Int, End: Int);
    /// A file of `ext4_past_size` had such blocks in the old state too.
    EXT4_WAS_PAST_SIZE = ext4_was_past_size(File: File, Size: Int, End: Int);
    /// The size of a directory or symlink that has blocks, and the byte up to which it has them.
    EXT4_MAPPED = ext4_mapped(File: File, Size: Int, End: Int, BlockSize: Int);
    /// An entry of an extent node begins at logical block `Start`, and the previous one ends at
    /// `Reach`.
    EXT4_EXTENT_ORDER = ext4_extent_order(File: File, Reach: Int, Start: Int);
    /// An extent node maps the logical blocks `First` to `Last`, and its parent gives it `Low` to `High`.
    EXT4_EXTENT_NODE = ext4_extent_node(File: File, Block: Int, First: Int, Last: Int, Low: Int, High: Int);
    /// An htree entry begins at `Hash` and points to `Block` of the directory's `Blocks`. The previous
    /// entry begins at `Previous`.
    EXT4_INDEX_ENTRY = ext4_index_entry(Dir: File, Previous: Int, Hash: Int, Block: Int, Blocks: Int);
    /// The index node at `Node` gained (`Step` is 1) or lost (-1) an entry for `Block`.
    EXT4_INDEX_STEP = ext4_index_step(Dir: File, Block: Int, Node: Int, Position: Int, Step: Int);
    /// An indexed directory gained this block.
    EXT4_INDEXED_BLOCK = ext4_indexed_block(Dir: File, Block: Int);
    /// A block of an indexed directory contains a name with this hash.
    EXT4_NAME_HASH = ext4_name_hash(Dir: File, Block: Int, Hash: Int);
    /// The leaf blocks that an htree lookup of this hash searches.
    EXT4_INDEX_LEADS = ext4_index_leads[Dir: File, Hash: Int](Block: Int);
    /// The reference count of an xattr block, before and after.
    EXT4_XATTR_BLOCK = ext4_xattr_block(Start: Int, End: Int, Old: Int, New: Int);
    /// An attribute's stored hash, and the hashes computed with signed and with unsigned `char`.
    EXT4_XATTR_HASH = ext4_xattr_hash(File: File, Stored: Int, Signed: Int, Unsigned: Int);
    /// An attribute's value begins at `Start` of its inode or block, and the preceding entry or value
    /// ends at `Reach`.
    EXT4_XATTR_ORDER = ext4_xattr_order(File: File, Reach: Int, Start: Int);
    /// An attribute's value, of this size, is stored in the EA inode `Holder`.
    EXT4_XATTR_INODE = ext4_xattr_inode(File: File, Holder: File, Size: Int);
    /// How many bytes of inline data an inode has room for, or -1 if it lacks `system.data`.
    EXT4_INLINE = ext4_inline(File: File, Size: Int, Room: Int);
}

pub(super) fn query(
    blocks: &Blocks<'_>,
    relation: &Relation,
    inputs: &[Term<'_>],
    rows: Rows<'_>,
) -> Result<()> {
    if *relation == CONVENTION {
        rows(&row!["dots"]);
        rows(&row!["subdirectory links"]);
        rows(&row!["orphan list"]);
        if blocks.has_ro_compat(Ext4RoCompat::SHARED_BLOCKS) {
            rows(&row!["shared blocks"]);
        }
    } else if *relation == EXT4_RESERVED {
        rows(&row![blocks.sb.r_blocks_count(), blocks.sb.blocks_count()]);
    } else if *relation == EXT4_ORPHAN {
        let (orphans, _) = orphans::all(blocks)?;
        for inode in orphans {
            rows(&row![FileId::plain(inode)]);
        }
    } else if *relation == EXT4_ORPHAN_BREAK {
        if let (_, Some(inode)) = orphans::all(blocks)? {
            rows(&row![FileId::plain(inode)]);
        }
    } else if *relation == EXT4_INDEX_LEADS {
        let leaves = blocks.with_inode(inputs[0].file().inode, |dir| {
            super::htree::find_leaves(blocks, dir, inputs[1].number())
        })?;
        for block in leaves.unwrap_or_default() {
            rows(&row![block]);
        }
    }
    Ok(())
}

pub(super) fn revoked(old: &Blocks<'_>, transaction: &Transaction, evidence: &mut Evidence) {
    // With bigalloc, part of a cluster can be revoked while the rest is in use.
    if transaction.revoked.is_empty() || old.geometry.cluster_size > old.geometry.block_size {
        return;
    }
    let copied: HashSet<_> = transaction.copies.iter().map(|(block, _)| block).collect();
    let cancelled = transaction
        .revoked
        .iter()
        .filter(|block| copied.contains(block) || old.state.is_in_journal(**block));
    for span in cancelled.map(|block| old.geometry.span(*block, 1)) {
        evidence.push(&EXT4_REVOKED, row![span.start, span.end()]);
    }
}
