//! The blocks and inodes of one committed state.

use blksight_spec::View;
use blksight_spec::ext4::{Ext4Inode, Ext4RoCompat, Ext4SuperBlock};

use super::geometry::Geometry;
use super::{Ext4, FsBlock};
use crate::model::error::{Error, Result};
use crate::model::to_usize;
use crate::model::volume::{Bytes, Reader};

/// The size of the largest read.
const BULK_BYTES: u64 = 1 << 20;

pub(super) struct Blocks<'a> {
    pub(super) state: &'a Ext4,
    pub(super) geometry: &'a Geometry,
    pub(super) sb: Ext4SuperBlock<'a>,
    pub(super) reader: &'a Reader<'a>,
}

/// Which inodes of a group are in use.
pub(super) struct InodeBitmap(Option<Bytes>);

impl InodeBitmap {
    pub(super) const NONE: Self = Self(None);

    pub(super) fn bytes(&self) -> &[u8] {
        self.0.as_deref().unwrap_or_default()
    }

    pub(super) fn has(&self, index: u64) -> bool {
        self.bytes()
            .get(to_usize(index / 8))
            .is_some_and(|byte| byte >> (index % 8) & 1 == 1)
    }
}

/// An inode's number, with its block of the inode table.
pub(super) struct Slot {
    bytes: Bytes,
    block: FsBlock,
    inode: u64,
}

impl<'a> Blocks<'a> {
    pub(super) fn new(state: &'a Ext4, reader: &'a Reader<'a>) -> Result<Self> {
        Ok(Self {
            state,
            geometry: &state.sb.geometry,
            sb: state.sb.view()?,
            reader,
        })
    }

    pub(super) fn has_ro_compat(&self, feature: Ext4RoCompat) -> bool {
        self.sb.s_feature_ro_compat().contains(feature)
    }

    pub(super) fn within(&self, first: FsBlock, blocks: u64) -> Result<()> {
        if first.plus(blocks).0 > self.geometry.blocks {
            return Err(Error::corrupt(format!(
                "a pointer leads past the last block, to block {}",
                first.0
            )));
        }
        Ok(())
    }

    pub(super) fn read(&self, block: FsBlock) -> Result<Bytes> {
        if let Some(copy) = self.state.journal_copy(block) {
            return copy.read(self.reader, self.geometry);
        }
        self.within(block, 1)?;
        self.reader.read(self.geometry.span(block, 1))
    }

    /// Visits a run of blocks, each with its index in the run.
    pub(super) fn each(
        &self,
        first: FsBlock,
        blocks: u64,
        mut visit: impl FnMut(u64, &[u8]) -> Result<()>,
    ) -> Result<()> {
        if blocks == 1 {
            return visit(0, &self.read(first)?);
        }
        self.within(first, blocks)?;
        let size = self.geometry.block_size;
        let mut buffer = vec![0; to_usize(BULK_BYTES.min(blocks * size))];
        for start in (0..blocks).step_by(to_usize(BULK_BYTES / size)) {
            let buffer = &mut buffer[..to_usize(BULK_BYTES.min((blocks - start) * size))];
            self.reader
                .read_into(self.geometry.span(first.plus(start), 1).start, buffer)?;
            for (n, home) in (start..).zip(buffer.chunks(to_usize(size))) {
                match self.state.is_in_journal(first.plus(n)) {
                    true => visit(n, &self.read(first.plus(n))?)?,
                    false => visit(n, home)?,
                }
            }
        }
        Ok(())
    }

    pub(super) fn inode_bits(&self, group: u64) -> Result<InodeBitmap> {
        match self.state.groups.get(to_usize(group)) {
            Some(group) if group.has_inodes => {
                Ok(InodeBitmap(Some(self.read(group.inode_bitmap)?)))
            }
            _ => Ok(InodeBitmap::NONE),
        }
    }

    /// The block of a group's inode table that contains the inode at `index`.
    pub(super) fn table_block(&self, group: u64, index: u64) -> Result<FsBlock> {
        let table = self.state.group(group)?.inode_table;
        Ok(table.plus(index / self.geometry.inodes_per_block))
    }

    /// `None` if the inode is not in use.
    pub(super) fn slot(&self, inode: u64) -> Result<Option<Slot>> {
        let Some((group, index)) = self.geometry.locate_inode(inode) else {
            return Ok(None);
        };
        if !self.inode_bits(group)?.has(index) {
            return Ok(None);
        }
        let block = self.table_block(group, index)?;
        Ok(Some(Slot {
            bytes: self.read(block)?,
            block,
            inode,
        }))
    }

    pub(super) fn inode<'s>(&'s self, slot: &'s Slot) -> Result<Ext4Inode<'s>> {
        self.inode_in(&slot.bytes, slot.block, slot.inode)
    }

    /// Finds an inode in its block of the table.
    pub(super) fn inode_in<'s>(
        &'s self,
        bytes: &'s [u8],
        block: FsBlock,
        inode: u64,
    ) -> Result<Ext4Inode<'s>> {
        let index = (inode - 1) % self.geometry.inodes_per_group % self.geometry.inodes_per_block;
        let bytes = &bytes[to_usize(index * self.geometry.inode_size)..];
        Ok(Ext4Inode::parse(bytes, block.place(inode), self.sb.path())?)
    }

    /// Calls `work` with the inode, if it is in use.
    pub(super) fn with_inode<T>(
        &self,
        inode: u64,
        work: impl FnOnce(&Ext4Inode<'_>) -> Result<T>,
    ) -> Result<Option<T>> {
        self.slot(inode)?
            .map(|slot| work(&self.inode(&slot)?))
            .transpose()
    }
}
