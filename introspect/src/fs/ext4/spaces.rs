//! Where the pointers of Ext4's header lead.

use blksight_spec::ext4::{Ext4DataBlock, Ext4Inode, Ext4SuperBlock, Jbd2Copy};
use blksight_spec::{Container, Node, Place, Pointer, Type, View};
use smallvec::smallvec;

use super::geometry::SUPERBLOCK;
use super::log::LogBlock;
use super::{Blocks, FsBlock};
use crate::structures::{Patches, Spaces, Stored};
use crate::volume::Span;
use crate::{Result, to_usize};

impl Blocks<'_> {
    /// Part of the committed copy of a block, which may be in the journal.
    fn stored(&self, block: FsBlock, offset: u64, size: u64) -> Result<Stored> {
        let journal = self.state.journal.as_ref();
        let copy = journal.and_then(|journal| journal.copy_of(block));
        let start = self
            .geometry
            .span(copy.map_or(block, |copy| copy.at), 1)
            .start;
        let bytes = self.read(block)?;
        let part = bytes.iter().skip(to_usize(offset)).take(to_usize(size));
        Ok(Stored {
            bytes: part.copied().collect(),
            copies: smallvec![start + offset],
        })
    }

    fn unjournalled(&self, span: Span) -> Result<Stored> {
        Ok(Stored {
            bytes: self.reader.read(span)?,
            copies: smallvec![span.start],
        })
    }
}

impl Spaces for Blocks<'_> {
    fn superblock(&self) -> Result<(&'static Type, Place, Stored)> {
        let (block, offset) = (
            self.geometry.block_at(SUPERBLOCK.start),
            SUPERBLOCK.start % self.geometry.block_size,
        );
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

    fn read(&self, pointer: &Pointer, container: Container) -> Result<Option<Stored>> {
        let address = container.place.id;
        let block = match (pointer.space, &self.state.journal) {
            ("block", _) => FsBlock(address),
            ("descriptors", _) => self.geometry.descriptor_block(address),
            ("file", Some(journal)) => {
                return self.unjournalled(journal.superblock_span()).map(Some);
            }
            ("log", Some(journal)) => {
                let span = journal.own_block(LogBlock(address), self.reader)?;
                return span.map(|span| self.unjournalled(span)).transpose();
            }
            _ => return Ok(None),
        };
        self.stored(block, container.offset, pointer.size).map(Some)
    }

    fn is_in_use(&self, node: &Node<'_>) -> Result<bool> {
        Ok(node.ty() != Ext4Inode::TYPE || self.slot(node.place().index)?.is_some())
    }

    fn mend_around(&self, stored: &Stored, patches: &mut Patches) -> Result<()> {
        let Some(journal) = &self.state.journal else {
            return Ok(());
        };
        let mut blocks = stored
            .copies
            .iter()
            .map(|start| self.geometry.block_at(*start));
        blocks.try_for_each(|block| journal.mend(block, self.reader, patches))
    }
}
