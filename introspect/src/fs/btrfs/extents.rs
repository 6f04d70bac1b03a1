//! The extent tree: what is allocated, and what refers to it.

use blksight_spec::View;
use blksight_spec::btrfs::{
    BTRFS_EXTENT_TREE, BTRFS_ROOT_TREE, BtrfsExtentDataRef, BtrfsExtentItem, BtrfsKeyType,
};

use super::block::{BlockRef, Item};
use super::diff::Diff;
use super::forest::Forest;
use super::roots::is_subvolume;
use super::types;
use crate::facts::{Facts, Side};
use crate::map::{Claim, DATA};
use crate::volume::Span;
use crate::{Error, FileId, Result};

/// Says where to look for the files that hold a data extent.
#[derive(Clone, Copy, Debug)]
pub(super) enum BackRef {
    File {
        /// It need not be of a subvolume, and snapshots of it may hold the extent too.
        file: FileId,
        /// Where in the file the extent would start. It wraps.
        offset: u64,
        /// How many of the file's items it stands for.
        count: u64,
    },
    /// The address of a leaf.
    Leaf(u64),
}

impl BackRef {
    fn file(data: &BtrfsExtentDataRef<'_>) -> Self {
        Self::File {
            file: FileId {
                subvolume: data.root(),
                inode: data.objectid(),
            },
            offset: data.offset(),
            count: data.count().into(),
        }
    }

    /// Visits those that an item of the extent tree holds, or is.
    pub(super) fn each(item: &Item<'_>, visit: &mut dyn FnMut(Self)) -> Result<()> {
        let view = item.view()?;
        if let Some(extent) = view.body_as_extent_item()? {
            Self::each_inline(&extent, visit)?;
        } else if let Some(data) = view.body_as_extent_data_ref()? {
            visit(Self::file(&data));
        } else if item.key.kind == BtrfsKeyType::SHARED_DATA_REF {
            visit(Self::Leaf(item.key.offset));
        }
        Ok(())
    }

    fn each_inline(extent: &BtrfsExtentItem<'_>, visit: &mut dyn FnMut(Self)) -> Result<()> {
        for inline in extent.inline_refs()? {
            let inline = inline?;
            if let Some(inline) = inline.as_inline_data_ref() {
                visit(Self::file(&inline.data()));
            } else if let Some(shared) = inline.as_inline_shared_data_ref() {
                visit(Self::Leaf(shared.parent()));
            } else {
                // Nothing after a reference of an unknown type can be found.
                inline.constrained()?;
            }
        }
        Ok(())
    }
}

impl Forest<'_> {
    pub(super) fn extent_tree(&self) -> Result<BlockRef> {
        self.root_of(BTRFS_EXTENT_TREE)?
            .ok_or_else(|| Error::corrupt("there is no extent tree"))
    }
}

/// Tells the claims of the extents that differ. Without `old`, that is all of them.
pub(super) fn claim_changes(
    old: Option<&Forest<'_>>,
    new: &Forest<'_>,
    facts: &mut dyn Facts,
) -> Result<()> {
    let was = old.map(Forest::extent_tree).transpose()?;
    for change in Diff::new(old.zip(was), Some((new, new.extent_tree()?)))?.items() {
        for (side, item) in change?.sides() {
            let forest = old.filter(|_| side == Side::Old).unwrap_or(new);
            if let Some(claim) = claim(item)? {
                forest.chunks.claim(side, claim, facts)?;
            }
        }
    }
    Ok(())
}

/// In logical addresses. It follows from the item alone, so it changes only when the item does.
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
    BackRef::each_inline(&extent, &mut |reference| match reference {
        BackRef::File {
            file,
            offset,
            count,
        } if count == extent.refs() => only = Some((file, offset)),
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
