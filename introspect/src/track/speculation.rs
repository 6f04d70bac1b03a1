//! Interprets a commit before it arrives.
//!
//! A driver writes a transaction, flushes, and only then writes the block that commits it. If the
//! format can say what that block will be, the step is read and shown to the policies while the
//! flush runs. It replaces the real step only if the block is the expected one, and nothing
//! that was read has been written since. Otherwise it is dropped, so a speculation can save time
//! and has no other effect.

use std::mem;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use super::context::{Shared, VolumeContext};
use super::follow::Attached;
use super::gate::{VolumeFilter, WriteRequest};
use super::step::{SpeculativeStep, Stepper};
use crate::model::contract::{State, WriteRole};
use crate::model::device::{Device, DiskOffset, StagedDevice};
use crate::model::error::Result;
use crate::model::read_set::ReadSet;
use crate::model::span::Span;
use crate::model::volume::{Reader, Volume};

/// How long a commit is waited for. Meanwhile every write to the volume is noted.
const TIMEOUT: Duration = Duration::from_secs(5);

/// After an unused speculation, none is made for this many times its duration. This bounds the
/// share of time that is wasted.
const PENALTY: u32 = 8;

/// On overflow the list of writes is cleared, which at worst causes a misprediction.
const MAX_WRITTEN: usize = 4096;

static SPECULATIONS: AtomicU64 = AtomicU64::new(0);

/// What the gate has seen of a coming commit.
#[derive(Default)]
pub(super) struct Hints {
    /// The parts of a commit that have been written since the last speculation.
    written: Mutex<Vec<Span>>,
    /// Some of them have come since the last flush.
    is_fresh: AtomicBool,
    /// A flush has followed, and the tracker has been asked to speculate.
    is_requested: AtomicBool,
    /// The writes that pass must be noted.
    is_watching: AtomicBool,
}

impl Hints {
    fn written(&self) -> MutexGuard<'_, Vec<Span>> {
        self.written.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Records a write that precedes a commit.
    #[cold]
    pub(super) fn note(&self, span: Span) {
        let mut written = self.written();
        if written.len() == MAX_WRITTEN {
            written.clear();
        }
        written.push(span);
        self.is_fresh.store(true, Relaxed);
    }

    /// Whether to ask the tracker to speculate. Only one request is outstanding at a time.
    pub(super) fn request(&self) -> bool {
        self.is_fresh.swap(false, Relaxed) && !self.is_requested.swap(true, SeqCst)
    }

    pub(super) fn take_request(&self) -> bool {
        self.is_requested.swap(false, SeqCst)
    }

    #[inline]
    pub(super) fn is_watching(&self) -> bool {
        self.is_watching.load(SeqCst)
    }
}

/// While this exists, the gate records the writes that it passes.
struct WriteWatch(Arc<VolumeFilter>);

impl WriteWatch {
    /// Any write that the gate does not record is on the disk when this returns.
    fn begin(filter: &Arc<VolumeFilter>, device: &dyn Device) -> Self {
        filter.take_passed();
        filter.hints.is_watching.store(true, SeqCst);
        device.drain_writes();
        Self(Arc::clone(filter))
    }
}

impl Drop for WriteWatch {
    fn drop(&mut self) {
        self.0.hints.is_watching.store(false, SeqCst);
    }
}

/// A commit that has been read, and has yet to arrive.
struct Speculation {
    _watch: WriteWatch,
    volume: Arc<Volume>,
    /// The state that the step starts from.
    state: Arc<dyn State>,
    read_set: ReadSet,
    offset: DiskOffset,
    data: Vec<u8>,
    step: SpeculativeStep,
}

/// The speculations of one volume.
#[derive(Default)]
pub(super) struct Speculator {
    ready: Option<Box<Speculation>>,
    /// When the last one ended and how long it took, unless it was used.
    unused: Option<(Instant, Duration)>,
}

impl Speculator {
    /// Must be called when the volume is not attached, and when the policies change.
    pub(super) fn clear(&mut self) {
        self.ready = None;
    }

    pub(super) fn keep_for(&mut self, state: &Arc<dyn State>) {
        self.ready.take_if(|it| !Arc::ptr_eq(&it.state, state));
    }

    /// Accounts for a held change, since the gate records only those that it passes.
    pub(super) fn note_held(&mut self, change: &WriteRequest<'_>) {
        (self.ready).take_if(|it| it.read_set.overlaps(change.offset, change.len));
    }

    /// When to give up waiting for the commit.
    pub(super) fn due(&self) -> Option<Instant> {
        let (ended, _) = self.unused.filter(|_| self.ready.is_some())?;
        Some(ended + TIMEOUT)
    }
}

impl VolumeContext {
    /// The speculative step, if `change` makes it. The writes before `change` have been drained.
    pub(super) fn take_speculation_if_valid(
        &mut self,
        state: &Arc<dyn State>,
        change: &WriteRequest<'_>,
    ) -> Option<SpeculativeStep> {
        let Speculator { ready, unused } = &mut self.speculator;
        let it = ready.take_if(|it| it.offset == change.offset)?;
        let passed = self.filter.take_passed();
        let mut parts = passed.iter().flat_map(|span| self.volume.locate(*span));
        let is_valid = self.mount_state.is_mounted()
            && Arc::ptr_eq(&it.volume, &self.volume)
            && Arc::ptr_eq(&it.state, state)
            && change.data.len() == it.data.len()
            && (state.speculation())
                .is_some_and(|format| format.matches_prediction(&it.data, change.data))
            && !parts.any(|part| it.read_set.overlaps(part.disk, part.span.len));
        unused.take_if(|_| is_valid).map(|_| it.step)
    }
}

impl Attached {
    pub(super) fn speculate(&mut self, ctx: &mut VolumeContext, shared: &mut Shared) {
        let (began, written) = (ctx.clock.now(), mem::take(&mut *ctx.filter.hints.written()));
        let is_too_soon = |(ended, cost): (Instant, Duration)| began < ended + cost * PENALTY;
        if !ctx.mount_state.is_mounted()
            || ctx.is_blocked(shared)
            || ctx.speculator.unused.is_some_and(is_too_soon)
        {
            return;
        }
        ctx.speculator.clear();
        ctx.collect_overwrites();
        // The transaction may be half written, so a failure here is ignored.
        let budget = shared.options.restraint.clone();
        let outcome = budget.run(
            &ctx.clock.clone(),
            || self.interpret_prediction(&written, ctx, shared),
            Option::is_none,
        );
        ctx.speculator = Speculator {
            ready: outcome.ok().flatten(),
            unused: Some((ctx.clock.now(), ctx.clock.since(began))),
        };
    }

    fn interpret_prediction(
        &mut self,
        written: &[Span],
        ctx: &mut VolumeContext,
        shared: &mut Shared,
    ) -> Result<Option<Box<Speculation>>> {
        let state = Arc::clone(&self.indexed.state);
        let Some(speculation) = state.speculation() else {
            return Ok(None);
        };
        let (device, volume) = (Arc::clone(&shared.device), Arc::clone(&ctx.volume));
        let watch = WriteWatch::begin(&ctx.filter, &*device);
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
            let stepper = Stepper {
                indexed: &mut self.indexed,
                ctx,
                shared,
                reader: &reader.with_device(&staged, span),
                written: &[span],
                role: WriteRole::Commit,
                is_from_tool: false,
            };
            let step = stepper.preview(SPECULATIONS.fetch_add(1, Relaxed))?;
            Ok(step.map(|step| (part.disk, data, step)))
        });
        Ok(outcome?.map(|(offset, data, step)| {
            Box::new(Speculation {
                _watch: watch,
                volume,
                state,
                read_set,
                offset,
                data,
                step,
            })
        }))
    }
}
