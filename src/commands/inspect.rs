//! `blksight inspect`

use std::fmt;

use anyhow::Result;
use blksight_introspect::{Error, FileSystem, Volume};
use clap::Args;
use serde::Serialize;

use super::{Outcome, VolumeArgs};
use crate::image::Disk;
use crate::output::{Output, Printable, Size, Style};

#[derive(Args)]
pub(crate) struct Inspect {
    #[command(flatten)]
    volumes: VolumeArgs,

    #[command(flatten)]
    style: Style,
}

impl Inspect {
    pub(super) fn run(self) -> Result<Outcome> {
        let (disk, volumes) = self.volumes.read()?;
        let mut output = Output::new(self.style);
        if volumes.is_empty() {
            tracing::info!("the partition table is empty");
        }
        for volume in volumes {
            output.print(&VolumeReport::new(&disk, &volume)?)?;
        }
        output.finish().map(|()| Outcome::Success)
    }
}

#[derive(Serialize)]
struct VolumeReport<'a> {
    volume: &'a str,
    scheme: &'static str,
    offset: Option<u64>,
    size: u64,
    extents: Vec<Extent>,
    #[serde(skip_serializing_if = "Option::is_none")]
    fs: Option<&'static str>,
    supported: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    reason: Option<String>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    metadata_only: bool,
    #[serde(flatten)]
    superblock: Option<Superblock>,
}

#[derive(Serialize)]
struct Extent {
    offset: u64,
    size: u64,
}

#[derive(Serialize)]
struct Superblock {
    label: String,
    uuid: String,
    fs_size: u64,
    block_size: u64,
    features: Vec<String>,
}

impl<'a> VolumeReport<'a> {
    fn new(disk: &Disk, volume: &'a Volume) -> Result<Self> {
        let reason = match FileSystem::open(disk, volume) {
            Err(error @ Error::Io(_)) => return Err(error.into()),
            opened => opened.err().map(|error| error.to_string()),
        };
        Ok(Self {
            volume: volume.name(),
            scheme: volume.scheme().name(),
            offset: volume.start().map(|start| start.0),
            size: volume.size(),
            extents: volume
                .extents()
                .map(|(start, size)| Extent {
                    offset: start.0,
                    size,
                })
                .collect(),
            fs: match FileSystem::identify(disk, volume) {
                Ok(name) | Err(Error::Foreign(name)) => Some(name),
                Err(_) => None,
            },
            supported: reason.is_none(),
            reason,
            metadata_only: FileSystem::is_metadata_only(disk, volume).unwrap_or(false),
            superblock: FileSystem::describe(disk, volume)
                .ok()
                .map(|summary| Superblock {
                    label: summary.label,
                    uuid: summary.uuid,
                    fs_size: summary.size,
                    block_size: summary.block_size,
                    features: summary.features,
                }),
        })
    }
}

impl fmt::Display for VolumeReport<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (name, scheme) = (Printable(self.volume), self.scheme);
        write!(f, "volume {name} ({scheme}): {}", Size(self.size))?;
        match &self.extents[..] {
            [] => {}
            [only] => write!(f, " at byte {}", only.offset)?,
            several => write!(f, " in {} extents", several.len())?,
        }
        let mut line =
            |key: &str, value: &dyn fmt::Display| write!(f, "\n  {key:<12} {}", Printable(value));
        self.fs.map_or(Ok(()), |fs| line("file system", &fs))?;
        if let Some(superblock) = &self.superblock {
            if !superblock.label.is_empty() {
                line("label", &superblock.label)?;
            }
            line("uuid", &superblock.uuid)?;
            let (size, block) = (Size(superblock.fs_size), Size(superblock.block_size));
            line("size", &format_args!("{size}, in blocks of {block}"))?;
            line("features", &superblock.features.join(" "))?;
        }
        match &self.reason {
            Some(reason) => line("supported", &format_args!("no: {reason}")),
            None if self.metadata_only => line("supported", &"offline only: it is a metadata dump"),
            None => line("supported", &"yes"),
        }
    }
}
