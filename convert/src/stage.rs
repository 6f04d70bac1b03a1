//! All the writing that can be done while the source lives.

use std::mem::take;

use blksight_introspect::Kind;
use blksight_spec::View;
use blksight_spec::conversion::{CONVERSION_HOME, ConversionPhase, ConversionRecord};
use blksight_spec::f2fs::F2fsSuperBlock;

use crate::disk::{CHUNK, Window, pieces};
use crate::f2fs::{directory, inode, superblock, tables};
use crate::plan::content::Fill;
use crate::plan::space::Pool;
use crate::redo::{self, Step};
use crate::{BLOCK, Blocks, Conversion, Plan, Progress, Result, index, length, zeros};

const SECTOR: u64 = ConversionRecord::FIXED_SIZE as u64;

const _: () = assert!(CONVERSION_HOME == F2fsSuperBlock::LOCATION);

/// Takes blocks of the result. Each goes to its place if that is free, and else into the log.
pub(crate) struct Stager<'a> {
    window: Window<'a>,
    busy: &'a Blocks,
    spare: Pool,
    steps: Vec<Step>,
    /// Blocks that are gathered into one write, and the first of them.
    pending: (Vec<u8>, u64),
    report: &'a mut dyn FnMut(u64),
}

impl Stager<'_> {
    pub(crate) fn put(&mut self, first: u64, blocks: &[u8]) -> Result<()> {
        let gathered = self.pending.0.len() as u64;
        if self.pending.1 + gathered / BLOCK != first || gathered >= CHUNK {
            self.drain()?;
            self.pending.1 = first;
        }
        self.pending.0.extend_from_slice(blocks);
        Ok(())
    }

    fn drain(&mut self) -> Result<()> {
        let (mut bytes, first) = take(&mut self.pending);
        let part =
            |start: u64, blocks| &bytes[index((start - first) * BLOCK)..][..index(blocks * BLOCK)];
        let all = first..first + bytes.len() as u64 / BLOCK;
        for free in self.busy.gaps(&all) {
            self.window
                .write(part(free.start, length(&free)), free.start * BLOCK)?;
        }
        for busy in self.busy.overlapping(&all) {
            let busy = busy.start.max(all.start)..busy.end.min(all.end);
            for piece in pieces(busy, CHUNK / BLOCK) {
                let mut to = piece.start;
                for spare in self.spare.take(length(&piece))? {
                    let (bytes, from) = (part(to, length(&spare)), spare.start * BLOCK);
                    self.window.write(bytes, from)?;
                    self.steps
                        .push(Step::copy(ConversionPhase::BUILD, bytes, from, to * BLOCK));
                    to += length(&spare);
                }
            }
        }
        (self.report)(bytes.len() as u64);
        bytes.clear();
        self.pending.0 = bytes;
        Ok(())
    }

    /// Linux mounts from the second copy if it must, so the magic numbers of both come last. That
    /// of the first replaces the record.
    fn superblocks(&mut self, bytes: &[u8]) -> Result<()> {
        let from = self.spare.take(1)?[0].start * BLOCK;
        self.window.write(bytes, from)?;
        let (head, tail) = bytes.split_at(index(SECTOR));
        for to in [BLOCK + CONVERSION_HOME, CONVERSION_HOME] {
            self.steps.push(Step::copy(
                ConversionPhase::BUILD,
                tail,
                from + SECTOR,
                to + SECTOR,
            ));
            self.steps
                .push(Step::copy(ConversionPhase::SEAL, head, from, to));
        }
        Ok(())
    }
}

impl<'a> Plan<'a> {
    /// Writes the new file system where the source has nothing, and makes that durable. Whatever
    /// happens, the source is whole afterwards.
    pub fn stage(self, progress: Progress<'_>) -> Result<Conversion<'a>> {
        let (figures, mut done) = (self.figures(), 0);
        let backups = self.source.standing.backups.iter();
        let mut steps: Vec<_> = backups
            .map(|it| Step::zero(ConversionPhase::RETIRE, it.clone()))
            .collect();
        // Nothing reads the summaries of a free segment, and zeros may cost a thin image space.
        let (ssa, recovery) = (self.geometry.ssa() * BLOCK, self.recovery_block() * BLOCK);
        for bytes in [CONVERSION_HOME + SECTOR..ssa, recovery..recovery + BLOCK] {
            steps.push(Step::zero(ConversionPhase::BUILD, bytes));
        }
        let mut out = Stager {
            window: self.window,
            busy: &self.busy,
            spare: self.spare.clone(),
            steps,
            pending: (Vec::new(), 0),
            report: &mut |bytes| {
                done += bytes;
                progress(done, figures.moved + figures.metadata);
            },
        };
        let (sb, mut owned) = (superblock::view(&self.superblock)?, Vec::new());
        for number in 0..self.files.len() {
            self.stage_content(number, &sb, &mut out)?;
        }
        for number in 0..self.files.len() {
            inode::write((&self, number), &sb, &mut owned, &mut out)?;
        }
        tables::write(&self, &sb, owned, &mut out)?;
        out.drain()?;
        out.superblocks(&self.superblock)?;
        let size = self.geometry.blocks * BLOCK;
        let record = redo::write(self.window, &out.steps, size, &mut out.spare)?;
        self.window.disk.flush()?;
        Conversion::open(self.window, self.source.standing.superblock, record)
    }

    fn stage_content(
        &self,
        number: usize,
        sb: &F2fsSuperBlock<'_>,
        out: &mut Stager<'_>,
    ) -> Result<()> {
        let (inode, file) = (&self.source.inodes[number], &self.files[number]);
        if inode.stat.kind == Kind::Dir && !file.is_inline {
            let layout = directory::Layout::of(inode, &self.room);
            for (run, block) in file.runs.iter().zip(layout.blocks.into_values()) {
                let mut bytes = zeros(BLOCK);
                directory::fill(&mut bytes, (self, number), block.names, sb.path())?;
                out.put(run.address, &bytes)?;
            }
            return Ok(());
        }
        for run in file.runs.iter().filter(|run| run.is_new()) {
            for piece in pieces(0..run.blocks, CHUNK / BLOCK) {
                let (offset, len) = ((run.logical + piece.start) * BLOCK, length(&piece) * BLOCK);
                let mut bytes = match run.fill {
                    Fill::Copied(from) => self.window.bytes((from + piece.start) * BLOCK, len)?,
                    _ => inode.details.inline[index(offset)..].into(),
                };
                bytes.truncate(index(inode.stat.size - offset));
                bytes.resize(index(len), 0);
                out.put(run.address + piece.start, &bytes)?;
            }
        }
        Ok(())
    }
}
