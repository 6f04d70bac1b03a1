//! Where the pointers of F2FS's header lead.

use blksight_spec::f2fs::{
    F2FS_NATS_PER_BLOCK, F2fsDataBlock, F2fsDirEntry, F2fsNatEntry, F2fsSitEntry, F2fsSummary,
    F2fsSummaryBlock, F2fsSuperBlock,
};
use blksight_spec::{Container, Node, Place, Pointer, Type, View};
use smallvec::smallvec;

use super::geometry::best_copy;
use super::nodes::Located;
use super::{FsBlock, Nodes, SUPERBLOCKS};
use crate::Result;
use crate::structures::{Spaces, Stored};

impl Nodes<'_> {
    /// What `number` makes of each node, in order and without repeats.
    fn numbers(&self, number: impl Fn(Located) -> Option<u64>) -> Result<Vec<u64>> {
        let mut numbers = Vec::new();
        self.state.nat.each(self.reader, |entry| {
            // An entry that leads nowhere is left to whoever checks its block.
            numbers.extend(self.located(&entry).ok().flatten().and_then(&number));
            Ok(())
        })?;
        numbers.sort_unstable();
        numbers.dedup();
        Ok(numbers)
    }

    /// The segments whose summaries the SSA has.
    fn summarised(&self) -> Result<Vec<u64>> {
        let (logs, mut segments) = (self.logs()?, Vec::new());
        for number in 0..self.geometry.summary_blocks() {
            if !self.segment(number)?.is_empty() && logs.iter().all(|log| log.segment != number) {
                segments.push(number);
            }
        }
        Ok(segments)
    }
}

impl Spaces for Nodes<'_> {
    fn superblock(&self) -> Result<(&'static Type, Place, Stored)> {
        let bytes = best_copy(self.reader)?;
        let is_same = |copy: &_| self.reader.read(*copy).is_ok_and(|other| other == bytes);
        let copies = SUPERBLOCKS
            .into_iter()
            .filter(is_same)
            .map(|copy| copy.start)
            .collect();
        Ok((
            F2fsSuperBlock::TYPE,
            Place::default(),
            Stored { bytes, copies },
        ))
    }

    fn follows(&self, pointer: &Pointer) -> bool {
        pointer.target != F2fsDataBlock::TYPE
    }

    fn occupied(&self, pointer: &Pointer) -> Result<Option<Vec<u64>>> {
        Ok(Some(match pointer.space {
            "nat" => self.numbers(|node| Some(node.id() / F2FS_NATS_PER_BLOCK))?,
            "inode" => self.numbers(|node| {
                node.id()
                    .checked_sub(pointer.address)
                    .filter(|_| node.is_inode())
            })?,
            _ if pointer.target == F2fsSummaryBlock::TYPE => self.summarised()?,
            _ => return Ok(None),
        }))
    }

    fn read(&self, pointer: &Pointer, container: Container) -> Result<Option<Stored>> {
        let address = container.place.id;
        let block = match pointer.space {
            "block" => Some(FsBlock(address)),
            "pack" => Some(self.state.pack.start.plus(address)),
            "nat" => Some(self.state.nat.locate(address)),
            "sit" => Some(self.state.sit.locate(address)),
            _ => self.locate(address)?.map(Located::block),
        };
        let stored = |block: FsBlock| {
            Ok(Stored {
                bytes: Nodes::read(self, block)?,
                copies: smallvec![block.span(1).start],
            })
        };
        block.map(stored).transpose()
    }

    fn is_in_use(&self, node: &Node<'_>) -> Result<bool> {
        Ok(if let Some(entry) = F2fsNatEntry::cast(*node) {
            entry.is_in_use() && !self.state.nat.is_overridden(node)
        } else if node.ty() == F2fsSitEntry::TYPE {
            node.place().index < self.geometry.segments() && !self.state.sit.is_overridden(node)
        } else if let Some(summary) = F2fsSummary::cast(*node) {
            summary.nid() != 0
        } else {
            F2fsDirEntry::cast(*node).is_none_or(|entry| entry.is_in_use())
        })
    }
}
