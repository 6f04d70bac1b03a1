//! The JBD2 transactions that are committed and not yet released, as an overlay on the disk.

use std::ops::Range;
use std::sync::Arc;

use blksight_spec::ext4::{
    JBD2_MAGIC, Jbd2Block, Jbd2BlockType, Jbd2Commit, Jbd2Header, Jbd2Incompat, Jbd2Superblock,
};
use blksight_spec::{Path, Place, View};

use super::log::{Cursor, Extents, JournalCopy, Log, LogBlock, Transaction, header, is_async};
use super::mapping::Items;
use super::{Blocks, FsBlock};
use crate::formats::helpers::is_written;
use crate::model::contract::{Write, WriteContext, WriteRole};
use crate::model::error::{Error, Result};
use crate::model::span::Span;
use crate::model::to_usize;
use crate::model::volume::Reader;

#[derive(Clone)]
pub(super) struct Journal {
    extents: Arc<Extents>,
    superblock: Arc<[u8]>,
    superblock_span: Span,
    is_async: bool,
    /// The blocks of the circular log, and how many the journal has in all.
    ring: Range<u64>,
    blocks: u64,
    /// Where the next transaction will begin. `None` until the superblock's `s_start` is set.
    head: Option<LogBlock>,
    next_sequence: u32,
    /// The newest copy of each block that has not been revoked.
    copies: imbl::GenericHashMap<
        FsBlock,
        JournalCopy,
        foldhash::fast::RandomState,
        imbl::shared_ptr::DefaultSharedPtr,
    >,
    /// Oldest first, with the blocks that each wrote.
    transactions: imbl::Vector<(Cursor, Arc<[FsBlock]>)>,
}

/// Whether sequence number `a` comes before `b`. They wrap.
fn precedes(a: u32, b: u32) -> bool {
    b.wrapping_sub(a).cast_signed() > 0
}

fn parse(bytes: &[u8]) -> Result<Jbd2Superblock<'_>> {
    Ok(Jbd2Superblock::parse(bytes, Place::default(), Path::ROOT)?)
}

impl Journal {
    pub(super) fn open(home: &Blocks<'_>, inode: u64) -> Result<Self> {
        let runs = home.with_inode(inode, |inode| Items::all_runs(home, inode))?;
        let extents = Extents::new(
            home.geometry,
            runs.ok_or_else(|| Error::corrupt("the journal's inode is not in use"))?,
        );
        let mut journal = Self::empty(Arc::new(extents), home.reader)?;
        while let Some(transaction) = journal.next_transaction(home.reader, false)? {
            journal.push(&transaction);
        }
        Ok(journal)
    }

    /// The journal as its superblock on the disk describes it, before any transaction is read.
    fn empty(extents: Arc<Extents>, reader: &Reader<'_>) -> Result<Self> {
        let superblock_span = Span::new(
            extents.span(LogBlock(0))?.start,
            Jbd2Superblock::FIXED_SIZE as u64,
        );
        let bytes = reader.read(superblock_span)?;
        let jsb = parse(&bytes)?.constrained()?;
        let unknown = jsb.s_feature_incompat().bits() & !Jbd2Incompat::all().bits();
        if unknown != 0 {
            return Err(Error::unsupported(format!(
                "the journal feature {unknown:#x}"
            )));
        }
        if u64::from(jsb.s_blocksize()) != extents.block_size {
            return Err(Error::corrupt(
                "the journal's block size is not that of its file system",
            ));
        }
        extents.locate(LogBlock(jsb.log_end() - 1))?;
        Ok(Self {
            extents,
            superblock: Arc::from(&*bytes),
            superblock_span,
            ring: jsb.s_first().into()..jsb.log_end(),
            blocks: jsb.s_maxlen().into(),
            is_async: is_async(&jsb),
            head: jsb
                .s_start_pointer()
                .map(|pointer| LogBlock(pointer.address)),
            next_sequence: jsb.s_sequence(),
            copies: Default::default(),
            transactions: imbl::Vector::new(),
        })
    }

    pub(super) fn copy_of(&self, block: FsBlock) -> Option<&JournalCopy> {
        self.copies.get(&block)
    }

    pub(super) fn last_sequence(&self) -> u32 {
        self.next_sequence.wrapping_sub(1)
    }

    /// An abort writes its error to `s_errno`. A shutdown writes zero there, and is the only event that
    /// rewrites the superblock without changing it.
    pub(super) fn is_aborted_by(&self, at: &WriteContext<'_>) -> Result<bool> {
        if !is_written(at, self.superblock_span) {
            return Ok(false);
        }
        let bytes = at.reader.read(self.superblock_span)?;
        Ok(*bytes == *self.superblock || parse(&bytes)?.s_errno() != 0)
    }

    pub(super) fn superblock_span(&self) -> Span {
        self.superblock_span
    }

    pub(super) fn role(&self, write: &Write<'_>) -> WriteRole {
        let role = |block: Span| {
            let mut start = [0; Jbd2Header::FIXED_SIZE];
            if block.start == self.superblock_span.start {
                WriteRole::Bookkeeping
            } else if self.is_async
                // Any part of a commit block may be the last to arrive.
                || !(write.peek)(block.start, &mut start)
                || header(&start).is_some_and(|(ty, _)| ty == Jbd2BlockType::COMMIT)
            {
                WriteRole::Commit
            } else {
                WriteRole::None
            }
        };
        self.extents
            .blocks_in(write.span)
            .map(role)
            .max()
            .unwrap_or(WriteRole::None)
    }

    pub(super) fn log<'a>(&'a self, reader: &'a Reader<'a>) -> Result<Log<'a>> {
        Ok(Log {
            reader,
            extents: &self.extents,
            jsb: parse(&self.superblock)?,
        })
    }

    /// Where each transaction that recovery needs begins, oldest first, and the blocks that it wrote.
    pub(super) fn transactions(&self) -> impl Iterator<Item = &(Cursor, Arc<[FsBlock]>)> {
        self.transactions.iter()
    }

    /// The blocks of the journal that recovery reads: its superblock, and the log from tail to head.
    pub(super) fn needed(&self) -> [Range<u64>; 3] {
        let (Some((tail, _)), Some(head)) = (self.transactions.front(), self.head) else {
            return [0..1, 0..0, 0..0];
        };
        match tail.block.0 < head.0 {
            true => [0..1, tail.block.0..head.0, 0..0],
            false => [0..1, tail.block.0..self.ring.end, self.ring.start..head.0],
        }
    }

    /// The blocks that fast commits are written to.
    pub(super) fn fast_blocks(&self) -> Range<u64> {
        self.ring.end..self.blocks
    }

    /// See [`Log::transaction`].
    pub(super) fn next_transaction(
        &self,
        reader: &Reader<'_>,
        is_ordered: bool,
    ) -> Result<Option<Transaction>> {
        let Some(block) = self.head else {
            return Ok(None);
        };
        let sequence = self.next_sequence;
        let start = Cursor { block, sequence };
        self.log(reader)?.transaction(start, is_ordered)
    }

    /// With async commit, no flush comes between the log and the commit block.
    pub(super) fn precedes_commit(&self, span: Span) -> bool {
        !self.is_async
            && self.extents.blocks_in(span).next().is_some()
            && !span.overlaps(self.superblock_span)
    }

    /// The commit block that would complete the next transaction, with a zero timestamp. `written` are
    /// the latest writes to the log.
    pub(super) fn predict_commit(
        &self,
        reader: &Reader<'_>,
        written: &[Span],
    ) -> Result<Option<(Span, Vec<u8>)>> {
        let Some(block) = self.head else {
            return Ok(None);
        };
        let sequence = self.next_sequence;
        // That block would have to be read from the image, which may be slow.
        let is_unwritten = |block: Span| {
            written.iter().any(|it| it.end() == block.start)
                && !written.iter().any(|it| it.overlaps(block))
        };
        match self
            .log(reader)?
            .walk(Cursor { block, sequence }, true, is_unwritten)?
        {
            Err(end) if end != block => Ok(Some((self.extents.span(end)?, self.commit(0, 0)?))),
            _ => Ok(None),
        }
    }

    /// Whether `bytes` are the predicted commit block, apart from the timestamp, which nothing reads.
    pub(super) fn matches_prediction(&self, bytes: &[u8]) -> bool {
        let expected = || -> Result<_> {
            let jsb = parse(&self.superblock)?;
            let commit = Jbd2Commit::parse(bytes, Place::default(), jsb.path())?;
            self.commit(commit.h_commit_sec(), commit.h_commit_nsec())
        };
        expected().is_ok_and(|expected| expected == bytes)
    }

    /// The block that commits the next transaction at this time.
    fn commit(&self, seconds: u64, nanoseconds: u32) -> Result<Vec<u8>> {
        let jsb = parse(&self.superblock)?;
        let mut bytes = vec![0; to_usize(self.extents.block_size)];
        Jbd2Block::edit(&mut bytes, Place::default(), jsb.path())
            .set("header.h_magic", JBD2_MAGIC.into())?
            .set("header.h_blocktype", Jbd2BlockType::COMMIT.0.into())?
            .set("header.h_sequence", self.next_sequence.into())?
            .set("h_commit_sec", seconds.into())?
            .set("h_commit_nsec", nanoseconds.into())?
            .seal()?;
        Ok(bytes)
    }

    /// Whether a write may have completed the next transaction. A driver that orders its commits
    /// does that only with the commit block, so the log's unwritten end need not be read.
    pub(super) fn may_be_completed_by(&self, at: &WriteContext<'_>) -> Result<bool> {
        if self.is_async || !at.is_mounted || is_written(at, self.superblock_span) {
            return Ok(true);
        }
        for block in at.written.iter().flat_map(|it| self.extents.blocks_in(*it)) {
            if header(&at.reader.read(block)?).is_some_and(|it| it.1 == self.next_sequence) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Fails if `written` contains a whole commit block for a transaction that could not be read. The
    /// driver would treat that transaction as committed, and recovery would not.
    pub(super) fn check_no_lost_commit(&self, reader: &Reader<'_>, written: &[Span]) -> Result<()> {
        for span in written.iter().filter(|_| !self.is_async) {
            for block in self.extents.blocks_in(*span) {
                if block.within(*span) == Some(block)
                    && let Some((Jbd2BlockType::COMMIT, sequence)) = header(&reader.read(block)?)
                    && !precedes(sequence, self.next_sequence)
                {
                    return Err(Error::corrupt(format!(
                        "transaction {sequence} is committed, but is incomplete in the journal"
                    )));
                }
            }
        }
        Ok(())
    }

    pub(super) fn with(&self, transaction: &Transaction) -> Self {
        let mut journal = self.clone();
        journal.push(transaction);
        journal
    }

    fn push(&mut self, transaction: &Transaction) {
        self.copies.extend(transaction.copies.iter().copied());
        // A revoke cancels the copies of its own transaction too.
        for block in &transaction.revoked {
            self.copies.remove(block);
        }
        let blocks = transaction.copies.iter().map(|(block, _)| *block).collect();
        self.transactions.push_back((transaction.start, blocks));
        (self.head, self.next_sequence) = (Some(transaction.end.block), transaction.end.sequence);
    }

    /// Whether the superblock on the disk is the one that this journal was read with.
    pub(super) fn has_superblock(&self, reader: &Reader<'_>) -> Result<bool> {
        Ok(*reader.read(self.superblock_span)? == *self.superblock)
    }

    /// The journal with the superblock that is on the disk, and the blocks that are read from their
    /// home locations again. `None` if that superblock cannot follow this journal's.
    pub(super) fn with_new_superblock(
        &self,
        reader: &Reader<'_>,
    ) -> Result<Option<(Self, Vec<FsBlock>)>> {
        let Ok(mut new) = Self::empty(Arc::clone(&self.extents), reader) else {
            return Ok(None);
        };
        // Recovery skips one number, in case it was given to a transaction that did not commit.
        if precedes(self.next_sequence.wrapping_add(1), new.next_sequence) && self.head.is_some() {
            return Ok(None);
        }
        let tail = new.head.map(|block| Cursor {
            block,
            sequence: new.next_sequence,
        });
        let Some(tail) = tail.filter(|tail| precedes(tail.sequence, self.next_sequence)) else {
            return Ok(Some((new, self.copies.keys().copied().collect())));
        };
        let Some(count) = self.transactions().position(|(start, _)| *start == tail) else {
            return Ok(None);
        };
        (new.copies, new.transactions) = (self.copies.clone(), self.transactions.skip(count));
        (new.head, new.next_sequence) = (self.head, self.next_sequence);
        let mut released = Vec::new();
        for (start, blocks) in self.transactions.iter().take(count) {
            for block in blocks.iter() {
                if new.copy_of(*block).map(|copy| copy.sequence) == Some(start.sequence) {
                    new.copies.remove(block);
                    released.push(*block);
                }
            }
        }
        Ok(Some((new, released)))
    }
}
