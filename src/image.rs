//! The image that a command works on, and its volumes.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use anyhow::{Context, Result, anyhow};
use blksight_introspect::{Device, DiskOffset, FileSystem, Metadump, Volume, volumes};
use blksight_vhost_blk::{Error, Format, Image, ImageOptions};
use clap::{Args, ValueEnum};
use serde::Deserialize;

use crate::output::Help;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, ValueEnum)]
#[serde(rename_all = "lowercase")]
pub(crate) enum FormatName {
    Raw,
    Qcow2,
}

#[derive(Args)]
pub(crate) struct ImageArgs {
    /// A disk image or a block device.
    #[arg(value_name = "IMAGE")]
    pub(crate) path: PathBuf,

    /// The image's format. It is never guessed [default: raw]
    #[arg(long)]
    pub(crate) format: Option<FormatName>,

    /// The size of a sector to the guest: 512 or 4096 [default: 512]
    #[arg(long, value_name = "BYTES", value_parser = parse_sector_size)]
    pub(crate) sector_size: Option<u32>,
}

pub(crate) fn parse_sector_size(text: &str) -> Result<u32, &'static str> {
    let size = text.parse().ok().filter(|size| matches!(size, 512 | 4096));
    size.ok_or("it must be 512 or 4096")
}

impl ImageArgs {
    /// What events call the disk, unless they are given a name.
    pub(crate) fn name(&self) -> String {
        self.path
            .file_stem()
            .unwrap_or_default()
            .to_string_lossy()
            .into_owned()
    }

    pub(crate) fn open(&self, configure: impl FnOnce(&mut ImageOptions)) -> Result<Disk, Error> {
        let mut options = ImageOptions::default();
        options.format = self.format.map(|name| match name {
            FormatName::Raw => Format::Raw,
            FormatName::Qcow2 => Format::Qcow2,
        });
        configure(&mut options);
        Ok(Disk {
            image: Arc::new(Image::open(&self.path, &options)?),
            sector_size: self.sector_size.unwrap_or(512),
            calls: Arc::default(),
            before_read: None,
            dump: None,
        })
    }

    /// Opens it to be read, even if a VM is using it. Unless a format is given, a dump from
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
        if self.format.is_none() {
            let path = self.path.display();
            disk.dump = Metadump::open(disk.clone())
                .with_context(|| format!("cannot read the Btrfs metadata dump {path}"))
                .context(Help(
                    "make the dump again, or restore it with `btrfs-image -r` and give the result",
                ))?
                .map(Arc::new);
        }
        Ok(disk)
    }
}

/// An image, as the interpreter reads it.
#[derive(Clone)]
pub(crate) struct Disk {
    pub(crate) image: Arc<Image>,
    sector_size: u32,
    pub(crate) calls: Arc<StorageCalls>,
    pub(crate) before_read: Option<Arc<dyn Fn() + Send + Sync>>,
    /// Is read in place of the image, if that is a dump.
    dump: Option<Arc<Metadump<Self>>>,
}

/// Shows whether the interpreter is waiting for storage.
#[derive(Default)]
pub(crate) struct StorageCalls {
    begun: AtomicU64,
    ended: AtomicU64,
}

impl StorageCalls {
    fn count<T>(&self, call: impl FnOnce() -> T) -> T {
        struct End<'a>(&'a AtomicU64);
        impl Drop for End<'_> {
            fn drop(&mut self) {
                self.0.fetch_add(1, Relaxed);
            }
        }
        self.begun.fetch_add(1, Relaxed);
        let _end = End(&self.ended);
        call()
    }

    /// If a call is under way, a number that stays the same until one ends.
    pub(crate) fn current(&self) -> Option<u64> {
        let ended = self.ended.load(Relaxed);
        (self.begun.load(Relaxed) > ended).then_some(ended)
    }
}

impl Disk {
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
        let dump = self.dump.as_ref();
        dump.map_or_else(|| self.image.size(), |dump| dump.size())
    }

    fn sector_size(&self) -> u64 {
        self.sector_size.into()
    }

    fn read_at(&self, buf: &mut [u8], offset: DiskOffset) -> io::Result<()> {
        if let Some(dump) = &self.dump {
            return dump.read_at(buf, offset);
        }
        self.before_read.iter().for_each(|call| call());
        self.calls.count(|| self.image.read_at(buf, offset.0))
    }

    fn expect(&self, offset: DiskOffset, len: u64) {
        if self.dump.is_none() {
            self.calls.count(|| self.image.expect(offset.0, len));
        }
    }

    fn drain_writes(&self) {
        self.calls.count(|| self.image.drain_writes());
    }
}
