//! Why an image cannot be opened or served.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

/// Why an image cannot be opened or served. Servers share this type, so it has their errors too.
///
/// The message is complete: it includes the operating system's own.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The image cannot be opened, measured or locked.
    #[error("cannot open {}: {cause}", path.display())]
    Open {
        /// The image.
        path: PathBuf,
        /// The operating system's error.
        cause: io::Error,
    },
    /// The path names a directory, a pipe or the like.
    #[error("cannot open {}: it is neither a regular file nor a block device", path.display())]
    NotAnImage {
        /// The path.
        path: PathBuf,
    },
    /// Another process has a conflicting lock on the image.
    #[error(
        "cannot open {} for {}: another process holds its lock",
        path.display(),
        if *read_only { "reading" } else { "writing" }
    )]
    Locked {
        /// The image.
        path: PathBuf,
        /// Whether only read access was requested.
        read_only: bool,
    },
    /// The block device is mounted, or claimed by something else on the host.
    #[error("cannot open {} for writing: the device is in use on this host", path.display())]
    DeviceBusy {
        /// The device.
        path: PathBuf,
    },
    /// The file system under the image has no `O_DIRECT`.
    #[error("cannot open {}: its file system does not support direct I/O", path.display())]
    DirectUnsupported {
        /// The image.
        path: PathBuf,
    },
    /// No format was given, and the image does not look raw.
    #[error("cannot open {}: it looks like a qcow2 image, and no format was given", path.display())]
    FormatNeeded {
        /// The image.
        path: PathBuf,
    },
    /// The image was said to be qcow2, and is not.
    #[error("cannot open {}: it is not a qcow2 image", path.display())]
    NotQcow2 {
        /// The image.
        path: PathBuf,
    },
    /// The image uses a feature of its format that is not supported.
    #[error("cannot open {}: {reason}", path.display())]
    Unsupported {
        /// The image.
        path: PathBuf,
        /// The feature.
        reason: String,
        /// What to do about it.
        help: &'static str,
    },
    /// The image breaks the rules of its format.
    #[error("cannot open {}: it is damaged: {reason}", path.display())]
    Malformed {
        /// The image.
        path: PathBuf,
        /// Which rule it breaks.
        reason: String,
    },
    /// An image's backing file cannot be opened.
    #[error("the backing file of {}: {cause}", path.display())]
    Backing {
        /// The image that names it, which may itself be a backing file.
        path: PathBuf,
        /// What is wrong with the backing file.
        cause: Box<Error>,
    },
    /// The cache's file cannot be created, is in use, or is another kind of file.
    #[error("cannot keep the cache in {}: {cause}", path.display())]
    CacheFile {
        /// The file.
        path: PathBuf,
        /// What is wrong.
        cause: io::Error,
    },
    /// An option is out of range, or contradicts another.
    #[error("invalid {option}: {reason}")]
    InvalidOption {
        /// The option, in words.
        option: &'static str,
        /// What is wrong with it.
        reason: String,
    },
    /// io_uring was asked for, and the kernel refuses.
    #[error("cannot use io_uring: {cause}")]
    IoUringUnavailable {
        /// The operating system's error.
        cause: io::Error,
    },
    /// Something already listens on the socket.
    #[error("cannot listen on {}: another process is listening there", path.display())]
    SocketInUse {
        /// The socket.
        path: PathBuf,
    },
    /// The socket's path is taken by something that is not a socket.
    #[error("cannot listen on {}: it exists and is not a socket", path.display())]
    NotASocket {
        /// The path.
        path: PathBuf,
    },
    /// The socket cannot be made or waited on.
    #[error("cannot listen on {}: {cause}", path.display())]
    Listen {
        /// The socket.
        path: PathBuf,
        /// The operating system's error.
        cause: io::Error,
    },
    /// The in-flight file cannot be created, or has an unknown format.
    #[error("cannot use the in-flight file {}: {cause}", path.display())]
    Record {
        /// The file.
        path: PathBuf,
        /// What is wrong.
        cause: io::Error,
    },
    /// The last flush, on stopping, failed.
    #[error("cannot flush {}: {cause}", path.display())]
    Flush {
        /// The image.
        path: PathBuf,
        /// The operating system's error.
        cause: io::Error,
    },
    /// The image's history cannot be opened, and must not be replaced.
    #[error("cannot use the history: {cause}")]
    #[non_exhaustive]
    History {
        /// What is wrong.
        cause: io::Error,
    },
    /// The write-back log cannot be used, and the image must not be served without it.
    #[error("cannot use the write-back log {}: {reason}", path.display())]
    #[non_exhaustive]
    WriteBack {
        /// The log.
        path: PathBuf,
        /// What is wrong.
        reason: String,
        /// What to do about it.
        help: &'static str,
    },
    /// Some of the disk's content may be in a write-back log, and the image was opened without it.
    #[error("cannot open {}: its latest writes are in the write-back log {log:?}", path.display())]
    #[non_exhaustive]
    NotDrained {
        /// The image.
        path: PathBuf,
        /// The log's path, as the image has it. A guest can forge it.
        log: String,
        /// Whether a daemon has the image.
        is_served: bool,
    },
}

impl Error {
    /// An [`Open`](Self::Open) error.
    pub fn open(path: &Path, cause: io::Error) -> Self {
        let path = path.to_owned();
        Self::Open { path, cause }
    }

    pub(crate) fn history(cause: io::Error) -> Self {
        Self::History { cause }
    }

    /// An [`InvalidOption`](Self::InvalidOption) error.
    pub fn invalid_option(option: &'static str, reason: impl Into<String>) -> Self {
        let reason = reason.into();
        Self::InvalidOption { option, reason }
    }

    /// What the operator should do next.
    pub fn help(&self) -> Option<&'static str> {
        Some(match self {
            Self::Open { cause, .. } => match cause.kind() {
                ErrorKind::PermissionDenied => "check the image's owner and mode",
                ErrorKind::ReadOnlyFilesystem => {
                    "pass --read-only; under systemd, add its directory to ReadWritePaths"
                }
                ErrorKind::NotFound | ErrorKind::NotADirectory => {
                    "check the path; `truncate -s 10G IMAGE` makes an empty disk"
                }
                _ => "check the path, and the storage under it",
            },
            Self::NotAnImage { .. } => "name a disk image or a block device",
            Self::Locked { .. } => "stop the VM, daemon or qemu-img that uses it",
            Self::DeviceBusy { .. } => {
                "unmount it, deactivate the volumes on it, or stop the daemon that serves it"
            }
            Self::DirectUnsupported { .. } => "leave out --direct, or move the image",
            Self::FormatNeeded { .. } => {
                "pass --format qcow2, or --format raw if a guest wrote that header"
            }
            Self::NotQcow2 { .. } => "pass --format raw, or convert it with qemu-img convert",
            Self::Unsupported { help, .. } | Self::WriteBack { help, .. } => help,
            Self::NotDrained { is_served, .. } => match is_served {
                true => "read the disk through its daemon, as DISK@now",
                false => "run `blksight drain IMAGE --writeback FILE` on the host that has the log",
            },
            Self::Malformed { .. } => "examine it with qemu-img check and qemu-img info",
            Self::Backing { cause, .. } => match **cause {
                Self::NotQcow2 { .. } | Self::Open { .. } => {
                    "check the backing file's name, mode and format; qemu-img rebase -u records new ones"
                }
                _ => return cause.help(),
            },
            Self::CacheFile { cause, .. } => match cause.kind() {
                ErrorKind::AlreadyExists => "choose another path, or remove what is there",
                ErrorKind::ResourceBusy => "give each daemon a cache file of its own",
                _ => "name a file in a directory that exists and is writable",
            },
            Self::InvalidOption { .. } => "give it another value, or leave it at its default",
            Self::IoUringUnavailable { .. } => {
                "choose the thread engine, or allow io_uring (kernel.io_uring_disabled, seccomp)"
            }
            Self::SocketInUse { .. } => "stop that process, or choose another path",
            Self::NotASocket { .. } => "remove it, or choose another path",
            Self::Listen { cause, .. } => match cause.kind() {
                ErrorKind::NotFound => "create the socket's directory",
                ErrorKind::PermissionDenied => "choose a directory that you can write to",
                ErrorKind::InvalidInput => "a socket's path can be at most 107 bytes long",
                _ => "choose a path on a local file system, such as under /run",
            },
            Self::Record { cause, .. } => match cause.kind() {
                ErrorKind::InvalidData => {
                    "start the version that wrote it; remove it only if no VM uses the socket"
                }
                _ => "check the file's owner, and that its directory has room",
            },
            Self::History { cause } => match cause.kind() {
                ErrorKind::WouldBlock => "give each disk a history directory of its own",
                ErrorKind::PermissionDenied => "run as the owner of the history's files",
                ErrorKind::Interrupted => {
                    "the image is partly rolled back: repair the history's storage and try again, or \
                     restore the image from a backup"
                }
                _ => {
                    "give the image by the path that the daemon used; emptying the directory gives up its points"
                }
            },
            Self::Flush { .. } => {
                "recent writes may be lost: check the host's storage, then the guest's file systems"
            }
        })
    }
}

/// A copy of an error that has to be reported more than once.
pub fn clone_io_error(error: &io::Error) -> io::Error {
    match error.raw_os_error() {
        Some(code) => io::Error::from_raw_os_error(code),
        None => io::Error::new(error.kind(), error.to_string()),
    }
}

pub(crate) fn inactive_error() -> io::Error {
    io::Error::other("the image has been handed over")
}
