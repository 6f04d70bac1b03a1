//! The listening socket and its name.

use std::fs::{self, File, Metadata};
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt};
use std::os::unix::net::{SocketAddr, UnixDatagram, UnixListener};
use std::path::{Path, PathBuf};
use std::process;
use std::sync::atomic::{AtomicU32, Ordering};

use vhost::vhost_user::Listener;

use crate::Error;

/// A socket that listens for as long as its name exists, and removes the name when dropped.
pub(crate) struct Socket {
    pub(crate) listener: Listener,
    path: PathBuf,
    identity: (u64, u64),
}

impl Socket {
    pub(crate) fn bind(path: &Path) -> Result<Self, Error> {
        let failed = |cause| listen_error(path, cause);
        SocketAddr::from_pathname(path).map_err(failed)?;
        // Whoever waits for the name must not find it between bind and listen.
        let staged = Staged::beside(path).map_err(failed)?;
        let listener = staged.listen().map_err(failed)?;
        let identity = identity(&fs::symlink_metadata(&staged.path).map_err(failed)?);
        // Unlike a rename, a link replaces nothing.
        match fs::hard_link(&staged.path, path) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {
                remove_if_stale(path)?;
                fs::hard_link(&staged.path, path)
            }
            linked => linked,
        }
        .map_err(failed)?;
        Ok(Self {
            listener: listener.into(),
            path: path.to_owned(),
            identity,
        })
    }

    pub(crate) fn error(&self, cause: io::Error) -> Error {
        listen_error(&self.path, cause)
    }
}

impl AsFd for Socket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        // SAFETY: the listener owns the descriptor, and outlives the borrow.
        unsafe { BorrowedFd::borrow_raw(self.listener.as_raw_fd()) }
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        // The next server may have replaced the socket by now.
        if fs::symlink_metadata(&self.path).is_ok_and(|found| identity(&found) == self.identity) {
            let _ = fs::remove_file(&self.path);
        }
    }
}

fn identity(metadata: &Metadata) -> (u64, u64) {
    (metadata.dev(), metadata.ino())
}

pub(crate) fn listen_error(path: &Path, cause: io::Error) -> Error {
    let path = path.to_owned();
    Error::Listen { path, cause }
}

fn remove_if_stale(path: &Path) -> Result<(), Error> {
    let failed = |cause| listen_error(path, cause);
    let found = fs::symlink_metadata(path).map_err(failed)?;
    if !found.file_type().is_socket() {
        return Err(Error::NotASocket { path: path.into() });
    }
    // A live stream socket rejects a datagram for its type, so its owner sees nothing. Sending
    // one needs no `connect`, which a sandbox can then forbid.
    match UnixDatagram::unbound().map_err(failed)?.send_to(&[], path) {
        Err(error) if error.kind() == ErrorKind::ConnectionRefused => {
            fs::remove_file(path).map_err(failed)
        }
        Err(error) if error.raw_os_error() != Some(libc::EPROTOTYPE) => Err(failed(error)),
        _ => Err(Error::SocketInUse { path: path.into() }),
    }
}

/// A temporary name in the socket's directory.
struct Staged {
    directory: File,
    name: String,
    path: PathBuf,
}

impl Staged {
    fn beside(socket: &Path) -> io::Result<Self> {
        static COUNT: AtomicU32 = AtomicU32::new(0);
        let count = COUNT.fetch_add(1, Ordering::Relaxed);
        let name = format!(".blksight-{}-{count}", process::id());
        let parent = socket.parent().filter(|parent| *parent != "");
        let parent = parent.unwrap_or(Path::new("."));
        let flags = libc::O_PATH | libc::O_DIRECTORY;
        Ok(Self {
            directory: File::options()
                .read(true)
                .custom_flags(flags)
                .open(parent)?,
            path: parent.join(&name),
            name,
        })
    }

    fn listen(&self) -> io::Result<UnixListener> {
        // A process with our id may have been killed at just this point.
        let _ = fs::remove_file(&self.path);
        // The temporary name may be too long for an address where the real one is not.
        let address = SocketAddr::from_pathname(&self.path).or_else(|_| {
            let directory = self.directory.as_raw_fd();
            SocketAddr::from_pathname(format!("/proc/self/fd/{directory}/{}", self.name))
        })?;
        UnixListener::bind_addr(&address)
    }
}

impl Drop for Staged {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}
