//! Produces the rows that the rules check for Btrfs.
//!
//! Btrfs records nearly everything twice: a pointer and its back reference, an entry and its inode's
//! name, an extent and the gap in the free space. If both records agreed before a step, they agree
//! after it exactly if the step changes both alike. So a step's additions and removals are summed, and
//! the rules get what does not cancel. A whole state is treated as a step from an empty one.

mod allocation;
mod balance;
mod checksums;
mod devices;
mod files;
mod layout;
mod names;
mod references;
mod subvolumes;

use std::sync::Arc;

use blksight_spec::btrfs::{
    BTRFS_CHUNK_TREE, BTRFS_CSUM_TREE, BTRFS_DEV_TREE, BTRFS_EXTENT_TREE, BTRFS_ROOT_TREE,
};

use allocation::Allocation;
use checksums::Checksums;
use devices::Devices;
use files::Files;
use references::References;
use subvolumes::Subvolumes;

use super::block::{Block, BlockRef, Item, Key};
use super::diff::{Change, Version};
use super::roots::{Root, is_subvolume};
use super::superblock::SUPERBLOCK;
use super::trees::Trees;
use crate::formats::helpers::sign;
use crate::model::error::Result;
use crate::model::evidence::{Evidence, relations, row};
use crate::model::file::FileId;
use crate::model::side::Side;
use crate::model::span::Span;

relations! { RELATIONS:
    /// The pointers that `Holder` has to the extent at `Address` change by `Excess` more than the
    /// extent's back references to `Holder`.
    BTRFS_BACK_REFERENCE = btrfs_back_reference(File: File, Start: Int, End: Int, Address: Int, Holder: Text, Excess: Int);
    /// The pointers to `Length` bytes at `Address` change by `Excess` more than `refs` of that extent.
    BTRFS_REFERENCE_COUNT = btrfs_reference_count(Start: Int, End: Int, Address: Int, Length: Int, Excess: Int);
    /// A new tree block and its extent item differ in `"level"`, `"generation"` or `"full_backref"`.
    BTRFS_BLOCK_EXTENT = btrfs_block_extent(Start: Int, End: Int, Address: Int, Field: Text, InBlock: Int, InExtent: Int);
    /// A block of `Tree` has an owner that cannot have written it.
    BTRFS_FOREIGN_BLOCK = btrfs_foreign_block(Start: Int, End: Int, Address: Int, Tree: Int, Owner: Int);
    /// A new extent of `"data"` or `"metadata"` is in a chunk that is not for that.
    BTRFS_MISFILED_EXTENT = btrfs_misfiled_extent(Start: Int, End: Int, Address: Int, Use: Text, Chunk: Int);
    /// The change in the used-bytes counter of a `"superblock"`, `"block group"`, `"device"` or
    /// `"subvolume"`, and the actual change.
    BTRFS_USED = btrfs_used(Start: Int, End: Int, Counter: Text, Id: Int, Counted: Int, Found: Int);
    /// The addresses `From` to `To` are both allocated and free (`Excess` is positive), or neither.
    BTRFS_FREE_SPACE = btrfs_free_space(Start: Int, End: Int, From: Int, To: Int, Excess: Int);
    /// How many free extents a block group that changed counts (-1 if it has no count), and has.
    BTRFS_FREE_EXTENTS = btrfs_free_extents(Start: Int, End: Int, Group: Int, Counted: Int, Found: Int);
    /// The chunk tree has a chunk (`Excess` is positive) that lacks a `Counterpart`, or the reverse.
    BTRFS_CHUNK = btrfs_chunk(Start: Int, End: Int, Address: Int, Length: Int, Counterpart: Text, Excess: Int);
    /// The size of the device by its own item, by the superblock's copy of that and by the
    /// superblock's total, and where its last extent ends.
    BTRFS_DEVICE = btrfs_device(Size: Int, Copy: Int, Total: Int, Reach: Int);
    /// Addresses whose checksums are `"stray"` (there is no data), `"dropped"` (the data stays),
    /// `"missing"` or `"unwanted"` (`File` is to have none).
    BTRFS_CHECKSUMS = btrfs_checksums(File: File, Start: Int, End: Int, From: Int, To: Int, State: Text);
    /// An item whose key has this `Offset` follows one of its type that reaches further.
    BTRFS_OVERLAP = btrfs_overlap(File: File, Start: Int, End: Int, Type: Text, Offset: Int, Reach: Int);
    /// An item is in a tree, or belongs to an inode, that can have none of its type.
    BTRFS_STRAY_ITEM = btrfs_stray_item(File: File, Start: Int, End: Int, Tree: Int, Key: Text);
    /// A name is in the item `Has` and not in the item `Lacks`, or not with the same `Detail`.
    BTRFS_HALF_NAME = btrfs_half_name(File: File, Dir: File, Name: Text, Detail: Text, Has: Text, Lacks: Text);
    /// The `"size"` of a directory or the `"nbytes"` of another inode that has links, before and
    /// after, and the bytes that its items gain.
    BTRFS_INODE_BYTES = btrfs_inode_bytes(File: File, Field: Text, Old: Int, New: Int, Step: Int);
    /// An inode that keeps its generation has another file type.
    BTRFS_RETYPED = btrfs_retyped(File: File, OldMode: Int, Mode: Int);
    /// An inode without links that changed, and whether (1) or not (0) it has an orphan item.
    BTRFS_UNLINKED = btrfs_unlinked(File: File, IsOrphan: Int);
    /// A subvolume without references, and whether (1) or not (0) it has an orphan item.
    BTRFS_DELETED_SUBVOLUME = btrfs_deleted_subvolume(Id: Int, IsOrphan: Int);
}

/// Before and after a step.
#[derive(Clone, Copy)]
struct States<'a> {
    old: Option<&'a Trees<'a>>,
    new: &'a Trees<'a>,
}

impl<'a> States<'a> {
    fn on(self, side: Side) -> &'a Trees<'a> {
        self.old.filter(|_| side == Side::Old).unwrap_or(self.new)
    }

    fn each(self) -> impl Iterator<Item = (Side, &'a Trees<'a>)> {
        let old = self.old.map(|old| (Side::Old, old));
        old.into_iter().chain([(Side::New, self.new)])
    }

    /// The physical start and end of a logical range, which identify a fault across commits. A range
    /// that no chunk maps gets those of the superblock.
    fn place(self, logical: Span) -> (u64, u64) {
        let locate = |trees: &Trees<'_>| trees.chunks.locate(logical).ok();
        let found = locate(self.new).or_else(|| locate(self.old?));
        let span = found.map_or(SUPERBLOCK, |(first, _)| first);
        (span.start, span.end())
    }

    /// The location of a chunk's fault. Damage to a chunk item says nothing of the chunk's content.
    fn first_byte(self, address: u64) -> (u64, u64) {
        self.place(Span::new(address, 1))
    }
}

/// Takes the differences of a step, one tree after another.
pub(super) struct Audit<'a> {
    states: States<'a>,
    references: References,
    allocation: Allocation,
    devices: Devices,
    checksums: Checksums,
    subvolumes: Subvolumes,
}

/// The part of an [`Audit`] that takes the differences of one tree.
pub(super) struct TreeAudit<'t, 'a> {
    audit: &'t mut Audit<'a>,
    id: u64,
    top: BlockRef,
    /// `None` unless the tree is a subvolume.
    files: Option<Files<'a>>,
    /// The blocks that the tree has gained, minus those that it has lost.
    blocks: i128,
}

impl<'a> Audit<'a> {
    pub(super) fn new(old: Option<&'a Trees<'a>>, new: &'a Trees<'a>) -> Self {
        Self {
            states: States { old, new },
            references: References::default(),
            allocation: Allocation::default(),
            devices: Devices::default(),
            checksums: Checksums::default(),
            subvolumes: Subvolumes::default(),
        }
    }

    /// `base` is what the tree is compared with. That of a snapshot may be another subvolume.
    pub(super) fn tree(&mut self, id: u64, base: Version<'a>, top: BlockRef) -> TreeAudit<'_, 'a> {
        let files = is_subvolume(id).then(|| Files::new(self.states, id, base, top));
        TreeAudit {
            audit: self,
            id,
            top,
            files,
            blocks: 0,
        }
    }

    pub(super) fn finish(self, evidence: &mut Evidence) -> Result<()> {
        self.references.finish(self.states, evidence)?;
        self.allocation.finish(self.states, evidence)?;
        self.devices.finish(self.states, evidence)?;
        self.checksums.finish(self.states, evidence)?;
        self.subvolumes.finish(self.states, evidence)
    }
}

impl TreeAudit<'_, '_> {
    pub(super) fn block(
        &mut self,
        side: Side,
        block: &Arc<Block>,
        evidence: &mut Evidence,
    ) -> Result<()> {
        let states = self.audit.states;
        self.blocks += sign(side);
        if side == Side::New {
            layout::owner(states, self.id, block, evidence);
        }
        self.audit.references.block(states, side, block, evidence)
    }

    pub(super) fn item(&mut self, change: &Change<'_>, evidence: &mut Evidence) -> Result<()> {
        let audit = &mut *self.audit;
        let states = audit.states;
        let is_allowed = layout::is_allowed(self.id, change.key);
        if let Some(item) = &change.new {
            let file = self.files.as_ref().map(|files| files.id(change.key.object));
            let file = file.unwrap_or(FileId::NONE);
            match is_allowed {
                true => layout::neighbours(states, self.top, file, item, evidence)?,
                false => layout::stray(states, self.id, file, item, evidence),
            }
        }
        if !is_allowed {
            return Ok(());
        }
        if let Some(files) = &mut self.files {
            audit.subvolumes.entry(self.id, change)?;
            return files.item(change, &mut audit.checksums, evidence);
        }
        for (side, item) in change.sides() {
            match self.id {
                BTRFS_ROOT_TREE => audit.subvolumes.item(side, item)?,
                BTRFS_CHUNK_TREE | BTRFS_DEV_TREE => audit.devices.item(side, item)?,
                BTRFS_CSUM_TREE => audit.checksums.item(states, side, item),
                id => {
                    if id == BTRFS_EXTENT_TREE {
                        audit.references.item(side, item)?;
                        audit.checksums.extent(side, item)?;
                    }
                    audit.devices.item(side, item)?;
                    audit.allocation.item(states, side, item, evidence)?;
                }
            }
        }
        Ok(())
    }

    /// `roots` are the tree's own item before and after, if it had one before.
    pub(super) fn finish(self, roots: Option<(Root, Root)>, evidence: &mut Evidence) -> Result<()> {
        let audit = self.audit;
        let Some(files) = self.files else {
            return Ok(());
        };
        // btrfs-progs keeps `bytes_used` inexactly in other trees, and initialises it correctly in
        // none.
        if let Some((was, is)) = roots {
            let (start, end) = audit.states.first_byte(is.top.address);
            let counted = i128::from(is.used) - i128::from(was.used);
            let found = self.blocks * i128::from(audit.states.new.sb.nodesize());
            let row = row![start, end, "subvolume", self.id, counted, found];
            evidence.push(&BTRFS_USED, row);
        }
        files.finish(&mut audit.checksums, evidence)
    }
}
