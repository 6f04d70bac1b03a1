//! Makes the images that scans are measured on.

use anyhow::Result;
use blksight_integration::bench::images;
use blksight_vm_images::FileSystem;

fn main() -> Result<()> {
    [10_000, images::CHECKED_FILES, 1_000_000, 100_000]
        .into_iter()
        .try_for_each(|files| images::prepare(&FileSystem::ALL, files))
}
