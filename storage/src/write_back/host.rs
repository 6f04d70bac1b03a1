//! What the log needs from the operating system, as a trait that a simulator can implement.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::rand::{GetRandomFlags, getrandom};

use crate::host::{Host, HostFile, LocalImage, SECOND, private};

const TMPFS: u32 = 0x0102_1994;

/// One log's file.
pub trait LogHost: Host {
    /// Opens and locks the file, which stays locked until it is dropped. Fails with
    /// [`ErrorKind::WouldBlock`] if something else has it.
    fn open_log(&self, may_create: bool) -> io::Result<Arc<dyn HostFile>>;
    /// How long a write may take to show in the image's stamp. `None` if the stamp may also grow
    /// without a write.
    fn stamp_delay(&self) -> Option<u64>;
    /// A number that no guest can guess.
    fn random(&self) -> io::Result<u64>;
}

#[derive(Debug)]
pub(crate) struct LocalLogHost {
    log: PathBuf,
    image: LocalImage,
    stamp_delay: Option<u64>,
}

impl LocalLogHost {
    pub(crate) fn new(image: &Path, log: &Path) -> io::Result<Self> {
        const FUSE: u32 = 0x6573_5546;
        /// NFS, CephFS, and two versions of SMB. Their servers set the time when the data arrives.
        const REMOTE: [u32; 4] = [0x6969, 0x00c3_6400, 0xff53_4d42, 0xfe53_4d42];
        let image = LocalImage::open(image)?;
        let stamp_delay = match u32::try_from(rustix::fs::fstatfs(&image.file)?.f_type) {
            // QEMU's FUSE export, for one, always gives the current time.
            Ok(FUSE) => None,
            Ok(kind) if REMOTE.contains(&kind) => Some(60 * SECOND),
            _ => Some(2 * SECOND),
        };
        Ok(Self {
            log: std::path::absolute(log)?,
            image,
            stamp_delay,
        })
    }
}

impl AsRef<LocalImage> for LocalLogHost {
    fn as_ref(&self) -> &LocalImage {
        &self.image
    }
}

impl LogHost for LocalLogHost {
    fn open_log(&self, may_create: bool) -> io::Result<Arc<dyn HostFile>> {
        // Opening a pipe would block, so look first.
        if fs::symlink_metadata(&self.log).is_ok_and(|it| !it.is_file()) {
            let reason = "it is not a regular file";
            return Err(io::Error::new(ErrorKind::AlreadyExists, reason));
        }
        let file = private().create(may_create).open(&self.log)?;
        file.try_lock().map_err(|error| match error {
            fs::TryLockError::Error(error) => error,
            fs::TryLockError::WouldBlock => {
                io::Error::new(ErrorKind::WouldBlock, "another disk is using it")
            }
        })?;
        if may_create && u32::try_from(rustix::fs::fstatfs(&file)?.f_type) == Ok(TMPFS) {
            let log = self.log.display();
            tracing::warn!("{log} is in memory, so a power cut would lose flushed writes");
        }
        if let Some(directory) = self.log.parent().filter(|_| may_create) {
            File::open(directory)?.sync_all()?;
        }
        Ok(Arc::new(file))
    }

    fn stamp_delay(&self) -> Option<u64> {
        self.stamp_delay
    }

    fn random(&self) -> io::Result<u64> {
        let mut bytes = [0; 8];
        getrandom(&mut bytes, GetRandomFlags::empty())?;
        Ok(u64::from_le_bytes(bytes))
    }
}
