//! sd_notify(3): reports readiness to systemd, so that it starts VMs only once their disks are served.

use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::{env, io};

pub(super) struct SdNotify(Option<UnixDatagram>);

impl SdNotify {
    /// Must be called before entering the sandbox, which forbids `connect`.
    pub(super) fn connect() -> Self {
        let connect = |name: std::ffi::OsString| -> io::Result<_> {
            let address = match name.as_bytes().strip_prefix(b"@") {
                Some(name) => SocketAddr::from_abstract_name(name)?,
                None => SocketAddr::from_pathname(name)?,
            };
            let socket = UnixDatagram::unbound()?;
            socket.connect_addr(&address).map(|()| socket)
        };
        let socket = env::var_os("NOTIFY_SOCKET").map(connect).transpose();
        Self(socket.inspect_err(warn).unwrap_or_default())
    }

    pub(super) fn ready(self) {
        if let Some(Err(error)) = self.0.map(|socket| socket.send(b"READY=1")) {
            warn(&error);
        }
    }
}

fn warn(error: &io::Error) {
    tracing::warn!("cannot reach the service manager at NOTIFY_SOCKET: {error}");
}
