//! Lets a policy see and refuse writes of file data, which the gate otherwise passes.

use std::cell::Cell;
use std::ops::Range;

use smallvec::SmallVec;

use super::View;
use super::gate::{Gate, WriteRequest};
use crate::model::contract::{Effect, ReplaySink, WriteContext, WriteRole};
use crate::model::device::{DiskOffset, Op};
use crate::model::error::Result;
use crate::model::file::{Entry, FileId, FilePath};
use crate::model::namespace::Namespace;
use crate::model::span::Span;
use crate::model::volume::Reader;

/// Sees every write, write-zeroes and discard of a disk, whatever the state of its volumes.
pub trait WriteFilter: Send + Sync {
    /// Whether a change to these bytes of the disk must be held. It runs on a queue thread, and
    /// must not block.
    fn holds(&self, op: Op, bytes: Range<u64>) -> bool;

    /// A request that was held, for any reason, is executed as soon as this returns. It may block:
    /// it runs on the interpreter's thread, or on the watchdog's during a bypass.
    fn before_change(&self, _op: Op, _bytes: Range<u64>) {}

    /// A change is about to bypass a tracker that has taken too long, and so the volumes are
    /// blind. [`before_change`](Self::before_change) follows, on the same thread.
    fn bypassed(&self) {}

    /// Another process may write to the disk next. This is called even if the tracker is stuck.
    fn parted(&self, _reason: DetachReason) {}
}

/// Why this process no longer serves the guest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum DetachReason {
    /// The VMM has gone. The image is still locked, though a block device only on this host.
    Disconnection,
    /// The disk is about to be left to another process.
    Handover,
}

impl Gate {
    /// Tells the write filters that the guest has left. No request may be in flight. It may block.
    pub fn notify_detach(&self, reason: DetachReason) {
        for filter in &self.0.load_full().write_filters {
            filter.parted(reason);
        }
    }
}

/// What an fsync log would do to one committed file, if it were replayed.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct LoggedChange {
    /// The inode.
    pub file: FileId,
    /// What would happen to the file.
    pub effect: Effect,
    /// The name that it would lose, if that is the effect.
    pub path: Option<FilePath>,
}

/// A change to an attached volume that is being held, and can still be refused.
pub struct HeldChange<'a> {
    pub(super) view: View<'a>,
    pub(super) change: &'a WriteRequest<'a>,
    /// The change is known to be a part of an fsync log, which the driver will build on.
    pub(super) is_log: Cell<bool>,
}

impl HeldChange<'_> {
    /// The state that the change would apply to.
    pub fn view(&self) -> &View<'_> {
        &self.view
    }

    /// The operation.
    pub fn op(&self) -> Op {
        self.change.op
    }

    /// The bytes of the disk that it covers.
    pub fn bytes(&self) -> Range<u64> {
        self.change.bytes()
    }

    /// The first of `bytes` that the change would alter in the committed state.
    pub fn first_altered(&self, bytes: Range<u64>) -> Result<Option<DiskOffset>> {
        let View { device, volume, .. } = self.view;
        let staged = self.change.staged(device);
        let (old, new) = (Reader::new(device, volume), Reader::new(&staged, volume));
        let tree = self.view.indexed.state.tree(&old)?;
        for part in volume.segments_in(DiskOffset(bytes.start), bytes.end - bytes.start) {
            // Skip blocks that are read from the journal: they have yet to be checkpointed.
            let copied = tree
                .journal_copies(part.span)
                .into_iter()
                .map(|(home, _)| home);
            let mut start = part.span.start;
            for skipped in copied.chain([Span::new(part.span.end(), 0)]) {
                let span = Span::new(start, skipped.start.saturating_sub(start));
                let altered = match self.change.op {
                    Op::Discard => (span.len > 0).then_some(start),
                    _ => new.first_difference(&old, span)?,
                };
                if let Some(byte) = altered {
                    return Ok(Some(DiskOffset(part.disk.0 + (byte - part.span.start))));
                }
                start = skipped.end();
            }
        }
        Ok(None)
    }

    /// If the change completes a part of an fsync log: the log's effects on the files for which
    /// `is_protected`, and on the names in the directories for which `watches_names_in`. The result
    /// may include other files. A log is read up to its first incomplete part.
    ///
    /// If there is any effect and the change is refused, the volume is blocked, as after a commit.
    pub fn logged(
        &self,
        is_protected: &dyn Fn(FileId) -> bool,
        watches_names_in: &dyn Fn(&FilePath) -> bool,
    ) -> Result<Vec<LoggedChange>> {
        let (device, volume, indexed) = (self.view.device, self.view.volume, self.view.indexed);
        if self.change.op != Op::Write {
            return Ok(Vec::new());
        }
        if self.change.role(volume, &*indexed.state) != WriteRole::None {
            device.drain_writes();
        }
        let staged = self.change.staged(device);
        let (before, reader) = (Reader::new(device, volume), Reader::new(&staged, volume));
        let tree = indexed.state.tree(&before)?;
        let written: SmallVec<[_; 2]> = self.change.spans(volume).collect();
        let mut effects = Effects {
            names: Namespace::new(&*tree, &indexed.names),
            is_protected,
            watches_names_in,
            found: Vec::new(),
        };
        let at = WriteContext {
            reader: &reader,
            written: &written,
            map: &indexed.map,
            is_mounted: true,
        };
        match (indexed.state.fsync_log()).map_or(Ok(()), |log| log.replay(&at, &mut effects)) {
            Err(error) if !error.is_damage() => return Err(error),
            _ => self.is_log.set(!effects.found.is_empty()),
        }
        Ok(effects.found)
    }
}

struct Effects<'a> {
    names: Namespace<'a>,
    is_protected: &'a dyn Fn(FileId) -> bool,
    watches_names_in: &'a dyn Fn(&FilePath) -> bool,
    found: Vec<LoggedChange>,
}

impl ReplaySink for Effects<'_> {
    fn is_protected(&mut self, file: FileId) -> bool {
        (self.is_protected)(file)
    }

    fn watches_names_in(&mut self, dir: FileId) -> Result<bool> {
        let path = self.names.paths(dir).next().transpose()?;
        Ok(path.is_some_and(|path| (self.watches_names_in)(&path)))
    }

    fn names(&mut self, file: FileId) -> Result<Vec<Entry>> {
        self.names.entries(file)
    }

    fn changes(&mut self, file: FileId, effect: Effect) {
        let path = None;
        self.found.push(LoggedChange { file, effect, path });
    }

    fn removes(&mut self, entry: &Entry) -> Result<()> {
        let (file, effect, path) = (entry.file, Effect::Unnamed, self.names.path(entry)?);
        let change = LoggedChange { file, effect, path };
        self.found.extend(change.path.is_some().then_some(change));
        Ok(())
    }
}
