//! The disk's only hook, and the calls with which the daemon controls it.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Relaxed, Release};
use std::sync::mpsc::{Receiver, sync_channel};
use std::time::Duration;

use blksight_introspect::{
    self as introspect, Budget, DetachReason, DiskOffset, Tracker, TrackerOptions, Usage,
    VolumeStatus,
};
use blksight_policies::DiskEvents;
use blksight_storage::CacheHint;
use blksight_vhost_blk::{Decision, DeviceEvent, Held, Histogram, Hook, Op, Request};

use crate::inbox::{Inbox, Message, Waiter};
use crate::interpreter::report;
use crate::sampler::Sampler;
use crate::shared::{DiskMode, Shared, change_op};
use crate::watchdog::GRACE;
use crate::{
    ImageDevice, Interpreter, Journal, Latch, Resources, Samples, Settings, Watchdog, cache,
};

/// One disk's request path. Give it to a server or a local queue as its hook.
///
/// [`decide`](Hook::decide) and [`hold`](Hook::hold) run on a queue's thread, and never wait for
/// the interpreter, a policy or storage.
pub struct Pipeline {
    tracking: Tracking,
    is_connected: AtomicBool,
    sampler: Sampler,
    hold_times: Arc<Histogram>,
}

enum Tracking {
    /// Every request passes, and only device events are reported.
    Passthrough(Box<DiskEvents>),
    Tracked(Arc<Shared>),
}

/// The result of a call that the interpreter makes between two requests.
pub struct Pending<T>(Receiver<T>);

impl<T> Pending<T> {
    /// `None` if the interpreter is too busy, and will make the call later, or if there is none.
    pub fn wait(self, timeout: Duration) -> Option<T> {
        self.0.recv_timeout(timeout).ok()
    }
}

impl Pipeline {
    fn with_tracking(tracking: Tracking, hold_times: Arc<Histogram>) -> Arc<Self> {
        Arc::new(Self {
            tracking,
            is_connected: AtomicBool::new(false),
            sampler: Sampler::default(),
            hold_times,
        })
    }

    /// A pipeline for a disk whose file systems are not tracked.
    pub fn passthrough(events: DiskEvents) -> Arc<Self> {
        Self::with_tracking(Tracking::Passthrough(events.into()), Arc::default())
    }

    /// Finds the volumes, unless the image is inactive. Scanning them is left to the interpreter,
    /// so the disk can be served at once. The caller must run the interpreter and the watchdog.
    pub fn new(
        device: ImageDevice,
        resources: Resources,
        settings: Settings,
    ) -> (Arc<Self>, Interpreter, Watchdog) {
        let memory = resources.memory.map(Arc::new);
        let budget = (memory.clone()).map_or_else(Budget::default, |it| Budget::new(it));
        let (is_active, storage_calls) = (!device.image().is_inactive(), device.storage_calls());
        let classifies_writes = device.image().write_back().is_some();
        // `Shared` needs the tracker's gate, so create the tracker first and add its policies below.
        let (policies, options) = Default::default();
        let mut tracker = Tracker::new_suspended(Arc::new(device), policies, options);
        let shared = Arc::new(Shared {
            gate: tracker.gate(),
            budget,
            clock: resources.clock,
            inbox: Inbox::default(),
            memory,
            cache_policy: resources.cache_policy,
            classifies_writes,
            journal: (resources.journal.as_ref())
                .map(Arc::downgrade)
                .unwrap_or_default(),
            inflight: (resources.inflight.as_ref())
                .map(Arc::downgrade)
                .unwrap_or_default(),
            hold_times: Arc::default(),
            pending_events: 0.into(),
            hold_limit_millis: 0.into(),
            refuses_when_blind: false.into(),
        });
        configure(&shared, settings)(&mut tracker);
        if is_active {
            tracker.resume();
        }
        let interpreter = Interpreter::new(
            &shared,
            tracker,
            resources.inflight,
            resources.events,
            resources.recorder,
        );
        let watchdog = Watchdog::new(&shared, storage_calls, resources.watchdog_policies);
        let hold_times = Arc::clone(&shared.hold_times);
        (
            Self::with_tracking(Tracking::Tracked(shared), hold_times),
            interpreter,
            watchdog,
        )
    }

    fn shared(&self) -> Option<&Arc<Shared>> {
        match &self.tracking {
            Tracking::Tracked(shared) => Some(shared),
            Tracking::Passthrough(_) => None,
        }
    }

    fn journal(&self) -> Option<Arc<Journal>> {
        self.shared()?.journal.upgrade()
    }

    /// Whether it has an interpreter.
    pub fn is_tracked(&self) -> bool {
        self.shared().is_some()
    }

    /// Whether a VMM is connected.
    pub fn is_connected(&self) -> bool {
        self.is_connected.load(Relaxed)
    }

    /// The volumes, as the tracker last published them.
    pub fn volumes(&self) -> Vec<VolumeStatus> {
        match self.shared() {
            Some(it) if it.budget.is_bypassed() => {
                (it.gate).bypassed_volumes(it.refuses_when_blind.load(Relaxed))
            }
            Some(it) => it.gate.volumes(),
            None => Vec::new(),
        }
    }

    /// The bytes that tracking the disk takes.
    pub fn memory_in_use(&self) -> u64 {
        let memory = self.shared().and_then(|it| it.memory.as_ref());
        memory.map_or(0, |it| it.in_use())
    }

    /// How long each commit kept the guest waiting.
    pub fn hold_times(&self) -> &Histogram {
        &self.hold_times
    }

    /// The requests that were sampled since the last call, which starts the sampling.
    pub fn take_samples(&self) -> Option<Samples> {
        self.sampler.take()
    }

    /// How long the daemon may wait for the interpreter, while other disks wait for the daemon.
    pub fn timeout(&self) -> Duration {
        match self.shared().filter(|it| !it.budget.is_bypassed()) {
            Some(shared) => shared.hold_limit().max(10 * GRACE),
            None => GRACE,
        }
    }

    /// Whether it has an interpreter that is not bypassed.
    pub(crate) fn is_interpreted(&self) -> bool {
        self.shared().is_some_and(|it| !it.budget.is_bypassed())
    }

    pub(crate) fn call<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Tracker) -> T + Send + 'static,
    ) -> Pending<T> {
        let (sender, receiver) = sync_channel(1);
        let call = move |tracker: &mut Tracker| drop(sender.send(work(tracker)));
        self.shared()
            .inspect(|it| it.inbox.send(Message::Call(Box::new(call))));
        Pending(receiver)
    }

    /// Applies the limits at once, and the rest between two requests. No volume is scanned again.
    pub fn reconfigure(&self, settings: Settings) -> Pending<()> {
        let apply = self.shared().map(|shared| configure(shared, settings));
        self.call(|tracker| apply.into_iter().for_each(|apply| apply(tracker)))
    }

    /// Declares that nothing on the disk is mounted, which unblocks writes to all volumes.
    pub fn release(&self) -> Pending<()> {
        self.call(Tracker::reset)
    }

    /// What each of these bytes is used for.
    pub fn usages(&self, offsets: Vec<DiskOffset>) -> Pending<Vec<Option<Usage>>> {
        self.call(move |tracker| tracker.usages(&offsets))
    }

    /// Like [`notify`](Hook::notify), without waiting for the interpreter.
    pub fn begin_notify(&self, event: DeviceEvent) -> Latch {
        if let DeviceEvent::Connected | DeviceEvent::Disconnected = event {
            self.is_connected
                .store(event == DeviceEvent::Connected, Relaxed);
        }
        let latch = Latch::default();
        match &self.tracking {
            Tracking::Tracked(shared) => send_event(shared, event, &latch),
            Tracking::Passthrough(events) => {
                report(event, events);
                latch.open();
            }
        }
        latch
    }
}

/// Applies the limits, and returns the call that gives a tracker the rest.
fn configure(shared: &Shared, settings: Settings) -> impl FnOnce(&mut Tracker) + Send + use<> {
    shared.set_limits(&settings);
    let mut options = TrackerOptions::default();
    options.self_check = settings.self_check;
    options.refuses_when_blind = settings.refuses_when_blind;
    options.transaction_limit = settings.transaction_limit;
    (options.restraint, options.clock) = (shared.budget.clone(), shared.clock.clone());
    let cache_policy = shared.cache_policy.clone();
    move |tracker| {
        if let Some((policy, classes)) = cache_policy.zip(settings.cache_classes) {
            policy.set_classes(classes);
        }
        tracker.configure(settings.policies, options);
    }
}

fn send_event(shared: &Arc<Shared>, event: DeviceEvent, latch: &Latch) {
    match event {
        DeviceEvent::Disconnected => shared.gate.notify_detach(DetachReason::Disconnection),
        DeviceEvent::Leaving => shared.gate.notify_detach(DetachReason::Handover),
        _ => {}
    }
    shared.journal.upgrade().inspect(|it| it.notify(event));
    shared.inbox.send(Message::Device(event));
    // The image must not be read after a handover, nor written before the gate is ready for it.
    let (DeviceEvent::Leaving | DeviceEvent::Arrived | DeviceEvent::Restored) = event else {
        return latch.open();
    };
    shared.pending_events.fetch_add(1, Relaxed);
    let (theirs, their_latch) = (Arc::clone(shared), latch.clone());
    let call = Message::Call(Box::new(move |_| {
        theirs.pending_events.fetch_sub(1, Release);
        their_latch.open();
    }));
    let waiter = Waiter::Vmm(latch.clone());
    (shared.inbox).send_timed(call, waiter, shared.budget.is_bypassed());
}

/// Classifies a request for the storage layers, without blocking.
#[inline(always)]
fn hint(shared: &Shared, op: Op, offset: DiskOffset, len: u64) -> CacheHint {
    let mut hint = match &shared.cache_policy {
        Some(policy) => cache::hint(policy, op, offset, len),
        None => CacheHint::default(),
    };
    if shared.classifies_writes
        && op == Op::Write
        && let Some(class) = shared.gate.structure_class(offset, len)
    {
        hint.io_class = cache::io_class(Some(class));
    }
    hint
}

fn decide(shared: &Shared, request: &Request<'_>) -> Decision {
    if (shared.journal.upgrade()).is_some_and(|it| it.holds_requests()) {
        return Decision::Hold;
    }
    let (offset, len, gate) = (DiskOffset(request.offset()), request.len(), &shared.gate);
    let must_hold = |op| gate.holds(op, offset, len, &|at, buf| request.peek(at, buf));
    let is_held = match (change_op(request.op()), shared.mode()) {
        (Some(op), DiskMode::Interpreted) => must_hold(op),
        (Some(_), DiskMode::Blocked) => return Decision::Refuse,
        (Some(_), DiskMode::Bypassed) if shared.refuses_in_bypass(offset, len) => {
            return Decision::Refuse;
        }
        // A write filter must be told first, and may block, so the watchdog executes the write.
        (Some(_), DiskMode::Bypassed) => gate.has_write_filters(),
        (None, _) if shared.budget.is_bypassed() => false,
        (None, _) if request.op() == Op::Flush => {
            if gate.expects_commit() {
                shared.inbox.send(Message::Speculate);
            }
            must_hold(introspect::Op::Flush)
        }
        (None, _) => {
            gate.note_read(offset, len);
            false
        }
    };
    match is_held {
        true => Decision::Hold,
        false => Decision::Pass(hint(shared, request.op(), offset, len)),
    }
}

impl Hook for Pipeline {
    fn decide(&self, request: &Request<'_>) -> Decision {
        self.sampler.record(request);
        match &self.tracking {
            Tracking::Tracked(shared) => decide(shared, request),
            Tracking::Passthrough(_) => Decision::Pass(CacheHint::default()),
        }
    }

    fn hold(&self, mut request: Held) {
        let Some(shared) = self.shared() else { return };
        let offset = DiskOffset(request.offset());
        request.set_hint(&hint(shared, request.op(), offset, request.len()));
        let waiter = Waiter::Guest(request.completion_handle());
        let message = Message::Held(request, shared.clock.now());
        (shared.inbox).send_timed(message, waiter, shared.budget.is_bypassed());
    }

    fn notify(&self, event: DeviceEvent) {
        self.begin_notify(event).wait();
    }

    fn hung_up(&self) {
        self.journal().inspect(|it| it.hung_up(self));
    }

    fn resumed(&self) {
        self.journal().inspect(|it| it.resumed(self));
    }
}
