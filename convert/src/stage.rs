//! Staging: all the writes that leave the source intact.

use std::mem::take;

use blksight_introspect::{FileReader, FileSystem, Kind};
use blksight_spec::View;
use blksight_spec::conversion::{CONVERSION_HOME, ConversionPhase, ConversionRecord};
use blksight_spec::f2fs::F2fsSuperBlock;

use crate::disk::{CHUNK, chunks};
use crate::f2fs::{directory, inode, superblock, tables};
use crate::plan::content::Origin;
use crate::plan::space::FreeList;
use crate::redo::{self, Step};
use crate::{BLOCK, Conversion, Plan, Progress, Result, length, to_usize, zeros};

const SECTOR: u64 = ConversionRecord::FIXED_SIZE as u64;

const _: () = assert!(CONVERSION_HOME == F2fsSuperBlock::LOCATION);

/// Writes blocks of the new file system: in place if the source does not use the block, and
/// otherwise into the redo log.
pub(crate) struct Stager<'a> {
    pub(crate) plan: &'a Plan<'a>,
    pub(crate) sb: &'a F2fsSuperBlock<'a>,
    /// The data blocks that the nodes written so far map.
    pub(crate) owned: Vec<tables::OwnedBlocks>,
    spare: FreeList,
    steps: Vec<Step>,
    /// Consecutive blocks that are gathered into one write.
    pending: Vec<u8>,
    /// The address of the first pending block.
    pending_start: u64,
    report: &'a mut dyn FnMut(u64),
}

impl Stager<'_> {
    pub(crate) fn put(&mut self, first: u64, blocks: &[u8]) -> Result<()> {
        let gathered = self.pending.len() as u64;
        if self.pending_start + gathered / BLOCK != first || gathered >= CHUNK {
            self.write_pending()?;
            self.pending_start = first;
        }
        self.pending.extend_from_slice(blocks);
        Ok(())
    }

    fn write_pending(&mut self) -> Result<()> {
        let (mut bytes, first) = (take(&mut self.pending), take(&mut self.pending_start));
        let part = |start: u64, blocks| {
            &bytes[to_usize((start - first) * BLOCK)..][..to_usize(blocks * BLOCK)]
        };
        let all = first..first + bytes.len() as u64 / BLOCK;
        let Plan { target, busy, .. } = self.plan;
        for free in busy.gaps(all.clone()) {
            target.write(part(free.start, length(&free)), free.start * BLOCK)?;
        }
        for (busy, ()) in busy.within(all) {
            for chunk in chunks(busy, CHUNK / BLOCK) {
                let mut to = chunk.start;
                for spare in self.spare.take(length(&chunk))? {
                    let (bytes, from) = (part(to, length(&spare)), spare.start * BLOCK);
                    target.write(bytes, from)?;
                    self.steps
                        .push(Step::copy(ConversionPhase::BUILD, bytes, from, to * BLOCK));
                    to += length(&spare);
                }
            }
        }
        (self.report)(bytes.len() as u64);
        bytes.clear();
        self.pending = bytes;
        Ok(())
    }

    /// Logs both superblocks. Linux falls back to the second copy, so the magic numbers of both are
    /// written last. The first copy's magic number overwrites the record.
    fn log_superblocks(&mut self, bytes: &[u8]) -> Result<()> {
        let from = self.spare.take(1)?[0].start * BLOCK;
        self.plan.target.write(bytes, from)?;
        let (head, tail) = bytes.split_at(to_usize(SECTOR));
        for to in [BLOCK + CONVERSION_HOME, CONVERSION_HOME] {
            self.steps.extend([
                Step::copy(ConversionPhase::BUILD, tail, from + SECTOR, to + SECTOR),
                Step::copy(ConversionPhase::SEAL, head, from, to),
            ]);
        }
        Ok(())
    }
}

impl<'a> Plan<'a> {
    /// Writes the new file system and the redo log to the source's free space, and flushes. The
    /// source stays intact even if this fails.
    pub fn stage(self, progress: Progress<'_>) -> Result<Conversion<'a>> {
        let (stats, mut done) = (self.stats(), 0);
        let backups = self.source.standing.backups.iter();
        let mut steps: Vec<_> = backups
            .map(|it| Step::zero(ConversionPhase::RETIRE, it.clone()))
            .collect();
        // Skip the SSA: nothing reads a free segment's summary, and zeros may grow a thin image.
        let (ssa, recovery) = (self.geometry.ssa() * BLOCK, self.recovery_block() * BLOCK);
        for bytes in [CONVERSION_HOME + SECTOR..ssa, recovery..recovery + BLOCK] {
            steps.push(Step::zero(ConversionPhase::BUILD, bytes));
        }
        let mut out = Stager {
            plan: &self,
            sb: &superblock::view(&self.superblock)?,
            owned: Vec::new(),
            spare: self.spare.clone(),
            steps,
            pending: Vec::new(),
            pending_start: 0,
            report: &mut |bytes| {
                done += bytes;
                progress(done, stats.moved + stats.metadata);
            },
        };
        let source = FileSystem::open(self.target.disk, self.target.volume)?;
        let contents = source.files()?;
        for number in 0..self.files.len() {
            self.stage_content(number, &contents, &mut out)?;
        }
        for number in 0..self.files.len() {
            inode::write(number, &mut out)?;
        }
        tables::write(&mut out)?;
        out.write_pending()?;
        out.log_superblocks(&self.superblock)?;
        let size = self.geometry.blocks * BLOCK;
        let record = redo::write(self.target, &out.steps, size, &mut out.spare)?;
        self.target.disk.flush()?;
        Conversion::open(self.target, self.source.standing.superblock, record)
    }

    fn stage_content(
        &self,
        number: usize,
        contents: &FileReader<'_>,
        out: &mut Stager<'_>,
    ) -> Result<()> {
        let (inode, file) = (&self.source.inodes[number], &self.files[number]);
        if inode.stat.kind == Kind::Dir && !file.is_inline {
            let layout = directory::layout(inode, &self.limits);
            for (run, block) in file.runs.iter().zip(layout.into_values()) {
                let mut bytes = zeros(BLOCK);
                directory::fill(&mut bytes, self, number, block.names, out.sb.path())?;
                out.put(run.address, &bytes)?;
            }
            return Ok(());
        }
        for run in file.runs.iter().filter(|run| run.is_new()) {
            for chunk in chunks(0..run.blocks, CHUNK / BLOCK) {
                let (offset, len) = ((run.logical + chunk.start) * BLOCK, length(&chunk) * BLOCK);
                let mut bytes = match run.origin {
                    Origin::Copied(from) => self.target.bytes((from + chunk.start) * BLOCK, len)?,
                    Origin::Decompressed => {
                        let mut bytes = zeros(len);
                        contents.read_at(inode.id, &mut bytes, offset)?;
                        bytes
                    }
                    _ => inode.details.inline[to_usize(offset)..].into(),
                };
                bytes.truncate(to_usize(inode.stat.size - offset));
                bytes.resize(to_usize(len), 0);
                out.put(run.address + chunk.start, &bytes)?;
            }
        }
        Ok(())
    }
}
