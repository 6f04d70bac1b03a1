//! Classifies requests on a queue's thread.

use crate::model::map::BlockMap;
use crate::model::span::Span;

/// Decides which writes must be held. Its methods run on a queue's thread, most of them for every write, so
/// they must neither block nor read the disk.
///
/// The predicates of the optional capabilities are here too, so that each costs a write one call.
pub(crate) trait WriteClassifier {
    /// How `write` affects which state is the committed one. It should recognise a commit even when
    /// this state is a few commits old.
    fn role(&self, write: &Write<'_>) -> WriteRole;

    /// Whether writing, discarding or zeroing `span` would change this state, which its driver never does.
    fn overwrites_live(&self, map: &BlockMap, span: Span) -> bool;

    /// Whether a write to the file data in `span` may change that file.
    fn may_change_file(&self, _span: Span) -> bool {
        true
    }

    /// The bytes that a driver or a checker reads when it starts, and that nothing else needs to read.
    fn read_at_mount(&self) -> Option<Span> {
        None
    }

    /// Whether a write to `span` must pass [`check_content`](super::PlacementChecks::check_content).
    fn needs_content_check(&self, _map: &BlockMap, _span: Span) -> bool {
        false
    }

    /// Whether a write to `span` belongs to a transaction whose commit can be
    /// [predicted](super::Speculation::predict_commit).
    fn precedes_commit(&self, _span: Span) -> bool {
        false
    }
}

/// A write, or the part of one that falls in one segment of a volume.
pub(crate) struct Write<'a> {
    pub(crate) span: Span,
    /// Reads the payload at an offset of the volume. Returns false if the write does not cover the buffer.
    pub(crate) peek: &'a dyn Fn(u64, &mut [u8]) -> bool,
}

/// How a write affects which state is the committed one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum WriteRole {
    /// Not at all.
    None,
    /// It changes no state, but recovery would read it. It is held only to be verified.
    Log,
    /// It may move what the state is read from, or change the mount mark.
    Bookkeeping,
    /// It may complete a transaction.
    Commit,
}
