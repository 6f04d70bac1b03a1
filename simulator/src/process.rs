//! One daemon process, from its start until it stops or is killed.

use std::collections::VecDeque;
use std::io;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, Instant};

use anyhow::Result;
use blksight_introspect::{
    self as introspect, Clock, Device, DiskOffset, Gate, HeldRequest, Proposal, Restraint, Source,
    Tracker, TrackerOptions, VolumeStatus,
};
use blksight_policies::{
    DiskEvents, Finding, Judgement, Placement, Policies, Policy, Response, Verify, Violation,
};
use blksight_vhost_blk::{DeviceEvent, Op};

use crate::storage::{Io, Storage};
use crate::transcript::{KILLED, STARTED, Transcript};
use crate::world::World;
use crate::{Fault, Request, lock, to_usize};

/// The rule that [`Settings::forbidden`] reports.
pub(crate) const FORBIDDEN: &str = "forbidden";

/// A disk's configuration.
#[derive(Clone, Debug)]
pub struct Settings {
    /// `None` is `verify = "off"`. The default is `enforce`.
    pub verify: Option<Response>,
    /// `on_blind = "refuse"`.
    pub refuses_when_blind: bool,
    /// Whether the cache lies over the storage. A reload cannot change it.
    pub has_cache: bool,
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
    /// As the destination of a migration.
    Incoming,
}

/// A process's access to the outside, which ends when it is killed.
struct Life {
    storage: Arc<Mutex<Storage>>,
    transcript: Arc<Transcript>,
    note: Mutex<Vec<u8>>,
    is_dead: AtomicBool,
    has_refused_commit: AtomicBool,
}

impl Life {
    fn kill(&self) {
        if !self.is_dead.swap(true, Relaxed) {
            self.transcript.note(KILLED);
        }
    }

    fn io(&self, io: Io<'_>) -> io::Result<()> {
        if self.is_dead.load(Relaxed) {
            return Err(Fault::KillBefore.into());
        }
        let result = lock(&self.storage).run(io);
        if let Err(Fault::KillBefore | Fault::KillAfter) = result {
            self.kill();
        }
        Ok(result?)
    }

    fn fenced(&self) -> Vec<String> {
        let note = String::from_utf8_lossy(&lock(&self.note)).into_owned();
        note.split_whitespace().map(String::from).collect()
    }
}

struct Forbid(String, Arc<Life>);

impl Policy for Forbid {
    fn name(&self) -> &'static str {
        "verify"
    }

    fn verifies(&self) -> bool {
        true
    }

    fn review(&mut self, _: &Source<'_>, commit: &Proposal<'_>, judgement: &mut Judgement) {
        if commit
            .operations()
            .iter()
            .any(|it| it.path.to_string() == self.0)
        {
            let violation =
                Violation::new(self.name(), FORBIDDEN, Response::Refused, self.0.clone());
            judgement.report(Finding::Violation(violation));
        }
    }

    fn found(&mut self, _: &Source<'_>, finding: &Finding) {
        if matches!(finding, Finding::Violation(it) if it.rule == FORBIDDEN) {
            self.1.has_refused_commit.store(true, Relaxed);
        }
    }
}

struct Interleaved(Arc<Life>, Weak<Mutex<World>>);

impl Device for Interleaved {
    fn size(&self) -> u64 {
        lock(&self.0.storage).latest.size()
    }

    fn read_at(&self, buf: &mut [u8], offset: DiskOffset) -> io::Result<()> {
        self.1.upgrade().inspect(|world| lock(world).before_read());
        self.0.io(Io::Read(buf, offset.0))
    }

    fn drain_writes(&self) {
        self.1.upgrade().inspect(|world| lock(world).drain());
    }
}

// The rest of this file repeats what the daemon's hooks, its interpreter thread and its watchdog
// do with a tracker, because those are private to the command and need threads.

type OnAnswer = Box<dyn FnOnce(Answer) + Send>;

#[derive(Clone)]
pub(crate) struct Passed {
    life: Arc<Life>,
    op: introspect::Op,
    offset: u64,
    len: u64,
    data: Arc<[u8]>,
    progress: Arc<Mutex<(Option<bool>, Option<OnAnswer>)>>,
    is_refused: bool,
}

impl Passed {
    pub(crate) fn run(mut self) {
        let answer = match self.is_refused {
            true if self.life.has_refused_commit.swap(false, Relaxed) => Answer::RefusedCommit,
            true => Answer::Refused,
            false => self.execute().map_or(Answer::Failed, |()| Answer::Done),
        };
        if let Some(on_answer) = lock(&self.progress).1.take()
            && !self.life.is_dead.load(Relaxed)
        {
            on_answer(answer);
        }
    }

    fn is_answered(&self) -> bool {
        lock(&self.progress).1.is_none()
    }
}

impl HeldRequest for Passed {
    fn op(&self) -> introspect::Op {
        self.op
    }

    fn offset(&self) -> DiskOffset {
        DiskOffset(self.offset)
    }

    fn len(&self) -> u64 {
        self.len
    }

    fn data(&self) -> &[u8] {
        &self.data
    }

    fn execute(&mut self) -> io::Result<()> {
        let (result, unanswered) = &mut *lock(&self.progress);
        let io = match self.op {
            introspect::Op::Write => Io::Write(&self.data, self.offset),
            introspect::Op::Flush => Io::Sync,
            _ => Io::WriteZeroes(self.offset, self.len),
        };
        match result.get_or_insert_with(|| unanswered.is_some() && self.life.io(io).is_ok()) {
            true => Ok(()),
            false => Err(Fault::Error.into()),
        }
    }

    fn refuse(&mut self) {
        self.is_refused = true;
    }
}

enum Message {
    Held(Passed),
    Rehearse,
    Call(Box<dyn FnOnce(&mut Tracker) + Send>),
    Device(DeviceEvent),
}

#[derive(Clone, Default)]
pub(crate) struct Pending(Arc<AtomicBool>);

impl Pending {
    pub(crate) fn is_done(&self) -> bool {
        self.0.load(Relaxed)
    }
}

enum Waiter {
    Guest(Passed),
    Vmm(Pending),
}

pub(crate) struct Process {
    life: Arc<Life>,
    gate: Gate,
    restraint: Restraint,
    clock: Clock,
    inbox: Arc<Mutex<VecDeque<Message>>>,
    waiters: Mutex<VecDeque<(Instant, Waiter)>>,
    arrears: Arc<Mutex<usize>>,
    refuses_when_blind: AtomicBool,
    report_at: Option<Instant>,
}

pub(crate) struct Interpreter {
    tracker: Option<Tracker>,
    life: Arc<Life>,
    clock: Clock,
    inbox: Arc<Mutex<VecDeque<Message>>>,
    events: DiskEvents,
    fenced: Vec<String>,
    is_migrating: bool,
}

impl Process {
    pub(crate) fn start(
        world: &Arc<Mutex<World>>,
        settings: &Settings,
        launch: Launch,
    ) -> Result<Interpreter> {
        let guard = lock(world);
        let (storage, transcript) = (guard.storage.clone(), guard.transcript.clone());
        let (clock, events) = (guard.clock.clone(), transcript.events());
        drop(guard);
        transcript.note(STARTED);
        let life = Arc::new(Life {
            storage,
            transcript,
            note: Mutex::default(),
            is_dead: false.into(),
            has_refused_commit: false.into(),
        });
        if let Launch::AfterKill(note) = &launch {
            lock(&life.note).clone_from(note);
            events.missed();
        }
        let mut process = Self {
            life: life.clone(),
            gate: Gate::default(),
            restraint: Restraint::default(),
            clock: clock.clone(),
            inbox: Arc::default(),
            waiters: Mutex::default(),
            arrears: Arc::default(),
            refuses_when_blind: false.into(),
            report_at: None,
        };
        let (policies, options) = process.configure(settings);
        let device = Arc::new(Interleaved(life.clone(), Arc::downgrade(world)));
        let mut tracker = Tracker::suspended(device, policies, options);
        if !matches!(launch, Launch::Incoming) {
            tracker.resume();
        }
        let fenced = life.fenced();
        tracker.fence(&fenced);
        process.gate = tracker.gate();
        let inbox = process.inbox.clone();
        lock(world).process = Some(process);
        Ok(Interpreter {
            tracker: Some(tracker),
            life,
            clock,
            inbox,
            events,
            fenced,
            is_migrating: false,
        })
    }

    fn configure(&self, settings: &Settings) -> (Box<Policies>, TrackerOptions) {
        let mut options = TrackerOptions::default();
        (options.self_check, options.clock) = (settings.self_check, self.clock.clone());
        options.refuses_when_blind = settings.refuses_when_blind;
        options.restraint = self.restraint.clone();
        (self.refuses_when_blind).store(settings.refuses_when_blind, Relaxed);
        let mut policies = Policies::default();
        if let Some(path) = &settings.forbidden {
            policies = policies.with(Forbid(path.clone(), self.life.clone()));
        }
        if let Some(response) = settings.verify {
            policies = policies
                .with(Verify::new(response, None))
                .with(Placement::new(response));
        }
        (
            Box::new(policies.with(self.life.transcript.events())),
            options,
        )
    }

    pub(crate) fn kill(&self) {
        self.life.kill();
    }

    pub(crate) fn is_dead(&self) -> bool {
        self.life.is_dead.load(Relaxed)
    }

    pub(crate) fn note(&self) -> Vec<u8> {
        lock(&self.life.note).clone()
    }

    pub(crate) fn restore_note(&self, note: &[u8]) {
        *lock(&self.life.note) = note.into();
    }

    pub(crate) fn volumes(&self) -> Vec<VolumeStatus> {
        self.gate.volumes()
    }

    fn call(&self, call: impl FnOnce(&mut Tracker) + Send + 'static) {
        lock(&self.inbox).push_back(Message::Call(Box::new(call)));
    }

    pub(crate) fn reload(&self, settings: &Settings) {
        let (policies, options) = self.configure(settings);
        self.call(|tracker| tracker.reconfigure(policies, options));
    }

    pub(crate) fn release(&self) {
        self.call(Tracker::reset);
    }

    pub(crate) fn notify(&self, event: DeviceEvent) -> Pending {
        lock(&self.inbox).push_back(Message::Device(event));
        let (pending, arrears) = (Pending::default(), self.arrears.clone());
        let theirs = pending.clone();
        if let DeviceEvent::Leaving | DeviceEvent::Arrived | DeviceEvent::Restored = event {
            *lock(&arrears) += 1;
            lock(&self.waiters).push_back((self.clock.now(), Waiter::Vmm(pending.clone())));
            self.call(move |_| {
                *lock(&arrears) -= 1;
                theirs.0.store(true, Relaxed);
            });
        } else {
            pending.0.store(true, Relaxed);
        }
        pending
    }

    pub(crate) fn read(&self, offset: u64, len: u64) -> Option<Vec<u8>> {
        if !self.restraint.is_bypassed() {
            self.gate.reads(DiskOffset(offset), len);
        }
        let mut bytes = vec![0; to_usize(len)];
        self.life
            .io(Io::Read(&mut bytes, offset))
            .ok()
            .map(|()| bytes)
    }

    fn refuses_unseen(&self, request: &Passed) -> bool {
        let when_blind = self.refuses_when_blind.load(Relaxed);
        request.op != introspect::Op::Flush
            && self
                .gate
                .refuses_unseen(request.offset(), request.len, when_blind)
    }

    pub(crate) fn submit(
        &self,
        request: &Request,
        on_answer: impl FnOnce(Answer) + Send + 'static,
    ) -> Option<Passed> {
        let mut it = Passed {
            life: self.life.clone(),
            op: match request.op {
                Op::Write => introspect::Op::Write,
                Op::Flush => introspect::Op::Flush,
                _ => introspect::Op::Erase,
            },
            offset: request.offset,
            len: request.len,
            data: request.data.as_slice().into(),
            progress: Arc::new(Mutex::new((None, Some(Box::new(on_answer))))),
            is_refused: false,
        };
        let is_bypassed = self.restraint.is_bypassed();
        it.is_refused = is_bypassed && self.refuses_unseen(&it)
            || *lock(&self.arrears) > 0
                && request.op != Op::Flush
                && (self.refuses_when_blind.load(Relaxed) || !self.note().is_empty());
        if it.is_refused {
            it.run();
            return None;
        }
        if !is_bypassed && request.op == Op::Flush && self.gate.expects_commit() {
            lock(&self.inbox).push_back(Message::Rehearse);
        }
        if is_bypassed
            || !self
                .gate
                .holds(it.op, it.offset(), it.len, &|at, buf| it.peek(at, buf))
        {
            return Some(it);
        }
        lock(&self.waiters).push_back((self.clock.now(), Waiter::Guest(it.clone())));
        lock(&self.inbox).push_back(Message::Held(it));
        None
    }

    pub(crate) fn poll_watchdog(&mut self) -> Option<Instant> {
        let (mut waiters, now) = (lock(&self.waiters), self.clock.now());
        waiters.retain(|(_, waiter)| match waiter {
            Waiter::Guest(request) => !request.is_answered(),
            Waiter::Vmm(pending) => !pending.is_done(),
        });
        if !self.restraint.is_bypassed() {
            self.report_at = None;
            let due = waiters.front()?.0 + Duration::from_secs(31);
            if due > now {
                return Some(due);
            }
            self.restraint
                .bypass("a request was held for too long".into());
        }
        for (_, waiter) in waiters.drain(..) {
            self.report_at.get_or_insert(now + Duration::from_secs(1));
            match waiter {
                Waiter::Guest(mut request) => {
                    let is_executed = lock(&request.progress).0.is_some();
                    request.is_refused = !is_executed && self.refuses_unseen(&request);
                    request.run();
                }
                Waiter::Vmm(pending) => pending.0.store(true, Relaxed),
            }
        }
        if self.report_at.take_if(|due| *due <= now).is_some() {
            let mut witnesses = Policies::default().with(self.life.transcript.events());
            (self.restraint).while_bypassed(|why| self.gate.declare_blind(why, &mut witnesses));
        }
        self.report_at
    }
}

impl Interpreter {
    /// Does what is due, and says when to call again.
    pub(crate) fn step(&mut self) -> Option<Instant> {
        let due = self.tracker.as_mut()?.poll(self.clock.now());
        let is_idle = lock(&self.inbox).is_empty();
        while let Some(message) = { lock(&self.inbox.clone()).pop_front() } {
            self.handle(message);
        }
        if is_idle { due } else { Some(self.clock.now()) }
    }

    pub(crate) fn stop(&mut self) {
        self.step();
        self.tracker.take().map(|mut tracker| tracker.settle());
    }

    fn handle(&mut self, message: Message) {
        let Some(tracker) = &mut self.tracker else {
            return;
        };
        let mut answer = None;
        match message {
            Message::Held(request) if request.is_answered() => {}
            Message::Held(request) => tracker.handle(answer.insert(request)),
            Message::Rehearse => tracker.rehearse(),
            Message::Call(call) => call(tracker),
            Message::Device(DeviceEvent::Connected) => self.events.connected(),
            Message::Device(DeviceEvent::Disconnected) => {
                match self.is_migrating && tracker.is_suspended() {
                    true => tracker.reset(),
                    false => tracker.settle(),
                }
                self.events.disconnected();
            }
            Message::Device(DeviceEvent::Leaving) => {
                self.is_migrating = true;
                tracker.suspend();
                self.events.handed_over();
            }
            Message::Device(DeviceEvent::Restored) => {
                (self.is_migrating, self.fenced) = (true, self.life.fenced());
                tracker.fence(&self.fenced);
            }
            Message::Device(DeviceEvent::Arrived) => {
                self.is_migrating = false;
                self.events.taken_over();
                tracker.resume();
            }
            Message::Device(_) => tracker.reset(),
        }
        if tracker.fenced() != self.fenced && !self.life.is_dead.load(Relaxed) {
            self.fenced = tracker.fenced();
            *lock(&self.life.note) = self.fenced.join(" ").into();
        }
        answer.map(Passed::run);
    }
}
