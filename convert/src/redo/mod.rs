//! The writes that end the source, kept so that they can be made again.

mod log;
mod preview;

use blksight_introspect::{Device, Volume};
use blksight_spec::conversion::{CONVERSION_HOME, ConversionPhase, ConversionRecord};
use blksight_spec::{Path, Place, View};

pub(crate) use log::{Step, blocks, write};

use crate::disk::Window;
use crate::{Progress, Result, Target};

/// A conversion that needs nothing more from its source.
pub struct Conversion<'a> {
    window: Window<'a>,
    /// Where the record lies, or is about to.
    place: u64,
    record: Vec<u8>,
    /// Those that may still have to be made, in order.
    steps: Vec<Step>,
}

impl<'a> Conversion<'a> {
    /// Takes up the conversion whose record lies at a byte of `volume`. It only reads.
    pub fn resume(disk: &'a dyn Target, volume: &'a Volume, record: u64) -> Result<Self> {
        let window = Window { disk, volume };
        Self::open(
            window,
            record,
            window.bytes(record, ConversionRecord::FIXED_SIZE as u64)?,
        )
    }

    /// A first run reads its log back too, so it gives up the source only for one that works.
    pub(crate) fn open(window: Window<'a>, place: u64, record: Vec<u8>) -> Result<Self> {
        Ok(Self {
            steps: log::read(window, &record)?,
            window,
            place,
            record,
        })
    }

    /// The volume as it will be, as a disk of its own.
    pub fn preview(&self) -> impl Device + use<'a> {
        preview::Preview::new(self.window, &self.steps)
    }

    /// Gives up the source. If this fails, the volume holds either the source, the result, or a
    /// conversion to [`resume`](Self::resume).
    pub fn finish(mut self, progress: Progress<'_>) -> Result<()> {
        let (window, steps) = (self.window, std::mem::take(&mut self.steps));
        let (total, mut done) = (steps.iter().map(|step| step.len).sum(), 0);
        let mut make = |steps: &mut dyn Iterator<Item = &Step>| -> Result<()> {
            for step in steps {
                step.make(window)?;
                done += step.len;
                progress(done, total);
            }
            Ok(window.disk.flush()?)
        };
        let of = |phase| steps.iter().filter(move |step| step.phase == phase);

        // A record that an earlier run left may be only in the host's cache.
        self.store_record()?;
        if of(ConversionPhase::BUILD).next().is_some() {
            make(&mut of(ConversionPhase::RETIRE))?;
            // No sooner, since a source that a checker brought back would leave a record here alive.
            if self.place != CONVERSION_HOME {
                self.place = CONVERSION_HOME;
                self.store_record()?;
            }
            make(&mut of(ConversionPhase::BUILD))?;
            // Once it can be mounted, building it again would undo what a guest has written.
            ConversionRecord::edit(&mut self.record, Place::default(), Path::ROOT)
                .set_phase(ConversionPhase::SEAL)?
                .finish()?;
            self.store_record()?;
        }
        of(ConversionPhase::SEAL).try_for_each(|step| make(&mut std::iter::once(step)))
    }

    fn store_record(&self) -> Result<()> {
        self.window.write(&self.record, self.place)?;
        Ok(self.window.disk.flush()?)
    }
}
