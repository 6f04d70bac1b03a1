//! Resolves the pointers that F2FS's format header declares.

use std::ops::Range;

use blksight_spec::f2fs::{
    F2FS_NATS_PER_BLOCK, F2fsDataBlock, F2fsDentries, F2fsDirEntry, F2fsInode, F2fsNatEntry,
    F2fsSitEntry, F2fsSummary, F2fsSummaryBlock, F2fsSuperBlock,
};
use blksight_spec::{Container, Node, Place, Pointer, Type, View};
use smallvec::smallvec;

use super::geometry::best_copy;
use super::nodes::NodeInfo;
use super::{FsBlock, Nodes, SUPERBLOCKS};
use crate::model::contract::{AddressSpaces, FieldUse, RawContainer};
use crate::model::error::Result;
use crate::model::file::{FileId, Kind};
use crate::model::ranges::RangeSet;

impl Nodes<'_> {
    /// Maps each node's id, and whether it is an inode, through `number`. Returns the sorted ranges.
    fn numbers(&self, number: impl Fn(u64, bool) -> Option<u64>) -> Result<Vec<Range<u64>>> {
        let mut runs = Vec::<Range<u64>>::new();
        self.state.nat.each(self.reader, |entry| {
            // An invalid entry counts as an inode's, so that following it reports the damage.
            let is_inode = self
                .node_info(&entry)
                .map_or(Some(true), |it| it.map(NodeInfo::is_inode));
            match (
                is_inode.and_then(|it| number(entry.number(), it)),
                runs.last_mut(),
            ) {
                (Some(n), Some(last)) if (last.start..=last.end).contains(&n) => {
                    last.end = last.end.max(n + 1);
                }
                (Some(start), _) => runs.push(start..start + 1),
                (None, _) => {}
            }
            Ok(())
        })?;
        Ok(RangeSet::from_iter(runs).ranges().collect())
    }

    /// The segments whose summaries the SSA has.
    fn summarised(&self) -> Result<Vec<Range<u64>>> {
        let (logs, mut segments) = (self.logs()?, Vec::new());
        for number in 0..self.geometry.summary_blocks() {
            if !self.segment(number)?.is_empty() && logs.iter().all(|log| log.segment != number) {
                segments.push(number..number + 1);
            }
        }
        Ok(segments)
    }
}

impl AddressSpaces for Nodes<'_> {
    fn superblock(&self) -> Result<(&'static Type, Place, RawContainer)> {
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
            RawContainer { bytes, copies },
        ))
    }

    fn follows(&self, pointer: &Pointer) -> bool {
        pointer.target != F2fsDataBlock::TYPE
    }

    fn occupied(&self, pointer: &Pointer) -> Result<Option<Vec<Range<u64>>>> {
        Ok(Some(match pointer.space {
            "nat" => self.numbers(|id, _| Some(id / F2FS_NATS_PER_BLOCK))?,
            "inode" => {
                self.numbers(|id, is_inode| id.checked_sub(pointer.address).filter(|_| is_inode))?
            }
            _ if pointer.target == F2fsSummaryBlock::TYPE => self.summarised()?,
            _ => return Ok(None),
        }))
    }

    fn read(&self, pointer: &Pointer, container: Container) -> Result<Option<RawContainer>> {
        let address = container.place.id;
        let block = match pointer.space {
            "block" => Some(FsBlock(address)),
            "pack" => Some(self.state.pack.start.plus(address)),
            "nat" => Some(self.state.nat.locate(address)),
            "sit" => Some(self.state.sit.locate(address)),
            _ => self.locate(address)?.map(NodeInfo::block),
        };
        let stored = |block: FsBlock| {
            Ok(RawContainer {
                bytes: self.reader.read_once(block.span(1))?,
                copies: smallvec![block.span(1).start],
            })
        };
        block.map(stored).transpose()
    }

    fn file(&self, _: &Node<'_>, part: &Node<'_>) -> Option<FileId> {
        Some(FileId::plain(match F2fsNatEntry::cast(*part) {
            Some(entry) => entry.ino().into(),
            None => part.enclosing(F2fsInode::TYPE)?.place().id,
        }))
    }

    fn field_use(&self, part: &Node<'_>, field: &str) -> FieldUse {
        let is_file =
            |inode: F2fsInode<'_>| Kind::of_mode(inode.i_mode().into()) == Some(Kind::File);
        match field {
            "inline_data" if F2fsInode::cast(*part).is_some_and(is_file) => FieldUse::Content,
            // Each entry in use shows its own name.
            "names" if part.ty() == F2fsDentries::TYPE => FieldUse::Leftovers,
            _ => FieldUse::Metadata,
        }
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
