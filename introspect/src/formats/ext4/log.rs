//! Reads transactions from the log, as recovery would.

use std::sync::Arc;

use blksight_spec::ext4::{
    JBD2_MAGIC, Jbd2Block, Jbd2BlockType, Jbd2Compat, Jbd2Copy, Jbd2Descriptor, Jbd2Header,
    Jbd2Incompat, Jbd2Superblock, Jbd2Tag, Jbd2TagFlags,
};
use blksight_spec::{Path, Place, View};

use super::FsBlock;
use super::geometry::Geometry;
use super::mapping::Run;
use crate::formats::helpers::place_at;
use crate::model::error::{Error, Result};
use crate::model::span::Span;
use crate::model::volume::{Bytes, Reader};

/// The transaction checksum in a commit block, with version 1 checksums.
static CRC: crc::Crc<u32> = crc::Crc::<u32>::new(&crc::CRC_32_MPEG_2);

/// A block of the journal, counted from its superblock.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct LogBlock(pub(super) u64);

/// Where a transaction begins.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Cursor {
    pub(super) block: LogBlock,
    pub(super) sequence: u32,
}

/// The extents of the journal inode.
#[derive(Debug)]
pub(super) struct Extents {
    pub(super) block_size: u64,
    /// By logical block.
    runs: Vec<Run>,
    /// By place in the volume.
    spans: Vec<Span>,
}

impl Extents {
    pub(super) fn new(geometry: &Geometry, mut runs: Vec<Run>) -> Self {
        runs.sort_unstable_by_key(|run| run.start);
        let mut spans: Vec<_> = runs.iter().map(|run| geometry.run_span(run)).collect();
        spans.sort_unstable();
        Self {
            block_size: geometry.block_size,
            runs,
            spans,
        }
    }

    /// Resolves an address of the `log` space.
    pub(super) fn locate(&self, block: LogBlock) -> Result<FsBlock> {
        let run = self
            .runs
            .get(self.runs.partition_point(|run| run.end <= block.0))
            .filter(|run| run.start <= block.0);
        let run =
            run.ok_or_else(|| Error::corrupt(format!("the journal has no block {}", block.0)))?;
        Ok(run.first().plus(block.0 - run.start))
    }

    pub(super) fn span(&self, block: LogBlock) -> Result<Span> {
        Ok(Span::new(
            self.locate(block)?.0.saturating_mul(self.block_size),
            self.block_size,
        ))
    }

    /// The blocks of the journal that `span` overlaps.
    pub(super) fn blocks_in(&self, span: Span) -> impl Iterator<Item = Span> {
        let first = self.spans.partition_point(|ours| ours.end() <= span.start);
        let size = self.block_size;
        let parts = self.spans[first..]
            .iter()
            .map_while(move |ours| ours.within(span));
        parts
            .flat_map(move |part| part.start / size..part.end().div_ceil(size))
            .map(move |block| Span::new(block * size, size))
    }
}

/// The copy of a file system block in the log.
#[derive(Clone, Copy, Debug)]
pub(super) struct JournalCopy {
    pub(super) at: FsBlock,
    is_escaped: bool,
    pub(super) sequence: u32,
}

impl JournalCopy {
    pub(super) fn read(&self, reader: &Reader<'_>, geometry: &Geometry) -> Result<Bytes> {
        let mut bytes = reader.read(geometry.span(self.at, 1))?;
        if self.is_escaped {
            Jbd2Header::edit(Arc::make_mut(&mut bytes), Place::default(), Path::ROOT)
                .set("h_magic", JBD2_MAGIC.into())?;
        }
        Ok(bytes)
    }
}

#[derive(Debug)]
pub(super) struct Transaction {
    pub(super) start: Cursor,
    /// Where the next one begins.
    pub(super) end: Cursor,
    pub(super) copies: Vec<(FsBlock, JournalCopy)>,
    pub(super) revoked: Vec<FsBlock>,
    pub(super) descriptors: Vec<LogBlock>,
}

/// The block type and sequence number of a block with a JBD2 header.
pub(super) fn header(bytes: &[u8]) -> Option<(Jbd2BlockType, u32)> {
    let header = Jbd2Header::parse(bytes, Place::default(), Path::ROOT).ok()?;
    (u64::from(header.h_magic()) == JBD2_MAGIC).then(|| (header.h_blocktype(), header.h_sequence()))
}

pub(super) fn is_async(jsb: &Jbd2Superblock<'_>) -> bool {
    let features = jsb.s_feature_incompat();
    features.contains(Jbd2Incompat::ASYNC_COMMIT)
}

pub(super) struct Log<'a> {
    pub(super) reader: &'a Reader<'a>,
    pub(super) extents: &'a Extents,
    pub(super) jsb: Jbd2Superblock<'a>,
}

impl Log<'_> {
    pub(super) fn read(&self, block: LogBlock) -> Result<Bytes> {
        self.reader.read(self.extents.span(block)?)
    }

    fn parse<'s>(&'s self, bytes: &'s [u8], at: LogBlock) -> Result<Jbd2Block<'s>> {
        let place = place_at(at.0, 0);
        Ok(Jbd2Block::parse(bytes, place, self.jsb.path())?)
    }

    /// The transaction at `start`, if it is complete. Its copies are verified only if they may be
    /// missing: `is_ordered` means that a driver wrote them before the commit block.
    pub(super) fn transaction(
        &self,
        start: Cursor,
        is_ordered: bool,
    ) -> Result<Option<Transaction>> {
        Ok(self.walk(start, is_ordered, |_| false)?.ok())
    }

    /// Like [`transaction`](Self::transaction). The inner error is where the reading stopped. It also
    /// stops, without a read, at a block that `is_unwritten`.
    pub(super) fn walk(
        &self,
        start: Cursor,
        is_ordered: bool,
        is_unwritten: impl Fn(Span) -> bool,
    ) -> Result<std::result::Result<Transaction, LogBlock>> {
        let first = u64::from(self.jsb.s_first());
        let length = self.jsb.log_end() - first;
        let after = |blocks: u64| LogBlock(first + (start.block.0 - first + blocks) % length);
        let (mut copies, mut revoked, mut descriptors) = (Vec::new(), Vec::new(), Vec::new());
        let mut used = 0;
        while used < length && !is_unwritten(self.extents.span(after(used))?) {
            let (at, bytes) = (after(used), self.read(after(used))?);
            if header(&bytes).is_none_or(|(_, sequence)| sequence != start.sequence) {
                break;
            }
            let block = self.parse(&bytes, at)?;
            if block.node().check_checksums().is_err() {
                break;
            }
            used += 1;
            if let Some(descriptor) = block.as_descriptor() {
                descriptors.push(at);
                for tag in descriptor.tags()? {
                    let tag = tag?;
                    let is_escaped = tag.t_flags().contains(Jbd2TagFlags::ESCAPE);
                    let copy = JournalCopy {
                        at: self.extents.locate(after(used))?,
                        is_escaped,
                        sequence: start.sequence,
                    };
                    copies.push((FsBlock(tag.block()), copy));
                    used += 1;
                }
            } else if let Some(revoke) = block.as_revoke() {
                let revoke = revoke.constrained()?;
                revoked.extend(revoke.blocks32()?.iter().map(FsBlock));
                revoked.extend(revoke.blocks64()?.iter().map(FsBlock));
            } else if let Some(commit) = block.as_commit() {
                let is_async = is_async(&self.jsb);
                let sum = (commit.h_chksum_type() != 0).then(|| commit.h_chksum());
                if (is_async || !is_ordered) && !self.copies_match(&descriptors, sum, is_async)? {
                    break;
                }
                let end = Cursor {
                    block: after(used),
                    sequence: start.sequence.wrapping_add(1),
                };
                return Ok(Ok(Transaction {
                    start,
                    end,
                    copies,
                    revoked,
                    descriptors,
                }));
            } else {
                break;
            }
        }
        Ok(Err(after(used)))
    }

    /// Visits the tags of a descriptor block, each with the place of its copy.
    pub(super) fn each_tag(
        &self,
        bytes: &[u8],
        at: LogBlock,
        mut visit: impl FnMut(&Jbd2Tag<'_>, Place) -> Result<()>,
    ) -> Result<()> {
        let Some(descriptor) = Jbd2Descriptor::cast(*self.parse(bytes, at)?.node()) else {
            return Ok(());
        };
        descriptor.tags()?.try_for_each(|tag| {
            let tag = tag?;
            tag.copy_pointer()
                .map_or(Ok(()), |pointer| visit(&tag, pointer.container(0).place))
        })
    }

    /// Whether the copies that `descriptors` list match their checksums. Without async commit, recovery
    /// continues past a copy with a wrong tag checksum, and so does this.
    fn copies_match(
        &self,
        descriptors: &[LogBlock],
        sum: Option<u32>,
        is_async: bool,
    ) -> Result<bool> {
        let sum = sum.filter(|_| self.jsb.s_feature_compat().contains(Jbd2Compat::CHECKSUM));
        if sum.is_none() && !is_async {
            return Ok(true);
        }
        let (mut digest, mut is_valid) = (CRC.digest(), true);
        for &at in descriptors {
            let bytes = self.read(at)?;
            digest.update(&bytes);
            self.each_tag(&bytes, at, |tag, place| {
                let copy = self.read(LogBlock(place.id))?;
                match sum {
                    Some(_) => digest.update(&copy),
                    None => is_valid &= Jbd2Copy::parse(&copy, place, tag.path())?.check().is_ok(),
                }
                Ok(())
            })?;
        }
        Ok(is_valid && sum.is_none_or(|sum| sum == digest.finalize()))
    }
}
