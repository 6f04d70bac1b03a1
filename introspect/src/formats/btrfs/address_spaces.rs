//! Resolves the pointers that Btrfs's format header declares.

use blksight_spec::btrfs::{
    BTRFS_LAST_FREE_OBJECTID, BtrfsHeader, BtrfsInlineExtent, BtrfsInodeItem, BtrfsItem,
    BtrfsKeyType, BtrfsLeaf, BtrfsSuperBlock, BtrfsTreeBlock,
};
use blksight_spec::{Container, Node, Place, Pointer, Type, View};
use smallvec::smallvec;

use super::roots::{file_id, is_subvolume};
use super::superblock::SUPERBLOCK;
use super::trees::Trees;
use crate::model::contract::{AddressSpaces, FieldUse, RawContainer};
use crate::model::error::Result;
use crate::model::file::FileId;
use crate::model::records::id_of;

/// The item that is or contains `part`, and not the root item further up its path.
fn item_of<'a>(part: &Node<'a>) -> Option<BtrfsItem<'a>> {
    let item = part.enclosing(BtrfsItem::TYPE)?;
    BtrfsItem::cast(*item).filter(|_| item.place().id == part.place().id)
}

impl AddressSpaces for Trees<'_> {
    fn superblock(&self) -> Result<(&'static Type, Place, RawContainer)> {
        let stored = RawContainer {
            bytes: self.reader.read(SUPERBLOCK)?,
            copies: smallvec![SUPERBLOCK.start],
        };
        Ok((BtrfsSuperBlock::TYPE, self.sb.node().place(), stored))
    }

    fn follows(&self, pointer: &Pointer) -> bool {
        pointer.target == BtrfsTreeBlock::TYPE
    }

    fn read(&self, _: &Pointer, container: Container) -> Result<Option<RawContainer>> {
        let (first, second) = self.chunks.locate(self.block_span(container.place.id))?;
        Ok(Some(RawContainer {
            bytes: self.reader.read_once(first)?,
            copies: std::iter::once(first)
                .chain(second)
                .map(|copy| copy.start)
                .collect(),
        }))
    }

    /// The subvolume is the one that wrote the leaf, which snapshots of it may share.
    fn file(&self, container: &Node<'_>, part: &Node<'_>) -> Option<FileId> {
        let item = item_of(part)?;
        let subvolume = BtrfsLeaf::cast(*container)?.header().owner();
        let inode = item.key().objectid();
        (is_subvolume(subvolume) && inode <= BTRFS_LAST_FREE_OBJECTID)
            .then_some(file_id(subvolume, inode))
    }

    fn field_use(&self, part: &Node<'_>, _field: &str) -> FieldUse {
        match part.ty() == BtrfsInlineExtent::TYPE {
            true => FieldUse::Content,
            false => FieldUse::Metadata,
        }
    }

    /// A header's id is its block's address. Anything in an item's body has the key's object id.
    fn id(&self, container: &Node<'_>, part: &Node<'_>) -> u64 {
        if part.ty() == BtrfsHeader::TYPE {
            return container.place().id;
        }
        let object = || {
            let item = item_of(part)?;
            let within = (part.offset() as u64).checked_sub(item.body_offset())?;
            (within < item.size().into()).then_some(())?;
            // The inode item embedded in a root item is not a real inode.
            let is_embedded =
                part.ty() == BtrfsInodeItem::TYPE && item.key().r#type() == BtrfsKeyType::ROOT_ITEM;
            Some(if is_embedded {
                0
            } else {
                item.key().objectid()
            })
        };
        object().unwrap_or_else(|| id_of(part))
    }
}
