//! What the commands that read files share: paths in the guest, and the choice of a volume.

use std::ffi::OsString;
use std::fmt;
use std::ops::Range;
use std::os::unix::ffi::OsStringExt;

use anyhow::{Context, Result, anyhow};
use blksight_introspect::{Error, File, FileReader, FileSystem, LastSymlink, Volume};

use super::VolumeArgs;
use crate::image::Disk;
use crate::output::Help;

/// The size of one read of file content.
pub(super) const CHUNK: usize = 1 << 20;

/// A path in the guest's file system, as the user gave it. The default is the root.
#[derive(Clone)]
pub(super) struct GuestPath(pub(super) Vec<u8>);

impl Default for GuestPath {
    fn default() -> Self {
        Self(b"/".into())
    }
}

impl From<OsString> for GuestPath {
    fn from(path: OsString) -> Self {
        Self(path.into_vec())
    }
}

impl fmt::Display for GuestPath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        String::from_utf8_lossy(&self.0).fmt(f)
    }
}

impl GuestPath {
    /// Resolves a path that must exist.
    pub(super) fn find(&self, files: &FileReader<'_>, last: LastSymlink) -> Result<File> {
        let found = files.resolve(&self.0, last);
        let found = found.with_context(|| format!("cannot look up {self}"))?;
        found.file.ok_or_else(|| self.missing())
    }

    pub(super) fn missing(&self) -> anyhow::Error {
        anyhow!("{self} does not exist").context(Help("`blksight ls` lists the files"))
    }
}

/// Whether a name can be one component of a path on the host.
pub(super) fn is_valid_name(name: &[u8]) -> bool {
    !matches!(name, b"" | b"." | b"..") && !name.contains(&b'/') && !name.contains(&0)
}

/// An open image, and the one of its volumes that files are read from.
pub(super) struct FileVolume {
    pub(super) disk: Disk,
    pub(super) volume: Volume,
}

impl FileVolume {
    /// See [`choose_volume`].
    pub(super) fn open(args: &VolumeArgs, paths: &[GuestPath]) -> Result<Self> {
        let (disk, volumes) = args.read()?;
        let volume = choose_volume(&disk, volumes, paths)?;
        Ok(Self { disk, volume })
    }

    /// Opens the last commit, and warns if an fsync log is newer.
    pub(super) fn file_system(&self) -> Result<FileSystem<'_>> {
        let fs = FileSystem::open(&self.disk, &self.volume);
        let fs = fs.with_context(|| format!("cannot read volume {}", self.volume.name()))?;
        warn_of_fsync_log(&fs.files()?, &self.volume);
        Ok(fs)
    }
}

pub(super) fn warn_of_fsync_log(files: &FileReader<'_>, volume: &Volume) {
    let name = volume.name();
    match files.has_fsync_log() {
        Ok(false) => {}
        Ok(true) => tracing::warn!(
            "volume {name} has an fsync log that a mount would replay; \
             files are shown as of the last commit, without the changes in that log"
        ),
        Err(error) => tracing::warn!("cannot tell whether volume {name} has an fsync log: {error}"),
    }
}

/// The only volume, or else the only one that has any of `paths`.
pub(super) fn choose_volume(
    disk: &Disk,
    mut volumes: Vec<Volume>,
    paths: &[GuestPath],
) -> Result<Volume> {
    if volumes.len() > 1 {
        volumes.retain(|volume| has_any(disk, volume, paths));
    }
    only_volume(volumes, paths)
}

/// `volumes` are those that have any of `paths`.
pub(super) fn only_volume(volumes: Vec<Volume>, paths: &[GuestPath]) -> Result<Volume> {
    let [volume] = volumes.try_into().map_err(|volumes: Vec<Volume>| {
        let paths = Vec::from_iter(paths.iter().map(GuestPath::to_string)).join(" or ");
        let names = Vec::from_iter(volumes.iter().map(Volume::name)).join(", ");
        match volumes.is_empty() {
            true => anyhow!("no volume with a supported file system has {paths}")
                .context(Help("`blksight inspect` shows what each volume contains")),
            false => anyhow!("several volumes have {paths}: {names}")
                .context(Help("choose one with --volume")),
        }
    })?;
    Ok(volume)
}

/// A path that cannot be looked up counts, so that the reason is reported.
pub(super) fn has_any(disk: &Disk, volume: &Volume, paths: &[GuestPath]) -> bool {
    let search = || {
        let fs = FileSystem::open(disk, volume)?;
        let files = fs.files()?;
        let mut found = paths
            .iter()
            .map(|it| files.resolve(&it.0, LastSymlink::Keep));
        Ok(found.any(|found| !found.is_ok_and(|found| found.file.is_none())))
    };
    search().unwrap_or_else(|error| {
        // Most disks have a volume for the firmware or for swap.
        if !matches!(error, Error::NoFileSystem | Error::Foreign(_)) {
            tracing::warn!("volume {} is skipped: {error}", volume.name());
        }
        false
    })
}

/// Splits a range of a file into reads, each with its offset and length.
pub(super) fn chunks(range: Range<u64>) -> impl Iterator<Item = (u64, usize)> {
    let len = move |offset| usize::try_from(range.end - offset).map_or(CHUNK, |len| len.min(CHUNK));
    (range.start..range.end)
        .step_by(CHUNK)
        .map(move |offset| (offset, len(offset)))
}
