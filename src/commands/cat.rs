//! `blksight cat`

use std::io::Write;
use std::slice::from_ref;

use anyhow::{Context, Result};
use blksight_introspect::LastSymlink;
use clap::Args;

use super::file_volume::{CHUNK, FileVolume, GuestPath};
use super::{Outcome, VolumeArgs};
use crate::output::raw_stdout;

#[derive(Args)]
pub(crate) struct Cat {
    #[command(flatten)]
    volumes: VolumeArgs,

    /// The file. Symlinks are followed inside the image.
    #[arg(id = "file", value_name = "PATH")]
    path: GuestPath,
}

impl Cat {
    pub(super) fn run(self) -> Result<Outcome> {
        let source = FileVolume::open(&self.volumes, from_ref(&self.path))?;
        let fs = source.file_system()?;
        let files = fs.files()?;
        let file = self.path.find(&files, LastSymlink::Follow)?;
        let (mut stdout, mut buffer, mut offset) = (raw_stdout()?, vec![0; CHUNK], 0);
        loop {
            let len = files.read_at(file.id, &mut buffer, offset);
            let len = len.with_context(|| format!("cannot read {}", self.path))?;
            stdout.write_all(&buffer[..len])?;
            if len < CHUNK {
                return Ok(Outcome::Success);
            }
            offset += len as u64;
        }
    }
}
