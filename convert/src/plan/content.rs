//! Which blocks each file will have, and which of them stay where they are.

use std::ops::Range;
use std::panic::resume_unwind;
use std::{io, thread};

use blksight_introspect::{Inode, Kind};

use super::space::Pool;
use crate::disk::Window;
use crate::{BLOCK, Blocks, Result, length};

/// Each file costs one small read, and storage answers several at once as fast as one.
const READERS: usize = 8;

/// Where the bytes of a run come from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Fill {
    /// They are in place.
    Kept,
    /// From this block of the source on.
    Copied(u64),
    /// From the inventory: the names of a directory, or what was inline.
    Built,
    /// Nowhere. F2FS counts the blocks as the file's, reads them as zeros, and gives them no place.
    Reserved,
}

/// Blocks that lie side by side both in a file and in the volume.
#[derive(Clone, Copy)]
pub(crate) struct Run {
    pub(crate) logical: u64,
    pub(crate) blocks: u64,
    pub(crate) address: u64,
    pub(crate) fill: Fill,
}

impl Run {
    pub(crate) fn built(logical: u64, blocks: u64) -> Self {
        Self {
            logical,
            blocks,
            address: 0,
            fill: Fill::Built,
        }
    }

    pub(crate) fn end(&self) -> u64 {
        self.logical + self.blocks
    }

    pub(crate) fn place(&self) -> Range<u64> {
        self.address..self.address + self.blocks
    }

    pub(crate) fn is_new(&self) -> bool {
        matches!(self.fill, Fill::Copied(_) | Fill::Built)
    }

    /// The part of a kept run that lies in `place`, if there is one.
    fn part(&self, place: Range<u64>, fill: Fill) -> Option<Self> {
        (!place.is_empty()).then(|| Self {
            logical: self.logical + (place.start - self.address),
            blocks: length(&place),
            address: place.start,
            fill,
        })
    }

    /// Adds it to `runs`, with whatever it keeps in `places` to be copied instead.
    pub(super) fn evict(self, places: &Blocks, runs: &mut Vec<Self>) {
        if self.fill != Fill::Kept {
            return runs.push(self);
        }
        let mut rest = self.place();
        for hit in places.overlapping(self.place()) {
            let hit = hit.start.max(rest.start)..hit.end.min(rest.end);
            runs.extend(self.part(rest.start..hit.start, Fill::Kept));
            rest.start = hit.end;
            runs.extend(self.part(hit.clone(), Fill::Copied(hit.start)));
        }
        runs.extend(self.part(rest, Fill::Kept));
    }

    /// Adds it to `runs`, with a place from `pool` if it needs one.
    pub(super) fn settle(mut self, pool: &mut Pool, runs: &mut Vec<Self>) -> Result<()> {
        if !self.is_new() {
            runs.push(self);
            return Ok(());
        }
        for place in pool.take(self.blocks)? {
            (self.address, self.blocks) = (place.start, length(&place));
            runs.push(self);
            self.logical += self.blocks;
            if let Fill::Copied(from) = &mut self.fill {
                *from += self.blocks;
            }
        }
        Ok(())
    }
}

/// The runs of a file or a symlink that is not inline, as if all of its blocks could stay.
pub(super) fn runs(file: &Inode) -> Vec<Run> {
    let inline = file.details.inline.len() as u64;
    let mut runs = vec![Run::built(0, inline.div_ceil(BLOCK))];
    for stretch in &file.details.stretches {
        let (logical, blocks) = (stretch.offset / BLOCK, stretch.len / BLOCK);
        // Data past the end would show once the file grew.
        let within = file.stat.size.div_ceil(BLOCK).saturating_sub(logical);
        let written = if stretch.is_unwritten {
            0
        } else {
            blocks.min(within)
        };
        runs.push(Run {
            logical,
            blocks: written,
            address: stretch.start / BLOCK,
            fill: Fill::Kept,
        });
        runs.push(Run {
            logical: logical + written,
            blocks: blocks - written,
            address: 0,
            fill: Fill::Reserved,
        });
    }
    runs.retain(|run| run.blocks > 0);
    runs
}

/// The last blocks of files that have something other than zeros past the end. F2FS would show it
/// once the file grew, and the source's block cannot be touched.
pub(super) fn soiled_tails(files: &[Inode], window: Window<'_>) -> Result<Blocks> {
    let end_of = |file: &Inode| {
        let size = file.stat.size;
        let mut stretches = file.details.stretches.iter().rev();
        let last = stretches.find(|it| it.offset < size && size < it.offset + it.len)?;
        (!last.is_unwritten && file.stat.kind != Kind::Dir)
            .then(|| last.start + (size - last.offset))
    };
    let mut ends: Vec<_> = files.iter().filter_map(end_of).collect();
    ends.retain(|end| end % BLOCK != 0);
    ends.sort_unstable();
    let clean = crate::zeros(BLOCK);
    let search = |ends: &[u64]| {
        let mut soiled = Vec::new();
        for &end in ends {
            if !clean.starts_with(&window.bytes(end, BLOCK - end % BLOCK)?) {
                soiled.push(end / BLOCK..end / BLOCK + 1);
            }
        }
        io::Result::Ok(soiled)
    };
    thread::scope(|scope| {
        let shares = ends.chunks(ends.len() / READERS + 1);
        let readers: Vec<_> = shares.map(|ends| scope.spawn(|| search(ends))).collect();
        let mut soiled = Blocks::new();
        for reader in readers {
            soiled.extend(reader.join().unwrap_or_else(|it| resume_unwind(it))?);
        }
        Ok(soiled)
    })
}
