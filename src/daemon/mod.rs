//! The running daemon: its disks, and how a new configuration is applied to them.

mod activity;
mod cache;
mod control;
mod disk;
mod event_file;
mod history;
mod metrics;
mod metrics_http;
mod plan;
pub(crate) mod protocol;
mod sd_notify;
mod socket;
mod stats;
mod subscribers;

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::Instant;

use anyhow::{Context, Result, anyhow, ensure};
use blksight_pipeline::MemoryLimit;
use blksight_policies::{EventStream, WhenFull};
use crossbeam_channel::{Receiver, Sender, unbounded};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use cache::HostCache;
use disk::{DiskHandle, ServedDisk};
use event_file::EventFile;
use plan::DiskPlan;
pub(crate) use plan::Plan;
use protocol::{Reloaded, RolledBack};
use sd_notify::SdNotify;
use socket::PrivateSocket;
use subscribers::Subscribers;

use crate::config::{CacheConfig, Config};
use crate::output::{Help, describe_error};
use crate::sandbox::Sandbox;

const SEE_LOG: Help = Help("the log above has each disk's reason, and what to do about it");

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

fn spawn<T: Send + 'static>(
    name: &str,
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<JoinHandle<T>> {
    Ok(thread::Builder::new().name(name.into()).spawn(work)?)
}

type Reply<T> = Sender<Result<T, String>>;

/// A command for the main thread, which runs them one at a time.
enum Command {
    Stop,
    /// Has a channel for the reply if it came from the control socket.
    Reload(Option<Reply<Reloaded>>),
    /// A disk's name, and the point to restore.
    Rollback(String, u64, Reply<RolledBack>),
    /// A disk's server thread has exited and must be joined.
    DiskExited,
}

/// State that the control socket and the metrics server read without waiting for the main thread.
struct Shared {
    /// Each configured disk, or the reason why it is not served.
    disks: Mutex<BTreeMap<String, Result<Arc<DiskHandle>, String>>>,
    cache: Option<HostCache>,
    sandbox: Sandbox,
    /// The bytes that all interpreters together may use, if the process has a memory limit.
    memory_pool: Option<u64>,
    stream: EventStream,
    subscribers: Subscribers,
    commands: Sender<Command>,
    /// Requests are counted only if something can read the counts.
    is_metered: bool,
    started: Instant,
}

impl Shared {
    fn disk(&self, name: &str) -> Result<Arc<DiskHandle>> {
        let disk = lock(&self.disks).get(name).cloned().and_then(Result::ok);
        disk.with_context(|| {
            format!("no disk called {name:?} is served; `blksight status` lists them")
        })
    }
}

struct Daemon<'a> {
    read_config: &'a dyn Fn() -> Result<Config>,
    /// The configuration at startup. A reload does not update it.
    config: Config,
    shared: Arc<Shared>,
    event_file: EventFile,
    disks: BTreeMap<String, ServedDisk>,
}

/// Serves until SIGTERM or SIGINT, or until no disk is left. `read_config` is called again for each reload.
pub(crate) fn run(read_config: &dyn Fn() -> Result<Config>) -> Result<()> {
    // From here on signals are queued, so that none kills the process and leaves a socket behind.
    let signals = Signals::new([SIGTERM, SIGINT, SIGHUP])?;
    let Plan { config, disks } = Plan::new(read_config()?)?;
    let event_file = EventFile::open(&config)?;
    let cache = HostCache::open(&config)?;
    let listen = |key, path: Option<_>| path.map(|it| PrivateSocket::listen(key, it)).transpose();
    let control = listen("control", config.control.as_deref())?;
    let nbd = listen("nbd", config.nbd.as_deref())?;
    // The sandbox can only allow a directory that exists. A disk reports a failure when it starts.
    (config.disks.values()).for_each(|disk| drop(disk.create_history_directory()));
    let metrics = config.metrics.map(metrics_http::listen).transpose()?;
    let memory_pool = MemoryLimit::pool(config.cache.as_ref().map_or(0, CacheConfig::memory));
    let sd_notify = SdNotify::connect();
    // No thread has been started yet, and nothing that a guest wrote has been read.
    let sandbox = Sandbox::enter(&config)?;
    let (subscribers, (commands, inbox)) = (Subscribers::default(), unbounded());
    let shared = Arc::new(Shared {
        disks: Mutex::default(),
        cache,
        sandbox,
        memory_pool,
        stream: EventStream::start(subscribers.tee(event_file.clone()), WhenFull::Drop)?,
        subscribers,
        commands: commands.clone(),
        is_metered: config.control.is_some() || config.metrics.is_some(),
        started: Instant::now(),
    });
    if let Some(control) = &control {
        control.serve(&shared, control::handle_client)?;
    }
    if let Some(nbd) = &nbd {
        nbd.serve(&shared, |client, shared| {
            blksight_nbd::serve(client, shared)
        })?;
    }
    metrics.map_or(Ok(()), |listener| metrics_http::serve(listener, &shared))?;

    let mut daemon = Daemon {
        read_config,
        config,
        shared,
        event_file,
        disks: BTreeMap::new(),
    };
    let served = daemon.start_disks(disks).and_then(|()| {
        spawn("signals", move || forward_signals(signals, &commands))?;
        sd_notify.ready();
        daemon.main_loop(inbox)
    });
    let stopped = daemon.stop();
    drop((control, nbd));
    served.and(stopped)
}

fn forward_signals(mut signals: Signals, commands: &Sender<Command>) {
    let _ = signals.forever().try_for_each(|signal| match signal {
        SIGHUP => commands.send(Command::Reload(None)),
        _ => commands.send(Command::Stop),
    });
}

impl Daemon<'_> {
    /// Fails if disks are configured and none of them starts.
    fn start_disks(&mut self, plans: BTreeMap<String, DiskPlan>) -> Result<()> {
        let configured = plans.len();
        for (name, plan) in plans {
            match ServedDisk::start(&name, plan, &self.shared) {
                Err(error) if configured == 1 => return Err(error),
                started => drop(self.register(&name, started)),
            }
        }
        if configured > 0 && self.disks.is_empty() {
            return Err(anyhow!("no disk could be served").context(SEE_LOG));
        }
        Ok(())
    }

    /// Drops `inbox` when it returns, so that a pending reload is answered with an error.
    fn main_loop(&mut self, inbox: Receiver<Command>) -> Result<()> {
        for command in inbox {
            match command {
                Command::Stop => break,
                Command::Reload(reply) => {
                    let reloaded = self.reload().map_err(|error| describe_error(&error));
                    match &reloaded {
                        Ok(reloaded) => tracing::info!("reloaded: {reloaded}"),
                        Err(error) => tracing::error!("nothing was reloaded: {error}"),
                    }
                    reply.map(|reply| reply.send(reloaded));
                }
                Command::Rollback(disk, point, reply) => {
                    let done = self.roll_back(&disk, point);
                    let _ = reply.send(done.map_err(|error| describe_error(&error)));
                }
                Command::DiskExited => self.reap()?,
            }
        }
        Ok(())
    }

    /// Records whether a disk started. A failure is reported, and does not affect other disks.
    fn register(&mut self, name: &str, started: Result<ServedDisk>) -> Result<(), String> {
        let handle = started.map_err(|error| describe_error(&error)).map(|disk| {
            let handle = Arc::clone(&disk.handle);
            self.disks.insert(name.into(), disk);
            handle
        });
        lock(&self.shared.disks).insert(name.into(), handle.clone());
        handle.map(drop).inspect_err(|reason| {
            tracing::error!("disk {name} is not served: {reason}");
            self.shared.stream.disk(name).failed(reason.clone());
        })
    }

    /// Joins the disks whose servers have exited. Returns an error if that leaves no disk.
    fn reap(&mut self) -> Result<()> {
        let ended = self.disks.extract_if(.., |_, disk| disk.has_ended());
        let ended: Vec<_> = ended.collect();
        let any_ended = !ended.is_empty();
        for (name, disk) in ended {
            let error = disk.finish().err();
            let error = error.unwrap_or_else(|| anyhow!("its vhost-user server exited"));
            let _ = self.register(&name, Err(error));
        }
        if any_ended && self.disks.is_empty() {
            return Err(anyhow!("no disk is served any more").context(SEE_LOG));
        }
        Ok(())
    }

    /// Stops a disk, so that no VMM can connect to it, rolls it back, and starts it again.
    fn roll_back(&mut self, name: &str, point: u64) -> Result<RolledBack> {
        let recorder = self.shared.disk(name)?.recorder()?;
        recorder.history().read_point(recorder.image(), point)?;
        drop(recorder);
        let disk = self
            .disks
            .extract_if(.., |it, disk| it == name && disk.stop_if_idle())
            .next();
        let (_, disk) = disk.context("a VMM is connected; stop the VM first")?;
        let mut plan = disk.plan.clone();
        let done = disk.finish_with_rollback(point);
        // The image has arrived, or it would have had no points to read.
        plan.config.incoming = false;
        let started = ServedDisk::start(name, plan, &self.shared);
        let started = self.register(name, started);
        let done = done?;
        ensure!(
            started.is_ok(),
            "the disk was rolled back, but cannot be served: see `blksight status`"
        );
        Ok(done)
    }

    /// Applies the configuration again. Changes nothing if it or any of its rule files is invalid.
    fn reload(&mut self) -> Result<Reloaded> {
        let sandbox = &self.shared.sandbox;
        sandbox.check_source(self.config.source.as_deref())?;
        let config = (self.read_config)()?;
        sandbox.check_shared(&config)?;
        let Plan { config, mut disks } = Plan::new(config)?;
        self.event_file.reopen(&config)?;
        let mut outcome = Reloaded::default();
        let problems = &mut outcome.problems;
        if (&config.control, config.metrics) != (&self.config.control, self.config.metrics) {
            let problem = "a new `control` or `metrics` address takes effect only after a restart";
            problems.push(problem.into());
        }
        if config.nbd != self.config.nbd {
            problems.push("a new `nbd` socket takes effect only after a restart".into());
        }
        if config.sandbox != self.config.sandbox {
            problems.push("[sandbox] stays as it was until a restart".into());
        }
        if config.cache != self.config.cache {
            problems.push("[cache] stays as it was until a restart".into());
        }
        if let Some(cache) = &self.shared.cache {
            cache.apply(&config);
        }

        let mut to_stop = Vec::new();
        for (name, disk) in &mut self.disks {
            let applied = match disks.remove(name) {
                Some(plan) if plan.config.is_same_device(&disk.handle.config()) => disk.apply(plan),
                Some(_) if disk.handle.pipeline.is_connected() => {
                    Err(anyhow!("its device cannot change while a VMM is connected"))
                }
                replacement => {
                    disks.extend(replacement.map(|plan| (name.clone(), plan)));
                    to_stop.push(name.clone());
                    continue;
                }
            };
            match applied.map_err(|error| describe_error(&error)) {
                Ok(()) => outcome.kept.push(name.clone()),
                Err(reason) => problems.push(format!("disk {name} is unchanged: {reason}")),
            }
        }
        // Stop disks before starting any, since an image or a socket may move between disks.
        for (name, disk) in self.disks.extract_if(.., |name, _| to_stop.contains(name)) {
            disk.stop();
            if let Err(error) = disk.finish() {
                problems.push(format!("disk {name}: {}", describe_error(&error)));
            }
            outcome.stopped.push(name);
        }
        lock(&self.shared.disks).retain(|name, _| self.disks.contains_key(name));
        for (name, plan) in disks {
            let checked = self.shared.sandbox.check_disk(&plan.config);
            let started = checked.and_then(|()| ServedDisk::start(&name, plan, &self.shared));
            match self.register(&name, started) {
                Ok(()) => outcome.started.push(name),
                Err(reason) => problems.push(format!("disk {name} is not served: {reason}")),
            }
        }
        Ok(outcome)
    }

    fn stop(self) -> Result<()> {
        self.disks.values().for_each(ServedDisk::stop);
        let finished: Vec<_> = self.disks.into_values().map(ServedDisk::finish).collect();
        self.shared.stream.close();
        self.shared.subscribers.close();
        finished.into_iter().collect()
    }
}
