//! Runs a command on each file system of an image, and works out its exit status.

use std::cell::Cell;
use std::io;

use anyhow::{Result, anyhow};
use blksight_introspect::{Error, FileSystem, Volume};

use super::{Outcome, VolumeArgs};
use crate::image::Disk;
use crate::output::{Help, Printable, print_error};

pub(super) struct VolumeRunner {
    pub(super) disk: Disk,
    pub(super) volumes: Vec<Volume>,
    /// The verb for error messages, as in "cannot list volume 1".
    verb: &'static str,
    has_opened: Cell<bool>,
    has_failed: Cell<bool>,
}

impl VolumeRunner {
    pub(super) fn open(args: &VolumeArgs, verb: &'static str) -> Result<Self> {
        let (disk, volumes) = args.read()?;
        Ok(Self {
            disk,
            volumes,
            verb,
            has_opened: Cell::new(false),
            has_failed: Cell::new(false),
        })
    }

    /// Prints an error and marks the command as incomplete, without stopping it.
    pub(super) fn fail(&self, error: &anyhow::Error) {
        self.has_failed.set(true);
        print_error(error);
    }

    /// Calls `work` on each file system. Reports failures and continues, except for output errors.
    pub(super) fn for_each(
        &self,
        mut work: impl FnMut(&Volume, &FileSystem<'_>) -> Result<()>,
    ) -> Result<()> {
        let open = |volume| FileSystem::open(&self.disk, volume);
        self.for_each_with(open, |volume, fs| work(volume, &fs))
    }

    /// Like [`for_each`](Self::for_each), with a custom function to `open` each volume.
    pub(super) fn for_each_with<'s, T>(
        &'s self,
        open: impl Fn(&'s Volume) -> Result<T, Error>,
        mut work: impl FnMut(&Volume, T) -> Result<()>,
    ) -> Result<()> {
        for volume in &self.volumes {
            let name = volume.name();
            let done = match open(volume) {
                // Most disks have a volume for the firmware or for swap.
                Err(error @ (Error::NoFileSystem | Error::Foreign(_)))
                    if self.volumes.len() > 1 =>
                {
                    tracing::info!("volume {} is skipped: {error}", Printable(name));
                    continue;
                }
                Err(error) => Err(error.into()),
                Ok(opened) => {
                    self.has_opened.set(true);
                    work(volume, opened)
                }
            };
            match done {
                Err(error) if error.is::<io::Error>() => return Err(error),
                Err(error) => {
                    self.fail(&error.context(format!("cannot {} volume {name}", self.verb)));
                }
                Ok(()) => {}
            }
        }
        Ok(())
    }

    pub(super) fn outcome(&self) -> Result<Outcome> {
        match (self.has_opened.get(), self.has_failed.get()) {
            (_, true) => Ok(Outcome::Incomplete),
            (true, false) => Ok(Outcome::Success),
            (false, false) => Err(anyhow!("no volume has a supported file system")
                .context(Help("`blksight inspect` shows what each volume contains"))),
        }
    }
}
