//! One disk that is being served.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};

use anyhow::{Result, anyhow};
use blksight_introspect::{Gate, Tracker, TrackerOptions};
use blksight_policies::{DiskEvents, Policies};
use blksight_vhost_blk::{Decision, DeviceEvent, Held, Hook, Meter, Request, Server, Stopper};

use super::activity::Sampler;
use super::plan::DiskPlan;
use super::stats::Stats;
use super::{Order, Shared, lock};
use crate::config::{DiskConfig, OnBlind};
use crate::interpreter::{Connections, Interpreter, Remote};

/// What other threads may know of a disk, and ask of it.
pub(super) struct Handle {
    config: Mutex<DiskConfig>,
    pub(super) stats: Stats,
    pub(super) meter: Arc<Meter>,
    pub(super) sampler: Arc<Sampler>,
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
}

fn policies(plan: DiskPlan, events: &DiskEvents, stats: &Stats) -> (Box<Policies>, TrackerOptions) {
    let mut options = TrackerOptions::default();
    options.self_check = plan.config.self_check;
    options.refuses_when_blind = plan.config.on_blind == OnBlind::Refuse;
    let policies = plan.config.mode().add_to(Policies::default(), plan.rules);
    (
        Box::new(
            policies
                .with(stats.clone())
                .with(events.clone().filtered(plan.filter)),
        ),
        options,
    )
}

impl ServedDisk {
    pub(super) fn start(name: &str, plan: DiskPlan, shared: &Shared) -> Result<Self> {
        let config = plan.config.clone();
        let disk = config.image_args().open(|options| {
            (options.read_only, options.direct) = (config.read_only, config.direct)
        })?;
        let (events, stats) = (shared.stream.disk(name), Stats::default());
        let (interpreter, tracker, hook): (_, _, Arc<dyn Hook>) = if config.is_introspected() {
            let (policies, options) = policies(plan, &events, &stats);
            let tracker = Tracker::new(Arc::new(disk.clone()), policies, options);
            let gate = tracker.gate();
            let (interpreter, hook) =
                Interpreter::start(tracker, events.clone(), stats.hold_times())?;
            let remote = interpreter.remote();
            (Some(interpreter), Some((gate, remote)), hook)
        } else {
            (None, None, Arc::new(Connections(events.clone())))
        };
        let handle = Arc::new(Handle {
            config: Mutex::new(config.clone()),
            stats: stats.clone(),
            meter: Arc::default(),
            sampler: Arc::default(),
            tracker,
        });

        let mut options = config.server_options();
        options.meter = shared.is_metered.then(|| Arc::clone(&handle.meter));
        let hook = Arc::new(Observed {
            hook,
            stats,
            sampler: Arc::clone(&handle.sampler),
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
        })
    }

    /// Takes on new policies between two requests.
    pub(super) fn apply(&self, plan: DiskPlan) {
        *lock(&self.handle.config) = plan.config.clone();
        if let Some((_, remote)) = &self.handle.tracker {
            let (policies, options) = policies(plan, &self.events, &self.handle.stats);
            remote.call(|tracker| tracker.reconfigure(policies, options));
        }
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
        let counters = self.interpreter.map(Interpreter::stop).unwrap_or_default();
        tracing::info!(
            disk = self.name,
            commits = counters.commits,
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
    tracing::info!(
        "for QEMU, with shared memory: -chardev socket,id=disk,path={socket} -device vhost-user-blk-pci,chardev=disk"
    );
    tracing::info!(
        "for Cloud Hypervisor, with shared memory: --disk vhost_user=on,socket={socket}"
    );
}

/// A hook, with what `status` and `top` need to see of the requests.
struct Observed {
    hook: Arc<dyn Hook>,
    stats: Stats,
    sampler: Arc<Sampler>,
}

impl Hook for Observed {
    fn decide(&self, request: &Request<'_>) -> Decision {
        self.sampler.note(request);
        self.hook.decide(request)
    }

    fn hold(&self, request: Held) {
        self.hook.hold(request);
    }

    fn notify(&self, event: DeviceEvent) {
        match event {
            DeviceEvent::Connected => self.stats.set_connected(true),
            DeviceEvent::Disconnected => self.stats.set_connected(false),
            _ => {}
        }
        self.hook.notify(event);
    }
}
