//! What history needs from the operating system, as a trait that a simulator can implement.

use std::fs::{self, DirBuilder, File, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use super::HistoryOptions;
use super::state::STATE;
use crate::host::{Host, HostFile, LocalImage, private};
use crate::sync::lock;

/// One history's directory.
pub trait HistoryHost: Host {
    /// Locks the directory. Fails with [`ErrorKind::WouldBlock`] if another process has it.
    fn lock(&self) -> io::Result<()>;
    /// Releases the lock.
    fn unlock(&self);
    /// The names of the files in the directory.
    fn list(&self) -> io::Result<Vec<String>>;
    /// Opens an existing file.
    fn open(&self, name: &str) -> io::Result<Arc<dyn HostFile>>;
    /// Creates a file that does not exist.
    fn create(&self, name: &str) -> io::Result<Arc<dyn HostFile>>;
    /// Renames a file atomically.
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;
    /// Removes a file, if it exists.
    fn remove(&self, name: &str) -> io::Result<()>;
    /// Makes the directory's names durable.
    fn sync_directory(&self) -> io::Result<()>;
    /// The bytes that are free in the directory's file system.
    fn free_space(&self) -> io::Result<u64>;
    /// Opens or creates the staging file, which need not survive a reboot. `None` if there is none.
    fn staging_file(&self) -> io::Result<Option<Arc<dyn HostFile>>>;
}

#[derive(Debug)]
pub(crate) struct LocalHost {
    directory: PathBuf,
    staging: Option<PathBuf>,
    read_only: bool,
    image: LocalImage,
    locked: Mutex<Option<File>>,
}

impl HistoryOptions {
    /// Creates the directory if it is missing, with access for its owner alone.
    pub fn create_directory(&self) -> io::Result<()> {
        match self.directory.is_dir() {
            true => Ok(()),
            false => (DirBuilder::new().recursive(true).mode(0o700)).create(&self.directory),
        }
    }
}

impl LocalHost {
    pub(crate) fn new(image: &Path, options: &HistoryOptions, read_only: bool) -> io::Result<Self> {
        Ok(Self {
            directory: options.directory.clone(),
            staging: options.staging_file.clone(),
            read_only,
            image: LocalImage::open(image)?,
            locked: Mutex::default(),
        })
    }

    fn path(&self, name: &str) -> PathBuf {
        self.directory.join(name)
    }
}

impl AsRef<LocalImage> for LocalHost {
    fn as_ref(&self) -> &LocalImage {
        &self.image
    }
}

impl HistoryHost for LocalHost {
    fn lock(&self) -> io::Result<()> {
        self.unlock();
        let directory = File::open(&self.directory)?;
        match self.read_only {
            true => directory.try_lock_shared(),
            false => directory.try_lock(),
        }?;
        *lock(&self.locked) = Some(directory);
        Ok(())
    }

    fn unlock(&self) {
        lock(&self.locked).take().map(|it| it.unlock());
    }

    fn list(&self) -> io::Result<Vec<String>> {
        let name = |entry: fs::DirEntry| entry.file_name().to_string_lossy().into_owned();
        (fs::read_dir(&self.directory)?.map(|entry| entry.map(name))).collect()
    }

    fn open(&self, name: &str) -> io::Result<Arc<dyn HostFile>> {
        let file = private().write(!self.read_only).open(self.path(name))?;
        Ok(Arc::new(file))
    }

    fn create(&self, name: &str) -> io::Result<Arc<dyn HostFile>> {
        let file = private().create_new(true).open(self.path(name))?;
        // Root may roll back a stopped disk, whose daemon then has to open the new files.
        if let Ok(state) = fs::symlink_metadata(self.path(STATE))
            && state.uid() != file.metadata()?.uid()
        {
            let _ = std::os::unix::fs::fchown(&file, Some(state.uid()), Some(state.gid()));
        }
        Ok(Arc::new(file))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        fs::rename(self.path(from), self.path(to))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        match fs::remove_file(self.path(name)) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            result => result,
        }
    }

    fn sync_directory(&self) -> io::Result<()> {
        File::open(&self.directory)?.sync_all()
    }

    fn free_space(&self) -> io::Result<u64> {
        let space = rustix::fs::fstatvfs(File::open(&self.directory)?)?;
        Ok(space.f_bavail.saturating_mul(space.f_frsize))
    }

    fn staging_file(&self) -> io::Result<Option<Arc<dyn HostFile>>> {
        let Some(path) = &self.staging else {
            return Ok(None);
        };
        let file = private().create(true).open(path)?;
        // This fails for a file that another user has put there.
        file.set_permissions(Permissions::from_mode(0o600))?;
        Ok(Some(Arc::new(file)))
    }
}
