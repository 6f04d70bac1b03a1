//! Decides, on a queue thread and without waiting for the tracker, which requests to hold.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, PoisonError};

use arc_swap::ArcSwap;

use super::overwrites::OverwriteLog;
use super::report::WHOLE_DISK;
use super::speculation::Hints;
use super::{Condition, VolumeStatus, WriteFilter};
use crate::model::contract::{State, Write, WriteRole};
use crate::model::device::{Device, DiskOffset, Op, StagedDevice};
use crate::model::map::{BlockMap, Class};
use crate::model::read_set::ReadSet;
use crate::model::span::Span;
use crate::model::volume::{Segment, Volume};

/// Past this many writes during one scan, they are remembered as one that covers the volume.
const MAX_PASSED: usize = 1 << 20;

/// A write, write-zeroes or discard.
pub(super) struct WriteRequest<'a> {
    pub(super) op: Op,
    pub(super) offset: DiskOffset,
    pub(super) len: u64,
    pub(super) peek: &'a dyn Fn(u64, &mut [u8]) -> bool,
    /// The payload of a held write. Empty in the gate, which can only `peek`.
    pub(super) data: &'a [u8],
}

impl WriteRequest<'_> {
    pub(super) fn bytes(&self) -> Range<u64> {
        self.offset.0..self.offset.0.saturating_add(self.len)
    }

    pub(super) fn spans(&self, volume: &Volume) -> impl Iterator<Item = Span> {
        volume
            .segments_in(self.offset, self.len)
            .map(|part| part.span)
    }

    /// `device` with this change made.
    pub(super) fn staged<'a>(&'a self, device: &'a dyn Device) -> StagedDevice<'a> {
        StagedDevice {
            device,
            offset: self.offset,
            len: self.len,
            data: self.data,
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
pub(super) enum HoldMode {
    #[default]
    Nothing,
    /// While the volume is frozen or blocked, or the policies have yet to see its state.
    Everything,
    /// The state is being scanned, and there is no map yet to say which writes would overwrite it.
    Scanning(Arc<dyn State>),
    Attached(Arc<dyn State>, BlockMap),
    /// Commits, and changes to the metadata of the state before the maintenance.
    Maintenance(Arc<dyn State>, BlockMap),
}

/// Whether a volume accepts changes.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum WritePolicy {
    #[default]
    Allowed,
    /// A commit or an fsync log was refused, and the driver's later writes build on it. This lasts
    /// until the tracker is reset, and takes precedence over being blind.
    BlockedAfterRefusal,
    /// The volume is blind, and the options say to refuse changes until it is attached again.
    BlockedWhileBlind,
}

/// What the tracker publishes for one volume.
#[derive(Default)]
pub(super) struct FilterConfig {
    pub(super) fs: Option<&'static str>,
    pub(super) condition: Condition,
    pub(super) write_policy: WritePolicy,
    pub(super) mode: HoldMode,
    pub(super) signature: Arc<ReadSet>,
    pub(super) holds_flushes: bool,
    /// Whether writes are checked for their location and content.
    pub(super) verifies: bool,
}

/// One volume's part of the gate.
#[derive(Default)]
pub(super) struct VolumeFilter {
    pub(super) config: ArcSwap<FilterConfig>,
    /// Whether the volume has changed since this was last taken. Not kept while it is attached.
    is_active: AtomicBool,
    /// Whether the signature has been read, which only a tool does.
    is_signature_read: AtomicBool,
    /// Whether there was a read that only a starting driver or checker makes.
    has_mount_read: AtomicBool,
    /// The changes that passed during a scan, or since a speculation began.
    passed: Mutex<Vec<Span>>,
    pub(super) hints: Hints,
    pub(super) overwrites: OverwriteLog,
}

impl VolumeFilter {
    pub(super) fn publish(&self, config: FilterConfig) {
        self.config.store(Arc::new(config));
    }

    pub(super) fn status(&self, volume: &Volume) -> VolumeStatus {
        let config = self.config.load();
        VolumeStatus {
            name: volume.name().into(),
            fs: config.fs,
            condition: config.condition,
            refuses_writes: config.write_policy != WritePolicy::Allowed,
        }
    }

    pub(super) fn take_activity(&self) -> bool {
        self.is_active.swap(false, Ordering::Relaxed)
    }

    pub(super) fn take_signature_read(&self) -> bool {
        self.is_signature_read.swap(false, Ordering::Relaxed)
    }

    pub(super) fn take_mount_read(&self) -> bool {
        self.has_mount_read.swap(false, Ordering::Relaxed)
    }

    fn note_read(&self, volume: &Volume, offset: DiskOffset, len: u64) {
        let config = self.config.load();
        let HoldMode::Attached(state, _) = &config.mode else {
            return;
        };
        let mut parts = volume.segments_in(offset, len);
        if state
            .read_at_mount()
            .is_some_and(|span| parts.any(|part| part.span.overlaps(span)))
        {
            self.has_mount_read.store(true, Ordering::Relaxed);
        }
        if config.signature.overlaps(offset, len) {
            self.is_signature_read.store(true, Ordering::Relaxed);
        }
    }

    pub(super) fn take_passed(&self) -> Vec<Span> {
        std::mem::take(&mut self.passed.lock().unwrap_or_else(PoisonError::into_inner))
    }

    pub(super) fn holds(&self, volume: &Volume, change: &WriteRequest<'_>) -> bool {
        let config = self.config.load();
        self.note_activity(&config);
        let holds = self.must_hold(&config, volume, change);
        if !holds {
            self.note_overwrites(&config, volume, change);
        }
        holds
    }

    /// Records a held write that is about to be executed. [`holds`](Self::holds) has not seen it if
    /// it was held for a partition table or a write filter.
    pub(super) fn note_held(&self, volume: &Volume, change: &WriteRequest<'_>) {
        let config = self.config.load();
        self.note_activity(&config);
        self.note_overwrites(&config, volume, change);
    }

    fn note_activity(&self, config: &FilterConfig) {
        // Reading first keeps the cache line shared between the queues.
        if !matches!(config.mode, HoldMode::Attached(..)) && !self.is_active.load(Ordering::Relaxed)
        {
            self.is_active.store(true, Ordering::Relaxed);
        }
    }

    fn note_overwrites(&self, config: &FilterConfig, volume: &Volume, change: &WriteRequest<'_>) {
        if let HoldMode::Attached(state, map) | HoldMode::Maintenance(state, map) = &config.mode
            && change.op == Op::Write
        {
            (change.spans(volume)).for_each(|span| self.overwrites.note(&**state, map, span));
        }
    }

    fn must_hold(&self, config: &FilterConfig, volume: &Volume, change: &WriteRequest<'_>) -> bool {
        let has_role = |state: &Arc<dyn State>| change.role(volume, &**state) > WriteRole::Log;
        config.signature.overlaps(change.offset, change.len)
            || match &config.mode {
                HoldMode::Nothing => false,
                HoldMode::Everything => true,
                HoldMode::Scanning(state) => {
                    has_role(state) || {
                        self.note_passed(volume, change);
                        false
                    }
                }
                HoldMode::Attached(state, map) => {
                    let role = change.role(volume, &**state);
                    for span in change.spans(volume) {
                        if role != WriteRole::Commit && state.precedes_commit(span) {
                            self.hints.note(span);
                        }
                    }
                    let holds = role > WriteRole::Log
                        || config.verifies && role == WriteRole::Log
                        || change.spans(volume).any(|span| {
                            state.overwrites_live(map, span)
                                || config.verifies && state.needs_content_check(map, span)
                        });
                    if !holds && self.hints.is_watching() {
                        self.note_passed(volume, change);
                    }
                    holds
                }
                HoldMode::Maintenance(state, map) => {
                    has_role(state)
                        || change
                            .spans(volume)
                            .any(|span| map.structures(span).next().is_some())
                }
            }
    }

    fn note_passed(&self, volume: &Volume, change: &WriteRequest<'_>) {
        let mut passed = self.passed.lock().unwrap_or_else(PoisonError::into_inner);
        if passed.len() >= MAX_PASSED {
            *passed = vec![Span::new(0, volume.size())];
        }
        passed.extend(change.spans(volume));
    }
}

/// What the tracker publishes for the whole disk.
#[derive(Default)]
pub(super) struct GateConfig {
    /// The bytes that the list of volumes was read from.
    pub(super) tables: ReadSet,
    pub(super) holds_flushes: bool,
    /// Set while a failed read of the tables leaves all volumes unknown.
    pub(super) policy_without_volumes: Option<WritePolicy>,
    pub(super) volumes: Vec<(Arc<Volume>, Arc<VolumeFilter>)>,
    pub(super) write_filters: Vec<Arc<dyn WriteFilter>>,
}

impl GateConfig {
    fn refuses_all(&self) -> bool {
        (self.policy_without_volumes).is_some_and(|it| it != WritePolicy::Allowed)
    }

    /// While the volumes are unknown, the whole disk is shown as one that is blind.
    pub(super) fn status_without_volumes(&self) -> Option<VolumeStatus> {
        self.policy_without_volumes.map(|_| VolumeStatus {
            name: WHOLE_DISK.into(),
            fs: None,
            condition: Condition::Blind,
            refuses_writes: self.refuses_all(),
        })
    }

    pub(super) fn overlapping(
        &self,
        offset: DiskOffset,
        len: u64,
    ) -> impl Iterator<Item = &(Arc<Volume>, Arc<VolumeFilter>)> {
        (self.volumes.iter()).filter(move |(it, _)| it.segments_in(offset, len).next().is_some())
    }
}

/// Selects the requests that must go to the [`Tracker`](crate::Tracker). File data is held only for
/// a [`WriteFilter`], for the moment that it takes to attach, and during the scan that ends
/// maintenance.
#[derive(Clone, Default)]
pub struct Gate(pub(super) Arc<ArcSwap<GateConfig>>);

impl Gate {
    /// The volumes, as the tracker last published them.
    pub fn volumes(&self) -> Vec<VolumeStatus> {
        let status = |(volume, filter): &(Arc<Volume>, Arc<VolumeFilter>)| filter.status(volume);
        let disk = self.0.load();
        let volumes = disk.volumes.iter().map(status);
        volumes.chain(disk.status_without_volumes()).collect()
    }

    pub(super) fn refuses_all(&self) -> bool {
        self.0.load().refuses_all()
    }

    /// Records a read, which is never held. Some reads show that a volume is not mounted.
    pub fn note_read(&self, offset: DiskOffset, len: u64) {
        for (volume, filter) in self.0.load().overlapping(offset, len) {
            filter.note_read(volume, offset, len);
        }
    }

    /// Whether a write to these bytes is of a journal or of other metadata, as far as is known.
    pub fn structure_class(&self, offset: DiskOffset, len: u64) -> Option<Class> {
        self.0
            .load()
            .overlapping(offset, len)
            .find_map(|(volume, filter)| {
                let config = filter.config.load();
                let (HoldMode::Attached(state, map) | HoldMode::Maintenance(state, map)) =
                    &config.mode
                else {
                    return None;
                };
                volume
                    .segments_in(offset, len)
                    .find_map(|Segment { span, .. }| {
                        let claimed = map.structures(span).next().map(|claim| claim.ty.class());
                        // A copy-on-write file system puts new metadata where the map has nothing.
                        claimed.or_else(|| state.precedes_commit(span).then_some(Class::Metadata))
                    })
            })
    }

    /// Records a flush, and returns whether to call [`speculate`](crate::Tracker::speculate) while
    /// the flush runs.
    pub fn expects_commit(&self) -> bool {
        let disk = self.0.load();
        let requests = disk.volumes.iter().filter(|(_, it)| it.hints.request());
        requests.count() > 0
    }

    /// Whether a request must be held. `peek` fills a buffer from a write's payload, starting at
    /// an offset into it, and returns whether it could.
    pub fn holds(
        &self,
        op: Op,
        offset: DiskOffset,
        len: u64,
        peek: &dyn Fn(u64, &mut [u8]) -> bool,
    ) -> bool {
        let disk = self.0.load();
        if op == Op::Flush {
            let mut volumes = disk.volumes.iter();
            return disk.holds_flushes || volumes.any(|(_, it)| it.config.load().holds_flushes);
        }
        let change = WriteRequest {
            op,
            offset,
            len,
            peek,
            data: &[],
        };
        disk.refuses_all()
            || (disk.write_filters.iter()).any(|filter| filter.holds(op, change.bytes()))
            || disk.tables.overlaps(offset, len)
            || (disk.overlapping(offset, len)).any(|(volume, filter)| filter.holds(volume, &change))
    }
}
