//! One run: the scheduler, and the faults that can be injected into it.

use std::collections::BTreeSet;
use std::ops::ControlFlow;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use blksight_integration::Name;
use blksight_introspect::{FileSystem, volumes};
use blksight_pipeline::Interpreter;
use blksight_vhost_blk::{DeviceEvent, Op};

use crate::policies::FORBIDDEN;
use crate::process::{Launch, Process};
use crate::world::{STUCK, World};
use crate::{Fault, MemoryDisk, Outcome, Request, Settings, Workload, lock};

/// No request may wait for longer, whatever has gone wrong.
const DEADLINE: Duration = Duration::from_secs(3600);

/// How a live migration ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Migration {
    /// Another daemon takes the disk over, with the device's saved state.
    Completed,
    /// The same, and that daemon's interpreter is stuck for this long from its start.
    ToStuckDaemon(Duration),
    /// The same daemon takes the disk back.
    Cancelled,
}

/// A guest, a daemon and its storage. Nothing happens between calls.
pub struct Simulation {
    world: Arc<Mutex<World>>,
    interpreter: Interpreter,
    settings: Settings,
    /// Until this time the interpreter does not run.
    stuck_until: Option<Instant>,
    /// A fault has been injected that can make a volume blind.
    may_go_blind: bool,
    expected_rules: Vec<&'static str>,
}

impl Simulation {
    /// Starts a daemon on the workload's image. With a `seed`, requests are reordered, and race
    /// with the interpreter. Without one, the guest waits for each request before the next.
    pub fn new(workload: &'static Workload, settings: Settings, seed: Option<u64>) -> Result<Self> {
        let world = Arc::new(Mutex::new(World::new(workload, seed)?));
        let interpreter = Process::start(&world, &settings, Launch::Fresh)?;
        let mut simulation = Self {
            world,
            interpreter,
            settings,
            stuck_until: None,
            may_go_blind: false,
            expected_rules: vec![FORBIDDEN],
        };
        simulation.notify(DeviceEvent::Connected)?;
        Ok(simulation)
    }

    pub(crate) fn world(&self) -> MutexGuard<'_, World> {
        lock(&self.world)
    }

    fn process<T>(&self, use_it: impl FnOnce(&Process) -> T) -> T {
        use_it(self.world().process.as_ref().expect("a daemon has started"))
    }

    /// Adds a line to the [summary](Outcome::summary).
    pub fn note(&self, text: &str) {
        self.world().transcript.note(text);
    }

    /// Lets the guest, storage or the interpreter take one step. If none can, returns when the next
    /// timer expires, or `limit`.
    fn step(&mut self, limit: Instant) -> Result<Option<Instant>> {
        if self.process(Process::is_dead) {
            self.restart()?;
        }
        let mut world = lock(&self.world);
        if self
            .stuck_until
            .take_if(|end| *end <= world.clock.now())
            .is_some()
        {
            world.transcript.note("interpreter back");
        }
        if world.is_random && world.rng.bool() && world.step() {
            return Ok(None);
        }
        drop(world);
        let interpreter_due = self.stuck_until.or_else(|| self.interpreter.step());
        let watchdog_due = self.world().poll_watchdog();

        let mut world = self.world();
        let (now, due) = (world.clock.now(), [interpreter_due, watchdog_due]);
        let due = due.into_iter().flatten().fold(limit, Instant::min);
        let is_busy = interpreter_due.is_some_and(|due| due <= now)
            || world.step()
            || world.process.as_ref().is_some_and(Process::is_dead);
        std::mem::replace(&mut world.verdict, Ok(()))?;
        Ok((!is_busy).then_some(due))
    }

    /// Runs, and lets time pass when nothing else can happen, until `is_done`.
    fn run_until(&mut self, mut is_done: impl FnMut(&World) -> bool) -> Result<()> {
        let deadline = self.world().clock.now() + DEADLINE;
        while !is_done(&self.world()) {
            match self.step(deadline)? {
                _ if is_done(&self.world()) => break,
                Some(due) if due == deadline => bail!("a request or an event is never answered"),
                Some(due) => self.world().advance_to(due),
                None => {}
            }
        }
        Ok(())
    }

    /// Waits for the answers to all that the guest has sent, and has it send no more.
    fn quiesce(&mut self) -> Result<()> {
        self.world().guest.limit = 0;
        self.run_until(|world| !world.guest.is_waiting() && world.extra_writes == 0)
    }

    /// Lets `time` pass, in which the guest sends nothing new.
    pub fn wait(&mut self, time: Duration) -> Result<()> {
        self.world().guest.limit = 0;
        let end = self.world().clock.now() + time;
        loop {
            match self.step(end)? {
                Some(_) if self.world().clock.now() >= end => return Ok(()),
                Some(due) => self.world().advance_to(due),
                None => {}
            }
        }
    }

    /// Plays the workload until its first `count` requests are acknowledged, or one fails. Later
    /// ones may be in flight. Returns whether none failed. The next call retries those that did.
    pub fn play_requests(&mut self, count: usize) -> Result<bool> {
        let mut world = self.world();
        (world.guest.limit, world.has_failed) = (count + world.guest.depth - 1, false);
        drop(world);
        self.run_until(|world| world.has_failed || world.guest.position >= count)?;
        Ok(!self.world().has_failed)
    }

    /// Like [`play_requests`](Self::play_requests), up to the end of a [step](Workload::STEPS).
    pub fn play_to_step(&mut self, step: usize) -> Result<bool> {
        let position = self.world().workload.sync_points[step].position;
        self.play_requests(position)
    }

    /// Like [`play_requests`](Self::play_requests), to the end of the workload.
    pub fn play_to_end(&mut self) -> Result<bool> {
        self.play_to_step(Workload::STEPS + 1)
    }

    /// Sends a write that is not of the workload, and expects a refusal. A violation of `rule` is
    /// allowed.
    pub fn send_stray_write(&mut self, offset: u64, len: usize, rule: &'static str) -> Result<()> {
        self.expected_rules.push(rule);
        let request = Request {
            op: Op::Write,
            offset,
            len: len as u64,
            data: vec![0xa5; len],
        };
        self.world().send(&request, None, false);
        self.quiesce()
    }

    fn allow_blindness(&mut self) {
        self.may_go_blind = true;
        self.world().may_refuse |= self.settings.refuses_when_blind;
    }

    /// Has `fault` happen after `count` further I/Os.
    pub fn inject(&mut self, fault: Fault, count: usize) {
        self.allow_blindness();
        lock(&self.world().storage).fault = Some((count, fault));
    }

    /// Has every read of the storage fail, or succeed again.
    pub fn fail_reads(&mut self, fails: bool) {
        self.allow_blindness();
        lock(&self.world().storage).fails_reads = fails;
    }

    /// The interpreter takes no message for `time`.
    pub fn stall_interpreter(&mut self, time: Duration) {
        self.allow_blindness();
        self.note(STUCK);
        let now = self.world().clock.now();
        self.stuck_until = Some(now + time);
    }

    /// The interpreter hangs for `time` in the middle of its work, just before its next read.
    pub fn hang_in_next_read(&mut self, time: Duration) {
        self.allow_blindness();
        self.world().hang = Some(time);
    }

    /// Kills the daemon, and starts another. The VMM reconnects and sends its requests again.
    pub fn kill(&mut self) -> Result<()> {
        self.process(Process::kill);
        self.restart()
    }

    /// Stops the daemon as SIGTERM does, and starts another under the same guest. No
    /// [injected](Self::inject) fault falls within that.
    pub fn stop_and_start(&mut self) -> Result<()> {
        let fault = lock(&self.world().storage).fault.take();
        self.quiesce()?;
        self.note("stop");
        self.notify(DeviceEvent::Disconnected)?;
        let note = self.process(Process::blocked_volumes);
        self.replace_process(Launch::AfterStop(note))?;
        lock(&self.world().storage).fault = fault;
        self.notify(DeviceEvent::Connected)
    }

    fn restart(&mut self) -> Result<()> {
        // Without a journal, the new daemon may find the metadata half written.
        if !self.world().workload.is_transactional {
            self.allow_blindness();
        }
        let note = self.process(Process::blocked_volumes);
        self.replace_process(Launch::AfterKill(note))?;
        self.notify(DeviceEvent::Connected)
    }

    fn replace_process(&mut self, launch: Launch) -> Result<()> {
        let mut world = lock(&self.world);
        world.drain();
        world.guest.interrupt_all();
        world.volumes.clear();
        (world.process, world.extra_writes, self.stuck_until) = (None, 0, None);
        drop(world);
        self.interpreter.stop();
        self.interpreter = Process::start(&self.world, &self.settings, launch)?;
        Ok(())
    }

    /// Tells the daemon of an event, and waits for as long as the device would.
    fn notify(&mut self, event: DeviceEvent) -> Result<()> {
        let latch = self.process(|it| it.pipeline.begin_notify(event));
        self.run_until(|_| latch.is_open())
    }

    /// The guest's driver resets the device, which unblocks writes.
    pub fn reset(&mut self) -> Result<()> {
        self.unblock_writes("reset", |it| {
            drop(it.pipeline.begin_notify(DeviceEvent::Reset))
        })
    }

    /// An operator runs `blksight release`.
    pub fn release(&mut self) -> Result<()> {
        self.unblock_writes("release", |it| drop(it.pipeline.release()))
    }

    fn unblock_writes(&mut self, name: &str, lift: impl FnOnce(&Process)) -> Result<()> {
        self.quiesce()?;
        self.note(name);
        self.process(lift);
        self.world().is_blocked = false;
        Ok(())
    }

    /// Reloads the configuration.
    pub fn reload(&mut self, settings: Settings) {
        self.note("reload");
        self.process(|it| it.reload(&settings));
        self.settings = settings;
        if self.may_go_blind {
            self.allow_blindness();
        }
    }

    /// Migrates the VM. No [injected](Self::inject) fault falls within that.
    pub fn migrate(&mut self, migration: Migration) -> Result<()> {
        let fault = lock(&self.world().storage).fault.take();
        self.quiesce()?;
        if !self.world().workload.is_transactional {
            self.allow_blindness();
        }
        self.note("migration");
        self.notify(DeviceEvent::Leaving)?;
        self.process(|it| it.image.inactivate())?;
        if migration != Migration::Cancelled {
            let note = self.process(Process::blocked_volumes);
            self.notify(DeviceEvent::Disconnected)?;
            self.replace_process(Launch::Incoming)?;
            if let Migration::ToStuckDaemon(time) = migration {
                self.stall_interpreter(time);
            }
            self.notify(DeviceEvent::Connected)?;
            self.process(|it| it.restore_blocked_volumes(&note));
            self.notify(DeviceEvent::Restored)?;
        }
        self.process(|it| it.image.activate())?;
        self.notify(DeviceEvent::Arrived)?;
        lock(&self.world().storage).fault = fault;
        Ok(())
    }

    /// Stops the daemon, and applies the oracles.
    pub fn finish(mut self) -> Result<Outcome> {
        lock(&self.world().storage).fault = None;
        // The wait restarts a daemon that was killed after the last request.
        let stopped = (self.quiesce())
            .and_then(|()| self.wait(Duration::ZERO))
            .and_then(|()| self.notify(DeviceEvent::Disconnected));
        self.interpreter.stop();
        let world = self.world();
        if world.guest.position == world.workload.requests.len() {
            world.transcript.sync_point(Workload::STEPS + 1);
        }
        let checked =
            stopped.and_then(|()| world.guest.check_acknowledged(&lock(&world.storage).latest));
        drop(world);
        self.conclude(checked)
    }

    /// Cuts the host's power, starts a daemon on what is left, and applies the oracles.
    pub fn cut_power(mut self) -> Result<Outcome> {
        self.process(Process::kill);
        let mut guard = self.world();
        let world = &mut *guard;
        world.drain();
        let mut storage = lock(&world.storage);
        let mut checked = world.guest.check_acknowledged(&storage.latest);
        storage.cut_power(&mut world.rng);
        checked = checked.and(world.guest.check_flushed(&storage.latest));
        if world.workload.is_transactional {
            checked = checked.and(check_recovered_names(world, &storage.latest));
        }
        world.hang = None;
        drop(storage);
        drop(guard);
        checked = checked.and(self.restart()).and(self.wait(Duration::ZERO));
        let is_attached = self
            .world()
            .volumes
            .iter()
            .any(|it| it.contains("attached"));
        if self.world().workload.is_transactional && !is_attached {
            checked = checked.and(Err(anyhow::anyhow!("the volume is not attached again")));
        }
        self.interpreter.stop();
        self.conclude(checked)
    }

    /// Runs `script`, and then [finishes](Self::finish). An error lists what led up to it.
    pub fn run(mut self, script: impl FnOnce(&mut Self) -> Result<()>) -> Result<Outcome> {
        match script(&mut self) {
            Ok(()) => self.finish(),
            Err(error) => self.conclude(Err(error)),
        }
    }

    pub(crate) fn conclude(self, checked: Result<()>) -> Result<Outcome> {
        let mut world = self.world();
        let entries = world.transcript.close()?;
        let summary = entries.summary();
        let listings_compared = (entries.check_alarms(&self.expected_rules, self.may_go_blind))
            .and(checked)
            .and(std::mem::replace(&mut world.verdict, Ok(())))
            .and_then(|()| entries.check_listings(world.workload))
            .with_context(|| format!("after {}", summary.join(", ")))?;
        let io_count = lock(&world.storage).io_count;
        Ok(Outcome {
            summary,
            listings_compared,
            io_count,
        })
    }
}

/// The names must be those of a sync point, and of none before the last that was flushed.
fn check_recovered_names(world: &World, disk: &MemoryDisk) -> Result<()> {
    let mut names = BTreeSet::new();
    let _ = FileSystem::open(disk, &volumes(disk)?[0])?.walk(|listed| {
        names.insert(Name(listed.path.to_bytes()));
        ControlFlow::<()>::Continue(())
    })?;
    let sync_points = &world.workload.sync_points;
    let first = sync_points
        .iter()
        .rposition(|it| it.position <= world.guest.flushed);
    let mut candidates = sync_points.iter().skip(first.unwrap_or(0)).take(2);
    ensure!(
        candidates.any(|it| it.listing.entries.keys().eq(&names)),
        "the guest never had these names, or flushed later ones: {names:?}"
    );
    Ok(())
}
