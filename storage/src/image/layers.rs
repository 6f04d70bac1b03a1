//! Puts the history and the write-back log into an image's stack.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::{fs, io};

use super::Image;
use crate::history::{HistoryLayer, LocalHost};
use crate::write_back::{LocalLogHost, ReadCache, WriteBackLayer, check_unmarked};
use crate::{
    Error, History, HistoryHost, HistoryOptions, ImageOptions, LogHost, Stamp, Store, WriteBack,
};

/// The hosts of the layers that an image's options ask for, each with the image's stamp from before
/// this process wrote to it.
#[derive(Debug, Default)]
pub struct Layers {
    /// For [`ImageOptions::history`].
    pub history: Option<(Arc<dyn HistoryHost>, Stamp)>,
    /// For [`ImageOptions::write_back`].
    pub log: Option<(Arc<dyn LogHost>, Stamp)>,
}

impl Layers {
    pub(crate) fn local(path: &Path, options: &ImageOptions) -> Result<Self, Error> {
        let mut layers = Self::default();
        if let Some(history) = &options.history {
            let host = LocalHost::new(path, history, options.read_only).map_err(Error::history)?;
            let host: Arc<dyn HistoryHost> = Arc::new(host);
            let stamp = host.stamp(false).map_err(Error::history)?;
            layers.history = Some((host, stamp));
        }
        if let Some(log) = options.write_back.as_ref().filter(|_| !options.read_only) {
            let failed = |cause| Error::open(path, cause);
            let host: Arc<dyn LogHost> =
                Arc::new(LocalLogHost::new(path, &log.file).map_err(failed)?);
            let stamp = host.stamp(false).map_err(failed)?;
            layers.log = Some((host, stamp));
        }
        Ok(layers)
    }
}

impl Image {
    /// Like [`from_store`](Self::from_store), with the `layers`, and over them those that
    /// `add_layers` adds.
    #[doc(hidden)]
    pub fn with_layers(
        name: &Path,
        mut store: Box<dyn Store>,
        add_layers: impl FnOnce(Box<dyn Store>) -> Box<dyn Store>,
        options: &ImageOptions,
        layers: Layers,
    ) -> Result<Self, Error> {
        let (mut log, mut history) = (None, None);
        if let Some(((host, stamp), own)) = layers.log.zip(options.write_back.clone()) {
            if options.direct {
                store = Box::new(ReadCache::over(store)?);
            }
            let new = Arc::new(WriteBack::new(
                name,
                store,
                host,
                own,
                options.history.as_ref(),
            ));
            store = Box::new(WriteBackLayer(Arc::clone(&new)));
            log = Some((new, stamp));
        } else if !options.incoming {
            check_unmarked(&*store, name, options.unlocked)?;
        }
        if let Some(((host, stamp), own)) = layers.history.zip(options.history.as_ref()) {
            let new = Arc::new(History::new(
                name,
                store,
                host,
                own.retention,
                options.read_only,
            ));
            store = Box::new(HistoryLayer(Arc::clone(&new)));
            log.iter().for_each(|(log, _)| log.set_history(&new));
            history = Some((new, stamp));
        }
        let mut image = Self::from_store(name, add_layers(store), options);
        image.write_back = log.as_ref().map(|it| Arc::clone(&it.0));
        image.history = history.as_ref().map(|it| Arc::clone(&it.0));
        if image.is_inactive() {
            return Ok(image);
        }
        log.map_or(Ok(()), |(log, stamp)| log.open(stamp, true))?;
        if let Some((history, stamp)) = history {
            let has_all_writes = history.open(stamp, true).map_err(Error::history)?;
            image.has_dropped_writes = (!has_all_writes).into();
            history.resume_rollback(&image).map_err(Error::history)?;
        }
        Ok(image)
    }

    /// The image's write-back log, if it was opened with one.
    pub fn write_back(&self) -> Option<&Arc<WriteBack>> {
        self.write_back.as_ref()
    }

    /// The image's history, if it was opened with one.
    pub fn history(&self) -> Option<&Arc<History>> {
        self.history.as_ref()
    }

    /// For an image that has no history now: applies the writes that a killed process left in its
    /// [staging file](HistoryOptions::staging_file), and removes the file.
    pub fn recover_staged_writes(&self, staging_file: &Path) -> io::Result<()> {
        if self.read_only || !staging_file.try_exists()? {
            return Ok(());
        }
        let mut options = HistoryOptions::new(Default::default());
        options.staging_file = Some(staging_file.into());
        let host = LocalHost::new(&self.path, &options, false)?;
        let has_all_writes = History::recover_staged(self, &host)?;
        self.has_dropped_writes.store(!has_all_writes, Relaxed);
        fs::remove_file(staging_file)
    }
}
