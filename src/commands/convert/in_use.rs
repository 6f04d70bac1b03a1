//! Detects a source that is still mounted, by a hibernated guest or through a loop device. Neither
//! locks the image, and Btrfs has no on-disk flag for being mounted.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};
use blksight_introspect::{Error, FilePath, FileSystem, Volume};

use crate::image::Disk;
use crate::output::Help;

/// A guest that hibernates keeps its file systems mounted.
pub(super) fn ensure_not_hibernated(disk: &Disk) -> Result<()> {
    for volume in disk.volumes(None)? {
        let found = FileSystem::identify(disk, &volume);
        ensure!(
            !matches!(found, Err(Error::Foreign("swsuspend"))),
            anyhow!("volume {} contains a hibernated guest", volume.name())
                .context(Help("resume the guest, and shut it down"))
        );
    }
    Ok(())
}

/// The first volume that has swap files with a hibernation image, and their names.
pub(super) fn hibernation_files(disk: &Disk) -> Result<Option<(Volume, Vec<FilePath>)>> {
    for volume in disk.volumes(None)? {
        let name = volume.name();
        match FileSystem::open(disk, &volume).and_then(|fs| fs.hibernation_files()) {
            Ok(files) if files.is_empty() => {}
            Ok(files) => return Ok(Some((volume, files))),
            Err(Error::NoFileSystem | Error::Foreign(_)) => {}
            Err(error @ Error::Io(_)) => {
                return Err(error).with_context(|| format!("cannot read volume {name}"));
            }
            Err(error) => {
                tracing::warn!("volume {name} is not searched for a hibernation image: {error}");
            }
        }
    }
    Ok(None)
}

/// `mount IMAGE DIR` on this host goes through a loop device.
pub(super) fn ensure_no_loop_device(image: &Path) -> Result<()> {
    let file_id = |path: &Path| fs::metadata(path).map(|file| (file.dev(), file.ino()));
    let image_id = file_id(image)?;
    for device in fs::read_dir("/sys/block").into_iter().flatten().flatten() {
        let Ok(line) = fs::read(device.path().join("loop/backing_file")) else {
            continue;
        };
        let backing = OsStr::from_bytes(line.strip_suffix(b"\n").unwrap_or(&line));
        ensure!(
            !file_id(backing.as_ref()).is_ok_and(|id| id == image_id),
            anyhow!(
                "the image is attached to /dev/{}, and may be mounted",
                device.file_name().display()
            )
            .context(Help("unmount it, and detach it with `losetup --detach`"))
        );
    }
    Ok(())
}
