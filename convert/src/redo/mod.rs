//! The redo log: the writes that overwrite the source, which can be replayed after a crash.

mod log;
mod preview;

use blksight_introspect::{Device, Volume};
use blksight_spec::conversion::{CONVERSION_HOME, ConversionPhase, ConversionRecord};
use blksight_spec::{Path, Place, View};

pub(crate) use log::{Step, blocks, write};

use crate::disk::TargetVolume;
use crate::{Progress, Result, Target};

/// A staged conversion. Its redo log is complete, and it no longer needs the source.
pub struct Conversion<'a> {
    target: TargetVolume<'a>,
    /// The byte offset of the record in the volume. The record may not be written there yet.
    record_offset: u64,
    record: Vec<u8>,
    /// The steps that may still be incomplete, in order.
    steps: Vec<Step>,
}

impl<'a> Conversion<'a> {
    /// Reopens the conversion whose record is at the byte offset `record`. It writes nothing.
    pub fn resume(disk: &'a dyn Target, volume: &'a Volume, record: u64) -> Result<Self> {
        let target = TargetVolume { disk, volume };
        let bytes = target.bytes(record, ConversionRecord::FIXED_SIZE as u64)?;
        Self::open(target, record, bytes)
    }

    /// Reads and verifies the log. A first run does this too, before it overwrites the source.
    pub(crate) fn open(
        target: TargetVolume<'a>,
        record_offset: u64,
        record: Vec<u8>,
    ) -> Result<Self> {
        Ok(Self {
            steps: log::read(target, &record)?,
            target,
            record_offset,
            record,
        })
    }

    /// A read-only disk with the content that the volume will have after the conversion.
    pub fn preview(&self) -> impl Device + use<'a> {
        preview::Preview::new(self.target, &self.steps)
    }

    /// Overwrites the source. If this fails, the volume contains the source, the finished F2FS, or
    /// a conversion to [`resume`](Self::resume).
    pub fn finish(mut self, progress: Progress<'_>) -> Result<()> {
        let (target, steps) = (self.target, std::mem::take(&mut self.steps));
        let (total, mut done) = (steps.iter().map(|step| step.len).sum(), 0);
        let mut apply = |steps: &mut dyn Iterator<Item = &Step>| -> Result<()> {
            for step in steps {
                step.apply(target)?;
                done += step.len;
                progress(done, total);
            }
            Ok(target.disk.flush()?)
        };
        let in_phase = |phase| steps.iter().filter(move |step| step.phase == phase);

        // A record that an earlier run left may be only in the host's cache.
        self.write_record()?;
        if in_phase(ConversionPhase::BUILD).next().is_some() {
            apply(&mut in_phase(ConversionPhase::RETIRE))?;
            // Only now: if fsck restored the source from a backup, a record here would survive.
            if self.record_offset != CONVERSION_HOME {
                self.record_offset = CONVERSION_HOME;
                self.write_record()?;
            }
            apply(&mut in_phase(ConversionPhase::BUILD))?;
            // Once F2FS can be mounted, repeating the build phase would undo a guest's writes.
            ConversionRecord::edit(&mut self.record, Place::default(), Path::ROOT)
                .set_phase(ConversionPhase::SEAL)?
                .finish()?;
            self.write_record()?;
        }
        in_phase(ConversionPhase::SEAL).try_for_each(|step| apply(&mut std::iter::once(step)))
    }

    fn write_record(&self) -> Result<()> {
        self.target.write(&self.record, self.record_offset)?;
        Ok(self.target.disk.flush()?)
    }
}
