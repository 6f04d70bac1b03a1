//! Puts the history layer into an image's stack.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::{fs, io};

use super::Image;
use crate::history::{HistoryLayer, LocalHost};
use crate::{Error, History, HistoryHost, HistoryOptions, ImageOptions, Retention, Stamp, Store};

impl Image {
    /// Like [`from_store`](Self::from_store), with a history that `host` keeps, and the layers that
    /// `add_layers` puts over it. `stamp` was taken before anything wrote to `store`.
    #[doc(hidden)]
    pub fn with_history(
        name: &Path,
        store: Box<dyn Store>,
        add_layers: impl FnOnce(Box<dyn Store>) -> Box<dyn Store>,
        options: &ImageOptions,
        (host, retention, stamp): (Arc<dyn HistoryHost>, Retention, Stamp),
    ) -> Result<Self, Error> {
        let history = Arc::new(History::new(
            name,
            store,
            host,
            retention,
            options.read_only,
        ));
        let layer = Box::new(HistoryLayer(Arc::clone(&history)));
        let mut image = Self::from_store(name, add_layers(layer), options);
        image.history = Some(Arc::clone(&history));
        if !image.is_inactive() {
            let has_all_writes = history.open(stamp, true).map_err(Error::history)?;
            image.has_dropped_writes = (!has_all_writes).into();
            history.resume_rollback(&image).map_err(Error::history)?;
        }
        Ok(image)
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
