//! One daemon process, from its start until it stops or is killed.

use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::channel;
use std::sync::{Arc, Mutex, OnceLock};
use std::{fmt, io};

use anyhow::{Result, ensure};
use blksight_introspect::Device;
use blksight_pipeline::{
    self as pipeline, DeviceCall, ImageDevice, Interpreter, Pipeline, Resources, Watchdog,
};
use blksight_policies::{CachePolicy, Classes, Placement, Policies, Response, Verify};
use blksight_storage::{Buffers, Cache, CacheOptions, Image, ImageOptions, IoHint, Store};
use blksight_vhost_blk::{InflightFile, LocalQueue, Op, Passed, Reply};

use crate::policies::{Filter, Forbid, Observations};
use crate::storage::{Io, Storage};
use crate::transcript::{KILLED, STARTED, Transcript};
use crate::world::World;
use crate::{Fault, Request, lock};

/// A disk's configuration.
#[derive(Clone, Debug)]
pub struct Settings {
    /// `None` is `verify = "off"`. The default is `enforce`.
    pub verify: Option<Response>,
    /// `on_blind = "refuse"`.
    pub refuses_when_blind: bool,
    /// Whether the cache lies over the storage. A reload cannot change it.
    pub has_cache: bool,
    /// Whether a policy has some writes of file data held.
    pub has_write_filter: bool,
    /// Compare the block map with a fresh scan after each commit.
    pub self_check: bool,
    /// A policy refuses the commit that would create this path.
    pub forbidden: Option<String>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            verify: Some(Response::Refused),
            refuses_when_blind: false,
            has_cache: false,
            has_write_filter: false,
            self_check: false,
            forbidden: None,
        }
    }
}

/// What the guest is told of a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Answer {
    Done,
    Failed,
    Refused,
    /// The first refusal after a policy has refused a commit.
    RefusedCommit,
}

pub(crate) enum Launch {
    Fresh,
    /// With the note in the dead daemon's in-flight file.
    AfterKill(Vec<u8>),
    /// With the note that a daemon left when it stopped.
    AfterStop(Vec<u8>),
    /// As the destination of a migration.
    Incoming,
}

/// A process's access to the outside, which ends when it is killed.
struct Handles {
    storage: Arc<Mutex<Storage>>,
    transcript: Arc<Transcript>,
    inflight: Arc<InflightFile>,
    /// Set by the kill. The process runs on until it is dropped, without any effect.
    blocked_at_kill: OnceLock<Vec<u8>>,
    observations: Arc<Observations>,
}

impl Handles {
    fn is_dead(&self) -> bool {
        self.blocked_at_kill.get().is_some()
    }

    fn kill(&self) {
        if self.blocked_at_kill.set(self.inflight.note()).is_ok() {
            self.transcript.note(KILLED);
        }
    }

    fn io(&self, io: Io<'_>) -> io::Result<()> {
        if self.is_dead() {
            return Err(Fault::KillBefore.into());
        }
        self.observations.note_blocking_call();
        let result = lock(&self.storage).run(io);
        if let Err(Fault::KillBefore | Fault::KillAfter) = result {
            self.kill();
        }
        Ok(result?)
    }
}

/// The bottom layer of a process's image.
struct SimulatedStore(Arc<Handles>);

impl fmt::Debug for SimulatedStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("SimulatedStore")
    }
}

impl Store for SimulatedStore {
    fn size(&self) -> u64 {
        lock(&self.0.storage).latest.size()
    }

    fn read(&self, into: &Buffers<'_>, offset: u64, _: IoHint) -> io::Result<()> {
        let mut bytes = vec![0; into.len()];
        self.0.io(Io::Read(&mut bytes, offset))?;
        into.scatter(0, &bytes);
        Ok(())
    }

    fn write(&self, from: &Buffers<'_>, offset: u64, _: IoHint) -> io::Result<()> {
        let mut bytes = vec![0; from.len()];
        from.gather(0, &mut bytes);
        self.0.io(Io::Write(&bytes, offset))
    }

    fn zero(&self, offset: u64, len: u64, _: bool, _: IoHint) -> io::Result<()> {
        self.0.io(Io::WriteZeroes(offset, len))
    }

    fn sync(&self) -> io::Result<()> {
        self.0.io(Io::Sync)
    }
}

/// A daemon with one disk. Its interpreter is kept apart, since the interpreter's reads call into
/// the [`World`] that owns this.
pub(crate) struct Process {
    handles: Arc<Handles>,
    pub(crate) image: Arc<Image>,
    pub(crate) pipeline: Arc<Pipeline>,
    pub(crate) watchdog: Watchdog,
    queue: LocalQueue,
    cache_policy: Option<CachePolicy>,
}

impl Process {
    /// Puts a new process into `world`, and returns its interpreter.
    pub(crate) fn start(
        world: &Arc<Mutex<World>>,
        settings: &Settings,
        launch: Launch,
    ) -> Result<Interpreter> {
        let (mut resources, guard) = (Resources::default(), lock(world));
        let handles = Arc::new(Handles {
            storage: Arc::clone(&guard.storage),
            transcript: Arc::clone(&guard.transcript),
            inflight: Arc::new(InflightFile::in_memory()?),
            blocked_at_kill: OnceLock::new(),
            observations: Arc::default(),
        });
        resources.clock = guard.clock.clone();
        drop(guard);
        let events = handles.transcript.events();
        handles.transcript.note(STARTED);
        if let Launch::AfterKill(note) | Launch::AfterStop(note) = &launch {
            ensure!(handles.inflight.set_note(note));
        }
        if let Launch::AfterKill(_) = launch {
            events.missed();
        }

        let mut options = ImageOptions::default();
        options.incoming = matches!(launch, Launch::Incoming);
        if settings.has_cache {
            let mut smallest = CacheOptions::default();
            smallest.size = 1 << 20;
            options.cache = Some(Cache::new(&smallest)?.tenant("guest"));
        }
        let store = Box::new(SimulatedStore(Arc::clone(&handles)));
        let image = Arc::new(Image::from_store(Path::new("disk"), store, &options));
        let cache_policy = (image.cache()).map(|it| pipeline::cache_policy(it, Classes::default()));
        let weak = Arc::downgrade(world);
        let device = ImageDevice::new(Arc::clone(&image), 512).before_each_call(move |call| {
            weak.upgrade().inspect(|world| match call {
                DeviceCall::Read => lock(world).before_read(),
                _ => lock(world).drain(),
            });
        });

        resources.watchdog_policies = Policies::default().with(events.clone());
        resources.events = Some(events);
        resources.inflight = Some(Arc::clone(&handles.inflight));
        resources.cache_policy = cache_policy.clone();
        let settings = pipeline_settings(settings, &handles, &cache_policy);
        let (pipeline, interpreter, watchdog) = Pipeline::new(device, resources, settings);
        lock(world).process = Some(Self {
            handles,
            queue: LocalQueue::new(Arc::clone(&image), Some(pipeline.clone())),
            image,
            pipeline,
            watchdog,
            cache_policy,
        });
        Ok(interpreter)
    }

    pub(crate) fn kill(&self) {
        self.handles.kill();
    }

    pub(crate) fn is_dead(&self) -> bool {
        self.handles.is_dead()
    }

    /// What the next daemon finds in the in-flight file, or in the device's saved state.
    pub(crate) fn blocked_volumes(&self) -> Vec<u8> {
        let note = self.handles.blocked_at_kill.get().cloned();
        note.unwrap_or_else(|| self.handles.inflight.note())
    }

    pub(crate) fn restore_blocked_volumes(&self, note: &[u8]) {
        assert!(self.handles.inflight.set_note(note));
    }

    pub(crate) fn reload(&self, settings: &Settings) {
        (self.pipeline).reconfigure(pipeline_settings(
            settings,
            &self.handles,
            &self.cache_policy,
        ));
    }

    /// `None` if storage fails.
    pub(crate) fn read(&self, offset: u64, len: u64) -> Option<Vec<u8>> {
        let (sender, replies) = channel();
        (self.queue.submit(Op::Read, offset, len, &[], move |reply| {
            drop(sender.send(reply))
        }))?
        .run();
        match replies.try_recv() {
            Ok(Reply::Done(bytes)) => Some(bytes),
            _ => None,
        }
    }

    /// Returns the request if the hook passes it. A dead process gives no answer.
    pub(crate) fn submit(
        &self,
        request: &Request,
        on_answer: impl FnOnce(Answer) + Send + 'static,
    ) -> Option<Passed> {
        let handles = Arc::clone(&self.handles);
        let on_reply = move |reply| match reply {
            _ if handles.is_dead() => {}
            Reply::Done(_) => on_answer(Answer::Done),
            Reply::Failed(_) => on_answer(Answer::Failed),
            Reply::Refused => on_answer(
                match handles.observations.has_refused_commit.swap(false, Relaxed) {
                    true => Answer::RefusedCommit,
                    false => Answer::Refused,
                },
            ),
        };
        let Request {
            op,
            offset,
            len,
            data,
        } = request;
        let is_on_queue_thread = &self.handles.observations.is_on_queue_thread;
        is_on_queue_thread.store(true, Relaxed);
        let passed = self.queue.submit(*op, *offset, *len, data, on_reply);
        is_on_queue_thread.store(false, Relaxed);
        passed
    }

    /// Whether a request has led to I/O, or to a policy's blocking call, on the queue's thread.
    pub(crate) fn has_blocked_queue(&self) -> bool {
        self.handles.observations.has_blocked_queue.load(Relaxed)
    }
}

fn pipeline_settings(
    settings: &Settings,
    handles: &Arc<Handles>,
    cache: &Option<CachePolicy>,
) -> pipeline::Settings {
    let mut policies = Policies::default();
    if let Some(path) = &settings.forbidden {
        policies = policies.with(Forbid(path.clone(), Arc::clone(&handles.observations)));
    }
    if settings.has_write_filter {
        policies = policies.with(Filter(Arc::clone(&handles.observations)));
    }
    if let Some(response) = settings.verify {
        policies = (policies.with(Verify::new(response, None))).with(Placement::new(response));
    }
    let policies = cache.iter().cloned().fold(policies, Policies::with);
    let mut result = pipeline::Settings::new(policies.with(handles.transcript.events()));
    result.self_check = settings.self_check;
    result.refuses_when_blind = settings.refuses_when_blind;
    result
}
