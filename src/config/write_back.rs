//! A disk's `writeback` keys.

use anyhow::{Result, ensure};
use blksight_storage::WriteBackOptions;

use super::DiskConfig;

impl DiskConfig {
    pub(super) fn validate_write_back(&self) -> Result<()> {
        let Some(options) = self.write_back_options() else {
            ensure!(
                self.writeback_size.is_none(),
                "writeback_size needs a file in writeback"
            );
            return Ok(());
        };
        ensure!(
            !self.read_only,
            "a disk that is read_only has no use for writeback"
        );
        ensure!(
            options.file != self.image,
            "writeback must be another file than the image"
        );
        ensure!(
            (WriteBackOptions::MIN_SIZE..=WriteBackOptions::MAX_SIZE).contains(&options.size),
            "writeback_size must be from 1 MiB to 16 GiB; give it a unit, as in \"256MiB\""
        );
        Ok(())
    }

    pub(crate) fn write_back_options(&self) -> Option<WriteBackOptions> {
        let mut options = WriteBackOptions::new(self.writeback.clone()?);
        options.size = self.writeback_size.map_or(options.size, |it| it.0);
        options.ignores_classes = self.writeback_everything;
        Some(options)
    }
}
