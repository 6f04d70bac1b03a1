//! Interprets a commit before it arrives.
//!
//! A driver writes a transaction, flushes, and only then writes the block that commits it. If the
//! format can say what that block will be, the step is read and shown to the observer while the
//! flush runs. It stands in for the real one only if the block is the expected one, and nothing
//! that was read has been written since. Otherwise it is dropped unseen, so a rehearsal can save
//! time and do nothing else.

use std::mem;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use super::context::{Post, Shared};
use super::follow::Attached;
use super::gate::{Change, Guard};
use super::step::{Foreseen, HeldWrite};
use crate::model::contract::{State, WriteRole};
use crate::model::device::{Device, DiskOffset, StagedDevice};
use crate::model::error::Result;
use crate::model::read_set::ReadSet;
use crate::model::span::Span;
use crate::model::volume::{Reader, Volume};

/// How long a commit is waited for. Meanwhile every write to the volume is noted.
const PATIENCE: Duration = Duration::from_secs(5);

/// A rehearsal that is in vain bars others for this many times its length, which bounds their
/// share of the time.
const PENALTY: u32 = 8;

/// Forgetting earlier writes can only spoil a guess.
const MAX_WRITTEN: usize = 4096;

static REHEARSALS: AtomicU64 = AtomicU64::new(0);

/// What passes between the gate and the tracker.
#[derive(Default)]
pub(super) struct Cues {
    /// The parts of a commit that have been written since the last rehearsal.
    written: Mutex<Vec<Span>>,
    /// Some of them have come since the last flush.
    is_fresh: AtomicBool,
    /// A flush has followed, and the tracker has been asked to rehearse.
    is_called: AtomicBool,
    /// The writes that pass must be noted.
    is_watching: AtomicBool,
}

impl Cues {
    fn written(&self) -> MutexGuard<'_, Vec<Span>> {
        self.written.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Takes note of a write that precedes a commit.
    #[cold]
    pub(super) fn note(&self, span: Span) {
        let mut written = self.written();
        if written.len() == MAX_WRITTEN {
            written.clear();
        }
        written.push(span);
        self.is_fresh.store(true, Relaxed);
    }

    /// Whether the tracker must be asked. It is asked once, however long it takes to come.
    pub(super) fn call(&self) -> bool {
        self.is_fresh.swap(false, Relaxed) && !self.is_called.swap(true, SeqCst)
    }

    pub(super) fn take_call(&self) -> bool {
        self.is_called.swap(false, SeqCst)
    }

    #[inline]
    pub(super) fn is_watching(&self) -> bool {
        self.is_watching.load(SeqCst)
    }
}

/// For as long as it lives, the gate notes the writes that it passes.
struct Vigil(Arc<Guard>);

impl Vigil {
    /// Any write that it does not note is on the disk when this returns.
    fn begin(guard: &Arc<Guard>, device: &dyn Device) -> Self {
        guard.take_passed();
        guard.cues.is_watching.store(true, SeqCst);
        device.drain_writes();
        Self(Arc::clone(guard))
    }
}

impl Drop for Vigil {
    fn drop(&mut self) {
        self.0.cues.is_watching.store(false, SeqCst);
    }
}

/// A commit that has been read, and has yet to arrive.
struct Rehearsal {
    _vigil: Vigil,
    volume: Arc<Volume>,
    /// What it is a step from.
    state: Arc<dyn State>,
    read_set: ReadSet,
    offset: DiskOffset,
    data: Vec<u8>,
    step: Foreseen,
}

/// The rehearsals of one volume.
#[derive(Default)]
pub(super) struct Stage {
    ready: Option<Box<Rehearsal>>,
    /// When the last one ended and how long it took, unless it has been of use.
    unpaid: Option<(Instant, Duration)>,
}

impl Stage {
    /// It must be called when the volume is not attached, and when the observer changes.
    pub(super) fn clear(&mut self) {
        self.ready = None;
    }

    pub(super) fn keep_for(&mut self, state: &Arc<dyn State>) {
        self.ready.take_if(|it| !Arc::ptr_eq(&it.state, state));
    }

    /// Takes note of a change that was held, and so is not among those that the gate notes.
    pub(super) fn note(&mut self, change: &Change<'_>) {
        (self.ready).take_if(|it| it.read_set.overlaps(change.offset, change.len));
    }

    /// When to give up waiting for the commit.
    pub(super) fn due(&self) -> Option<Instant> {
        let (ended, _) = self.unpaid.filter(|_| self.ready.is_some())?;
        Some(ended + PATIENCE)
    }
}

impl Post {
    /// The rehearsed step, if `change` makes it. The writes before `change` have been drained.
    pub(super) fn redeem(
        &mut self,
        state: &Arc<dyn State>,
        change: &Change<'_>,
        data: &[u8],
    ) -> Option<Foreseen> {
        let it = self.stage.ready.take_if(|it| it.offset == change.offset)?;
        let passed = self.guard.take_passed();
        let mut parts = passed.iter().flat_map(|span| self.volume.locate(*span));
        let holds = self.liveness.is_live()
            && Arc::ptr_eq(&it.volume, &self.volume)
            && Arc::ptr_eq(&it.state, state)
            && data.len() == it.data.len()
            && (state.speculation())
                .is_some_and(|format| format.matches_prediction(&it.data, data))
            && !parts.any(|part| it.read_set.overlaps(part.disk, part.span.len));
        self.stage.unpaid.take_if(|_| holds).map(|_| it.step)
    }
}

impl Attached {
    pub(super) fn rehearse(&self, post: &mut Post, shared: &mut Shared) {
        let (began, written) = (post.clock.now(), mem::take(&mut *post.guard.cues.written()));
        let is_barred = |(ended, cost): (Instant, Duration)| began < ended + cost * PENALTY;
        if !post.liveness.is_live()
            || post.refuses_writes()
            || post.stage.unpaid.is_some_and(is_barred)
        {
            return;
        }
        post.stage.clear();
        post.collect_overwrites();
        // What is half written may look like anything, so no failure here means anything.
        let restraint = shared.options.restraint.clone();
        let outcome = restraint.step(
            &post.clock,
            || self.read_ahead(&written, post, shared),
            Option::is_none,
        );
        post.stage = Stage {
            ready: outcome.ok().flatten(),
            unpaid: Some((post.clock.now(), post.clock.since(began))),
        };
    }

    fn read_ahead(
        &self,
        written: &[Span],
        post: &Post,
        shared: &mut Shared,
    ) -> Result<Option<Box<Rehearsal>>> {
        let Some(speculation) = self.indexed.state.speculation() else {
            return Ok(None);
        };
        let (device, volume) = (Arc::clone(&shared.device), Arc::clone(&post.volume));
        let vigil = Vigil::begin(&post.guard, &*device);
        let (outcome, read_set) = ReadSet::record(&*device, |device| -> Result<_> {
            let reader = Reader::new(device, &volume);
            let Some((span, data)) = speculation.predict_commit(&reader, written)? else {
                return Ok(None);
            };
            let Some(part) = volume.locate(span).find(|part| part.span == span) else {
                return Ok(None);
            };
            let staged = StagedDevice {
                device,
                offset: part.disk,
                len: span.len,
                data: &data,
            };
            let write = HeldWrite {
                reader: &reader.with_device(&staged, span),
                written: &[span],
                role: WriteRole::Commit,
                is_from_tool: false,
            };
            let step = self.foresee(&write, REHEARSALS.fetch_add(1, Relaxed), post, shared)?;
            Ok(step.map(|step| (part.disk, data, step)))
        });
        Ok(outcome?.map(|(offset, data, step)| {
            Box::new(Rehearsal {
                _vigil: vigil,
                volume,
                state: Arc::clone(&self.indexed.state),
                read_set,
                offset,
                data,
                step,
            })
        }))
    }
}
