//! What the queues of one connection share.

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use blksight_storage::{CacheHint, Image, IoHint};
use tracing::{error, info};

use crate::dirty::DirtyLog;
use crate::engine::Pools;
use crate::held::HoldQueue;
use crate::queue::Completion;
use crate::request::{Failure, Job, Parsed};
use crate::settings::Settings;
use crate::{Decision, DeviceEvent, Held, Hook, Request};

pub(crate) struct Disk {
    pub(crate) image: Arc<Image>,
    pub(crate) settings: Settings,
    pub(crate) pools: Pools,
    pub(crate) holds: HoldQueue,
    pub(crate) dirty: Arc<DirtyLog>,
    hook: Option<Arc<dyn Hook>>,
    write_through: AtomicBool,
}

impl Disk {
    pub(crate) fn new(image: Arc<Image>, hook: Option<Arc<dyn Hook>>, settings: Settings) -> Self {
        Self {
            image,
            pools: Pools::new(),
            holds: HoldQueue::new(settings.hold_budget),
            dirty: Arc::default(),
            settings,
            hook,
            write_through: AtomicBool::new(true),
        }
    }

    pub(crate) fn is_write_through(&self) -> bool {
        self.write_through.load(Ordering::Relaxed)
    }

    pub(crate) fn set_write_through(&self, write_through: bool) {
        self.write_through.store(write_through, Ordering::Relaxed);
    }

    /// Answers a request that is invalid or needs no I/O, and puts any other to the hook. Returns
    /// the job if the hook passes it. The caller interrupts the guest.
    // This and its callees are inlined because each call would copy the job or the decision.
    #[inline(always)]
    pub(crate) fn admit(
        self: &Arc<Self>,
        parsed: Result<Parsed, Failure>,
        mut completion: Completion,
    ) -> Option<Job> {
        match parsed {
            Ok(Parsed::Command(command)) => {
                completion.meter(command.op, command.len);
                return self.ask_hook(Job {
                    command,
                    ticket: None,
                    completion,
                });
            }
            Ok(Parsed::Answered(len)) => completion.finish_quietly(Ok(len)),
            Err(failure) => completion.finish_quietly(Err(failure)),
        }
        None
    }

    #[inline(always)]
    fn ask_hook(self: &Arc<Self>, mut job: Job) -> Option<Job> {
        if self.hook.is_some() && job.command.op.modifies() {
            job.ticket = Some(self.image.begin_write());
        }
        match self.call_hook(|hook| hook.decide(&Request(&job.command))) {
            None => return Some(job),
            Some(Decision::Pass(hint)) => {
                job.command.hint = IoHint::from(&hint);
                self.read_ahead(&hint);
                return Some(job);
            }
            Some(Decision::Hold) => {
                job.ticket = None;
                HoldQueue::admit(self, job);
            }
            Some(Decision::Refuse) => job.completion.finish_quietly(Err(Failure::Refused)),
        }
        None
    }

    #[inline(always)]
    fn read_ahead(&self, hint: &CacheHint) {
        for (offset, len) in hint.read_ahead {
            if len > 0 && self.settings.reads_ahead && self.image.store().reserve_read_ahead() {
                let (image, hint) = (Arc::clone(&self.image), IoHint::from(hint));
                let read = move || image.store().read_ahead(offset, len.into(), hint);
                self.pools.read_ahead.run(read);
            }
        }
    }

    /// Carries a job out on the thread pool.
    pub(crate) fn offload(&self, job: Job) {
        let image = Arc::clone(&self.image);
        let pool = self.pools.for_op(job.command.op);
        pool.run(move || job.run(&image));
    }

    pub(crate) fn hold(&self, held: Held) {
        self.call_hook(|hook| hook.hold(held));
    }

    pub(crate) fn notify(&self, event: DeviceEvent) {
        self.call_hook(|hook| hook.notify(event));
    }

    pub(crate) fn hung_up(&self) {
        self.call_hook(Hook::hung_up);
    }

    pub(crate) fn resumed(&self) {
        self.call_hook(Hook::resumed);
    }

    /// Logs an event, and notifies the hook.
    pub(crate) fn announce(&self, event: DeviceEvent) {
        info!("{}: {event:?}", self.image.path().display());
        self.notify(event);
    }

    /// Releases the image to the destination of a migration. No request may be in flight.
    pub(crate) fn hand_over(&self) -> io::Result<()> {
        let image = &self.image;
        if image.is_inactive() || image.is_read_only() {
            return Ok(());
        }
        // The next server could not know of lost writes, and its flushes would hide the loss.
        let result = image.flush().and_then(|()| {
            self.announce(DeviceEvent::Leaving);
            let result = image.inactivate();
            result.inspect_err(|_| self.announce(DeviceEvent::Arrived))
        });
        result.inspect_err(|error| {
            let image = image.path().display();
            error!("{image} stays locked, since it cannot be flushed: {error}");
        })
    }

    #[inline(always)]
    fn call_hook<T>(&self, call: impl FnOnce(&dyn Hook) -> T) -> Option<T> {
        let hook = self.hook.as_deref()?;
        catch_unwind(AssertUnwindSafe(|| call(hook)))
            .inspect_err(|_| error!(image = %self.image.path().display(), "the hook panicked"))
            .ok()
    }
}
