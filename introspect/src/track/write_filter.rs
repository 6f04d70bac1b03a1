//! The means for an observer to mind writes of file data, which otherwise pass it by.

use std::cell::Cell;
use std::ops::Range;

use smallvec::SmallVec;

use super::View;
use super::gate::{Change, Gate};
use crate::model::contract::{Effect, ReplaySink, WriteContext, WriteRole};
use crate::model::device::{DiskOffset, Op};
use crate::model::error::Result;
use crate::model::file::{Entry, FileId, FilePath};
use crate::model::namespace::Namespace;
use crate::model::span::Span;
use crate::model::volume::Reader;

/// Sees every write, write-zeroes and discard of a disk, whatever the state of its volumes.
pub trait Lookout: Send + Sync {
    /// Whether a change to these bytes of the disk must be held. It runs on a queue's thread, and
    /// must not block.
    fn holds(&self, op: Op, bytes: Range<u64>) -> bool;

    /// A change that was held, for any reason, is made as soon as this returns.
    fn before_change(&self, _op: Op, _bytes: Range<u64>) {}

    /// A change is about to go around a tracker that has taken too long, and so the volumes are
    /// blind. [`before_change`](Self::before_change) follows, on the same thread.
    fn bypassed(&self) {}

    /// Another process may come to write to the disk. It is called even if the tracker is stuck.
    fn parted(&self, _parting: Parting) {}
}

/// How a disk and its guest have parted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Parting {
    /// The VMM has gone. The disk is still locked, as far as a lock reaches.
    Disconnection,
    /// The disk is about to be left to another process.
    Handover,
}

impl Gate {
    /// Tells the lookouts. No request may be in flight, and it may block.
    pub fn parted(&self, parting: Parting) {
        for lookout in &self.0.load_full().lookouts {
            lookout.parted(parting);
        }
    }
}

/// What an fsync log would do to one committed file, if it were replayed.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct LoggedChange {
    /// The inode.
    pub file: FileId,
    /// What would happen to it.
    pub effect: Effect,
    /// The name that it would lose, if that is the effect.
    pub path: Option<FilePath>,
}

/// A change to an attached volume that is being held, and can still be refused.
pub struct HeldChange<'a> {
    pub(super) view: View<'a>,
    pub(super) change: &'a Change<'a>,
    pub(super) data: &'a [u8],
    /// It is known to be a part of an fsync log, which the driver will build on.
    pub(super) is_log: Cell<bool>,
}

impl HeldChange<'_> {
    /// The state that it would be made to.
    pub fn view(&self) -> &View<'_> {
        &self.view
    }

    /// What it asks for.
    pub fn op(&self) -> Op {
        self.change.op
    }

    /// The bytes of the disk that it covers.
    pub fn bytes(&self) -> Range<u64> {
        self.change.offset.0..self.change.offset.0 + self.change.len
    }

    /// The first of some of its bytes that it would change in the committed state.
    pub fn first_altered(&self, bytes: Range<u64>) -> Result<Option<DiskOffset>> {
        let View { device, volume, .. } = self.view;
        let staged = self.change.staged(device, self.data);
        let (old, new) = (Reader::new(device, volume), Reader::new(&staged, volume));
        let tree = self.view.indexed.state.tree(&old)?;
        for part in volume.segments_in(DiskOffset(bytes.start), bytes.end - bytes.start) {
            // What is read from a journal has yet to be written home.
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

    /// If it completes a part of an fsync log: what that does to the files that `is_protected`, and
    /// to the names in the directories that `minds_names_in`. It may tell of others too.
    ///
    /// If there is any and the change is refused, so is every later change to the volume, as after
    /// a commit. A log is read as far as it is whole.
    pub fn logged(
        &self,
        is_protected: &dyn Fn(FileId) -> bool,
        watches_names_in: &dyn Fn(&FilePath) -> bool,
    ) -> Result<Vec<LoggedChange>> {
        let View {
            device,
            volume,
            indexed,
            ..
        } = self.view;
        if self.change.op != Op::Write {
            return Ok(Vec::new());
        }
        if self.change.role(volume, &*indexed.state) != WriteRole::None {
            device.drain_writes();
        }
        let staged = self.change.staged(device, self.data);
        let (before, reader) = (Reader::new(device, volume), Reader::new(&staged, volume));
        let (tree, written) = (
            indexed.state.tree(&before)?,
            self.change.spans(volume).collect::<SmallVec<[_; 2]>>(),
        );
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
            is_live: true,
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
