//! Unaligned direct I/O, through an aligned bounce buffer.

use std::io;
use std::ops::Range;

use crate::{AlignedBytes, Buffers, RawFile, Store, to_usize};

/// The most that is bounced at once, however long the transfer.
const CHUNK: usize = 1 << 20;

/// The part of a transfer that fits in the bounce buffer.
struct Chunk {
    /// The file offset of its first whole block.
    offset: u64,
    len: usize,
    /// The part of those blocks that belongs to the transfer.
    wanted: Range<usize>,
    /// The offset of that part in the transfer.
    at: usize,
}

impl RawFile {
    pub(super) fn read_bounced(&self, into: &Buffers<'_>, offset: u64) -> io::Result<()> {
        self.for_each_chunk(offset, into.len(), |chunk, bounce| {
            self.read_exact(&Buffers::from_mut_slice(bounce), chunk.offset)?;
            into.scatter(chunk.at, &bounce[chunk.wanted]);
            Ok(())
        })
    }

    /// The caller has locked the blocks that the transfer touches.
    pub(super) fn write_bounced(&self, from: &Buffers<'_>, offset: u64) -> io::Result<()> {
        self.for_each_chunk(offset, from.len(), |chunk, bounce| {
            let last = chunk.len - self.block;
            let head = (chunk.wanted.start > 0).then_some(0);
            let tail = (chunk.wanted.end < chunk.len && head != Some(last)).then_some(last);
            for at in head.into_iter().chain(tail) {
                let block = Buffers::from_mut_slice(&mut bounce[at..][..self.block]);
                self.read_exact(&block, chunk.offset + at as u64)?;
            }
            from.gather(chunk.at, &mut bounce[chunk.wanted]);
            self.write_all(&Buffers::from_slice(bounce), chunk.offset)?;
            // Writing the whole of a last, partial block has made the file longer than the disk.
            if self.keeps_length && chunk.offset + chunk.len as u64 > self.size() {
                self.file.set_len(self.size())?;
            }
            Ok(())
        })
    }

    fn for_each_chunk(
        &self,
        offset: u64,
        len: usize,
        mut transfer: impl FnMut(Chunk, &mut [u8]) -> io::Result<()>,
    ) -> io::Result<()> {
        let mut start = self.covering_blocks(offset, 0).start;
        let mut skip = to_usize(offset - start);
        let capacity = (skip + len).min(CHUNK).next_multiple_of(self.block);
        let mut bounce = AlignedBytes::zeroed(capacity, self.block);
        let mut at = 0;
        while at < len {
            let take = (len - at).min(capacity - skip);
            let span = (skip + take).next_multiple_of(self.block);
            let chunk = Chunk {
                offset: start,
                len: span,
                wanted: skip..skip + take,
                at,
            };
            transfer(chunk, &mut bounce[..span])?;
            start += span as u64;
            at += take;
            skip = 0;
        }
        Ok(())
    }
}
