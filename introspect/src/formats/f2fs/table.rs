//! The NAT and the SIT, which are stored in the same way.
//!
//! Each block of a table has two copies, and the checkpoint's version bitmap says which is current. A
//! changed entry goes into the pack's journal while there is room. Otherwise its block is written to
//! the other copy.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use blksight_spec::f2fs::{
    F2FS_BLOCK_SIZE, F2FS_NATS_PER_BLOCK, F2FS_SEGMENT_BLOCKS, F2FS_SITS_PER_BLOCK, F2fsNatEntry,
    F2fsSitEntry, F2fsSuperBlock,
};
use blksight_spec::{Node, Place, View};
use smallvec::SmallVec;

use super::FsBlock;
use crate::formats::helpers::place_at;
use crate::model::error::Result;
use crate::model::span::Span;
use crate::model::to_usize;
use crate::model::volume::Reader;

/// How many blocks a scan reads at once.
const BULK_BLOCKS: u64 = 64;

type Raw = SmallVec<[u8; 16]>;

/// The entries that override those of a table's blocks, by their number.
#[derive(Default)]
pub(super) struct Journal(BTreeMap<u64, Raw>);

impl Journal {
    /// A driver stops at the first entry for a number.
    pub(super) fn add(&mut self, entry: &Node<'_>) {
        self.0
            .entry(entry.place().index)
            .or_insert_with(|| entry.bytes().into());
    }
}

/// One entry, wherever it was found.
pub(super) struct Entry {
    bytes: Raw,
    /// The table's block, and the node id or the segment's number.
    place: Place,
}

impl Entry {
    pub(super) fn number(&self) -> u64 {
        self.place.index
    }

    pub(super) fn view<'a, V: View<'a>>(&'a self, sb: &'a F2fsSuperBlock<'a>) -> Result<V> {
        Ok(V::parse(&self.bytes, self.place, sb.path())?)
    }
}

#[derive(Clone)]
pub(super) struct Table {
    start: FsBlock,
    /// Not counting the second copies.
    blocks: u64,
    /// This many blocks of the first copy are followed by the same blocks of the second.
    stripe: u64,
    per_block: u64,
    entry_size: usize,
    versions: Arc<[u8]>,
    journal: Arc<Journal>,
}

impl Table {
    /// The NAT's copies alternate segment by segment.
    pub(super) fn nat(
        start: FsBlock,
        sb: &F2fsSuperBlock<'_>,
        versions: &[u8],
        journal: Journal,
    ) -> Self {
        Self {
            start,
            blocks: sb.nat_blocks(),
            stripe: F2FS_SEGMENT_BLOCKS,
            per_block: F2FS_NATS_PER_BLOCK,
            entry_size: F2fsNatEntry::FIXED_SIZE,
            versions: versions.into(),
            journal: journal.into(),
        }
    }

    /// The SIT's copies are the two halves of its area.
    pub(super) fn sit(
        start: FsBlock,
        sb: &F2fsSuperBlock<'_>,
        versions: &[u8],
        journal: Journal,
    ) -> Self {
        Self {
            start,
            blocks: sb.sit_blocks_in_use(),
            stripe: sb.sit_blocks(),
            per_block: F2FS_SITS_PER_BLOCK,
            entry_size: F2fsSitEntry::FIXED_SIZE,
            versions: versions.into(),
            journal: journal.into(),
        }
    }

    fn is_in_second_copy(&self, block: u64) -> bool {
        self.versions
            .get(to_usize(block / 8))
            .is_some_and(|byte| byte << (block % 8) & 0x80 != 0)
    }

    /// The current copy of a block of the table.
    pub(super) fn locate(&self, block: u64) -> FsBlock {
        let stripe = 2 * (block / self.stripe) + u64::from(self.is_in_second_copy(block));
        self.start.plus(stripe * self.stripe + block % self.stripe)
    }

    /// Whether `span` overlaps the current copy of any block.
    pub(super) fn is_read_from(&self, span: Span) -> bool {
        let area = 2 * self.blocks.next_multiple_of(self.stripe);
        self.start.overlap(area, span).any(|n| {
            let block = n / (2 * self.stripe) * self.stripe + n % self.stripe;
            block < self.blocks && self.locate(block) == self.start.plus(n)
        })
    }

    /// Whether `entry` is the table's own, and the journal has another for its number.
    pub(super) fn is_overridden(&self, entry: &Node<'_>) -> bool {
        let number = entry.place().index;
        // A journal entry is never at the offset that it would have in a block of the table.
        entry.offset() == to_usize(number % self.per_block) * self.entry_size
            && self.journal.0.contains_key(&number)
    }

    /// The numbers of a block's entries, and their bytes.
    fn entries_in<'a>(&self, block: u64, bytes: &'a [u8]) -> impl Iterator<Item = (u64, &'a [u8])> {
        let numbers = block * self.per_block..(block + 1) * self.per_block;
        numbers.zip(bytes.chunks_exact(self.entry_size))
    }

    fn entry_of(&self, number: u64, bytes: &[u8]) -> Entry {
        Entry {
            bytes: Raw::from_slice(bytes),
            place: place_at(number / self.per_block, number),
        }
    }

    /// `None` if the table ends before it.
    pub(super) fn entry(&self, reader: &Reader<'_>, number: u64) -> Result<Option<Entry>> {
        let block = number / self.per_block;
        if block >= self.blocks {
            return Ok(None);
        }
        if let Some(bytes) = self.journal.0.get(&number) {
            return Ok(Some(self.entry_of(number, bytes)));
        }
        let bytes = reader.read(self.locate(block).span(1))?;
        let at = to_usize(number % self.per_block) * self.entry_size;
        Ok(Some(self.entry_of(number, &bytes[at..][..self.entry_size])))
    }

    /// Visits every entry, in no order. It may leave out those that are all zeros.
    pub(super) fn each(
        &self,
        reader: &Reader<'_>,
        mut visit: impl FnMut(Entry) -> Result<()>,
    ) -> Result<()> {
        let (size, mut buffer) = (to_usize(F2FS_BLOCK_SIZE), Vec::new());
        let (zeros, mut first) = (vec![0; size], 0);
        while first < self.blocks {
            let start = self.locate(first);
            let run = (1..BULK_BLOCKS.min(self.blocks - first))
                .take_while(|n| self.locate(first + n) == start.plus(*n));
            let count = 1 + run.count();
            buffer.resize(count * size, 0);
            reader.read_into(start.span(1).start, &mut buffer)?;
            for (block, bytes) in (first..).zip(buffer.chunks(size)) {
                if bytes != zeros {
                    self.entries_in(block, bytes)
                        .filter(|(number, _)| !self.journal.0.contains_key(number))
                        .try_for_each(|(number, bytes)| visit(self.entry_of(number, bytes)))?;
                }
            }
            first += count as u64;
        }
        let mut journal = self.journal.0.range(..self.blocks * self.per_block);
        journal.try_for_each(|(number, bytes)| visit(self.entry_of(*number, bytes)))
    }

    /// The entries that differ in the `next` state of this table, before and after, in order. It
    /// reads only the blocks whose version changed, and those that either journal overrides.
    pub(super) fn changes(&self, next: &Self, reader: &Reader<'_>) -> Result<Vec<[Entry; 2]>> {
        let journals = self.journal.0.keys().chain(next.journal.0.keys());
        let mut numbers: BTreeSet<u64> = journals.copied().collect();
        let bytes = (0..).zip(self.versions.iter().zip(&*next.versions));
        let flipped = bytes
            .filter(|(_, (old, new))| old != new)
            .flat_map(|(at, _)| 8 * at..(8 * at + 8).min(self.blocks))
            .filter(|block| self.is_in_second_copy(*block) != next.is_in_second_copy(*block));
        for block in flipped {
            let [old, new] = [self, next].map(|table| reader.read(table.locate(block).span(1)));
            let (old, new) = (old?, new?);
            let pairs = self
                .entries_in(block, &old)
                .zip(self.entries_in(block, &new));
            numbers.extend(pairs.filter(|(old, new)| old != new).map(|(old, _)| old.0));
        }
        let mut changes = Vec::new();
        for number in numbers {
            if let (Some(old), Some(new)) =
                (self.entry(reader, number)?, next.entry(reader, number)?)
                && old.bytes != new.bytes
            {
                changes.push([old, new]);
            }
        }
        Ok(changes)
    }
}
