//! Directories for a test's images, events and logs.

use std::path::Path;

use anyhow::Result;
use tempfile::TempDir;

/// A new directory in `parent`. It goes when dropped, unless `BLKSIGHT_KEEP` is set.
pub fn scratch_dir(parent: &Path) -> Result<TempDir> {
    let keep = std::env::var_os("BLKSIGHT_KEEP").is_some();
    let dir = tempfile::Builder::new()
        .prefix("blksight-")
        .disable_cleanup(keep)
        .tempdir_in(parent)?;
    if keep {
        eprintln!("keeping {}", dir.path().display());
    }
    Ok(dir)
}
