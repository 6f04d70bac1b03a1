//! Unlocks a raw file for another process, and opens it again afterwards.

use std::fs::File;
use std::io::{self, Seek, SeekFrom};
use std::os::fd::AsRawFd;
use std::path::Path;

use rustix::fs::{Advice, fadvise};
use tracing::error;

use crate::{Error, ImageOptions, RawFile, SECTOR, Store, lock};

impl RawFile {
    pub(super) fn unlock(&self) {
        lock::release(&self.file);
        // An `O_EXCL` claim on a device ends only when its open file is closed.
        if self.is_device {
            let options = ImageOptions {
                incoming: true,
                ..self.options.clone()
            };
            let unclaimed = Self::open_file(&self.path, &options);
            if let Err(error) = unclaimed.and_then(|(file, _)| self.replace_file(&file)) {
                error!("no other process on this host can have the device: {error}");
            }
        }
    }

    pub(super) fn reopen(&self) -> Result<(), Error> {
        let (path, options) = (&self.path, &self.options);
        let (mut file, _) = Self::open_file(path, options)?;
        let len = file.seek(SeekFrom::End(0));
        let len = len.map_err(|cause| Error::open(path, cause))?;
        check_size(path, self.size(), len.next_multiple_of(SECTOR))?;
        drop_page_cache(path, &file)?;
        self.replace_file(&file)
    }

    /// The descriptor keeps its number, so requests need no lock to find it.
    fn replace_file(&self, file: &File) -> Result<(), Error> {
        // SAFETY: both descriptors are open, and the one that is replaced stays open and ours.
        match unsafe { libc::dup3(file.as_raw_fd(), self.file.as_raw_fd(), libc::O_CLOEXEC) } {
            ..0 => Err(Error::open(&self.path, io::Error::last_os_error())),
            _ => Ok(()),
        }
    }
}

/// Drops a file's pages from the host's page cache, when they may no longer match the storage.
pub fn drop_page_cache(path: &Path, file: &File) -> Result<(), Error> {
    fadvise(file, 0, None, Advice::DontNeed).map_err(|cause| Error::open(path, cause.into()))
}

/// Fails if an image has shrunk, since the guest has been told the old size.
pub(crate) fn check_size(path: &Path, old: u64, new: u64) -> Result<(), Error> {
    match new >= old {
        true => Ok(()),
        false => Err(Error::open(path, io::Error::other("it has shrunk"))),
    }
}
