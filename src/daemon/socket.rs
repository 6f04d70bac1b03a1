//! The control socket and the NBD socket, which only the daemon's user can open.

use std::io::{self, ErrorKind};
use std::os::unix::fs::FileTypeExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;
use std::{fs, thread};

use anyhow::{Context, Result, bail};
use rustix::fs::Mode;
use rustix::net::{self, AddressFamily, SocketAddrUnix, SocketFlags, SocketType};

use super::{Shared, spawn};
use crate::output::Help;

/// Removes the socket when it is dropped.
pub(super) struct PrivateSocket {
    /// The configuration's key for it.
    key: &'static str,
    path: PathBuf,
    listener: UnixListener,
}

impl Drop for PrivateSocket {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}

fn bind(path: &Path) -> Result<UnixListener> {
    if let Ok(found) = fs::symlink_metadata(path) {
        match UnixStream::connect(path) {
            _ if !found.file_type().is_socket() => bail!("the path exists and is not a socket"),
            Err(error) if error.kind() == ErrorKind::ConnectionRefused => fs::remove_file(path)?,
            _ => bail!("another process is listening on it"),
        }
    }
    let socket = net::socket_with(
        AddressFamily::UNIX,
        SocketType::STREAM,
        SocketFlags::CLOEXEC,
        None,
    )?;
    // `bind` creates the socket file with this mode, so other users can never connect.
    rustix::fs::fchmod(&socket, Mode::RUSR | Mode::WUSR)?;
    net::bind(&socket, &SocketAddrUnix::new(path)?)?;
    net::listen(&socket, 64)?;
    Ok(socket.into())
}

impl PrivateSocket {
    pub(super) fn listen(key: &'static str, path: &Path) -> Result<Self> {
        let listener = bind(path)
            .with_context(|| format!("cannot listen for {key} on {}", path.display()))
            .context(Help(
                "choose an unused path of at most 107 bytes, in a directory that you can write to",
            ))?;
        let path = path.into();
        Ok(Self {
            key,
            path,
            listener,
        })
    }

    /// Calls `handle` for each client, on a thread of its own.
    pub(super) fn serve(
        &self,
        shared: &Arc<Shared>,
        handle: fn(&UnixStream, &Shared) -> io::Result<()>,
    ) -> Result<()> {
        let (key, listener, shared) = (self.key, self.listener.try_clone()?, Arc::clone(shared));
        spawn(key, move || {
            for client in listener.incoming() {
                let shared = Arc::clone(&shared);
                let serve = |client| spawn("client", move || handle(&client, &shared));
                if let Err(error) = client.map_err(Into::into).and_then(serve) {
                    tracing::warn!("cannot accept a connection on the {key} socket: {error}");
                    thread::sleep(Duration::from_secs(1));
                }
            }
        })?;
        Ok(())
    }
}
