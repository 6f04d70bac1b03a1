//! The on-disk redo log: a record, and a chain of pages that list the steps.

use std::ops::Range;

use blksight_spec::conversion::{
    CONVERSION_PAGE_SIZE, CONVERSION_VERSION, ConversionPage, ConversionPhase, ConversionRecord,
    ConversionStep,
};
use blksight_spec::{Path, Place, View};
use crc32c::crc32c;

use crate::disk::{CHUNK, TargetVolume};
use crate::plan::space::FreeList;
use crate::{BLOCK, Error, Result, fit, length, to_usize, zeros};

const MAGIC: &[u8] = b"blksight convert";
const ADVICE: &[u8] =
    b" has not finished turning this volume into F2FS. Run it again, and nothing is lost.\n";

const STEPS_PER_PAGE: u64 =
    (CONVERSION_PAGE_SIZE - ConversionPage::FIXED_SIZE as u64) / ConversionStep::FIXED_SIZE as u64;

/// The number of steps that every log has: two that write zeros, and four for the superblocks.
const FIXED_STEPS: u64 = 6;

const _: () = assert!(CONVERSION_PAGE_SIZE == BLOCK);

/// One idempotent write of the log, stored as a `conversion_step`.
#[derive(Clone, Copy)]
pub(crate) struct Step {
    pub(super) phase: ConversionPhase,
    sum: u32,
    pub(super) from: Option<u64>,
    pub(super) to: u64,
    pub(super) len: u64,
}

impl Step {
    pub(crate) fn zero(phase: ConversionPhase, bytes: Range<u64>) -> Self {
        Self {
            phase,
            sum: 0,
            from: None,
            to: bytes.start,
            len: length(&bytes),
        }
    }

    /// A step that copies `bytes`, which are stored at `from`, to `to`.
    pub(crate) fn copy(phase: ConversionPhase, bytes: &[u8], from: u64, to: u64) -> Self {
        Self {
            phase,
            sum: crc32c(bytes),
            from: Some(from),
            to,
            len: bytes.len() as u64,
        }
    }

    /// Reads and verifies the data that the step copies. `None` if the step writes zeros.
    fn content(&self, target: TargetVolume<'_>) -> Result<Option<Vec<u8>>> {
        let read = |from| read_verified(target, from, self.len.min(CHUNK), self.sum);
        self.from.map(read).transpose()
    }

    pub(super) fn apply(&self, target: TargetVolume<'_>) -> Result<()> {
        Ok(match self.content(target)? {
            Some(bytes) => target.write(&bytes, self.to),
            None => target.zero(self.to, self.len),
        }?)
    }
}

fn read_verified(target: TargetVolume<'_>, start: u64, len: u64, sum: u32) -> Result<Vec<u8>> {
    let bytes = target.bytes(start, len)?;
    match crc32c(&bytes) == sum {
        true => Ok(bytes),
        false => Err(Error::Log(format!(
            "the {len} bytes at byte {start} of the volume have changed"
        ))),
    }
}

/// An upper bound on the blocks of a log that copies `copied` blocks and erases `backups` backups.
pub(crate) fn blocks(copied: u64, backups: u64) -> u64 {
    copied + (copied + backups + FIXED_STEPS).div_ceil(STEPS_PER_PAGE)
}

/// Writes the log's pages for a file system of `size` bytes, and returns the record for them.
pub(crate) fn write(
    target: TargetVolume<'_>,
    steps: &[Step],
    size: u64,
    spare: &mut FreeList,
) -> Result<Vec<u8>> {
    let step_ends = steps.iter().map(|step| step.to + step.len);
    let mut bytes = vec![0; ConversionRecord::FIXED_SIZE];
    ConversionRecord::edit(&mut bytes, Place::default(), Path::ROOT)
        .set_magic(MAGIC)?
        .set_advice(ADVICE)?
        .set_version(fit(CONVERSION_VERSION)?)?
        .set_phase(ConversionPhase::RETIRE)?
        .set_size(step_ends.fold(size, u64::max))?;
    let record = ConversionRecord::parse(&bytes, Place::default(), Path::ROOT)?;
    let pages = steps.chunks(to_usize(STEPS_PER_PAGE));
    let ranges = spare.take(pages.len() as u64)?;
    let blocks: Vec<_> = ranges.into_iter().flatten().collect();
    let (mut next, mut next_sum) = (0, 0);
    for (steps, block) in pages.zip(blocks).rev() {
        let (mut page, id) = (zeros(BLOCK), block * BLOCK);
        let place = Place { id, index: 0 };
        let slots = page[ConversionPage::FIXED_SIZE..].chunks_mut(ConversionStep::FIXED_SIZE);
        for (slot, step) in slots.zip(steps) {
            ConversionStep::edit(slot, place, record.path())
                .set_phase(step.phase)?
                .set_sum(step.sum)?
                .set_from(step.from.unwrap_or(0))?
                .set_to(step.to)?
                .set_len(step.len)?;
        }
        ConversionPage::edit(&mut page, place, record.path())
            .set_next(next)?
            .set_next_sum(next_sum)?
            .set_count(fit(steps.len() as u64)?)?
            .finish()?;
        target.write(&page, place.id)?;
        (next, next_sum) = (place.id, crc32c(&page));
    }
    ConversionRecord::edit(&mut bytes, Place::default(), Path::ROOT)
        .set_first_page(next)?
        .set_first_page_sum(next_sum)?
        .finish()?;
    Ok(bytes)
}

/// Reads the steps that may still be incomplete. Fails unless the log and all its data are intact.
pub(super) fn read(target: TargetVolume<'_>, record: &[u8]) -> Result<Vec<Step>> {
    let damaged = |error: blksight_spec::Error| Error::Log(error.to_string());
    let record = ConversionRecord::parse(record, Place::default(), Path::ROOT)?;
    if u64::from(record.version()) != CONVERSION_VERSION {
        return Err(Error::Version(record.version()));
    }
    record.check().map_err(damaged)?;
    if record.size() > target.volume.size() {
        return Err(Error::Log(format!(
            "the volume had {} bytes, and has shrunk",
            record.size()
        )));
    }
    let (mut next, mut sum, mut steps) = (record.first_page(), record.first_page_sum(), Vec::new());
    while next != 0 {
        let bytes = read_verified(target, next, BLOCK, sum)?;
        let page = ConversionPage::parse(&bytes, Place { id: next, index: 0 }, record.path())?;
        page.check().map_err(damaged)?;
        for step in page.steps()? {
            let step = step?;
            steps.extend((step.phase() >= record.phase()).then(|| Step {
                phase: step.phase(),
                sum: step.sum(),
                from: Some(step.from()).filter(|from| *from != 0),
                to: step.to(),
                len: step.len(),
            }));
        }
        (next, sum) = (page.next(), page.next_sum());
    }
    steps.sort_by_key(|step| step.phase);
    for step in &steps {
        step.content(target)?;
    }
    Ok(steps)
}
