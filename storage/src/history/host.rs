//! What history needs from the operating system, as traits that a simulator can implement.

use std::fmt::Debug;
use std::fs::{self, DirBuilder, File, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, FileExt, FileTypeExt, MetadataExt};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};

use super::HistoryOptions;
use super::state::STATE;
use crate::sync::lock;

const BOOT_ID: &str = "/proc/sys/kernel/random/boot_id";

/// An open file. Reads and writes are whole, or fail.
#[expect(missing_docs, reason = "the methods are those of `File`")]
pub trait HostFile: Debug + Send + Sync {
    fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()>;
    fn write_at(&self, buf: &[u8], offset: u64) -> io::Result<()>;
    fn size(&self) -> io::Result<u64>;
    fn set_len(&self, len: u64) -> io::Result<()>;
    fn sync(&self) -> io::Result<()>;
}

/// A value that grows whenever anything writes to the image.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Stamp {
    /// A file's modification time, in nanoseconds since 1970.
    Modified(u64),
    /// The kernel's count of the sectors that were written to a block device, or discarded.
    Sectors {
        /// Counts can be compared only if this is equal.
        device: u64,
        /// The count.
        count: u64,
    },
}

/// One history's directory, the image's stamp, and the clock.
pub trait HistoryHost: Debug + Send + Sync {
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
    /// The image's stamp. With `is_durable`, a power cut cannot take it back.
    fn stamp(&self, is_durable: bool) -> io::Result<Stamp>;
    /// A number that differs after each reboot.
    fn boot_id(&self) -> u64;
    /// The time, in nanoseconds since 1970.
    fn now(&self) -> u64;
    /// Waits.
    fn sleep(&self, time: Duration);
}

impl HostFile for File {
    fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        self.read_exact_at(buf, offset)
    }

    fn write_at(&self, buf: &[u8], offset: u64) -> io::Result<()> {
        self.write_all_at(buf, offset)
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.metadata()?.len())
    }

    fn set_len(&self, len: u64) -> io::Result<()> {
        File::set_len(self, len)
    }

    fn sync(&self) -> io::Result<()> {
        self.sync_data()
    }
}

#[derive(Debug)]
pub(crate) struct LocalHost {
    directory: PathBuf,
    staging: Option<PathBuf>,
    read_only: bool,
    image: File,
    boot_id: u64,
    locked: Mutex<Option<File>>,
}

fn private() -> fs::OpenOptions {
    let mut options = File::options();
    options.read(true).write(true).mode(0o600);
    options.custom_flags(libc::O_NOFOLLOW).clone()
}

pub(super) fn nanoseconds(time: Duration) -> u64 {
    time.as_nanos().try_into().unwrap_or(u64::MAX)
}

/// The directory in sysfs that describes a block device.
fn sysfs_directory(device: &fs::Metadata) -> PathBuf {
    let (major, minor) = (libc::major(device.rdev()), libc::minor(device.rdev()));
    format!("/sys/dev/block/{major}:{minor}").into()
}

impl HistoryOptions {
    /// Creates the directory if it is missing, with access for its owner alone.
    pub fn create_directory(&self) -> io::Result<()> {
        match self.directory.is_dir() {
            true => Ok(()),
            false => (DirBuilder::new().recursive(true).mode(0o700)).create(&self.directory),
        }
    }

    /// If `image` is a block device, the directory in sysfs that its history reads.
    pub fn sysfs_directory(image: &Path) -> Option<PathBuf> {
        let device = fs::metadata(image).ok();
        (device.filter(|it| it.file_type().is_block_device())).map(|it| sysfs_directory(&it))
    }
}

impl LocalHost {
    pub(crate) fn new(image: &Path, options: &HistoryOptions, read_only: bool) -> io::Result<Self> {
        let boot_id = fs::read_to_string(BOOT_ID)?.replace('-', "");
        let boot_id = u64::from_str_radix(boot_id.get(..16).unwrap_or_default(), 16);
        Ok(Self {
            directory: options.directory.clone(),
            staging: options.staging_file.clone(),
            read_only,
            image: File::open(image)?,
            boot_id: boot_id.map_err(io::Error::other)?,
            locked: Mutex::default(),
        })
    }

    fn path(&self, name: &str) -> PathBuf {
        self.directory.join(name)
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

    fn stamp(&self, is_durable: bool) -> io::Result<Stamp> {
        if is_durable {
            self.image.sync_all()?;
        }
        let image = self.image.metadata()?;
        if !image.file_type().is_block_device() {
            let modified = image.modified()?.duration_since(SystemTime::UNIX_EPOCH);
            return Ok(Stamp::Modified(nanoseconds(modified.unwrap_or_default())));
        }
        // The node gets a new inode when the device is set up again, which restarts its counters.
        let device = self.boot_id ^ image.rdev().rotate_left(32) ^ image.ino();
        let stat = fs::read_to_string(sysfs_directory(&image).join("stat"));
        let (device, stat) = stat.map_or((0, String::new()), |stat| (device, stat));
        let field = |index| stat.split_whitespace().nth(index)?.parse::<u64>().ok();
        let count = [6, 13].into_iter().filter_map(field).sum();
        Ok(Stamp::Sectors { device, count })
    }

    fn boot_id(&self) -> u64 {
        self.boot_id
    }

    fn now(&self) -> u64 {
        nanoseconds(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default())
    }

    fn sleep(&self, time: Duration) {
        std::thread::sleep(time);
    }
}
