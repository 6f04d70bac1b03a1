//! Requests that come from the calling thread and not from a ring, for replay and simulation.

use std::sync::Arc;
use std::{fmt, io};

use blksight_storage::Image;

use crate::buffers::OwnedBuffers;
use crate::disk::Disk;
use crate::queue::Completion;
use crate::request::{Command, Extent, Failure, Job};
use crate::settings::Settings;
use crate::{DeviceEvent, Error, Hook, Op, Request, SECTOR};

/// The answer to a request of a [`LocalQueue`].
#[derive(Debug)]
pub enum Reply {
    /// The request succeeded. The bytes are those of a read, and empty for any other request.
    Done(Vec<u8>),
    /// The hook refused the request.
    Refused,
    /// The request was invalid, the storage failed, or its [`Passed`] was dropped.
    Failed(io::Error),
}

/// Puts requests to a hook and an image by the same code as a ring's queue.
///
/// It starts no thread and makes no system call of its own. Unlike a ring's queue, it never reads
/// ahead and has no limit on the size of held writes.
pub struct LocalQueue(Arc<Disk>);

impl LocalQueue {
    /// A queue whose driver uses flushes, so writes are not durable until one completes.
    pub fn new(image: Arc<Image>, hook: Option<Arc<dyn Hook>>) -> Self {
        let disk = Disk::new(image, hook, Settings::local());
        disk.set_write_through(false);
        Self(Arc::new(disk))
    }

    /// Validates a request and puts it to the hook. Returns the request if the hook passes it.
    ///
    /// Only a write uses `payload`, which must be `len` bytes long. A flush ignores the range.
    /// `on_answer` is called exactly once, by the thread that answers, and possibly before this
    /// returns. It must not use the request's [`Held`](crate::Held) or completion handle.
    #[must_use = "a passed request fails unless it is run"]
    pub fn submit(
        &self,
        op: Op,
        offset: u64,
        len: u64,
        payload: &[u8],
        on_answer: impl FnOnce(Reply) + Send + 'static,
    ) -> Option<Passed> {
        let is_flush = op == Op::Flush;
        let (offset, len) = if is_flush { (0, 0) } else { (offset, len) };
        let mut read_buffers = None;
        let data = || match op {
            Op::Read => {
                let zeros = vec![0; usize::try_from(len).unwrap_or(usize::MAX)];
                read_buffers.insert(OwnedBuffers::from_vec(zeros)).clone()
            }
            Op::Write => OwnedBuffers::from_vec(payload.to_vec()),
            _ => OwnedBuffers::from_vec(Vec::new()),
        };
        let parsed = if !offset.is_multiple_of(SECTOR) {
            Err(Failure::PartialSector(offset))
        } else if op == Op::Write && payload.len() as u64 != len {
            Err(Failure::WrongBuffers)
        } else {
            let (sector, unmap) = (offset / SECTOR, false);
            Command::validate(&self.0, op, Extent { sector, len, unmap }, data)
        };
        let completion = Completion::local(|outcome| on_answer(reply(outcome, read_buffers)));
        let job = self.0.admit(parsed, completion)?;
        let image = Arc::clone(&self.0.image);
        Some(Passed { job, image })
    }

    /// Calls [`Hook::notify`]. No request may be in flight or held.
    pub fn notify(&self, event: DeviceEvent) {
        self.0.notify(event);
    }

    /// Does what the source of a migration does: flushes, notifies [`DeviceEvent::Leaving`] and
    /// inactivates the image. No request may be in flight or held.
    pub fn hand_over(&self) -> io::Result<()> {
        self.0.hand_over()
    }

    /// Activates an inactive image, and notifies [`DeviceEvent::Arrived`].
    pub fn take_over(&self) -> Result<(), Error> {
        if self.0.image.is_inactive() {
            self.0.image.activate()?;
            self.0.announce(DeviceEvent::Arrived);
        }
        Ok(())
    }
}

fn reply(outcome: Result<usize, Failure>, read_buffers: Option<OwnedBuffers>) -> Reply {
    match outcome {
        Ok(len) => {
            let mut bytes = vec![0; len];
            read_buffers.inspect(|buffers| _ = buffers.get().gather(0, &mut bytes));
            Reply::Done(bytes)
        }
        Err(Failure::Refused) => Reply::Refused,
        Err(Failure::Io { cause, .. }) => Reply::Failed(cause),
        Err(failure) => Reply::Failed(io::Error::other(failure)),
    }
}

impl fmt::Debug for LocalQueue {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let image = self.0.image.path();
        f.debug_tuple("LocalQueue").field(&image).finish()
    }
}

/// A request that the hook has passed, and that has not reached the image yet.
///
/// [`Image::drain_writes`] waits for a passed write, so a single thread must run or drop those
/// first. Dropping a `Passed` fails the request and leaves the image unchanged.
pub struct Passed {
    job: Job,
    image: Arc<Image>,
}

impl Passed {
    /// The request, as the hook saw it.
    pub fn request(&self) -> Request<'_> {
        Request(&self.job.command)
    }

    /// Carries the request out on this thread, and answers it.
    pub fn run(self) {
        self.job.run(&self.image);
    }
}

impl fmt::Debug for Passed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Passed").field(&self.job.command).finish()
    }
}
