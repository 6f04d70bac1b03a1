//! `blksight owner`

use std::fmt;
use std::num::ParseIntError;

use anyhow::{Context, Result, anyhow};
use blksight_introspect::{Device, DiskOffset, FilePath, FileSystem, Volume};
use blksight_policies::PathFields;
use clap::Args;
use serde::Serialize;

use super::Outcome;
use crate::image::Disk;
use crate::output::{Help, Output, Printable, Style};
use crate::source::SourceArgs;

#[derive(Args)]
pub(crate) struct Owner {
    #[command(flatten)]
    image: SourceArgs,

    /// Byte offsets on the disk, in decimal or 0x hexadecimal. The image is scanned only once.
    #[arg(value_name = "OFFSET", required = true, value_parser = parse_offset)]
    offsets: Vec<DiskOffset>,

    #[command(flatten)]
    style: Style,
}

fn parse_offset(text: &str) -> Result<DiskOffset, ParseIntError> {
    text.strip_prefix("0x")
        .map_or_else(|| text.parse(), |digits| u64::from_str_radix(digits, 16))
        .map(DiskOffset)
}

impl Owner {
    pub(super) fn run(self) -> Result<Outcome> {
        let disk = self.image.read()?;
        let size = disk.size();
        if let Some(DiskOffset(offset)) = self.offsets.iter().find(|offset| offset.0 >= size) {
            let error = anyhow!("byte {offset} is past the end of the image ({size} bytes)");
            return Err(error.context(Help("count bytes from the start of the disk, from 0")));
        }
        let volumes = disk.volumes(None)?;
        let mut output = Output::new(self.style);
        for &offset in &self.offsets {
            if !volumes.iter().any(|volume| volume.contains(offset)) {
                output.print(&Line::new(offset, "no_volume"))?;
            }
        }
        for volume in &volumes {
            let mut offsets = self.offsets.clone();
            offsets.retain(|offset| volume.contains(*offset));
            if !offsets.is_empty() {
                print_owners(&disk, volume, &offsets, &mut output)?;
            }
        }
        output.finish().map(|()| Outcome::Success)
    }
}

fn print_owners(
    disk: &Disk,
    volume: &Volume,
    offsets: &[DiskOffset],
    output: &mut Output,
) -> Result<()> {
    let unreadable = || format!("cannot read volume {}", volume.name());
    let name = FileSystem::identify(disk, volume).with_context(unreadable)?;
    let fs = FileSystem::open(disk, volume).with_context(unreadable)?;
    let owners = fs.owners().with_context(unreadable)?;
    for &offset in offsets {
        for owner in owners.at(offset).with_context(unreadable)? {
            let no_path = owner.paths.is_empty().then_some(None);
            for path in owner.paths.iter().map(Some).chain(no_path) {
                output.print(&Line {
                    volume: Some(volume.name()),
                    fs: Some(name),
                    class: Some(owner.ty.class().name()),
                    subvolume: owner.file.and_then(|file| file.subvolume()),
                    inode: owner.file.map(|file| file.inode()),
                    path_fields: path.map(|path| PathFields::new("path", path)),
                    path,
                    file_offset: owner.file_offset,
                    ..Line::new(offset, owner.ty.name())
                })?;
            }
        }
    }
    Ok(())
}

#[derive(Default, Serialize)]
struct Line<'a> {
    offset: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    volume: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    fs: Option<&'static str>,
    #[serde(rename = "type")]
    ty: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    class: Option<&'static str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    subvolume: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    inode: Option<u64>,
    #[serde(flatten)]
    path_fields: Option<PathFields<'a>>,
    #[serde(skip)]
    path: Option<&'a FilePath>,
    #[serde(skip_serializing_if = "Option::is_none")]
    file_offset: Option<u64>,
}

impl Line<'_> {
    fn new(offset: DiskOffset, ty: &'static str) -> Self {
        Self {
            offset: offset.0,
            ty,
            ..Self::default()
        }
    }
}

impl fmt::Display for Line<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (Some(volume), Some(fs)) = (self.volume, self.fs) else {
            return write!(f, "{}: in no volume", self.offset);
        };
        let volume = Printable(volume);
        write!(f, "{}: volume {volume} ({fs}), {}", self.offset, self.ty)?;
        self.subvolume
            .map_or(Ok(()), |id| write!(f, ", subvolume {id}"))?;
        self.inode
            .map_or(Ok(()), |inode| write!(f, ", inode {inode}"))?;
        self.file_offset
            .map_or(Ok(()), |offset| write!(f, ", byte {offset}"))?;
        self.path
            .map_or(Ok(()), |path| write!(f, ": {}", Printable(path)))
    }
}
