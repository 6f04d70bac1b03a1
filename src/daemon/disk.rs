//! One disk that is being served.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, Weak};
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use blksight_pipeline::{
    BackgroundThread, ImageDevice, Journal, JournalOptions, MemoryLimit, Occasion, Pipeline,
    Recorder, RecorderOptions, Resources, Settings, Threads, cache_policy, start_eraser,
    start_write_back,
};
use blksight_policies::{CachePolicy, DiskEvents, Eraser, Policies, PolicyStatus};
use blksight_storage::{DiskCache, Image, WriteBackStatus};
use blksight_vhost_blk::{InflightFile, Limiter, Meter, Server, Stopper};

use super::plan::DiskPlan;
use super::protocol::RolledBack;
use super::stats::Stats;
use super::{Command, Shared, lock, spawn};
use crate::config::{ClassConfig, DiskConfig, OnBlind};
use crate::extension;
use crate::output::{Help, describe_error};

/// How long all disks together wait for a killed daemon's transfers before they listen. It must be
/// well below the 60 s for which Cloud Hypervisor tries to reconnect.
const STARTUP_WAIT: Duration = Duration::from_secs(5);

/// The parts of a disk that the control socket and the metrics use.
pub(super) struct DiskHandle {
    config: Mutex<DiskConfig>,
    pub(super) pipeline: Arc<Pipeline>,
    pub(super) stats: Stats,
    pub(super) policy_status: PolicyStatus,
    pub(super) meter: Arc<Meter>,
    pub(super) cache: Option<Arc<DiskCache>>,
    /// These two are weak, since a client may keep the handle after the disk has stopped.
    pub(super) image: Weak<Image>,
    pub(super) recorder: Weak<Recorder>,
}

impl DiskHandle {
    pub(super) fn config(&self) -> DiskConfig {
        lock(&self.config).clone()
    }

    pub(super) fn write_back(&self) -> Option<WriteBackStatus> {
        Some(self.image.upgrade()?.write_back()?.status())
    }
}

/// The state of a disk's policies that outlasts a reload.
struct DiskPolicies {
    name: String,
    image: Arc<Image>,
    events: DiskEvents,
    stats: Stats,
    status: PolicyStatus,
    cache: Option<CachePolicy>,
    /// The configuration of the cache policy's classes.
    class_config: Vec<ClassConfig>,
    /// Once started it stays, since it must not miss a write.
    eraser: Option<Eraser>,
    journal: Option<Arc<Journal>>,
}

impl DiskPolicies {
    /// The pipeline's settings for a plan. Starts the eraser if the plan is the first to need it.
    fn settings(&mut self, plan: DiskPlan) -> Result<Settings> {
        let config = &plan.config;
        if self.eraser.is_none() && config.erases() {
            let eraser = start_eraser(&self.image, &config.pending_file(), self.events.clone());
            let eraser = self.eraser.insert(explain_pending_file(eraser, config)?);
            eraser.report_to(self.status.clone());
        }
        let protect = plan.configured.protect.clone();
        let policies = (config.mode()).add_to(extension::policies(&self.name), plan.rules, protect);
        let policies = (self.cache.clone().into_iter())
            .fold(policies, Policies::with)
            .with(self.stats.clone())
            .with(self.events.clone().filtered(plan.filter))
            .with(self.status.policy(plan.configured));
        let journal = self.journal.iter().filter(|_| config.journal);
        let policies = (journal.map(Journal::policy)).fold(policies, Policies::with);
        let erasing = self.eraser.as_ref().map(|it| it.policy(plan.erasure));

        let mut settings = Settings::new(erasing.into_iter().fold(policies, Policies::with));
        // Matching every file again delays commits, so it is done only for new classes.
        settings.cache_classes = (self.class_config != plan.class_config).then_some(plan.classes);
        self.class_config = plan.class_config;
        settings.self_check = config.self_check;
        settings.refuses_when_blind = config.on_blind == OnBlind::Refuse;
        settings.transaction_limit = config.transaction_limit;
        settings.memory_limit = config.memory_limit();
        settings.hold_limit = config.hold_limit();
        Ok(settings)
    }

    fn recorder(
        &self,
        device: &ImageDevice,
        config: &DiskConfig,
        inflight: &Arc<InflightFile>,
    ) -> Option<Arc<Recorder>> {
        let (mut options, stats) = (
            RecorderOptions::new(config.history_interval()),
            self.stats.clone(),
        );
        options.inflight = Arc::downgrade(inflight);
        options.is_damaged = Box::new(move |volume| stats.counts().damaged.contains(volume));
        options.reports = Some((self.events.clone(), self.status.clone()));
        Recorder::new(device, options)
    }

    fn start_journal(&mut self, recorder: &Arc<Recorder>, config: &DiskConfig) {
        let limit = config.journal_limit();
        let (events, status) = (self.events.clone(), self.status.clone());
        let mut options = JournalOptions::new(limit.unwrap_or_default(), events, status);
        options.check_limit = config.hold_limit() / 3;
        self.journal = match limit {
            Some(_) => Some(Journal::new(recorder, options)),
            None => Journal::for_undo(recorder, options).filter(|_| config.is_introspected()),
        };
    }

    fn start_history_thread(
        &self,
        recorder: &Arc<Recorder>,
        pipeline: &Arc<Pipeline>,
    ) -> io::Result<BackgroundThread> {
        let (theirs, pipeline) = (Arc::clone(recorder), Arc::clone(pipeline));
        let journal = self.journal.clone();
        BackgroundThread::start("history", recorder.history().wakeup(), move || {
            let next = match &journal {
                Some(journal) => journal.step(&pipeline),
                // The image may have been inactive when the disk was started.
                None => {
                    Journal::delete_bookmarks(theirs.history());
                    Duration::MAX
                }
            };
            theirs.step(&pipeline).min(next)
        })
    }
}

fn explain_pending_file<T>(result: io::Result<T>, config: &DiskConfig) -> Result<T> {
    let path = config.pending_file();
    result
        .with_context(|| format!("cannot use the pending-work file {}", path.display()))
        .context(Help(
            "set pending_file to another path, or remove the file to abandon its pending shreds",
        ))
}

/// Abandons the previous daemon's pending shreds, unless every write since will have been seen.
fn check_pending_shreds(config: &DiskConfig, was_killed: bool, events: &DiskEvents) -> Result<()> {
    let reason = match (config.erases(), config.incoming && !was_killed) {
        (false, _) => "shredding was turned off",
        (true, true) => "the guest has run elsewhere",
        (true, false) => return Ok(()),
    };
    let abandoned = Eraser::abandon(&config.pending_file(), events.clone(), reason);
    explain_pending_file(abandoned, config)
}

pub(super) struct ServedDisk {
    pub(super) handle: Arc<DiskHandle>,
    stopper: Stopper,
    server: JoinHandle<Result<(), blksight_vhost_blk::Error>>,
    has_ended: Arc<AtomicBool>,
    /// `None` without introspection.
    threads: Option<Threads>,
    limiter: Arc<Limiter>,
    policies: DiskPolicies,
    history: Option<(Arc<Recorder>, BackgroundThread)>,
    write_back: Option<BackgroundThread>,
    /// What it would be started with again.
    pub(super) plan: DiskPlan,
}

impl ServedDisk {
    pub(super) fn start(name: &str, plan: DiskPlan, shared: &Shared) -> Result<Self> {
        let (config, deadline) = (plan.config.clone(), shared.started + STARTUP_WAIT);
        let is_idle =
            InflightFile::wait_for_stale_io_until(&config.socket, &config.image, deadline)?;
        if !is_idle {
            tracing::warn!(
                disk = name,
                "guest I/O waits until the previous daemon's in-flight I/O has completed"
            );
        }
        // A history's disk may have failed, which must not keep the guest from its own disk.
        if let Err(error) = config.create_history_directory() {
            tracing::error!(disk = name, "{}", describe_error(&error));
        }
        let disk = config.image_args().open(|options| {
            options.history = config.history_options();
            options.write_back = config.write_back_options();
            (options.read_only, options.direct) = (config.read_only, config.direct);
            (options.incoming, options.eager_tables) = (config.incoming || !is_idle, true);
            let cache = shared.cache.as_ref();
            options.cache = cache.map(|cache| cache.store.tenant(config.tenant()));
        })?;
        let (image, events) = (Arc::clone(disk.image()), shared.stream.disk(name));
        if image.history().is_none() {
            (image.recover_staged_writes(&config.staging_file()))
                .context("cannot apply the writes that the previous daemon had staged")
                .context(Help("start the disk with its history once more"))?;
        }
        let memory = MemoryLimit::new(shared.memory_pool).context("there are too many disks")?;
        let inflight = Arc::new(InflightFile::open(&config.socket)?);
        if inflight.was_abandoned() {
            events.missed();
        }
        check_pending_shreds(&config, inflight.was_abandoned(), &events)?;

        let cache = image.cache().filter(|_| config.is_introspected());
        let mut policies = DiskPolicies {
            name: name.into(),
            image: Arc::clone(&image),
            events: events.clone(),
            stats: Stats::default(),
            status: PolicyStatus::new(events.clone()),
            cache: cache.map(|cache| cache_policy(cache, plan.classes.clone())),
            class_config: plan.class_config.clone(),
            eraser: None,
            journal: None,
        };
        let device = extension::instrument(name, disk.device);
        let recorder = policies.recorder(&device, &config, &inflight);
        (recorder.iter()).for_each(|it| policies.start_journal(it, &config));
        let (pipeline, threads) = if config.is_introspected() {
            let mut resources = Resources::default();
            resources.watchdog_policies = Policies::default()
                .with(policies.stats.clone())
                .with(events.clone());
            (resources.events, resources.memory) = (Some(events), Some(memory));
            resources.inflight = Some(Arc::clone(&inflight));
            resources.cache_policy = policies.cache.clone();
            resources.recorder = recorder.clone();
            resources.journal = policies.journal.clone();
            let (pipeline, interpreter, watchdog) =
                Pipeline::new(device.clone(), resources, policies.settings(plan.clone())?);
            (pipeline, Some(Threads::start(interpreter, watchdog)?))
        } else {
            (Pipeline::passthrough(events), None)
        };
        let handle = Arc::new(DiskHandle {
            config: Mutex::new(config.clone()),
            pipeline: Arc::clone(&pipeline),
            stats: policies.stats.clone(),
            policy_status: policies.status.clone(),
            meter: Arc::default(),
            cache: image.cache().cloned(),
            image: Arc::downgrade(&image),
            recorder: recorder.as_ref().map(Arc::downgrade).unwrap_or_default(),
        });
        let history = recorder.map(|it| {
            policies
                .start_history_thread(&it, &pipeline)
                .map(|thread| (it, thread))
        });
        let history = history.transpose()?;

        let mut options = config.server_options();
        options.meter = shared.is_metered.then(|| Arc::clone(&handle.meter));
        options.record = Some(inflight);
        options.limiter.set(config.limits());
        let server = Server::bind(&config.socket, image, Some(pipeline), &options)?;
        // This marks the image, so it comes after all that is likely to fail.
        let write_back = start_write_back(&device, &handle.pipeline, policies.status.clone())?;
        let (stopper, commands) = (server.stopper(), shared.commands.clone());
        let has_ended = Arc::new(AtomicBool::new(false));
        let ended = Arc::clone(&has_ended);
        let server = spawn("server", move || {
            let served = server.run();
            ended.store(true, Ordering::Release);
            let _ = commands.send(Command::DiskExited);
            served
        })?;
        print_vmm_options(&config);
        Ok(Self {
            handle,
            stopper,
            server,
            has_ended,
            threads,
            limiter: options.limiter,
            policies,
            history,
            write_back,
            plan,
        })
    }

    /// Applies a new configuration. An interpreter that is too busy gets its policies later.
    pub(super) fn apply(&mut self, plan: DiskPlan) -> Result<()> {
        let (config, pipeline) = (plan.config.clone(), &self.handle.pipeline);
        let settings = pipeline
            .is_tracked()
            .then(|| self.policies.settings(plan.clone()));
        let settings = settings.transpose()?;
        self.plan = plan;
        // These must not wait for the interpreter, which may take as long as the hold limit.
        self.limiter.set(config.limits());
        if let Some((recorder, _)) = &self.history {
            recorder.set_interval(config.history_interval());
            recorder.history().set_retention(config.retention());
        }
        *lock(&self.handle.config) = config;
        if let Some(settings) = settings {
            pipeline.reconfigure(settings).wait(pipeline.timeout());
        }
        Ok(())
    }

    pub(super) fn has_ended(&self) -> bool {
        self.has_ended.load(Ordering::Acquire)
    }

    /// Asks the server to stop, without waiting for it.
    pub(super) fn stop(&self) {
        self.stopper.stop();
    }

    /// Like [`stop`](Self::stop), unless a VMM is connected. Returns whether it stops.
    pub(super) fn stop_if_idle(&self) -> bool {
        self.stopper.stop_if_idle()
    }

    /// Waits for the server to end, and for the last events to be queued.
    pub(super) fn finish(self) -> Result<()> {
        self.finish_with(|_| Ok(())).map(drop)
    }

    /// Like [`finish`](Self::finish), and rolls the image back before it is closed.
    pub(super) fn finish_with_rollback(self, point: u64) -> Result<RolledBack> {
        let (events, pending_file) = (
            self.policies.events.clone(),
            self.plan.config.pending_file(),
        );
        let done = self.finish_with(|recorder| {
            let (undo, new) = (recorder.history().roll_back(recorder.image(), point))
                .with_context(|| format!("cannot roll back to point {point}"))?;
            events.rolled_back(point, undo);
            Eraser::abandon(&pending_file, events, "the disk was rolled back")?;
            Ok(RolledBack { point, undo, new })
        });
        done?.context("the disk has no history")
    }

    /// Runs `last` on a disk that has a history, once nothing else writes to it.
    fn finish_with<T>(self, last: impl FnOnce(&Recorder) -> Result<T>) -> Result<Option<T>> {
        let served = self.server.join();
        let recorder = self.history.map(|(recorder, _thread)| recorder);
        (self.policies.journal.iter())
            .for_each(|it| it.recover_if_unconnected(&self.handle.pipeline));
        if let Some(recorder) = recorder.as_ref().filter(|it| !it.image().is_inactive()) {
            // The history reports its own failures.
            let _ = recorder.current_point(&self.handle.pipeline, Occasion::Now);
        }
        let (disk, timeout) = (self.policies.name.as_str(), self.handle.pipeline.timeout());
        let counters = self.threads.map(|mut it| it.stop(timeout));
        if let Some(None) = counters {
            tracing::error!(disk, "its interpreter did not stop in time");
        }
        drop(self.policies.eraser);
        let counters = counters.flatten().unwrap_or_default();
        tracing::info!(
            disk,
            commits = counters.commits,
            rehearsed = counters.rehearsed,
            self_checks = counters.self_checks,
            "stopped"
        );
        let served = served
            .map_err(|_| anyhow!("its server panicked"))
            .and_then(|it| Ok(it?));
        drop(self.write_back);
        // Even after a failed flush, the image must get what the log has.
        let drained = (self.policies.image.write_back()).map_or(Ok(()), |it| it.drain());
        let drained = (drained.context("cannot drain the write-back log"))
            .context(Help("repair the storage, then run `blksight drain`"));
        let served = drained.and(served);
        let Some(recorder) = recorder else {
            return served.map(|()| None);
        };
        let result = served.and_then(|()| last(&recorder));
        let closed = recorder.close().context("cannot flush the image");
        result.and_then(|it| closed.map(|()| Some(it)))
    }
}

fn print_vmm_options(config: &DiskConfig) {
    let socket = std::path::absolute(&config.socket).unwrap_or_else(|_| config.socket.clone());
    let (image, socket) = (config.image.display(), socket.display());
    tracing::info!("serving {image} on {socket}");
    // QEMU reads a single comma as the end of the path.
    let path = socket.to_string().replace(',', ",,");
    tracing::info!(
        "for QEMU, with shared memory: -chardev socket,id=disk,path={path},reconnect-ms=1000 \
         -device vhost-user-blk-pci,chardev=disk (before QEMU 9.2, reconnect=1)"
    );
    tracing::info!(
        "for Cloud Hypervisor, with shared memory: --disk vhost_user=on,socket={socket}"
    );
}
