//! What the queues of one connection share.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use tracing::error;

use crate::dirty::DirtyLog;
use crate::engine::Pools;
use crate::held::Holds;
use crate::request::{Failure, Job};
use crate::settings::Settings;
use crate::{CacheHint, Decision, DeviceEvent, DiskCache, Held, Hook, Image, Request};
use blksight_storage::Worth;

pub(crate) struct Disk {
    pub(crate) image: Arc<Image>,
    pub(crate) settings: Settings,
    pub(crate) pools: Pools,
    pub(crate) holds: Holds,
    pub(crate) dirty: Arc<DirtyLog>,
    hook: Option<Arc<dyn Hook>>,
    write_through: AtomicBool,
}

impl Disk {
    pub(crate) fn new(image: Arc<Image>, hook: Option<Arc<dyn Hook>>, settings: Settings) -> Self {
        Self {
            image,
            settings,
            pools: Pools::new(),
            holds: Holds::default(),
            dirty: Arc::default(),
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

    /// Puts a job to the hook, and returns it if it may go ahead.
    pub(crate) fn screen(self: &Arc<Self>, mut job: Job) -> Option<Job> {
        if self.hook.is_some() && job.command.op.modifies() {
            job.ticket = Some(self.image.begin_write());
        }
        match self.call_hook(|hook| hook.decide(&Request(&job.command))) {
            None => return Some(job),
            Some(Decision::Pass(hint)) => {
                if let Some(cache) = self.image.cache() {
                    job.command.worth = Worth::from(&hint);
                    self.read_ahead(cache, &hint);
                }
                return Some(job);
            }
            Some(Decision::Hold) => {
                job.ticket = None;
                Holds::admit(self, job);
            }
            Some(Decision::Refuse) => job.completion.finish_quietly(Err(Failure::Refused)),
        }
        None
    }

    fn read_ahead(&self, cache: &Arc<DiskCache>, hint: &CacheHint) {
        let worth = Worth::from(hint);
        for (offset, len) in hint.read_ahead {
            if len > 0 && cache.may_read_ahead() {
                let (image, cache) = (Arc::clone(&self.image), Arc::clone(cache));
                let read = move || cache.read_ahead(image.store(), offset, len.into(), worth);
                self.pools.read_ahead.run(read);
            }
        }
    }

    /// Carries a job out on the thread pool.
    pub(crate) fn offload(&self, job: Job) {
        let image = Arc::clone(&self.image);
        self.pools
            .for_op(job.command.op)
            .run(move || job.run(&image));
    }

    pub(crate) fn hold(&self, held: Held) {
        self.call_hook(|hook| hook.hold(held));
    }

    pub(crate) fn notify(&self, event: DeviceEvent) {
        self.call_hook(|hook| hook.notify(event));
    }

    fn call_hook<T>(&self, call: impl FnOnce(&dyn Hook) -> T) -> Option<T> {
        let hook = self.hook.as_deref()?;
        catch_unwind(AssertUnwindSafe(|| call(hook)))
            .inspect_err(|_| error!(image = %self.image.path().display(), "the hook panicked"))
            .ok()
    }
}
