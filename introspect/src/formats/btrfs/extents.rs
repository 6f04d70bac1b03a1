//! The extent tree: what is allocated, and what refers to it.

use std::fmt;

use blksight_spec::View;
use blksight_spec::btrfs::{
    BTRFS_EXTENT_TREE, BTRFS_ROOT_TREE, BtrfsExtentDataRef, BtrfsExtentItem, BtrfsKeyType,
};

use super::block::{BlockRef, Item};
use super::diff::Diff;
use super::roots::{file_id, is_subvolume};
use super::trees::Trees;
use super::types;
use crate::model::error::{Error, Result};
use crate::model::facts::Facts;
use crate::model::file::FileId;
use crate::model::map::{Claim, DATA};
use crate::model::side::Side;
use crate::model::span::Span;

/// A back reference, which says where to find the pointers to an extent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum BackRef {
    File {
        /// The tree need not be a subvolume, and its snapshots may reference the extent too.
        file: FileId,
        /// Where in the file the extent would start, modulo 2^64.
        offset: u64,
    },
    /// The address of a leaf that points to data.
    Leaf(u64),
    /// The id of a tree that points to a block.
    Tree(u64),
    /// The address of a node that points to a block.
    Node(u64),
}

impl fmt::Display for BackRef {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::File { file, offset } => {
                let (inode, tree, offset) = (file.inode, file.subvolume, offset.cast_signed());
                write!(f, "inode {inode} of tree {tree} at offset {offset}")
            }
            Self::Leaf(address) => write!(f, "leaf {address}"),
            Self::Tree(id) => write!(f, "tree {id}"),
            Self::Node(address) => write!(f, "node {address}"),
        }
    }
}

/// Receives a back reference and its count.
type Visit<'a> = &'a mut dyn FnMut(BackRef, u32);

impl BackRef {
    fn visit_file(data: &BtrfsExtentDataRef<'_>, visit: Visit<'_>) {
        let file = file_id(data.root(), data.objectid());
        let offset = data.offset();
        visit(Self::File { file, offset }, data.count());
    }

    /// Visits the inline or keyed back references of an item of the extent tree.
    pub(super) fn each(item: &Item<'_>, visit: Visit<'_>) -> Result<()> {
        let view = item.view()?;
        if let Some(extent) = view.body_as_extent_item()? {
            Self::each_inline(&extent, visit)?;
        } else if let Some(data) = view.body_as_extent_data_ref()? {
            Self::visit_file(&data, visit);
        } else if let Some(shared) = view.body_as_shared_data_ref()? {
            visit(Self::Leaf(item.key.offset), shared.count());
        } else if item.key.kind == BtrfsKeyType::TREE_BLOCK_REF {
            visit(Self::Tree(item.key.offset), 1);
        } else if item.key.kind == BtrfsKeyType::SHARED_BLOCK_REF {
            visit(Self::Node(item.key.offset), 1);
        }
        Ok(())
    }

    fn each_inline(extent: &BtrfsExtentItem<'_>, visit: Visit<'_>) -> Result<()> {
        for inline in extent.inline_refs()? {
            let inline = inline?;
            if let Some(inline) = inline.as_inline_data_ref() {
                Self::visit_file(&inline.data(), visit);
            } else if let Some(shared) = inline.as_inline_shared_data_ref() {
                visit(Self::Leaf(shared.parent()), shared.count());
            } else if let Some(tree) = inline.as_inline_tree_ref() {
                visit(Self::Tree(tree.root()), 1);
            } else if let Some(shared) = inline.as_inline_shared_block_ref() {
                visit(Self::Node(shared.parent()), 1);
            } else {
                // Nothing after a reference of an unknown type can be found.
                inline.constrained()?;
            }
        }
        Ok(())
    }
}

impl Trees<'_> {
    pub(super) fn extent_tree(&self) -> Result<BlockRef> {
        self.root_of(BTRFS_EXTENT_TREE)?
            .ok_or_else(|| Error::corrupt("there is no extent tree"))
    }
}

/// Reports the claims of the extents that differ. Without `old`, that is all of them.
pub(super) fn claim_changes(
    old: Option<&Trees<'_>>,
    new: &Trees<'_>,
    facts: &mut dyn Facts,
) -> Result<()> {
    let was = old.map(Trees::extent_tree).transpose()?;
    for change in Diff::new(old.zip(was), Some((new, new.extent_tree()?)))?.items() {
        for (side, item) in change?.sides() {
            let trees = old.filter(|_| side == Side::Old).unwrap_or(new);
            if let Some(claim) = claim(item)? {
                trees.chunks.claim(side, claim, facts)?;
            }
        }
    }
    Ok(())
}

/// The item's claim, in logical addresses. It depends on the item alone, so it changes only with it.
fn claim(item: &Item<'_>) -> Result<Option<Claim>> {
    let view = item.view()?;
    let Some(extent) = view.body_as_extent_item()? else {
        return Ok(None);
    };
    let span = Span::new(item.key.object, extent.length());
    if extent.is_tree_block() {
        return Ok(Some(Claim::new(&types::TREE_BLOCK, span)));
    }
    let mut only = None;
    BackRef::each_inline(&extent, &mut |reference, count| match reference {
        BackRef::File { file, offset } if u64::from(count) == extent.refs() => {
            only = Some((file, offset))
        }
        _ => {}
    })?;
    Ok(Some(match only {
        Some((file, _)) if file.subvolume == BTRFS_ROOT_TREE => {
            Claim::new(&types::SPACE_CACHE, span)
        }
        Some((file, offset)) if is_subvolume(file.subvolume) => {
            Claim::new(&DATA, span).owned_by(file).at(offset)
        }
        _ => Claim::new(&DATA, span),
    }))
}
