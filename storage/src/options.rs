//! How to open an image.

use crate::{HistoryOptions, Tenant, WriteBackOptions};

/// How a disk's contents are stored in its file.
///
/// It is never guessed. A guest can write a qcow2 header to a raw disk, and name any file of the
/// host as its backing file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Format {
    /// Byte for byte.
    Raw,
    /// qcow2, version 2 or 3, on any chain of raw and qcow2 backing files. Those are only read, and
    /// are locked against writers.
    ///
    /// Changes to its tables are stored by [`Image::flush`](crate::Image::flush). If the process is
    /// killed, the image is consistent, but writes since the last flush may be missing from it,
    /// unless it was opened with [`eager_tables`](ImageOptions::eager_tables).
    Qcow2,
}

/// How to open an [`Image`](crate::Image).
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct ImageOptions {
    /// Never write. Other readers are let in, and writers are kept out.
    pub read_only: bool,
    /// Bypass the host's page cache with `O_DIRECT`.
    pub direct: bool,
    /// Take no lock, so as to read an image that is in use. It needs `read_only`. The tables of a
    /// qcow2 image are cached, so its writer's later allocations may not show.
    pub unlocked: bool,
    /// The image's format. `None` means raw, except that a file which begins like a qcow2 image is
    /// refused.
    pub format: Option<Format>,
    /// The cache tenant that its blocks are charged to. Nothing else may write to the image
    /// meanwhile.
    pub cache: Option<Tenant>,
    /// The image is a migration's destination, and another process may have it locked. It starts
    /// [inactive](crate::Image::is_inactive), and a server takes the lock when the guest runs. It
    /// has no effect with `read_only`.
    pub incoming: bool,
    /// Store a qcow2 image's tables before a change to them returns. A guest that outlives the
    /// process needs this, since it assumes that its completed writes are in the image.
    pub eager_tables: bool,
    /// Keep the image's [history](crate::Image::history), or with `read_only`, open it for reading.
    pub history: Option<HistoryOptions>,
    /// Use a [write-back log](crate::Image::write_back). It has no effect with `read_only`.
    pub write_back: Option<WriteBackOptions>,
}

impl ImageOptions {
    /// The options with which a file is opened and locked again after a handover.
    pub(crate) fn for_activation(&self) -> Self {
        Self {
            incoming: false,
            cache: None,
            history: None,
            write_back: None,
            ..self.clone()
        }
    }
}
