//! The running daemon: its disks, and how a new configuration is applied to them.

mod activity;
mod cache;
mod control;
mod disk;
mod erasure;
mod event_file;
mod metrics;
mod metrics_http;
mod plan;
pub(crate) mod protocol;
mod sd_notify;
mod stats;
mod subscribers;
mod warden;

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::Instant;

use anyhow::{Result, anyhow};
use blksight_policies::{EventStream, WhenFull};
use crossbeam_channel::{Sender, unbounded};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use cache::HostCache;
use disk::{Handle, ServedDisk};
use event_file::EventFile;
pub(crate) use plan::Plan;
use protocol::Reloaded;
use sd_notify::Supervisor;
use subscribers::Watchers;

use crate::config::{CacheConfig, Config};
use crate::output::{Help, describe_error};
use crate::sandbox::Sandbox;

const SEE_LOG: Help = Help("the log above has each disk's reason, and what to do about it");

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// What the main thread is asked to do. It does one thing at a time.
enum Order {
    Stop,
    Reload(Option<Sender<Result<Reloaded, String>>>),
    /// A disk's server has ended.
    Reap,
}

/// What the control socket and the metrics read, while the main thread may be busy.
struct Shared {
    /// A disk that could not be served has the reason.
    disks: Mutex<BTreeMap<String, Result<Arc<Handle>, String>>>,
    cache: Option<HostCache>,
    sandbox: Sandbox,
    /// What all interpreters together may take, if the process has a cap.
    memory_pool: Option<u64>,
    stream: EventStream,
    watchers: Watchers,
    orders: Sender<Order>,
    /// Requests are counted only if something can read the counts.
    is_metered: bool,
    started: Instant,
}

struct Daemon<'a> {
    read_config: &'a dyn Fn() -> Result<Config>,
    /// As it was at the start.
    config: Config,
    shared: Arc<Shared>,
    event_file: EventFile,
    disks: BTreeMap<String, ServedDisk>,
}

/// Serves until it is told to stop. `read_config` is called again for each reload.
pub(crate) fn run(read_config: &dyn Fn() -> Result<Config>) -> Result<()> {
    // From here on a signal waits, so that it never leaves a socket behind.
    let mut signals = Signals::new([SIGTERM, SIGINT, SIGHUP])?;
    let Plan { config, disks } = Plan::new(read_config()?)?;
    let event_file = EventFile::open(&config)?;
    let cache = HostCache::open(&config)?;
    let control = config.control.as_deref().map(control::listen).transpose()?;
    let metrics = config.metrics.map(metrics_http::listen).transpose()?;
    let memory_pool = warden::memory::pool(config.cache.as_ref().map_or(0, CacheConfig::memory));
    let supervisor = Supervisor::connect();
    // No thread has been started yet, and nothing that a guest wrote has been read.
    let sandbox = Sandbox::enter(&config)?;
    let (watchers, (orders, inbox)) = (Watchers::default(), unbounded());
    let shared = Arc::new(Shared {
        disks: Mutex::default(),
        cache,
        sandbox,
        memory_pool,
        stream: EventStream::start(watchers.tee(event_file.clone()), WhenFull::Drop)?,
        watchers,
        orders: orders.clone(),
        is_metered: config.control.is_some() || config.metrics.is_some(),
        started: Instant::now(),
    });
    if let Some(control) = &control {
        control::serve(control, &shared)?;
    }
    metrics.map_or(Ok(()), |listener| metrics_http::serve(listener, &shared))?;

    let mut daemon = Daemon {
        read_config,
        config,
        shared,
        event_file,
        disks: BTreeMap::new(),
    };
    let is_alone = disks.len() == 1;
    let mut failure = None;
    for (name, plan) in disks {
        match ServedDisk::start(&name, plan, &daemon.shared) {
            Err(error) if is_alone => failure = Some(error),
            started => {
                failure = daemon
                    .admit(&name, started)
                    .err()
                    .map(|_| anyhow!("no disk could be served").context(SEE_LOG))
            }
        }
    }
    failure = failure.filter(|_| daemon.disks.is_empty());

    if failure.is_none() {
        thread::Builder::new()
            .name("signals".into())
            .spawn(move || {
                let order = |signal| {
                    if signal == SIGHUP {
                        Order::Reload(None)
                    } else {
                        Order::Stop
                    }
                };
                signals
                    .forever()
                    .try_for_each(|signal| orders.send(order(signal)))
            })?;
        supervisor.ready();
        for order in inbox {
            match order {
                Order::Stop => break,
                Order::Reload(reply) => {
                    let reloaded = daemon.reload().map_err(|error| describe_error(&error));
                    match &reloaded {
                        Ok(reloaded) => tracing::info!("reloaded: {reloaded}"),
                        Err(error) => tracing::error!("nothing was reloaded: {error}"),
                    }
                    reply.map(|reply| reply.send(reloaded));
                }
                Order::Reap => {
                    failure = daemon.reap();
                    if failure.is_some() {
                        break;
                    }
                }
            }
        }
    }
    let stopped = daemon.stop();
    drop(control);
    failure.map_or(stopped, Err)
}

impl Daemon<'_> {
    /// A disk that fails does not take the others with it.
    fn admit(&mut self, name: &str, started: Result<ServedDisk>) -> Result<(), String> {
        let started = started.map_err(|error| describe_error(&error));
        let handle = started
            .as_ref()
            .map(|disk| Arc::clone(&disk.handle))
            .map_err(String::clone);
        lock(&self.shared.disks).insert(name.into(), handle);
        match started {
            Ok(disk) => {
                self.disks.insert(name.into(), disk);
                Ok(())
            }
            Err(reason) => {
                tracing::error!("disk {name} is not served: {reason}");
                self.shared.stream.disk(name).failed(reason.clone());
                Err(reason)
            }
        }
    }

    /// Returns an error if the last disk has ended by itself.
    fn reap(&mut self) -> Option<anyhow::Error> {
        let ended: Vec<_> = self
            .disks
            .extract_if(.., |_, disk| disk.has_ended())
            .collect();
        let any_ended = !ended.is_empty();
        for (name, disk) in ended {
            let error = disk
                .finish()
                .err()
                .unwrap_or_else(|| anyhow!("its server ended"));
            let _ = self.admit(&name, Err(error));
        }
        (any_ended && self.disks.is_empty())
            .then(|| anyhow!("no disk is served any more").context(SEE_LOG))
    }

    /// Nothing changes unless the configuration and all its rule files can be used.
    fn reload(&mut self) -> Result<Reloaded> {
        let sandbox = &self.shared.sandbox;
        sandbox.check_source(self.config.source.as_deref())?;
        let config = (self.read_config)()?;
        sandbox.check_shared(&config)?;
        let Plan { config, mut disks } = Plan::new(config)?;
        self.event_file.reopen(&config)?;
        let mut outcome = Reloaded::default();
        if (&config.control, config.metrics) != (&self.config.control, self.config.metrics) {
            outcome
                .problems
                .push("control and metrics keep their addresses until a restart".into());
        }

        if config.sandbox != self.config.sandbox {
            outcome
                .problems
                .push("[sandbox] stays as it was until a restart".into());
        }
        if config.cache != self.config.cache {
            outcome
                .problems
                .push("[cache] stays as it was until a restart".into());
        }
        if let Some(cache) = &self.shared.cache {
            cache.apply(&config);
        }

        let mut ending = Vec::new();
        for (name, disk) in &self.disks {
            match disks.get(name) {
                Some(plan) if plan.config.is_same_device(&disk.handle.config()) => {
                    match disks.remove(name).map_or(Ok(()), |plan| disk.apply(plan)) {
                        Ok(()) => outcome.kept.push(name.clone()),
                        Err(error) => outcome.problems.push(format!(
                            "disk {name} is as it was: {}",
                            describe_error(&error)
                        )),
                    }
                }
                Some(_) if disk.handle.stats.is_connected() => {
                    disks.remove(name);
                    outcome.problems.push(format!("disk {name} is as it was: its device cannot change while a VMM is connected"));
                }
                _ => ending.push(name.clone()),
            }
        }
        // All end before any starts, since an image or a socket may pass from one disk to another.
        for (name, disk) in ending
            .iter()
            .filter_map(|name| self.disks.remove_entry(name))
        {
            disk.stop();
            outcome.problems.extend(
                disk.finish()
                    .err()
                    .map(|error| format!("disk {name}: {}", describe_error(&error))),
            );
            outcome.stopped.push(name);
        }
        lock(&self.shared.disks).retain(|name, _| self.disks.contains_key(name));
        for (name, plan) in disks {
            let checked = self.shared.sandbox.check_disk(&plan.config);
            let started = checked.and_then(|()| ServedDisk::start(&name, plan, &self.shared));
            match self.admit(&name, started) {
                Ok(()) => outcome.started.push(name),
                Err(reason) => outcome
                    .problems
                    .push(format!("disk {name} is not served: {reason}")),
            }
        }
        Ok(outcome)
    }

    fn stop(self) -> Result<()> {
        self.disks.values().for_each(ServedDisk::stop);
        let finished: Vec<_> = self.disks.into_values().map(ServedDisk::finish).collect();
        self.shared.stream.close();
        self.shared.watchers.close();
        finished.into_iter().collect()
    }
}
