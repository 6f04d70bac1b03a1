//! Where the pointers of Btrfs's header lead.

use blksight_spec::btrfs::{
    BtrfsHeader, BtrfsInodeItem, BtrfsKeyType, BtrfsLeaf, BtrfsSuperBlock, BtrfsTreeBlock,
};
use blksight_spec::{Container, Node, Place, Pointer, Type, View};
use smallvec::smallvec;

use super::forest::Forest;
use super::superblock::SUPERBLOCK;
use crate::Result;
use crate::records::id_of;
use crate::structures::{Spaces, Stored};

impl Spaces for Forest<'_> {
    fn superblock(&self) -> Result<(&'static Type, Place, Stored)> {
        let stored = Stored {
            bytes: self.reader.read(SUPERBLOCK)?,
            copies: smallvec![SUPERBLOCK.start],
        };
        Ok((BtrfsSuperBlock::TYPE, self.sb.node().place(), stored))
    }

    fn follows(&self, pointer: &Pointer) -> bool {
        pointer.target == BtrfsTreeBlock::TYPE
    }

    fn read(&self, _: &Pointer, container: Container) -> Result<Option<Stored>> {
        let (first, second) = self.chunks.locate(self.block_span(container.place.id))?;
        Ok(Some(Stored {
            bytes: self.reader.read(first)?,
            copies: std::iter::once(first)
                .chain(second)
                .map(|copy| copy.start)
                .collect(),
        }))
    }

    /// A header has the address of its block, and whatever is in an item's body its key's object id.
    fn id(&self, container: &Node<'_>, part: &Node<'_>) -> u64 {
        if part.ty() == BtrfsHeader::TYPE {
            return container.place().id;
        }
        let object = || {
            let (leaf, at) = (BtrfsLeaf::cast(*container)?, part.offset() as u64);
            let mut items = leaf.items().ok()?.map_while(|item| item.ok());
            let item = items.find(|item| {
                at.checked_sub(item.body_offset())
                    .is_some_and(|within| within < item.size().into())
            })?;
            // What a root item begins with is no inode.
            let is_junk =
                part.ty() == BtrfsInodeItem::TYPE && item.key().r#type() == BtrfsKeyType::ROOT_ITEM;
            Some(if is_junk { 0 } else { item.key().objectid() })
        };
        object().unwrap_or_else(|| id_of(part))
    }
}
