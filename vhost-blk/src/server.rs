//! Serves one VMM after another on a socket.

use std::os::fd::AsFd;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;
use std::{fmt, io, thread};

use tracing::{info, warn};
use vhost::vhost_user::Error as ProtocolError;
use vhost_user_backend::Error as DaemonError;
use virtio_bindings::virtio_blk::VIRTIO_BLK_ID_BYTES;

use crate::device::{Device, History};
use crate::disk::Disk;
use crate::engine::Uring;
use crate::socket::Socket;
use crate::sync::{Latch, wait_readable};
use crate::{Engine, Error, Hook, Image, Limiter, Meter, Record};

/// vhost-user has eight bits for a ring's number in some messages.
pub(crate) const MAX_QUEUES: u16 = 256;
const SERIAL_LEN: usize = VIRTIO_BLK_ID_BYTES as usize;
const DEFAULT_POLL: Duration = Duration::from_micros(50);
const MAX_POLL: Duration = Duration::from_millis(10);

/// The pause after a connection that could not be taken, for want of descriptors or threads.
const RETRY: Duration = Duration::from_secs(1);

/// How to serve an image.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct ServerOptions {
    /// How many queues to offer, from 1 to 256. The default is 256, since QEMU asks for one for
    /// each vCPU. Only those that the guest starts get threads.
    pub queues: Option<u16>,
    /// The serial number that the guest reads, of at most 20 bytes.
    pub serial: String,
    /// How reads and writes wait for storage.
    pub engine: Engine,
    /// The logical block size that the guest is told: 512, the default, or 4096.
    pub sector_size: Option<u32>,
    /// The longest that a busy queue is watched for its next request before its thread sleeps, up
    /// to 10 ms. The default is 50 µs, and zero turns polling off. An idle queue is never polled.
    pub poll: Option<Duration>,
    /// Paces the requests. Keep a clone to change the limits with.
    pub limiter: Arc<Limiter>,
    /// Where to count the requests.
    pub meter: Option<Arc<Meter>>,
    /// The socket's record. Without one, a VM does not survive the death of the process.
    pub record: Option<Arc<Record>>,
}

impl ServerOptions {
    /// Says what is wrong with them, as far as that shows without an image.
    pub fn validate(&self) -> Result<(), Error> {
        let invalid = |option, reason| Err(Error::InvalidOption { option, reason });
        if let Some(queues) = self
            .queues
            .filter(|queues| !(1..=MAX_QUEUES).contains(queues))
        {
            let reason = format!("{queues} is not between 1 and {MAX_QUEUES}");
            return invalid("number of queues", reason);
        }
        if self.serial.len() > SERIAL_LEN {
            let reason = format!("{:?} is longer than {SERIAL_LEN} bytes", self.serial);
            return invalid("serial number", reason);
        }
        if let Some(size) = self.sector_size.filter(|size| !matches!(size, 512 | 4096)) {
            return invalid("sector size", format!("{size} is neither 512 nor 4096"));
        }
        if let Some(poll) = self.poll.filter(|poll| *poll > MAX_POLL) {
            return invalid(
                "polling time",
                format!("{poll:?} is longer than {MAX_POLL:?}"),
            );
        }
        Ok(())
    }
}

/// [`ServerOptions`], checked and with the defaults filled in.
#[derive(Clone, Debug)]
pub(crate) struct Settings {
    pub(crate) queues: u16,
    pub(crate) serial: [u8; SERIAL_LEN],
    pub(crate) io_uring: bool,
    pub(crate) sector_size: u32,
    pub(crate) poll: Duration,
    pub(crate) limiter: Arc<Limiter>,
    pub(crate) record: Option<Arc<Record>>,
}

impl Settings {
    fn new(options: &ServerOptions, image: &Image) -> Result<Self, Error> {
        options.validate()?;
        let (queues, poll) = (
            options.queues.unwrap_or(MAX_QUEUES),
            options.poll.unwrap_or(DEFAULT_POLL),
        );
        let serial =
            std::array::from_fn(|i| options.serial.as_bytes().get(i).copied().unwrap_or(0));
        let sector_size = options.sector_size.unwrap_or(512);
        if !image.size().is_multiple_of(sector_size.into()) {
            let image = image.path().display();
            let reason = format!("the size of {image} is not a multiple of {sector_size}");
            return Err(Error::InvalidOption {
                option: "sector size",
                reason,
            });
        }

        let io_uring = options.engine != Engine::Threads
            && match Uring::new() {
                Ok(_) => true,
                Err(cause) if options.engine == Engine::IoUring => {
                    return Err(Error::IoUringUnavailable { cause });
                }
                Err(cause) => {
                    info!("no io_uring, so using threads: {cause}");
                    false
                }
            };
        Ok(Self {
            queues,
            serial,
            io_uring,
            sector_size,
            poll,
            limiter: Arc::clone(&options.limiter),
            record: options.record.clone(),
        })
    }
}

/// A vhost-user-blk device that listens on a socket. Dropping it removes the socket.
pub struct Server {
    socket: Socket,
    image: Arc<Image>,
    hook: Option<Arc<dyn Hook>>,
    settings: Settings,
    meter: Option<Arc<Meter>>,
    history: History,
    stop: Arc<Latch>,
}

/// Stops a [`Server`] from another thread.
#[derive(Clone, Debug)]
pub struct Stopper(Arc<Latch>);

impl Stopper {
    /// Makes [`Server::run`] answer the requests that it has taken, flush the image, remove the
    /// socket and return. This call does not wait, and may come before `run`.
    pub fn stop(&self) {
        self.0.set();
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
        let record = options.record.as_deref();
        let marked = record.map_or(Ok(()), |record| record.mark(&image));
        marked.map_err(|cause| Error::open(image.path(), cause))?;
        if let Some(record) = &options.record {
            image.keep_failures_in(record);
        }
        let socket = Socket::bind(socket)?;
        let stop = Latch::new().map_err(|cause| socket.error(cause))?;
        Ok(Self {
            socket,
            image,
            hook,
            settings,
            meter: options.meter.clone(),
            history: record.map(History::inherit).unwrap_or_default(),
            stop: Arc::new(stop),
        })
    }

    /// A handle that stops this server.
    pub fn stopper(&self) -> Stopper {
        Stopper(Arc::clone(&self.stop))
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
            if let Err(error) = self.serve_connection() {
                let image = self.image.path().display();
                warn!("{image}: cannot serve a connection: {error}");
                wait_readable(&[self.stop.as_fd()], Some(RETRY))?;
            }
        }
        Ok(())
    }

    fn serve_connection(&mut self) -> io::Result<()> {
        let ended = Latch::new()?;
        let mut disk = Disk::new(
            Arc::clone(&self.image),
            self.hook.clone(),
            self.settings.clone(),
        );
        disk.meter = self.meter.clone();
        let device = Device::new(disk, self.history.clone())?;
        let mut daemon = device.daemon()?;
        daemon
            .start(&mut self.socket.listener)
            .map_err(|error| io::Error::other(error.to_string()))?;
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
            self.history = device.close();
            self.image.vacated();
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
