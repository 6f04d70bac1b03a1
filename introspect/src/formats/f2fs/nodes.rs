//! The nodes of one committed state.

use blksight_spec::View;
use blksight_spec::f2fs::{
    F2FS_BLOCK_SIZE, F2FS_ROOT_INODE, F2fsInode, F2fsNatEntry, F2fsSuperBlock,
};

use super::geometry::Geometry;
use super::table::Entry;
use super::{F2fs, FsBlock, types};
use crate::formats::helpers::place_at;
use crate::model::error::{Error, Result};
use crate::model::map::Claim;
use crate::model::to_usize;
use crate::model::volume::{Bytes, Reader};

/// The size of the largest read, which fits in a CPU cache.
const BULK_BLOCKS: u64 = 64;
/// Reading this many unneeded blocks is cheaper than another request.
const LONGEST_GAP: u64 = 3;

/// The NAT entry of a node in use. A scan keeps one for each node, so it must be small.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct NodeInfo {
    id: u32,
    inode: u32,
    block: u32,
    /// The summary of each block that the node maps has this version too.
    pub(super) version: u8,
}

impl NodeInfo {
    pub(super) fn id(self) -> u64 {
        self.id.into()
    }

    /// The inode that the node is, or belongs to.
    pub(super) fn inode(self) -> u64 {
        self.inode.into()
    }

    pub(super) fn block(self) -> FsBlock {
        FsBlock(self.block.into())
    }

    pub(super) fn is_inode(self) -> bool {
        self.id == self.inode
    }

    pub(super) fn claim(self) -> Claim {
        let ty = match self.is_inode() {
            true => &types::INODE,
            false => &types::NODE,
        };
        Claim::new(ty, self.block().span(1))
    }
}

pub(super) struct Nodes<'a> {
    pub(super) state: &'a F2fs,
    pub(super) geometry: &'a Geometry,
    pub(super) sb: F2fsSuperBlock<'a>,
    pub(super) reader: &'a Reader<'a>,
}

impl<'a> Nodes<'a> {
    pub(super) fn new(state: &'a F2fs, reader: &'a Reader<'a>) -> Result<Self> {
        Ok(Self {
            state,
            geometry: &state.sb.geometry,
            sb: state.sb.view()?,
            reader,
        })
    }

    /// `None` if the entry of the NAT is free.
    pub(super) fn node_info(&self, entry: &Entry) -> Result<Option<NodeInfo>> {
        let (nat, id) = (entry.view::<F2fsNatEntry<'_>>(&self.sb)?, entry.number());
        if id < F2FS_ROOT_INODE || !nat.is_in_use() {
            return Ok(None);
        }
        let (inode, block) = (nat.ino(), nat.block_addr());
        match (u32::try_from(id), self.geometry.main_block(block.into())) {
            (Ok(id), Some(_)) => Ok(Some(NodeInfo {
                id,
                inode,
                block,
                version: nat.version(),
            })),
            _ => Err(Error::corrupt(format!(
                "node {id} is outside the main area, at block {block}"
            ))),
        }
    }

    /// `None` if no node has the id.
    pub(super) fn locate(&self, id: u64) -> Result<Option<NodeInfo>> {
        let entry = self.state.nat.entry(self.reader, id)?;
        entry.map_or(Ok(None), |entry| self.node_info(&entry))
    }

    /// A node that `inode` points to, directly or not.
    pub(super) fn child(&self, inode: &F2fsInode<'_>, id: u64) -> Result<NodeInfo> {
        let number = inode.node().place().id;
        self.locate(id)?
            .filter(|node| node.inode() == number && !node.is_inode())
            .ok_or_else(|| {
                Error::corrupt(format!(
                    "inode {number} points to node {id}, which is not its own"
                ))
            })
    }

    pub(super) fn read(&self, block: FsBlock) -> Result<Bytes> {
        self.reader.read(block.span(1))
    }

    /// Reads the block of each item in bulk. This is fast if the items are in disk order.
    pub(super) fn each<T: Copy>(
        &self,
        mut items: &[T],
        block_of: impl Fn(T) -> FsBlock,
        mut visit: impl FnMut(T, &[u8]) -> Result<()>,
    ) -> Result<()> {
        let (size, mut buffer) = (to_usize(F2FS_BLOCK_SIZE), Vec::new());
        while let Some(first) = items.first().map(|item| block_of(*item)) {
            let near = items.array_windows().take_while(|[last, next]| {
                let (last, next) = (block_of(*last), block_of(*next));
                last < next && next <= last.plus(1 + LONGEST_GAP) && next < first.plus(BULK_BLOCKS)
            });
            let run;
            (run, items) = items.split_at(1 + near.count());
            let start = |item: T| to_usize(block_of(item).0 - first.0) * size;
            let len = start(run[run.len() - 1]) + size;
            buffer.resize(len.max(buffer.len()), 0);
            self.reader
                .read_into(first.span(1).start, &mut buffer[..len])?;
            run.iter()
                .try_for_each(|item| visit(*item, &buffer[start(*item)..][..size]))?;
        }
        Ok(())
    }

    pub(super) fn inode_in<'s>(&'s self, bytes: &'s [u8], number: u64) -> Result<F2fsInode<'s>> {
        let place = place_at(number, number);
        let inode = F2fsInode::parse(bytes, place, self.sb.path())?;
        let footer = inode.footer();
        if [footer.nid(), footer.ino()].map(u64::from) != [number; 2] {
            return Err(Error::corrupt(format!(
                "the NAT leads from inode {number} to a block that does not contain it"
            )));
        }
        Ok(inode)
    }

    /// The block of an inode, if that is in use.
    pub(super) fn inode_bytes(&self, number: u64) -> Result<Option<(NodeInfo, Bytes)>> {
        let node = self.locate(number)?.filter(|node| node.is_inode());
        node.map(|node| Ok((node, self.read(node.block())?)))
            .transpose()
    }

    /// Calls `work` with the inode, if it is in use.
    pub(super) fn with_inode<T>(
        &self,
        number: u64,
        work: impl FnOnce(&F2fsInode<'_>) -> Result<T>,
    ) -> Result<Option<T>> {
        self.inode_bytes(number)?
            .map(|(_, bytes)| work(&self.inode_in(&bytes, number)?))
            .transpose()
    }
}
