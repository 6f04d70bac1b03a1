//! Answers the control socket's and the NBD server's requests about a disk's history.

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::{Arc, Weak};

use anyhow::{Context, Result, ensure};
use blksight_nbd::{Export, Exports};
use blksight_pipeline::{Occasion, Recorder};
use blksight_storage::{Buffers, Image, IoHint, Store};

use super::Shared;
use super::disk::DiskHandle;
use super::protocol::{OpenedPoint, PointLine};
use crate::output::describe_error;
use crate::point::{PointName, split_source, validate_name};

/// The current content of a disk that has no history. It does not keep the image locked.
#[derive(Debug)]
struct LiveDisk {
    image: Weak<Image>,
    size: u64,
}

impl LiveDisk {
    fn image(&self) -> io::Result<Arc<Image>> {
        let image = self.image.upgrade().filter(|it| !it.is_inactive());
        image.ok_or_else(|| io::Error::other("this daemon does not have the image now"))
    }
}

impl Store for LiveDisk {
    fn size(&self) -> u64 {
        self.size
    }

    fn read(&self, into: &Buffers<'_>, offset: u64, hint: IoHint) -> io::Result<()> {
        self.image()?.store().read(into, offset, hint)
    }

    fn write(&self, _: &Buffers<'_>, _: u64, _: IoHint) -> io::Result<()> {
        Err(ErrorKind::ReadOnlyFilesystem.into())
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }

    fn next_data(&self, bytes: Range<u64>) -> io::Result<u64> {
        self.image()?.store().next_data(bytes)
    }
}

impl DiskHandle {
    pub(super) fn recorder(&self) -> Result<Arc<Recorder>> {
        let recorder = self.recorder.upgrade();
        recorder.context("the disk has no history; give it a directory with the key `history`")
    }

    pub(super) fn points(&self) -> Result<Vec<PointLine>> {
        let recorder = self.recorder()?;
        let points = recorder.history().points(recorder.image())?;
        Ok(points.into_iter().map(PointLine::from).collect())
    }

    pub(super) fn snapshot(&self, name: &str) -> Result<PointLine> {
        validate_name(name)?;
        let recorder = self.recorder()?;
        let history = recorder.history();
        ensure!(
            history.named(name)?.is_none(),
            "a snapshot called {name:?} exists"
        );
        let number = recorder.current_point(&self.pipeline, Occasion::Snapshot)?;
        Ok(history.name_point(recorder.image(), number, name)?.into())
    }

    pub(super) fn delete_snapshot(&self, name: &str) -> Result<()> {
        let existed = self.recorder()?.history().delete_name(name)?;
        ensure!(existed, "no snapshot is called {name:?}");
        Ok(())
    }

    pub(super) fn open_point(&self, name: &PointName) -> Result<(OpenedPoint, Box<dyn Store>)> {
        let config = self.config();
        let (point, store): (_, Box<dyn Store>) = match self.recorder() {
            Err(_) if *name == PointName::Now => {
                let size = self.image.upgrade().context("the disk has stopped")?.size();
                let image = self.image.clone();
                (None, Box::new(LiveDisk { image, size }))
            }
            recorder => {
                let recorder = recorder?;
                let (image, history) = (recorder.image(), recorder.history());
                let now = || Ok(recorder.current_point(&self.pipeline, Occasion::Now)?);
                let number = name.resolve(image, history, now)?;
                (Some(number), Box::new(history.read_point(image, number)?))
            }
        };
        let opened = OpenedPoint {
            point,
            size: store.size(),
            sector_size: config.sector_size.unwrap_or(512),
            is_changing: point.is_none() && self.pipeline.is_connected() && !config.read_only,
        };
        Ok((opened, store))
    }
}

impl Exports for Shared {
    /// The snapshots. Clients open all that is listed, and `now` would take a point.
    fn list(&self) -> Vec<String> {
        let (disks, mut names) = (super::lock(&self.disks).clone(), Vec::new());
        for (disk, handle) in disks {
            let points = handle.ok().and_then(|it| it.points().ok());
            let snapshots = points.into_iter().flatten().flat_map(|it| it.names);
            let snapshots = snapshots.filter(|name| validate_name(name).is_ok());
            names.extend(snapshots.map(|name| format!("{disk}@{name}")));
        }
        names
    }

    fn open(&self, name: &str) -> Result<Export, String> {
        let open = || {
            let (disk, point) = split_source(name.as_ref()).context("an export is DISK@POINT")?;
            let point = point.parse()?;
            let (_, store) = self.disk(&disk.to_string_lossy())?.open_point(&point)?;
            let is_stable = matches!(point, PointName::Number(_) | PointName::Snapshot(_));
            Ok(Export::new(store, is_stable))
        };
        open().map_err(|error| describe_error(&error))
    }
}
