//! Pointers against back references.
//!
//! A block's pointers count once, however many trees share it, and for as long as the extent tree
//! lists it. So the pointers that a step adds and drops are those of the blocks that it allocates
//! and frees, whichever tree they are in, and a snapshot costs one block.

use std::sync::Arc;

use blksight_spec::btrfs::{
    BTRFS_CHUNK_TREE, BTRFS_RELOC_TREE, BTRFS_ROOT_TREE, BtrfsExtentFlags, BtrfsHeaderFlags,
    BtrfsKeyType,
};

use super::balance::Balance;
use super::*;
use crate::formats::btrfs::extents::BackRef;
use crate::formats::btrfs::roots::{file_id, is_subvolume};
use crate::model::HashMap;

/// The extent item of a tree block.
#[derive(Clone, Copy, PartialEq, Eq)]
struct TreeExtent {
    generation: u64,
    level: u64,
    /// `FULL_BACKREF`: the block's children refer back to its address, and not to its owner.
    is_full_backref: bool,
}

impl TreeExtent {
    /// Also returns the extent's `refs`. `None` for any other item.
    fn of(item: &Item<'_>) -> Result<Option<(Self, u64)>> {
        let view = item.view()?;
        let extent = view.body_as_extent_item()?;
        let Some(extent) = extent.filter(|extent| extent.is_tree_block()) else {
            return Ok(None);
        };
        let info = extent.block_info()?;
        let listed = Self {
            generation: extent.generation(),
            level: info.map_or(item.key.offset, |info| info.level().into()),
            is_full_backref: extent.flags().contains(BtrfsExtentFlags::FULL_BACKREF),
        };
        Ok(Some((listed, extent.refs())))
    }

    /// The back reference that each child of this node has.
    fn as_parent(self, node: &Block) -> BackRef {
        match self.is_full_backref {
            true => BackRef::Node(node.at.address),
            false => BackRef::Tree(node.owner),
        }
    }
}

#[derive(Default)]
pub(super) struct References {
    /// The blocks whose pointers are yet to be counted, by side.
    unread: [HashMap<u64, TreeExtent>; 2],
    pointers: Balance<(Span, BackRef)>,
    /// Pointers minus back references.
    backrefs: Balance<(u64, BackRef)>,
    /// Pointers minus `refs`.
    counts: Balance<Span>,
}

impl References {
    /// Adds an item of the extent tree. Of two versions, the old one comes first.
    pub(super) fn item(&mut self, side: Side, item: &Item<'_>) -> Result<()> {
        let address = item.key.object;
        BackRef::each(item, &mut |backref, count| {
            self.backrefs
                .add((address, backref), -sign(side) * i128::from(count));
        })?;
        if let Some(extent) = item.view()?.body_as_extent_item()? {
            let span = Span::new(address, extent.length());
            self.counts
                .add(span, -sign(side) * i128::from(extent.refs()));
        }
        if let Some((listed, _)) = TreeExtent::of(item)? {
            let old = &mut self.unread[Side::Old as usize];
            if side == Side::New && old.get(&address) == Some(&listed) {
                old.remove(&address);
            } else {
                self.unread[side as usize].insert(address, listed);
            }
        }
        Ok(())
    }

    /// Counts the pointers of a block, if they are still to be counted.
    pub(super) fn block(
        &mut self,
        states: States<'_>,
        side: Side,
        block: &Arc<Block>,
        evidence: &mut Evidence,
    ) -> Result<()> {
        let (trees, address) = (states.on(side), block.at.address);
        let Some(listed) = self.unread[side as usize].remove(&address) else {
            return Ok(());
        };
        // A block's header can require full back references, but cannot rule them out.
        let flags = block.view(trees.path())?.header().flags();
        let by_address = listed.is_full_backref
            || flags.contains(BtrfsHeaderFlags::RELOC)
            || !flags.contains(BtrfsHeaderFlags::MIXED_BACKREF);
        for (field, own, in_extent) in [
            ("level", block.at.level.into(), listed.level),
            ("generation", block.at.generation, listed.generation),
            (
                "full_backref",
                u64::from(by_address),
                u64::from(listed.is_full_backref),
            ),
        ] {
            if side == Side::New && own != in_extent {
                let (start, end) = states.place(trees.block_span(address));
                evidence.push(
                    &BTRFS_BLOCK_EXTENT,
                    row![start, end, address, field, own, in_extent],
                );
            }
        }
        for slot in 0..block.keys.len() {
            let pointer = match block.child(slot) {
                Some(child) => Some((trees.block_span(child.address), listed.as_parent(block))),
                None if !may_point(block.keys[slot].kind) => None,
                None => item_pointer(trees, listed, &Item::new(block, slot, trees.path()))?,
            };
            if let Some(pointer) = pointer {
                self.pointers.add(pointer, sign(side));
            }
        }
        Ok(())
    }

    fn count(&mut self, (span, backref): (Span, BackRef), amount: i128) {
        self.backrefs.add((span.start, backref), amount);
        self.counts.add(span, amount);
    }

    pub(super) fn finish(mut self, states: States<'_>, evidence: &mut Evidence) -> Result<()> {
        for (side, trees) in states.each() {
            let mut unread: Vec<_> = self.unread[side as usize].keys().copied().collect();
            unread.sort_unstable();
            for address in unread {
                let block = trees.block_at(address)?;
                let is_new = side == Side::New && block.at.generation == trees.sb.generation();
                if is_new && self.unread[side as usize][&address].is_full_backref {
                    check_relocated(trees, &block, evidence)?;
                }
                self.block(states, side, &block, evidence)?;
            }
            for (top, tree) in [
                (trees.root_tree(), BTRFS_ROOT_TREE),
                (trees.chunk_tree(), BTRFS_CHUNK_TREE),
            ] {
                self.count(
                    (trees.block_span(top.address), BackRef::Tree(tree)),
                    sign(side),
                );
            }
        }
        for (pointer, amount) in std::mem::take(&mut self.pointers).nonzero() {
            self.count(pointer, amount);
        }
        // Thousands of trees may be waiting to be dropped, so read them only to explain a mismatch.
        if !self.backrefs.is_zero() {
            for (side, trees) in states.each() {
                for top in trees.dropping_trees()? {
                    dropped_pointers(trees, top, &mut |pointer| self.count(pointer, -sign(side)))?;
                }
            }
        }

        for ((address, backref), excess) in self.backrefs.nonzero() {
            let (start, end) = states.first_byte(address);
            let file = match backref {
                BackRef::File { file, .. } if is_subvolume(file.subvolume) => file,
                _ => FileId::NONE,
            };
            let row = row![file, start, end, address, backref.to_string(), excess];
            evidence.push(&BTRFS_BACK_REFERENCE, row);
        }
        for (span, excess) in self.counts.nonzero() {
            let (start, end) = states.place(span);
            evidence.push(
                &BTRFS_REFERENCE_COUNT,
                row![start, end, span.start, span.len, excess],
            );
        }
        Ok(())
    }
}

/// Checks the items of a block that no tree comparison has visited.
fn check_relocated(trees: &Trees<'_>, block: &Arc<Block>, evidence: &mut Evidence) -> Result<()> {
    for slot in (0..block.keys.len()).filter(|_| block.at.level == 0) {
        let item = Item::new(block, slot, trees.path());
        let outer = evidence.enter_file(file_id(block.owner, item.key.object));
        evidence.leave_file(outer, item.check())?;
    }
    Ok(())
}

fn may_point(kind: BtrfsKeyType) -> bool {
    matches!(kind, BtrfsKeyType::ROOT_ITEM | BtrfsKeyType::EXTENT_DATA)
}

/// The extent that an item points to, and the back reference that the extent must have.
fn item_pointer(
    trees: &Trees<'_>,
    leaf: TreeExtent,
    item: &Item<'_>,
) -> Result<Option<(Span, BackRef)>> {
    let view = item.view()?;
    if let Some(root) = view.body_as_root_item()? {
        // Relocation trees all have one id, so the top of each refers back to itself.
        let backref = match item.key.object {
            BTRFS_RELOC_TREE => BackRef::Node(root.bytenr()),
            tree => BackRef::Tree(tree),
        };
        return Ok(Some((trees.block_span(root.bytenr()), backref)));
    }
    let extent = view
        .body_as_file_extent()?
        .and_then(|it| it.as_disk_extent());
    let Some(extent) = extent.filter(|extent| extent.disk_bytenr() != 0) else {
        return Ok(None);
    };
    let backref = match leaf.is_full_backref {
        true => BackRef::Leaf(item.leaf.at.address),
        false => BackRef::File {
            file: file_id(item.leaf.owner, item.key.object),
            offset: item.key.offset.wrapping_sub(extent.offset()),
        },
    };
    let span = Span::new(extent.disk_bytenr(), extent.disk_num_bytes());
    Ok(Some((span, backref)))
}

/// Visits the pointers that no longer count in a tree that is being dropped.
///
/// Linux drops them from left to right, and leaves the nodes unchanged. `drop_progress` may lag behind,
/// so the back references show how far the drop has come.
fn dropped_pointers(
    trees: &Trees<'_>,
    top: BlockRef,
    visit: &mut dyn FnMut((Span, BackRef)),
) -> Result<()> {
    let extents = trees.extent_tree()?;
    let has_backref = |child: BlockRef, backref: BackRef| -> Result<bool> {
        let mut has_backref = false;
        for item in trees.items(extents, Key::all_of(child.address))? {
            BackRef::each(&item?, &mut |other, _| has_backref |= other == backref)?;
        }
        Ok(has_backref)
    };
    let mut next = Some(top);
    while let Some(at) = next.take().filter(|at| at.level > 0) {
        let item = trees.first(extents, Key::all_of(at.address))?;
        // Another tree keeps a shared node whole.
        let Some((listed, 1)) = item.map_or(Ok(None), |item| TreeExtent::of(&item))? else {
            break;
        };
        let node = trees.follow(at)?;
        let backref = listed.as_parent(&node);
        for child in (0..).map_while(|slot| node.child(slot)) {
            if has_backref(child, backref)? {
                next = Some(child);
                break;
            }
            visit((trees.block_span(child.address), backref));
        }
    }
    Ok(())
}
