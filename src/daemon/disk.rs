//! One disk that is being served.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use anyhow::{Result, anyhow};
use blksight_introspect::{Gate, Parting, Tracker, TrackerOptions};
use blksight_policies::{CachePolicy, DiskEvents, Eraser, Policies, PolicyStatus};
use blksight_vhost_blk::{
    Decision, DeviceEvent, DiskCache, Held, Hook, Image, Limiter, Meter, Record, Request, Server,
    Stopper,
};

use super::activity::Sampler;
use super::plan::DiskPlan;
use super::stats::Stats;
use super::warden::{Warden, Watchdog};
use super::{Order, Shared, cache, erasure, lock};
use crate::config::{ClassConfig, DiskConfig, OnBlind};
use crate::extension;
use crate::interpreter::{Connections, Interpreter, Remote};

/// How long all disks together wait for a killed daemon's transfers before they listen. It must be
/// well below the 60 s for which Cloud Hypervisor tries to reconnect.
const STARTUP_WAIT: Duration = Duration::from_secs(5);

/// What other threads may know of a disk, and ask of it.
pub(super) struct Handle {
    config: Mutex<DiskConfig>,
    pub(super) stats: Stats,
    pub(super) policy_status: PolicyStatus,
    pub(super) warden: Arc<Warden>,
    pub(super) meter: Arc<Meter>,
    pub(super) sampler: Arc<Sampler>,
    pub(super) cache: Option<Arc<DiskCache>>,
    /// `None` without introspection.
    pub(super) tracker: Option<(Gate, Remote)>,
}

impl Handle {
    pub(super) fn config(&self) -> DiskConfig {
        lock(&self.config).clone()
    }
}

pub(super) struct ServedDisk {
    pub(super) handle: Arc<Handle>,
    name: String,
    events: DiskEvents,
    stopper: Stopper,
    server: JoinHandle<Result<(), blksight_vhost_blk::Error>>,
    has_ended: Arc<AtomicBool>,
    interpreter: Option<Interpreter>,
    limiter: Arc<Limiter>,
    cache_policy: Option<CachePolicy>,
    /// What its classes were made from.
    classes: Mutex<Vec<ClassConfig>>,
    image: Arc<Image>,
    /// Once there is one it stays, since its work must not miss a write.
    eraser: Mutex<Option<Eraser>>,
}

fn policies(
    (name, plan): (&str, DiskPlan),
    events: &DiskEvents,
    (stats, policy_status): (&Stats, &PolicyStatus),
    warden: &Warden,
    (cache, eraser): (Option<&CachePolicy>, Option<&Eraser>),
) -> (Box<Policies>, TrackerOptions) {
    let mut options = TrackerOptions::default();
    options.self_check = plan.config.self_check;
    options.refuses_when_blind = plan.config.on_blind == OnBlind::Refuse;
    warden.configure(&plan.config, &mut options);
    let policies = plan
        .config
        .mode()
        .add_to(extension::policies(name), plan.rules, plan.protect);
    let policies = cache.cloned().into_iter().fold(policies, Policies::with);
    let policies = policies
        .with(stats.clone())
        .with(events.clone().filtered(plan.filter))
        .with(policy_status.policy(plan.configured));
    let erasing = eraser.map(|eraser| eraser.policy(plan.erasure));
    let policies = erasing.into_iter().fold(policies, Policies::with);
    (Box::new(policies), options)
}

impl ServedDisk {
    pub(super) fn start(name: &str, plan: DiskPlan, shared: &Shared) -> Result<Self> {
        let config = plan.config.clone();
        let deadline = shared.started + STARTUP_WAIT;
        let is_idle = Record::await_predecessor_until(&config.socket, &config.image, deadline)?;
        if !is_idle {
            tracing::warn!(
                disk = name,
                "its guest waits for the last daemon's transfers to end"
            );
        }
        let mut disk = config.image_args().open(|options| {
            (options.read_only, options.direct) = (config.read_only, config.direct);
            (options.incoming, options.eager_tables) = (config.incoming || !is_idle, true);
            let cache = shared.cache.as_ref();
            options.cache = cache.map(|cache| cache.store.tenant(config.tenant()));
        })?;
        disk.before_read = extension::before_read(name);
        let warden = Warden::new(shared.memory_pool)?;
        let (classes, written) = plan.classes.clone();
        let cache = disk.image.cache().filter(|_| config.is_introspected());
        let cache_policy = cache.map(|cache| cache::policy(cache, classes));
        let (events, stats) = (shared.stream.disk(name), Stats::default());
        let policy_status = PolicyStatus::new(events.clone());
        let record = Arc::new(Record::open(&config.socket)?);
        if record.was_abandoned() {
            events.missed();
        }
        let image = Arc::clone(&disk.image);
        erasure::check_inheritance(&config, config.incoming && !record.was_abandoned(), &events)?;
        let eraser = config
            .erases()
            .then(|| erasure::start(&config, &image, &events, &policy_status));
        let eraser = eraser.transpose()?;
        let (interpreter, tracker, hook): (_, _, Arc<dyn Hook>) = if config.is_introspected() {
            let (policies, options) = policies(
                (name, plan),
                &events,
                (&stats, &policy_status),
                &warden,
                (cache_policy.as_ref(), eraser.as_ref()),
            );
            let mut tracker = Tracker::suspended(Arc::new(disk.clone()), policies, options);
            if !disk.image.is_away() {
                tracker.resume();
            }
            let gate = tracker.gate();
            let (interpreter, hook) = Interpreter::start(
                tracker,
                Arc::clone(&record),
                events.clone(),
                stats.hold_times(),
            )?;
            let hook = Watchdog::start(
                Arc::clone(&warden),
                (hook, gate.clone(), interpreter.remote()),
                Arc::clone(&disk.calls),
                Arc::clone(&record),
                Policies::default().with(stats.clone()).with(events.clone()),
            )?;
            let remote = interpreter.remote();
            (Some(interpreter), Some((gate, remote)), hook)
        } else {
            (None, None, Arc::new(Connections(events.clone())))
        };
        let handle = Arc::new(Handle {
            config: Mutex::new(config.clone()),
            stats: stats.clone(),
            policy_status,
            warden,
            meter: Arc::default(),
            sampler: Arc::default(),
            cache: disk.image.cache().cloned(),
            tracker,
        });

        let mut options = config.server_options();
        options.meter = shared.is_metered.then(|| Arc::clone(&handle.meter));
        options.record = Some(record);
        options.limiter.set(config.limits());
        let hook = Arc::new(Observed {
            cache_policy: cache_policy.clone(),
            hook,
            stats,
            sampler: Arc::clone(&handle.sampler),
            gate: handle.tracker.as_ref().map(|(gate, _)| gate.clone()),
        });
        let server = Server::bind(&config.socket, disk.image, Some(hook), &options)?;
        let (stopper, orders, has_ended) = (
            server.stopper(),
            shared.orders.clone(),
            Arc::new(AtomicBool::new(false)),
        );
        let ended = Arc::clone(&has_ended);
        let server = thread::Builder::new()
            .name("server".into())
            .spawn(move || {
                let served = server.run();
                ended.store(true, Ordering::Release);
                let _ = orders.send(Order::Reap);
                served
            })?;
        print_vmm_options(&config);
        Ok(Self {
            handle,
            name: name.into(),
            events,
            stopper,
            server,
            has_ended,
            interpreter,
            limiter: options.limiter,
            cache_policy,
            classes: Mutex::new(written),
            image,
            eraser: Mutex::new(eraser),
        })
    }

    /// Takes on new policies between two requests.
    pub(super) fn apply(&self, plan: DiskPlan) -> Result<()> {
        let mut eraser = lock(&self.eraser);
        if eraser.is_none() && plan.config.erases() {
            *eraser = Some(erasure::start(
                &plan.config,
                &self.image,
                &self.events,
                &self.handle.policy_status,
            )?);
        }
        *lock(&self.handle.config) = plan.config.clone();
        self.limiter.set(plan.config.limits());
        if let Some((_, remote)) = &self.handle.tracker {
            let (classes, written) = plan.classes.clone();
            // Matching every file again holds up commits, so it is done only for new classes.
            let are_new = std::mem::replace(&mut *lock(&self.classes), written) != plan.classes.1;
            let cache_policy = self.cache_policy.clone().filter(|_| are_new);
            let (policies, options) = policies(
                (&self.name, plan),
                &self.events,
                (&self.handle.stats, &self.handle.policy_status),
                &self.handle.warden,
                (self.cache_policy.as_ref(), eraser.as_ref()),
            );
            // An interpreter that is too busy takes them on later.
            remote.call_within(self.handle.warden.patience(), |tracker| {
                cache_policy.inspect(|policy| policy.set_classes(classes));
                tracker.reconfigure(policies, options);
            });
        }
        Ok(())
    }

    pub(super) fn has_ended(&self) -> bool {
        self.has_ended.load(Ordering::Acquire)
    }

    /// Does not wait.
    pub(super) fn stop(&self) {
        self.stopper.stop();
    }

    /// Waits for the server to end, and for the last events to be queued.
    pub(super) fn finish(self) -> Result<()> {
        let served = self
            .server
            .join()
            .map_err(|_| anyhow!("its server panicked"));
        let patience = self.handle.warden.patience();
        let counters = self.interpreter.map(|mut it| it.stop(patience));
        if let Some(None) = counters {
            tracing::error!(disk = self.name, "its interpreter does not stop");
        }
        drop(self.eraser);
        let counters = counters.flatten().unwrap_or_default();
        tracing::info!(
            disk = self.name,
            commits = counters.commits,
            rehearsed = counters.rehearsed,
            self_checks = counters.self_checks,
            "stopped"
        );
        Ok(served??)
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

/// A hook, with what `status` and `top` need to see of the requests, and with hints for the cache.
struct Observed {
    hook: Arc<dyn Hook>,
    stats: Stats,
    sampler: Arc<Sampler>,
    gate: Option<Gate>,
    cache_policy: Option<CachePolicy>,
}

impl Hook for Observed {
    fn decide(&self, request: &Request<'_>) -> Decision {
        self.sampler.note(request);
        match (self.hook.decide(request), &self.cache_policy) {
            (Decision::Pass(_), Some(policy)) => Decision::Pass(cache::hint(policy, request)),
            (decision, _) => decision,
        }
    }

    fn hold(&self, request: Held) {
        self.hook.hold(request);
    }

    fn notify(&self, event: DeviceEvent) {
        let part = |parting| self.gate.iter().for_each(|gate| gate.parted(parting));
        match event {
            DeviceEvent::Connected => self.stats.set_connected(true),
            DeviceEvent::Disconnected => {
                self.stats.set_connected(false);
                part(Parting::Disconnection);
            }
            DeviceEvent::Leaving => part(Parting::Handover),
            _ => {}
        }
        self.hook.notify(event);
    }
}
