//! The log on the disk: a record, and a chain of pages that list the steps.

use std::ops::Range;

use blksight_spec::conversion::{
    CONVERSION_PAGE_SIZE, CONVERSION_VERSION, ConversionPage, ConversionPhase, ConversionRecord,
    ConversionStep,
};
use blksight_spec::{Path, Place, View};
use crc32c::crc32c;

use crate::disk::{CHUNK, Window};
use crate::plan::space::Pool;
use crate::{BLOCK, Error, Result, fit, index, length, zeros};

const MAGIC: &[u8] = b"blksight convert";
const ADVICE: &[u8] =
    b" has not finished turning this volume into F2FS. Run it again, and nothing is lost.\n";

const STEPS_PER_PAGE: u64 =
    (CONVERSION_PAGE_SIZE - ConversionPage::FIXED_SIZE as u64) / ConversionStep::FIXED_SIZE as u64;

/// Those that no logged block and no backup stands for: the zeros, and the parts of the superblocks.
const FURTHER_STEPS: u64 = 6;

const _: () = assert!(CONVERSION_PAGE_SIZE == BLOCK);

/// A `conversion_step`.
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

    /// Of `bytes`, which lie at `from`.
    pub(crate) fn copy(phase: ConversionPhase, bytes: &[u8], from: u64, to: u64) -> Self {
        Self {
            phase,
            sum: crc32c(bytes),
            from: Some(from),
            to,
            len: bytes.len() as u64,
        }
    }

    /// What it writes, unless that is zeros.
    fn content(&self, window: Window<'_>) -> Result<Option<Vec<u8>>> {
        let read = |from| verified(window, from, self.len.min(CHUNK), self.sum);
        self.from.map(read).transpose()
    }

    pub(super) fn make(&self, window: Window<'_>) -> Result<()> {
        Ok(match self.content(window)? {
            Some(bytes) => window.write(&bytes, self.to),
            None => window.zero(self.to, self.len),
        }?)
    }
}

fn verified(window: Window<'_>, start: u64, len: u64, sum: u32) -> Result<Vec<u8>> {
    let bytes = window.bytes(start, len)?;
    match crc32c(&bytes) == sum {
        true => Ok(bytes),
        false => Err(Error::Log(format!(
            "the {len} bytes at byte {start} of the volume have changed"
        ))),
    }
}

/// The most blocks that a log takes, for so many blocks to copy and backups to erase.
pub(crate) fn blocks(copied: u64, backups: u64) -> u64 {
    copied + (copied + backups + FURTHER_STEPS).div_ceil(STEPS_PER_PAGE)
}

/// Writes the pages for a file system of `size` bytes, and returns the record that leads to them.
pub(crate) fn write(
    window: Window<'_>,
    steps: &[Step],
    size: u64,
    spare: &mut Pool,
) -> Result<Vec<u8>> {
    let mut bytes = vec![0; ConversionRecord::FIXED_SIZE];
    ConversionRecord::edit(&mut bytes, Place::default(), Path::ROOT)
        .set_magic(MAGIC)?
        .set_advice(ADVICE)?
        .set_version(fit(CONVERSION_VERSION)?)?
        .set_phase(ConversionPhase::RETIRE)?
        .set_size(
            steps
                .iter()
                .map(|step| step.to + step.len)
                .fold(size, u64::max),
        )?;
    let record = ConversionRecord::parse(&bytes, Place::default(), Path::ROOT)?;
    let pages = steps.chunks(index(STEPS_PER_PAGE));
    let blocks: Vec<_> = spare
        .take(pages.len() as u64)?
        .into_iter()
        .flatten()
        .collect();
    let (mut next, mut next_sum) = (0, 0);
    for (steps, block) in pages.zip(blocks).rev() {
        let (mut page, place) = (
            zeros(BLOCK),
            Place {
                id: block * BLOCK,
                index: 0,
            },
        );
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
        window.write(&page, place.id)?;
        (next, next_sum) = (place.id, crc32c(&page));
    }
    ConversionRecord::edit(&mut bytes, Place::default(), Path::ROOT)
        .set_first_page(next)?
        .set_first_page_sum(next_sum)?
        .finish()?;
    Ok(bytes)
}

/// The steps that `record` leaves to make. It fails unless all that they need is intact.
pub(super) fn read(window: Window<'_>, record: &[u8]) -> Result<Vec<Step>> {
    let damaged = |error: blksight_spec::Error| Error::Log(error.to_string());
    let record = ConversionRecord::parse(record, Place::default(), Path::ROOT)?;
    if u64::from(record.version()) != CONVERSION_VERSION {
        return Err(Error::Version(record.version()));
    }
    record.check().map_err(damaged)?;
    if record.size() > window.volume.size() {
        return Err(Error::Log(format!(
            "the volume had {} bytes, and has shrunk",
            record.size()
        )));
    }
    let (mut next, mut sum, mut steps) = (record.first_page(), record.first_page_sum(), Vec::new());
    while next != 0 {
        let (bytes, place) = (
            verified(window, next, BLOCK, sum)?,
            Place { id: next, index: 0 },
        );
        let page = ConversionPage::parse(&bytes, place, record.path())?;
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
        step.content(window)?;
    }
    Ok(steps)
}
