//! A server's options, and the validated settings for one image.

use std::sync::Arc;
use std::time::Duration;

use blksight_storage::Image;
use tracing::info;
use virtio_bindings::virtio_blk::VIRTIO_BLK_ID_BYTES;

use crate::engine::Uring;
use crate::{Engine, Error, InflightFile, Limiter, Meter};

/// vhost-user has eight bits for a ring's number in some messages.
pub(crate) const MAX_QUEUES: u16 = 256;
/// The most payload that is copied for one disk's held writes at a time.
pub(crate) const HOLD_BUDGET: u64 = 64 << 20;
const SERIAL_LEN: usize = VIRTIO_BLK_ID_BYTES as usize;
const DEFAULT_POLL: Duration = Duration::from_micros(50);
const MAX_POLL: Duration = Duration::from_millis(10);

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
    /// The longest that a busy queue is polled for its next request before its thread sleeps, up to
    /// 10 ms. The default is 50 µs, and zero turns polling off. An idle queue is never polled.
    pub poll: Option<Duration>,
    /// Throttles the requests. Keep a clone to change the limits with.
    pub limiter: Arc<Limiter>,
    /// Where to count the requests.
    pub meter: Option<Arc<Meter>>,
    /// The socket's in-flight file. Without one, a VM does not survive the death of the process.
    pub record: Option<Arc<InflightFile>>,
    /// Do not offer to save and load the device's state. Cloud Hypervisor v52 and v53 never restart
    /// the rings of a VM that resumes after they have saved it.
    pub no_device_state: bool,
}

impl ServerOptions {
    /// Checks everything that can be checked without an image.
    pub fn validate(&self) -> Result<(), Error> {
        let invalid = |option, reason| Err(Error::InvalidOption { option, reason });
        if let Some(queues) = self.queues.filter(|it| !(1..=MAX_QUEUES).contains(it)) {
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
            let reason = format!("{poll:?} is longer than {MAX_POLL:?}");
            return invalid("polling time", reason);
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
    pub(crate) meter: Option<Arc<Meter>>,
    pub(crate) inflight: Option<Arc<InflightFile>>,
    pub(crate) offers_device_state: bool,
    pub(crate) hold_budget: u64,
    pub(crate) reads_ahead: bool,
}

impl Settings {
    pub(crate) fn new(options: &ServerOptions, image: &Image) -> Result<Self, Error> {
        options.validate()?;
        let mut settings = Self::unchecked(options);
        let sector_size = settings.sector_size;
        if !image.size().is_multiple_of(sector_size.into()) {
            let image = image.path().display();
            let reason = format!("the size of {image} is not a multiple of {sector_size}");
            return Err(Error::invalid_option("sector size", reason));
        }
        match (options.engine != Engine::Threads).then(Uring::new) {
            Some(Ok(_)) => settings.io_uring = true,
            Some(Err(cause)) if options.engine == Engine::IoUring => {
                return Err(Error::IoUringUnavailable { cause });
            }
            Some(Err(cause)) => info!("no io_uring, so using threads: {cause}"),
            None => {}
        }
        Ok(settings)
    }

    /// For a [`LocalQueue`](crate::LocalQueue): nothing that would need another thread.
    pub(crate) fn local() -> Self {
        Self {
            hold_budget: u64::MAX,
            reads_ahead: false,
            ..Self::unchecked(&ServerOptions::default())
        }
    }

    fn unchecked(options: &ServerOptions) -> Self {
        let serial = options.serial.as_bytes();
        Self {
            queues: options.queues.unwrap_or(MAX_QUEUES),
            serial: std::array::from_fn(|i| serial.get(i).copied().unwrap_or(0)),
            io_uring: false,
            sector_size: options.sector_size.unwrap_or(512),
            poll: options.poll.unwrap_or(DEFAULT_POLL),
            limiter: Arc::clone(&options.limiter),
            meter: options.meter.clone(),
            inflight: options.record.clone(),
            offers_device_state: !options.no_device_state,
            hold_budget: HOLD_BUDGET,
            reads_ahead: true,
        }
    }
}
