//! Serves one VMM after another on a socket.

use std::os::fd::AsFd;
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::Duration;
use std::{fmt, io, thread};

use blksight_storage::Image;
use tracing::warn;
use vhost::vhost_user::Error as ProtocolError;
use vhost_user_backend::Error as DaemonError;

use crate::device::{Device, DriverHistory};
use crate::disk::Disk;
use crate::settings::Settings;
use crate::socket::Socket;
use crate::sync::{Latch, lock, wait_readable};
use crate::{Error, Hook, ServerOptions};

/// The pause after a connection that could not be taken, for lack of descriptors or threads.
const RETRY: Duration = Duration::from_secs(1);

/// A vhost-user-blk device that listens on a socket. Dropping it removes the socket.
pub struct Server {
    socket: Socket,
    image: Arc<Image>,
    hook: Option<Arc<dyn Hook>>,
    settings: Settings,
    history: DriverHistory,
    stop: Arc<Latch>,
    is_serving: Arc<Mutex<bool>>,
}

/// Stops a [`Server`] from another thread.
#[derive(Clone, Debug)]
pub struct Stopper {
    stop: Arc<Latch>,
    /// Whether a connection is being served. `stop` is tested under this lock before one is.
    is_serving: Arc<Mutex<bool>>,
}

impl Stopper {
    /// Makes [`Server::run`] answer the requests that it has taken, flush the image, remove the
    /// socket and return. This call does not wait, and may come before `run`.
    pub fn stop(&self) {
        self.stop.set();
    }

    /// Like [`stop`](Self::stop), unless a connection is being served. Returns whether it stops.
    pub fn stop_if_idle(&self) -> bool {
        let is_serving = lock(&self.is_serving);
        if !*is_serving {
            self.stop();
        }
        !*is_serving
    }
}

impl Server {
    /// Listens on `socket`, which appears only once it takes connections.
    ///
    /// A socket that a dead process left there is replaced. A live one, or any other file, is an
    /// error.
    pub fn bind(
        socket: &Path,
        image: Arc<Image>,
        hook: Option<Arc<dyn Hook>>,
        options: &ServerOptions,
    ) -> Result<Self, Error> {
        let settings = Settings::new(options, &image)?;
        let inflight = options.record.as_deref();
        if let Some(inflight) = &options.record {
            let marked = inflight.mark(&image);
            marked.map_err(|cause| Error::open(image.path(), cause))?;
            image.set_failure_flag(&(Arc::clone(inflight) as _));
        }
        let socket = Socket::bind(socket)?;
        let stop = Latch::new().map_err(|cause| socket.error(cause))?;
        Ok(Self {
            socket,
            image,
            hook,
            settings,
            history: inflight.map(DriverHistory::inherit).unwrap_or_default(),
            stop: Arc::new(stop),
            is_serving: Arc::default(),
        })
    }

    /// A handle that stops this server.
    pub fn stopper(&self) -> Stopper {
        Stopper {
            stop: Arc::clone(&self.stop),
            is_serving: Arc::clone(&self.is_serving),
        }
    }

    /// Serves one VMM after another until it is stopped. A VMM that connects while another is
    /// being served waits for its turn.
    pub fn run(mut self) -> Result<(), Error> {
        let served = self.accept_until_stopped();
        self.image.flush().map_err(|cause| Error::Flush {
            path: self.image.path().to_owned(),
            cause,
        })?;
        served.map_err(|cause| self.socket.error(cause))
    }

    fn accept_until_stopped(&mut self) -> io::Result<()> {
        while !wait_readable(&[self.stop.as_fd(), self.socket.as_fd()], None)? {
            let mut is_serving = lock(&self.is_serving);
            if self.stop.is_set() {
                break;
            }
            *is_serving = true;
            drop(is_serving);
            let served = self.serve_connection();
            *lock(&self.is_serving) = false;
            if let Err(error) = served {
                let image = self.image.path().display();
                warn!("{image}: cannot serve a connection: {error}");
                wait_readable(&[self.stop.as_fd()], Some(RETRY))?;
            }
        }
        Ok(())
    }

    fn serve_connection(&mut self) -> io::Result<()> {
        let ended = Latch::new()?;
        let (image, hook) = (Arc::clone(&self.image), self.hook.clone());
        let disk = Disk::new(image, hook, self.settings.clone());
        let device = Device::new(disk, self.history.clone())?;
        let mut daemon = device.daemon()?;
        let started = daemon.start(&mut self.socket.listener);
        started.map_err(|error| io::Error::other(error.to_string()))?;
        let connection = daemon.shutdown_handle();

        thread::scope(|scope| {
            let watch = || {
                report_end(&self.image, daemon.wait());
                ended.set();
            };
            let waited = thread::Builder::new()
                .name("blk-connection".into())
                .spawn_scoped(scope, watch)
                .and_then(|_| wait_readable(&[self.stop.as_fd(), ended.as_fd()], None));
            // Drain before hanging up. A VMM that loses its backend notes the used index at once,
            // and has the next backend repeat every request after it.
            self.history = device.close(ended.is_set());
            self.image.invalidate_after_disconnect();
            connection.inspect(|connection| connection.shutdown());
            waited.map(drop)
        })
    }
}

fn report_end(image: &Image, end: Result<(), DaemonError>) {
    match end {
        Ok(())
        | Err(DaemonError::HandleRequest(
            ProtocolError::Disconnected | ProtocolError::PartialMessage,
        )) => {}
        Err(error) => warn!("{}: dropped the VMM: {error}", image.path().display()),
    }
}

impl fmt::Debug for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Server")
            .field("image", &self.image.path())
            .field("settings", &self.settings)
            .finish_non_exhaustive()
    }
}
