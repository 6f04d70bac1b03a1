//! Everything that runs beside the interpreter: the guest, the queue, the watchdog and time.
//!
//! The interpreter's reads call into this, so that requests also arrive and complete in the middle
//! of its work, as they do on other threads in the daemon.

use std::sync::mpsc::{Receiver, Sender, channel};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use blksight_introspect::{Clock, VolumeStatus};
use blksight_vhost_blk::{Op, Passed};
use fastrand::Rng;

use crate::guest::Guest;
use crate::process::{Answer, Process};
use crate::storage::Storage;
use crate::transcript::Transcript;
use crate::{Request, Workload, to_usize};

pub(crate) const STUCK: &str = "interpreter stuck";

/// A request that has been sent.
#[derive(Clone, Copy)]
struct Sent {
    /// Its index in the workload. `None` for a write that must be refused.
    index: Option<usize>,
    /// An earlier attempt may have reached the disk.
    is_retry: bool,
    /// The guest had already been told of a refused commit.
    must_be_refused: bool,
}

type Channel<T> = (Sender<T>, Receiver<T>);

pub(crate) struct World {
    pub(crate) workload: &'static Workload,
    pub(crate) rng: Rng,
    pub(crate) clock: Clock,
    pub(crate) guest: Guest,
    pub(crate) storage: Arc<Mutex<Storage>>,
    pub(crate) transcript: Arc<Transcript>,
    /// `None` while a daemon starts.
    pub(crate) process: Option<Process>,
    /// Requests that the hook has passed, and that storage has yet to complete.
    pub(crate) in_flight: Vec<Passed>,
    answers: Channel<(Sent, Answer)>,
    /// Writes that are not of the workload, and have not been answered.
    pub(crate) extra_writes: usize,
    /// Whether to choose at random. Otherwise the guest sends one request at a time.
    pub(crate) is_random: bool,
    /// A request has failed, and the guest sends nothing until it is told to retry.
    pub(crate) has_failed: bool,
    /// The guest has been told of a refused commit, and nothing has lifted the block.
    pub(crate) is_blocked: bool,
    /// It has been told of one at some time.
    pub(crate) has_refused_commit: bool,
    /// Whether the settings and the faults so far allow a refusal of anything else.
    pub(crate) may_refuse: bool,
    /// How long the interpreter hangs in its next read.
    pub(crate) hang: Option<Duration>,
    /// The first failure of an oracle.
    pub(crate) verdict: Result<()>,
    next_sync_point: usize,
    /// The states of the volumes, as they were last noted in the transcript.
    pub(crate) volumes: Vec<String>,
}

fn describe(volume: &VolumeStatus) -> String {
    let policy = if volume.refuses_writes {
        ", blocked"
    } else {
        ""
    };
    format!("{} is {}{policy}", volume.name, volume.condition.name())
}

impl World {
    pub(crate) fn new(workload: &'static Workload, seed: Option<u64>) -> Result<Self> {
        let (mut guest, mut rng) = (Guest::new(workload), Rng::with_seed(seed.unwrap_or(0)));
        if seed.is_some() {
            guest.depth = rng.usize(1..=16);
        }
        Ok(Self {
            workload,
            rng,
            clock: Clock::manual(),
            guest,
            storage: Arc::new(Mutex::new(Storage::new(&workload.image))),
            transcript: Arc::new(Transcript::start()?),
            process: None,
            in_flight: Vec::new(),
            answers: channel(),
            extra_writes: 0,
            is_random: seed.is_some(),
            has_failed: false,
            is_blocked: false,
            has_refused_commit: false,
            may_refuse: false,
            hang: None,
            verdict: Ok(()),
            next_sync_point: 0,
            volumes: Vec::new(),
        })
    }

    fn expect(&mut self, is_true: bool, otherwise: impl FnOnce() -> String) {
        if !is_true && self.verdict.is_ok() {
            self.verdict = Err(anyhow!(otherwise()));
        }
    }

    fn live_process(&self) -> Option<&Process> {
        self.process.as_ref().filter(|it| !it.is_dead())
    }

    /// The guest sends a request, or storage completes one. False if neither can.
    pub(crate) fn step(&mut self) -> bool {
        self.take_answers();
        if self.live_process().is_none() {
            return false;
        }
        let sendable = match self.has_failed {
            true => Vec::new(),
            false => self.guest.sendable(),
        };
        let choices = sendable.len() + self.in_flight.len();
        if choices == 0 {
            return false;
        }
        let choice = self.rng.usize(..choices);
        match sendable.get(choice) {
            Some(&index) => {
                let is_retry = self.guest.send(index);
                self.send(&self.workload.requests[index], Some(index), is_retry);
            }
            None => self.in_flight.swap_remove(choice - sendable.len()).run(),
        }
        self.take_answers();
        if self.is_random && self.rng.u8(..16) == 0 {
            self.read_back();
        }
        true
    }

    pub(crate) fn send(&mut self, request: &Request, index: Option<usize>, is_retry: bool) {
        let sent = Sent {
            index,
            is_retry,
            must_be_refused: index.is_none() || self.is_blocked && request.op != Op::Flush,
        };
        self.extra_writes += usize::from(index.is_none());
        let answers = self.answers.0.clone();
        let on_answer = move |answer| _ = answers.send((sent, answer));
        let passed = (self.process.as_ref()).and_then(|it| it.submit(request, on_answer));
        self.in_flight.extend(passed);
        let has_blocked = self
            .process
            .as_ref()
            .is_some_and(Process::has_blocked_queue);
        self.expect(!has_blocked, || {
            format!("request {index:?} blocked its queue")
        });
    }

    /// Reads what an earlier request wrote.
    fn read_back(&mut self) {
        let earlier = &self.workload.requests[..self.guest.position];
        let Some(&Request { offset, len, .. }) = self.rng.choice(earlier) else {
            return;
        };
        let len = len.min(16 << 10);
        if len > 0
            && !self.guest.is_changing(offset, len)
            && let Some(found) = self.live_process().and_then(|it| it.read(offset, len))
        {
            let mut expected = vec![0; to_usize(len)];
            self.guest.expected.read(&mut expected, offset);
            self.expect(found == expected, || {
                format!("a stale read at byte {offset}")
            });
        }
    }

    pub(crate) fn take_answers(&mut self) {
        while let Ok((sent, answer)) = self.answers.1.try_recv() {
            let name = || format!("request {:?}", sent.index);
            let is_refused = matches!(answer, Answer::Refused | Answer::RefusedCommit);
            let is_safe = is_refused || !sent.must_be_refused;
            self.expect(is_safe, || format!("{} was not refused", name()));
            self.is_blocked |= answer == Answer::RefusedCommit;
            self.has_refused_commit |= self.is_blocked;
            // A block may outlast the request to lift it, if the daemon is stuck or is killed.
            let has_reason = self.has_refused_commit || self.may_refuse || sent.must_be_refused;
            self.expect(!is_refused || has_reason, || {
                format!("{} was refused", name())
            });

            if answer != Answer::Done {
                let verb = if is_refused { "refused" } else { "failed" };
                self.transcript.note(format!("write {verb}"));
            }
            match sent.index {
                None => self.extra_writes -= 1,
                Some(index) if answer == Answer::Done => self.guest.acknowledge(index),
                Some(index) => {
                    self.guest.fail(index, sent.is_retry || !is_refused);
                    self.has_failed = true;
                }
            }
        }
        self.note_sync_points();
    }

    /// The last one is noted when the daemon has stopped, and has reported everything.
    fn note_sync_points(&mut self) {
        let reached =
            |number: usize| self.workload.sync_points[number].position <= self.guest.position;
        while self.next_sync_point <= Workload::STEPS && reached(self.next_sync_point) {
            // Without a journal, events come only when the writes pause.
            if self.workload.name != "ext2" || self.next_sync_point == 0 {
                self.transcript.sync_point(self.next_sync_point);
            }
            self.next_sync_point += 1;
        }
    }

    /// Lets the watchdog do what is due, and returns when it next has work.
    pub(crate) fn poll_watchdog(&mut self) -> Option<Instant> {
        let process = self.process.as_mut().filter(|it| !it.is_dead())?;
        let due = process.watchdog.step();
        let volumes = Vec::from_iter(process.pipeline.volumes().iter().map(describe));
        self.take_answers();
        for line in volumes.iter().filter(|it| !self.volumes.contains(it)) {
            self.transcript.note(line);
        }
        self.volumes = volumes;
        due
    }

    pub(crate) fn advance_to(&self, time: Instant) {
        self.clock
            .advance(time.saturating_duration_since(self.clock.now()));
    }

    /// Runs before each read of the interpreter's.
    pub(crate) fn before_read(&mut self) {
        if self.live_process().is_none() {
            return;
        }
        if let Some(time) = self.hang.take() {
            self.transcript.note(STUCK);
            let end = self.clock.now() + time;
            while self.clock.now() < end {
                let (due, is_busy) = (self.poll_watchdog(), self.step());
                if !is_busy {
                    let due = self.poll_watchdog().or(due);
                    self.advance_to(due.map_or(end, |due| due.min(end)));
                }
            }
            self.transcript.note("interpreter back");
        }
        while self.is_random && self.rng.u8(..4) == 0 && self.step() {}
    }

    /// Completes every request in flight.
    pub(crate) fn drain(&mut self) {
        self.in_flight.drain(..).for_each(Passed::run);
        self.take_answers();
    }
}
