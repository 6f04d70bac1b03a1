//! What history and the write-back log need from the operating system, as traits that a simulator
//! can implement.

use std::fmt::Debug;
use std::fs::{self, File};
use std::io;
use std::ops::RangeInclusive;
use std::os::unix::fs::{FileExt, FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};

use crate::to_usize;

const BOOT_ID: &str = "/proc/sys/kernel/random/boot_id";

/// In the unit of [`Host::now`].
pub(crate) const SECOND: u64 = 1_000_000_000;

/// A file, or a copy of part of one.
pub trait ReadAt {
    /// Fills all of `buf`, or fails.
    fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()>;
}

impl ReadAt for &[u8] {
    fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        io::Read::read_exact(&mut self.get(to_usize(offset)..).unwrap_or_default(), buf)
    }
}

/// An open file. Writes are whole, or fail.
#[expect(missing_docs, reason = "the methods are those of `File`")]
pub trait HostFile: ReadAt + Debug + Send + Sync {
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

impl Stamp {
    /// The modification time, or 0 for a device.
    pub(crate) fn time(self) -> u64 {
        match self {
            Self::Modified(time) => time,
            Self::Sectors { .. } => 0,
        }
    }
}

/// The stamps that the image may have, if only this process has written to it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Expected {
    Modified(RangeInclusive<u64>),
    Sectors {
        device: u64,
        count: u64,
    },
    /// A block device was being written.
    Unknown,
}

impl Expected {
    pub(crate) fn exactly(stamp: Stamp) -> Self {
        match stamp {
            Stamp::Modified(time) => Self::Modified(time..=time),
            Stamp::Sectors { device, count } => Self::Sectors { device, count },
        }
    }

    /// Also allows writes until `time`.
    pub(crate) fn extend(&mut self, time: u64) {
        *self = match self {
            Self::Modified(range) => Self::Modified(*range.start()..=time.max(*range.end())),
            _ => Self::Unknown,
        }
    }

    /// The time until which writes are allowed.
    pub(crate) fn lease(&self) -> u64 {
        match self {
            Self::Modified(range) => *range.end(),
            Self::Sectors { .. } => 0,
            Self::Unknown => u64::MAX,
        }
    }

    pub(crate) fn allows(&self, stamp: Stamp) -> bool {
        match (self, stamp) {
            (Self::Modified(range), Stamp::Modified(time)) => range.contains(&time),
            (&Self::Sectors { device, count }, Stamp::Sectors { device: same, .. }) => {
                device != same || stamp == Stamp::Sectors { device, count }
            }
            (Self::Unknown, Stamp::Sectors { .. }) => true,
            _ => false,
        }
    }
}

/// The image's stamp, and the clock.
pub trait Host: Debug + Send + Sync {
    /// The image's stamp. With `is_durable`, a power cut cannot take it back.
    fn stamp(&self, is_durable: bool) -> io::Result<Stamp>;
    /// A number that differs after each reboot.
    fn boot_id(&self) -> u64;
    /// The time, in nanoseconds since 1970.
    fn now(&self) -> u64;
    /// Waits.
    fn sleep(&self, time: Duration);
}

impl ReadAt for File {
    fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        self.read_exact_at(buf, offset)
    }
}

impl HostFile for File {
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

/// Options for a file that only its owner may read.
pub(crate) fn private() -> fs::OpenOptions {
    let mut options = File::options();
    options.read(true).write(true).mode(0o600);
    options.custom_flags(libc::O_NOFOLLOW).clone()
}

pub(crate) fn nanoseconds(time: Duration) -> u64 {
    time.as_nanos().try_into().unwrap_or(u64::MAX)
}

/// The directory in sysfs that describes a block device.
fn sysfs_directory_of(device: &fs::Metadata) -> PathBuf {
    let (major, minor) = (libc::major(device.rdev()), libc::minor(device.rdev()));
    format!("/sys/dev/block/{major}:{minor}").into()
}

/// If `image` is a block device, the directory in sysfs that its stamp is read from.
pub fn sysfs_directory(image: &Path) -> Option<PathBuf> {
    let device = fs::metadata(image).ok();
    (device.filter(|it| it.file_type().is_block_device())).map(|it| sysfs_directory_of(&it))
}

/// An image on this host. Whatever has one is a [`Host`].
#[derive(Debug)]
pub(crate) struct LocalImage {
    pub(crate) file: File,
    boot_id: u64,
}

impl LocalImage {
    pub(crate) fn open(path: &Path) -> io::Result<Self> {
        let boot_id = fs::read_to_string(BOOT_ID)?.replace('-', "");
        let boot_id = u64::from_str_radix(boot_id.get(..16).unwrap_or_default(), 16);
        Ok(Self {
            file: File::open(path)?,
            boot_id: boot_id.map_err(io::Error::other)?,
        })
    }
}

impl<T: AsRef<LocalImage> + Debug + Send + Sync> Host for T {
    fn stamp(&self, is_durable: bool) -> io::Result<Stamp> {
        if is_durable {
            self.as_ref().file.sync_all()?;
        }
        let image = self.as_ref().file.metadata()?;
        if !image.file_type().is_block_device() {
            let modified = image.modified()?.duration_since(SystemTime::UNIX_EPOCH);
            return Ok(Stamp::Modified(nanoseconds(modified.unwrap_or_default())));
        }
        // The node gets a new inode when the device is set up again, which restarts its counters.
        let device = self.boot_id() ^ image.rdev().rotate_left(32) ^ image.ino();
        let stat = fs::read_to_string(sysfs_directory_of(&image).join("stat"));
        let (device, stat) = stat.map_or((0, String::new()), |stat| (device, stat));
        let field = |index| stat.split_whitespace().nth(index)?.parse::<u64>().ok();
        let count = [6, 13].into_iter().filter_map(field).sum();
        Ok(Stamp::Sectors { device, count })
    }

    fn boot_id(&self) -> u64 {
        self.as_ref().boot_id
    }

    fn now(&self) -> u64 {
        nanoseconds(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default())
    }

    fn sleep(&self, time: Duration) {
        std::thread::sleep(time);
    }
}
