//! Decides, on a queue's thread and without a lock, which requests the tracker must see.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, PoisonError};

use arc_swap::ArcSwap;

use super::Lookout;
use super::overwrites::OverwriteLog;
use super::speculation::Cues;
use super::status::{Condition, VolumeStatus};
use crate::model::contract::{State, Write, WriteRole};
use crate::model::device::{Device, DiskOffset, Op, StagedDevice};
use crate::model::map::BlockMap;
use crate::model::read_set::ReadSet;
use crate::model::span::Span;
use crate::model::volume::{Segment, Volume};

/// Past this many writes during one scan, they are remembered as one that covers the volume.
const MAX_PASSED: usize = 1 << 20;

/// A write or an erasure.
pub(super) struct Change<'a> {
    pub(super) op: Op,
    pub(super) offset: DiskOffset,
    pub(super) len: u64,
    pub(super) peek: &'a dyn Fn(u64, &mut [u8]) -> bool,
}

impl Change<'_> {
    pub(super) fn spans(&self, volume: &Volume) -> impl Iterator<Item = Span> {
        volume
            .segments_in(self.offset, self.len)
            .map(|part| part.span)
    }

    /// `device` with this change made. `data` is the payload of a write.
    pub(super) fn staged<'a>(&self, device: &'a dyn Device, data: &'a [u8]) -> StagedDevice<'a> {
        StagedDevice {
            device,
            offset: self.offset,
            len: self.len,
            data,
        }
    }

    pub(super) fn role(&self, volume: &Volume, state: &dyn State) -> WriteRole {
        let role = |Segment { span, disk }| {
            let peek = |at: u64, buf: &mut [u8]| {
                at >= span.start
                    && at.saturating_add(buf.len() as u64) <= span.end()
                    && (self.peek)(disk.0 - self.offset.0 + (at - span.start), buf)
            };
            state.role(&Write { span, peek: &peek })
        };
        let parts = volume
            .segments_in(self.offset, self.len)
            .filter(|_| self.op == Op::Write);
        parts.map(role).max().unwrap_or(WriteRole::None)
    }
}

/// Which changes to a volume are held, besides those to its signature.
#[derive(Default)]
pub(super) enum Watch {
    #[default]
    Nothing,
    /// For as long as it takes to find a state, and after a commit was refused.
    Everything,
    /// The state is being scanned, and there is no map yet to say what would disturb it.
    Scanning(Arc<dyn State>),
    Attached(Arc<dyn State>, BlockMap),
    /// Commits, and whatever the state before the maintenance is read from.
    Maintenance(Arc<dyn State>, BlockMap),
}

#[derive(Default)]
pub(super) struct Orders {
    pub(super) fs: Option<&'static str>,
    pub(super) condition: Condition,
    pub(super) refuses_writes: bool,
    pub(super) watch: Watch,
    pub(super) signature: Arc<ReadSet>,
    pub(super) holds_flushes: bool,
    /// Whether writes are checked for their place and content.
    pub(super) verifies: bool,
}

/// The part of the gate that stands before one volume.
pub(super) struct Guard {
    orders: ArcSwap<Orders>,
    /// Whether the volume has changed since this was last asked. Not kept while it is attached.
    is_active: AtomicBool,
    /// Whether it has been read as only a tool would.
    is_probed: AtomicBool,
    /// Whether it has been read as only a driver or a checker that is starting would.
    is_opened: AtomicBool,
    /// What was passed while scanning, or since a rehearsal.
    passed: Mutex<Vec<Span>>,
    pub(super) cues: Cues,
    pub(super) overwrites: OverwriteLog,
}

impl Guard {
    pub(super) fn new() -> Self {
        Self {
            orders: ArcSwap::default(),
            is_active: AtomicBool::new(false),
            is_probed: AtomicBool::new(false),
            is_opened: AtomicBool::new(false),
            passed: Mutex::default(),
            cues: Cues::default(),
            overwrites: OverwriteLog::default(),
        }
    }

    pub(super) fn publish(&self, orders: Orders) {
        self.orders.store(Arc::new(orders));
    }

    pub(super) fn status(&self, volume: &Volume) -> VolumeStatus {
        let orders = self.orders.load();
        VolumeStatus {
            name: volume.name().into(),
            fs: orders.fs,
            condition: orders.condition,
            refuses_writes: orders.refuses_writes,
        }
    }

    pub(super) fn take_activity(&self) -> bool {
        self.is_active.swap(false, Ordering::Relaxed)
    }

    pub(super) fn take_probe(&self) -> bool {
        self.is_probed.swap(false, Ordering::Relaxed)
    }

    pub(super) fn take_opening(&self) -> bool {
        self.is_opened.swap(false, Ordering::Relaxed)
    }

    fn note_read(&self, volume: &Volume, offset: DiskOffset, len: u64) {
        let orders = self.orders.load();
        let Watch::Attached(state, _) = &orders.watch else {
            return;
        };
        let mut parts = volume.segments_in(offset, len);
        if state
            .read_at_mount()
            .is_some_and(|span| parts.any(|part| part.span.overlaps(span)))
        {
            self.is_opened.store(true, Ordering::Relaxed);
        }
        if orders.signature.overlaps(offset, len) {
            self.is_probed.store(true, Ordering::Relaxed);
        }
    }

    pub(super) fn take_passed(&self) -> Vec<Span> {
        std::mem::take(&mut self.passed.lock().unwrap_or_else(PoisonError::into_inner))
    }

    pub(super) fn holds(&self, volume: &Volume, change: &Change<'_>) -> bool {
        let orders = self.orders.load();
        // Reading first keeps the cache line shared between the queues.
        if !matches!(orders.watch, Watch::Attached(..)) && !self.is_active.load(Ordering::Relaxed) {
            self.is_active.store(true, Ordering::Relaxed);
        }
        let holds = self.must_hold(&orders, volume, change);
        if !holds {
            self.note_overwrites_in(&orders, volume, change);
        }
        holds
    }

    /// For a change that was held, and is about to be made.
    pub(super) fn note_overwrites(&self, volume: &Volume, change: &Change<'_>) {
        self.note_overwrites_in(&self.orders.load(), volume, change);
    }

    fn note_overwrites_in(&self, orders: &Orders, volume: &Volume, change: &Change<'_>) {
        if let Watch::Attached(state, map) | Watch::Maintenance(state, map) = &orders.watch
            && change.op == Op::Write
        {
            (change.spans(volume)).for_each(|span| self.overwrites.note(&**state, map, span));
        }
    }

    fn must_hold(&self, orders: &Orders, volume: &Volume, change: &Change<'_>) -> bool {
        let has_role = |state: &Arc<dyn State>| change.role(volume, &**state) > WriteRole::Log;
        orders.signature.overlaps(change.offset, change.len)
            || match &orders.watch {
                Watch::Nothing => false,
                Watch::Everything => true,
                Watch::Scanning(state) => {
                    has_role(state) || {
                        self.note_passed(volume, change);
                        false
                    }
                }
                Watch::Attached(state, map) => {
                    let role = change.role(volume, &**state);
                    for span in change.spans(volume) {
                        if role != WriteRole::Commit && state.precedes_commit(span) {
                            self.cues.note(span);
                        }
                    }
                    let holds = role > WriteRole::Log
                        || orders.verifies && role == WriteRole::Log
                        || change.spans(volume).any(|span| {
                            state.overwrites_live(map, span)
                                || orders.verifies && state.needs_content_check(map, span)
                        });
                    if !holds && self.cues.is_watching() {
                        self.note_passed(volume, change);
                    }
                    holds
                }
                Watch::Maintenance(state, map) => {
                    has_role(state)
                        || change
                            .spans(volume)
                            .any(|span| map.structures(span).next().is_some())
                }
            }
    }

    fn note_passed(&self, volume: &Volume, change: &Change<'_>) {
        let mut passed = self.passed.lock().unwrap_or_else(PoisonError::into_inner);
        if passed.len() >= MAX_PASSED {
            *passed = vec![Span::new(0, volume.size())];
        }
        passed.extend(change.spans(volume));
    }
}

#[derive(Default)]
pub(super) struct Layout {
    /// What the list of volumes was read from.
    pub(super) tables: ReadSet,
    pub(super) holds_flushes: bool,
    pub(super) guards: Vec<(Arc<Volume>, Arc<Guard>)>,
    pub(super) lookouts: Vec<Arc<dyn Lookout>>,
}

/// Says which requests must go to the [`Tracker`](crate::Tracker). File data never does, except
/// for a [`Lookout`], the moment that it takes to attach, and the scan that ends maintenance.
#[derive(Clone, Default)]
pub struct Gate(pub(super) Arc<ArcSwap<Layout>>);

impl Gate {
    /// The volumes, as the tracker last left them.
    pub fn volumes(&self) -> Vec<VolumeStatus> {
        let status = |(volume, guard): &(Arc<Volume>, Arc<Guard>)| guard.status(volume);
        self.0.load().guards.iter().map(status).collect()
    }

    /// Takes note of a read, which is never held. Some reads show that a volume is not mounted.
    pub fn reads(&self, offset: DiskOffset, len: u64) {
        for (volume, guard) in &self.0.load().guards {
            if volume.segments_in(offset, len).next().is_some() {
                guard.note_read(volume, offset, len);
            }
        }
    }

    /// Takes note of a flush, and says whether to call [`rehearse`](crate::Tracker::rehearse)
    /// while it runs.
    pub fn expects_commit(&self) -> bool {
        let layout = self.0.load();
        let calls = layout.guards.iter().filter(|(_, guard)| guard.cues.call());
        calls.count() > 0
    }

    /// `peek` fills a buffer from a write's payload, starting so many bytes into it, and says
    /// whether it could.
    pub fn holds(
        &self,
        op: Op,
        offset: DiskOffset,
        len: u64,
        peek: &dyn Fn(u64, &mut [u8]) -> bool,
    ) -> bool {
        let layout = self.0.load();
        if op == Op::Flush {
            return layout.holds_flushes
                || layout
                    .guards
                    .iter()
                    .any(|(_, guard)| guard.orders.load().holds_flushes);
        }
        let change = Change {
            op,
            offset,
            len,
            peek,
        };
        let mut guards = layout
            .guards
            .iter()
            .filter(|(volume, _)| change.spans(volume).next().is_some());
        let mut lookouts = layout.lookouts.iter();
        lookouts.any(|lookout| lookout.holds(op, offset.0..offset.0.saturating_add(len)))
            || layout.tables.overlaps(offset, len)
            || guards.any(|(volume, guard)| guard.holds(volume, &change))
    }
}
