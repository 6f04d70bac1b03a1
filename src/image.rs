//! The image that a command works on, and its volumes.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow};
use blksight_introspect::{Device, DiskOffset, FileSystem, Metadump, Volume, volumes};
use blksight_pipeline::ImageDevice;
use blksight_storage::{Error, Format, History, Image, ImageOptions};
use clap::{Args, ValueEnum};
use serde::Deserialize;

use crate::output::Help;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, ValueEnum)]
#[serde(rename_all = "lowercase")]
pub(crate) enum FormatName {
    Raw,
    Qcow2,
}

#[derive(Args, Clone)]
pub(crate) struct ImageArgs {
    /// A disk image or a block device.
    #[arg(value_name = "IMAGE")]
    pub(crate) path: PathBuf,

    #[command(flatten)]
    pub(crate) format: FormatArgs,
}

#[derive(Args, Clone, Copy)]
pub(crate) struct FormatArgs {
    /// The image's format, which is never detected automatically [default: raw]
    #[arg(long)]
    pub(crate) format: Option<FormatName>,

    /// The logical sector size that the guest sees: 512 or 4096 [default: 512]
    #[arg(long, value_name = "BYTES", value_parser = parse_sector_size)]
    pub(crate) sector_size: Option<u32>,
}

pub(crate) fn parse_sector_size(text: &str) -> Result<u32, &'static str> {
    let size = text.parse().ok().filter(|size| matches!(size, 512 | 4096));
    size.ok_or("it must be 512 or 4096")
}

impl ImageArgs {
    /// The disk's default name in events.
    pub(crate) fn name(&self) -> String {
        self.path
            .file_stem()
            .unwrap_or_default()
            .to_string_lossy()
            .into_owned()
    }

    pub(crate) fn open(&self, configure: impl FnOnce(&mut ImageOptions)) -> Result<Disk, Error> {
        let mut options = ImageOptions::default();
        options.format = self.format.format.map(|name| match name {
            FormatName::Raw => Format::Raw,
            FormatName::Qcow2 => Format::Qcow2,
        });
        configure(&mut options);
        let image = Arc::new(Image::open(&self.path, &options)?);
        Ok(Disk::new(image, self.format.sector_size.unwrap_or(512)))
    }

    /// Opens the image read-only, even if a VM is using it. Unless a format is given, a dump from
    /// `btrfs-image` reads as the disk that it was made of.
    pub(crate) fn read(&self) -> Result<Disk> {
        let mut disk = match self.open(|options| options.read_only = true) {
            Err(Error::Locked { .. }) => {
                tracing::warn!(
                    "the image is in use, and what changes while it is read may look damaged"
                );
                self.open(|options| (options.read_only, options.unlocked) = (true, true))?
            }
            other => other?,
        };
        if self.format.format.is_none() {
            let path = self.path.display();
            disk.dump = Metadump::open(disk.device.clone())
                .with_context(|| format!("cannot read the Btrfs metadata dump {path}"))
                .context(Help(
                    "make the dump again, or restore it with `btrfs-image -r` and give the result",
                ))?;
        }
        Ok(disk)
    }
}

/// An open image.
pub(crate) struct Disk {
    pub(crate) device: ImageDevice,
    /// If the image is a Btrfs metadata dump, reads go to this instead.
    dump: Option<Metadump<ImageDevice>>,
}

impl Disk {
    pub(crate) fn new(image: Arc<Image>, sector_size: u32) -> Self {
        let device = ImageDevice::new(image, sector_size);
        Self { device, dump: None }
    }

    /// Another image, for a guest that sees the same sector size.
    pub(crate) fn with_image(&self, image: Arc<Image>) -> Self {
        let device = self.device.with_image(image);
        Self { device, dump: None }
    }

    pub(crate) fn history(&self) -> Result<&Arc<History>> {
        self.image().history().context("the image has no history")
    }

    pub(crate) fn image(&self) -> &Arc<Image> {
        self.device.image()
    }

    fn source(&self) -> &dyn Device {
        self.dump.as_ref().map_or(&self.device, |dump| dump)
    }

    /// All its volumes, or the one that is named.
    pub(crate) fn volumes(&self, only: Option<&str>) -> Result<Vec<Volume>> {
        let all = volumes(self).context("cannot list the volumes")?;
        let Some(name) = only else { return Ok(all) };
        let volume = all.into_iter().find(|volume| volume.name() == name);
        let missing = || {
            anyhow!("the image has no volume {name:?}")
                .context(Help("`blksight inspect` lists the volumes"))
        };
        Ok(vec![volume.ok_or_else(missing)?])
    }

    /// The volume to write to: the one that is named, or the only one that it could be.
    pub(crate) fn one_volume(&self, name: Option<&str>) -> Result<Volume> {
        use blksight_introspect::Error::{Foreign, NoFileSystem};
        let mut volumes = self.volumes(name)?;
        if volumes.len() > 1 {
            volumes.retain(|it| {
                !matches!(
                    FileSystem::identify(self, it),
                    Err(NoFileSystem | Foreign(_))
                )
            });
        }
        let [volume] = volumes.try_into().map_err(|all: Vec<_>| {
            anyhow!("{} volumes have a supported file system", all.len()).context(Help(
                "choose one with --volume; `blksight inspect` lists them",
            ))
        })?;
        Ok(volume)
    }
}

impl Device for Disk {
    fn size(&self) -> u64 {
        self.source().size()
    }

    fn sector_size(&self) -> u64 {
        self.device.sector_size()
    }

    fn read_at(&self, buf: &mut [u8], offset: DiskOffset) -> io::Result<()> {
        self.source().read_at(buf, offset)
    }

    fn expect(&self, offset: DiskOffset, len: u64) {
        self.source().expect(offset, len);
    }
}
