//! `blksight diff`

mod patch;

use std::fmt;
use std::io::{BufWriter, Write};
use std::path::PathBuf;
use std::slice::from_ref;

use anyhow::{Result, anyhow};
use blksight_introspect::{ContentCheck, FileOperation, LastSymlink, Volume};
use blksight_policies::OperationFields;
use clap::Args;
use serde::Serialize;

use super::file_volume::{FileVolume, GuestPath, has_any, only_volume};
use super::{Outcome, VolumeArgs};
use crate::event_text::describe_fields;
use crate::image::Disk;
use crate::output::{Printable, Style, ignore_closed_pipe, print_all, print_error, raw_stdout};

#[derive(Args)]
pub(crate) struct Diff {
    #[command(flatten)]
    old: VolumeArgs,

    /// The source to compare it with. The options apply to both.
    #[arg(value_name = "NEW_SOURCE")]
    new: PathBuf,

    /// Only this file, or everything below this directory.
    #[arg(id = "file", value_name = "PATH")]
    path: Option<GuestPath>,

    /// Also print a unified diff of each text file that differs.
    #[arg(long, conflicts_with = "json")]
    patch: bool,

    /// Compare the content of every file, even if its inode is unchanged.
    #[arg(long)]
    read_all: bool,

    #[command(flatten)]
    style: Style,
}

impl Diff {
    /// Each image has its own choice of volume. One that lacks the path follows the other's choice.
    fn open(&self, path: &GuestPath) -> Result<[FileVolume; 2]> {
        let (old, old_volumes) = self.old.read()?;
        let new = self.old.image.with_path(&self.new).read()?;
        let new_volumes = new.volumes(self.old.volume.as_deref())?;
        let having = |disk: &Disk, volumes: &[Volume]| {
            let having = volumes
                .iter()
                .filter(|it| has_any(disk, it, from_ref(path)));
            Vec::from_iter(having.cloned())
        };
        let (in_old, in_new) = (having(&old, &old_volumes), having(&new, &new_volumes));
        let choose = |disk, mut all: Vec<Volume>, ours: &[Volume], theirs: &[Volume]| {
            if all.len() > 1 && ours.is_empty() {
                all.retain(|volume| theirs.iter().any(|it| it.name() == volume.name()));
            } else if all.len() > 1 {
                all = ours.into();
            }
            only_volume(all, from_ref(path)).map(|volume| FileVolume { disk, volume })
        };
        Ok([
            choose(old, old_volumes, &in_old, &in_new)?,
            choose(new, new_volumes, &in_new, &in_old)?,
        ])
    }

    pub(super) fn run(self) -> Result<Outcome> {
        let path = self.path.clone().unwrap_or_default();
        let [old_source, new_source] = self.open(&path)?;
        let (old, new) = (old_source.file_system()?, new_source.file_system()?);
        let (old, new) = (old.files()?, new.files()?);
        if path.find(&old, LastSymlink::Keep).is_err() {
            path.find(&new, LastSymlink::Keep)?;
        }
        let check = match self.read_all {
            true => ContentCheck::Always,
            false => ContentCheck::UnlessUnchanged,
        };
        let mut difference = old.diff(&new, &path.0, check)?;
        let volume = new_source.volume.name();
        let lines = difference.operations.iter().map(|it| Line::new(volume, it));
        ignore_closed_pipe(print_all(self.style, &Vec::from_iter(lines)))?;
        if self.patch {
            let mut stdout = BufWriter::new(raw_stdout()?);
            let written = patch::write([&old, &new], &mut difference, &mut stdout);
            ignore_closed_pipe(written.and_then(|()| stdout.flush()).map_err(Into::into))?;
        }
        let outcome = match (difference.errors.len(), difference.operations.len()) {
            (1.., _) => Outcome::Incomplete,
            (0, 1..) => Outcome::Findings,
            (0, 0) => Outcome::Success,
        };
        for (path, error) in difference.errors {
            print_error(&anyhow!(error).context(format!("cannot compare {path}")));
        }
        Ok(outcome)
    }
}

#[derive(Serialize)]
struct Line<'a> {
    volume: &'a str,
    event: &'static str,
    #[serde(flatten)]
    fields: OperationFields<'a>,
}

impl<'a> Line<'a> {
    fn new(volume: &'a str, operation: &'a FileOperation) -> Self {
        Self {
            volume,
            event: operation.action.event(),
            fields: OperationFields::new(operation),
        }
    }
}

impl fmt::Display for Line<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let event = serde_json::to_value(self).map_err(|_| fmt::Error)?;
        Printable(describe_fields(event.as_object().ok_or(fmt::Error)?)).fmt(f)
    }
}
