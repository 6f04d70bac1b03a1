//! A disk's `history` keys, and those of the `journal` that is kept in it.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use blksight_storage::{HistoryOptions, Retention};

use super::DiskConfig;
use crate::output::Help;

const DEFAULT_SIZE: u64 = 20 << 30;
const DEFAULT_KEEP: Duration = Duration::from_hours(7 * 24);
const DEFAULT_INTERVAL: Duration = Duration::from_secs(5);
/// Linux writes a dirty page within about 35 s.
const DEFAULT_JOURNAL_LIMIT: Duration = Duration::from_mins(2);

impl DiskConfig {
    pub(super) fn validate_history(&self) -> Result<()> {
        let has_settings = self.history_size.is_some()
            || self.history_keep.is_some()
            || self.history_interval.is_some();
        ensure!(
            self.history.is_some() || !has_settings,
            "history_size, history_keep and history_interval need a directory in history"
        );
        ensure!(
            self.history.is_none() || !self.read_only,
            "a disk that is read_only has no history to keep"
        );
        ensure!(
            self.retention().size >= 1 << 20,
            "history_size is below 1 MiB; give it a unit, as in \"20GiB\""
        );
        ensure!(
            !self.journal || self.history.is_some() && self.is_introspected(),
            "journal needs introspection, and a directory in history for what it rolls back"
        );
        ensure!(
            self.journal || self.journal_limit.is_none(),
            "journal_limit needs journal = true"
        );
        ensure!(
            self.journal_limit()
                .is_none_or(|it| it >= Duration::from_secs(1)),
            "journal_limit is below 1s"
        );
        Ok(())
    }

    /// `None` without a journal.
    pub(crate) fn journal_limit(&self) -> Option<Duration> {
        (self.journal).then(|| self.journal_limit.map_or(DEFAULT_JOURNAL_LIMIT, |it| it.0))
    }

    pub(crate) fn retention(&self) -> Retention {
        let size = self.history_size.map_or(DEFAULT_SIZE, |it| it.0);
        Retention::new(size, self.history_keep.map_or(DEFAULT_KEEP, |it| it.0))
    }

    pub(crate) fn history_interval(&self) -> Duration {
        self.history_interval.map_or(DEFAULT_INTERVAL, |it| it.0)
    }

    /// It is beside the socket, so that the next daemon finds it even without a history.
    pub(crate) fn staging_file(&self) -> PathBuf {
        self.socket.with_added_extension("staged")
    }

    pub(crate) fn history_options(&self) -> Option<HistoryOptions> {
        let mut options = HistoryOptions::new(self.history.clone()?);
        (options.staging_file, options.retention) = (Some(self.staging_file()), self.retention());
        Some(options)
    }

    pub(crate) fn create_history_directory(&self) -> Result<()> {
        let Some(options) = self.history_options() else {
            return Ok(());
        };
        (options.create_directory())
            .with_context(|| format!("cannot create {}", options.directory.display()))
            .context(Help(
                "set history to a directory that the daemon's user can create or write",
            ))
    }
}
