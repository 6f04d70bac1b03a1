//! What a command reads: an image, or a point of a disk's history.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, anyhow};
use blksight_storage::{HistoryOptions, Image, ImageOptions, Store};
use clap::Args;

use crate::client::Client;
use crate::daemon::protocol::{OpenedPoint, PointLine, Request};
use crate::image::{Disk, FormatArgs, ImageArgs};
use crate::output::Help;
use crate::point::{PointName, split_source};

pub(crate) const SEE_POINTS: Help = Help("`blksight points` lists the points");

/// Where a history is found: in a running daemon, or in a directory.
#[derive(Args, Clone)]
pub(crate) struct HistoryArgs {
    #[command(flatten)]
    pub(crate) client: Client,

    /// With the daemon stopped: the image's history directory. Give the image in place of DISK.
    #[arg(long, value_name = "DIR")]
    pub(crate) history: Option<PathBuf>,

    #[command(flatten)]
    format: FormatArgs,
}

#[derive(Args, Clone)]
pub(crate) struct SourceArgs {
    /// A disk image, a block device, or DISK@POINT. A POINT is now, a number, a snapshot's name, an
    /// RFC 3339 time, or an age such as -10m.
    #[arg(value_name = "SOURCE")]
    pub(crate) path: PathBuf,

    #[command(flatten)]
    history: HistoryArgs,
}

/// One disk's history, open for reading.
pub(crate) enum DiskHistory<'a> {
    Served(&'a Client, String),
    Stopped(Box<Disk>),
}

impl HistoryArgs {
    fn image(&self, path: &Path) -> ImageArgs {
        let (path, format) = (path.into(), self.format);
        ImageArgs { path, format }
    }

    /// Opens an image that no daemon serves, with the history in `directory`.
    pub(crate) fn open_stopped(
        &self,
        image: &Path,
        directory: &Path,
        read_only: bool,
    ) -> Result<Disk> {
        let opened = self.image(image).open(|options| {
            options.read_only = read_only;
            options.history = Some(HistoryOptions::new(directory.into()));
        });
        opened.map_err(|error| match error {
            blksight_storage::Error::Locked { .. } => anyhow!(error).context(Help(
                "if a daemon serves the image, give the disk's name, and leave out --history",
            )),
            _ => error.into(),
        })
    }

    pub(crate) fn open(&self, disk: &Path) -> Result<DiskHistory<'_>> {
        Ok(match &self.history {
            Some(directory) => {
                DiskHistory::Stopped(self.open_stopped(disk, directory, true)?.into())
            }
            None => DiskHistory::Served(&self.client, disk.to_string_lossy().into_owned()),
        })
    }
}

fn image_of(name: &str, store: impl Store + 'static) -> Arc<Image> {
    let mut options = ImageOptions::default();
    options.read_only = true;
    Arc::new(Image::from_store(
        Path::new(name),
        Box::new(store),
        &options,
    ))
}

impl DiskHistory<'_> {
    pub(crate) fn points(&self) -> Result<Vec<PointLine>> {
        match self {
            Self::Served(client, disk) => client.ask(Request::Points { disk: disk.clone() }),
            Self::Stopped(disk) => {
                let points = disk.history()?.points(disk.image())?;
                Ok(points.into_iter().map(PointLine::from).collect())
            }
        }
    }

    /// Warns if a time has led to a point whose successors are gone, so that it may be much older.
    fn warn_of_gap(&self, name: &PointName, number: u64) -> Result<()> {
        if !matches!(name, PointName::Time(_)) {
            return Ok(());
        }
        let points = self.points()?;
        let is_gap = |[it, next]: &&[PointLine; 2]| it.point == number && next.point > number + 1;
        if let Some([PointLine { time, .. }, _]) = points.array_windows().find(is_gap) {
            tracing::warn!("this is point {number}, of {time}; those just after it are gone");
        }
        Ok(())
    }

    /// The number of a point. That of a stopped disk's `now` is that of its last point.
    pub(crate) fn number_of(&self, point: &str) -> Result<u64> {
        let name: PointName = point.parse().context(SEE_POINTS)?;
        let number = match self {
            Self::Served(client, disk) => {
                let (disk, point) = (disk.clone(), point.to_owned());
                let opened: OpenedPoint = client.ask(Request::Read { disk, point })?;
                opened.point.context("the disk has no history")
            }
            Self::Stopped(disk) => {
                let history = disk.history()?;
                (name.resolve(disk.image(), history, || Ok(history.last_point()?)))
                    .context(SEE_POINTS)
            }
        }?;
        self.warn_of_gap(&name, number).map(|()| number)
    }

    pub(crate) fn read(&self, point: &str) -> Result<Disk> {
        let name: PointName = point.parse().context(SEE_POINTS)?;
        match self {
            Self::Served(client, disk) => {
                let (disk, point) = (disk.clone(), point.to_owned());
                let source = format!("{disk}@{point}");
                let (opened, stream) = client.open::<OpenedPoint>(Request::Read { disk, point })?;
                (opened.point.iter()).try_for_each(|number| self.warn_of_gap(&name, *number))?;
                if opened.is_changing {
                    tracing::warn!(
                        "the disk is in use and has no history, so what changes while it is read \
                         may look damaged"
                    );
                }
                let store = blksight_nbd::Client::new(stream, opened.size);
                Ok(Disk::new(image_of(&source, store), opened.sector_size))
            }
            Self::Stopped(disk) => {
                let (image, history) = (disk.image(), disk.history()?);
                if name == PointName::Now {
                    return Ok(disk.with_image(Arc::clone(image)));
                }
                let reader = history.read_point(image, self.number_of(point)?);
                Ok(disk.with_image(image_of(point, reader.context(SEE_POINTS)?)))
            }
        }
    }
}

impl SourceArgs {
    /// The same options, for another source.
    pub(crate) fn with_path(&self, path: &Path) -> Self {
        let (path, history) = (path.into(), self.history.clone());
        Self { path, history }
    }

    /// Opens it read-only. A file whose name has an `@` is an image.
    pub(crate) fn read(&self) -> Result<Disk> {
        match split_source(&self.path).filter(|_| self.path.symlink_metadata().is_err()) {
            Some((disk, _))
                if self.history.history.is_none()
                    && disk.components().count() > 1
                    && disk.exists() =>
            {
                Err(anyhow!(
                    "{} is an image, and not the name of a served disk",
                    disk.display()
                )
                .context(Help("give its history's directory with --history")))
            }
            Some((disk, point)) => self.history.open(disk)?.read(point),
            None => self.history.image(&self.path).read(),
        }
    }
}
