//! Resolves the pointers that Ext4's format header declares.

use blksight_spec::ext4::{
    Ext4DataBlock, Ext4Inode, Ext4SuperBlock, Ext4XattrEntry, Ext4XattrIndex, Jbd2Copy,
};
use blksight_spec::{Container, Node, Place, Pointer, Type, View};
use smallvec::smallvec;

use super::geometry::SUPERBLOCK;
use super::log::LogBlock;
use super::{Blocks, FsBlock};
use crate::model::contract::{AddressSpaces, FieldUse, Patches, RawContainer};
use crate::model::error::Result;
use crate::model::file::{FileId, Kind};
use crate::model::span::Span;
use crate::model::to_usize;

impl Blocks<'_> {
    /// Part of the committed copy of a block, which may be in the journal.
    fn stored(&self, block: FsBlock, offset: u64, size: u64) -> Result<RawContainer> {
        let at = self.state.journal_copy(block).map_or(block, |copy| copy.at);
        let start = self.geometry.span(at, 1).start;
        let bytes = self.read(block)?;
        let rest = bytes.get(to_usize(offset)..).unwrap_or_default();
        Ok(RawContainer {
            bytes: rest.get(..to_usize(size)).unwrap_or(rest).into(),
            copies: smallvec![start + offset],
        })
    }

    fn unjournalled(&self, span: Span) -> Result<RawContainer> {
        Ok(RawContainer {
            bytes: self.reader.read(span)?,
            copies: smallvec![span.start],
        })
    }
}

impl AddressSpaces for Blocks<'_> {
    fn superblock(&self) -> Result<(&'static Type, Place, RawContainer)> {
        let block = self.geometry.block_at(SUPERBLOCK.start);
        let offset = SUPERBLOCK.start % self.geometry.block_size;
        Ok((
            Ext4SuperBlock::TYPE,
            Place::default(),
            self.stored(block, offset, SUPERBLOCK.len)?,
        ))
    }

    /// A copy in the journal is reached through the pointer to its block.
    fn follows(&self, pointer: &Pointer) -> bool {
        ![Ext4DataBlock::TYPE, Jbd2Copy::TYPE].contains(&pointer.target)
    }

    fn read(&self, pointer: &Pointer, container: Container) -> Result<Option<RawContainer>> {
        let address = container.place.id;
        let block = match (pointer.space, &self.state.journal) {
            ("block", _) => FsBlock(address),
            ("descriptors", _) => self.geometry.descriptor_block(address),
            ("file", Some(journal)) => {
                return self.unjournalled(journal.superblock_span()).map(Some);
            }
            ("log", Some(journal)) => {
                let span = journal.control_block(LogBlock(address), self.reader)?;
                return span.map(|span| self.unjournalled(span)).transpose();
            }
            _ => return Ok(None),
        };
        self.stored(block, container.offset, pointer.size).map(Some)
    }

    fn is_in_use(&self, node: &Node<'_>) -> Result<bool> {
        if node.ty() != Ext4Inode::TYPE {
            return Ok(true);
        }
        let found = self.geometry.locate_inode(node.place().index);
        found.map_or(Ok(false), |(group, index)| {
            Ok(self.inode_bits(group)?.has(index))
        })
    }

    fn file(&self, _: &Node<'_>, part: &Node<'_>) -> Option<FileId> {
        Some(FileId::plain(
            part.enclosing(Ext4Inode::TYPE)?.place().index,
        ))
    }

    /// Inline data begins in the inode, and goes on in an attribute.
    fn field_use(&self, part: &Node<'_>, field: &str) -> FieldUse {
        let is_place = match Ext4XattrEntry::cast(*part) {
            Some(entry) => {
                entry.e_name_index() == Ext4XattrIndex::SYSTEM
                    && entry.e_name().is_ok_and(|name| name == b"data")
            }
            None => field == "i_block",
        };
        let inode = part.enclosing(Ext4Inode::TYPE).filter(|_| is_place);
        match inode.and_then(|inode| Ext4Inode::cast(*inode)) {
            Some(inode)
                if inode.is_inline()
                    && Kind::of_mode(inode.i_mode().into()) == Some(Kind::File) =>
            {
                FieldUse::Content
            }
            _ => FieldUse::Metadata,
        }
    }

    fn fix_outer_checksums(&self, stored: &RawContainer, patches: &mut Patches) -> Result<()> {
        let Some(journal) = &self.state.journal else {
            return Ok(());
        };
        let mut blocks = stored
            .copies
            .iter()
            .map(|start| self.geometry.block_at(*start));
        blocks.try_for_each(|block| journal.fix_tag(block, self.reader, patches))
    }
}
