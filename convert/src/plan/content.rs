//! The blocks of each file, and whether they stay in place or are copied.

use std::ops::Range;
use std::panic::resume_unwind;
use std::{io, thread};

use blksight_introspect::{Inode, Kind, RangeSet};

use super::space::FreeList;
use crate::disk::TargetVolume;
use crate::{BLOCK, Result, length};

/// Threads that read files' last blocks. Storage serves several small reads as fast as one.
const READERS: usize = 8;

/// Where the data of a run comes from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Origin {
    /// The data stays where it is.
    Kept,
    /// The data is copied from the source, starting at this block.
    Copied(u64),
    /// The data is compressed in the source, and is read through its file.
    Decompressed,
    /// The data is built from the inventory: directory entries, or data that was inline.
    Built,
    /// There is no data. F2FS charges the blocks to the file and reads zeros, but allocates none.
    Reserved,
}

/// Blocks that are consecutive both in a file and in the volume.
#[derive(Clone, Copy)]
pub(crate) struct Run {
    pub(crate) logical: u64,
    pub(crate) blocks: u64,
    pub(crate) address: u64,
    pub(crate) origin: Origin,
}

impl Run {
    pub(crate) fn built(logical: u64, blocks: u64) -> Self {
        Self {
            logical,
            blocks,
            address: 0,
            origin: Origin::Built,
        }
    }

    pub(crate) fn end(&self) -> u64 {
        self.logical + self.blocks
    }

    pub(crate) fn addresses(&self) -> Range<u64> {
        self.address..self.address + self.blocks
    }

    pub(crate) fn is_new(&self) -> bool {
        self.is_moved() || self.origin == Origin::Built
    }

    pub(crate) fn is_moved(&self) -> bool {
        matches!(self.origin, Origin::Copied(_) | Origin::Decompressed)
    }

    /// The part of a kept run at the addresses `blocks`, or `None` if that range is empty.
    fn part(&self, blocks: Range<u64>, origin: Origin) -> Option<Self> {
        (!blocks.is_empty()).then(|| Self {
            logical: self.logical + (blocks.start - self.address),
            blocks: length(&blocks),
            address: blocks.start,
            origin,
        })
    }

    /// Appends the run to `runs`, with any kept blocks that are in `forbidden` marked for copying.
    pub(super) fn evict(self, forbidden: &RangeSet, runs: &mut Vec<Self>) {
        if self.origin != Origin::Kept {
            return runs.push(self);
        }
        let mut rest = self.addresses();
        for (hit, ()) in forbidden.within(self.addresses()) {
            runs.extend(self.part(rest.start..hit.start, Origin::Kept));
            rest.start = hit.end;
            runs.extend(self.part(hit.clone(), Origin::Copied(hit.start)));
        }
        runs.extend(self.part(rest, Origin::Kept));
    }

    /// Appends the run to `runs`, and allocates its blocks from `pool` if it needs new ones.
    pub(super) fn allocate(mut self, pool: &mut FreeList, runs: &mut Vec<Self>) -> Result<()> {
        if !self.is_new() {
            runs.push(self);
            return Ok(());
        }
        for range in pool.take(self.blocks)? {
            (self.address, self.blocks) = (range.start, length(&range));
            runs.push(self);
            self.logical += self.blocks;
            if let Origin::Copied(from) = &mut self.origin {
                *from += self.blocks;
            }
        }
        Ok(())
    }
}

/// The runs of a file or symlink that is not inline, assuming that all its blocks can stay.
pub(super) fn runs(file: &Inode) -> Vec<Run> {
    let inline = file.details.inline.len() as u64;
    let mut runs = vec![Run::built(0, inline.div_ceil(BLOCK))];
    for extent in &file.details.stretches {
        let (logical, blocks) = (extent.offset / BLOCK, extent.len / BLOCK);
        // Data past the end of the file would become visible if the file grew.
        let before_eof = file.stat.size.div_ceil(BLOCK).saturating_sub(logical);
        let written = match extent.is_unwritten {
            true => 0,
            false => blocks.min(before_eof),
        };
        runs.push(Run {
            logical,
            blocks: written,
            address: extent.start / BLOCK,
            origin: Origin::Kept,
        });
        runs.push(Run {
            logical: logical + written,
            blocks: blocks - written,
            address: 0,
            origin: Origin::Reserved,
        });
    }
    for range in &file.details.compressed {
        let (logical, end) = (range.start / BLOCK, range.end.min(file.stat.size));
        runs.push(Run {
            logical,
            blocks: end.div_ceil(BLOCK).saturating_sub(logical),
            address: 0,
            origin: Origin::Decompressed,
        });
    }
    runs.retain(|run| run.blocks > 0);
    runs.sort_by_key(|run| run.logical);
    runs
}

/// Finds the last blocks of files that have non-zero bytes past the end of the file. F2FS would
/// expose those if the file grew. The source's blocks must not be changed, so these are copied.
pub(super) fn nonzero_tails(files: &[Inode], target: TargetVolume<'_>) -> Result<RangeSet> {
    let end_of = |file: &Inode| {
        let size = file.stat.size;
        let mut extents = file.details.stretches.iter().rev();
        let last = extents.find(|it| it.offset < size && size < it.offset + it.len)?;
        (!last.is_unwritten && file.stat.kind != Kind::Dir)
            .then(|| last.start + (size - last.offset))
    };
    let mut ends: Vec<_> = files.iter().filter_map(end_of).collect();
    ends.retain(|end| end % BLOCK != 0);
    ends.sort_unstable();
    let zero_block = crate::zeros(BLOCK);
    let search = |ends: &[u64]| {
        let mut tails = Vec::new();
        for &end in ends {
            if !zero_block.starts_with(&target.bytes(end, BLOCK - end % BLOCK)?) {
                tails.push(end / BLOCK..end / BLOCK + 1);
            }
        }
        io::Result::Ok(tails)
    };
    thread::scope(|scope| {
        let batches = ends.chunks(ends.len() / READERS + 1);
        let readers: Vec<_> = batches.map(|ends| scope.spawn(|| search(ends))).collect();
        let mut tails = RangeSet::default();
        for reader in readers {
            tails.extend(reader.join().unwrap_or_else(|it| resume_unwind(it))?);
        }
        Ok(tails)
    })
}
