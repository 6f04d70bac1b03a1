//! Classifies writes on a queue's thread, and checks those that are not commits.

use super::WriteContext;
use crate::model::error::Result;
use crate::model::map::BlockMap;
use crate::model::span::Span;
use crate::model::volume::Reader;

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

    /// The bytes that only a driver or a checker reads, and only when it starts.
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
    /// It may move the blocks that the state is read from, or change the mount mark.
    Bookkeeping,
    /// It may complete a transaction.
    Commit,
}

/// Optional: checks the writes whose location alone does not show whether a driver would make them. In
/// each method, `before` is the volume without the write.
pub(crate) trait PlacementChecks {
    /// What is wrong with a write that
    /// [`needs_content_check`](super::WriteClassifier::needs_content_check), if anything.
    fn check_content(
        &self,
        at: &WriteContext<'_>,
        before: &Reader<'_>,
    ) -> Result<Option<WriteViolation>>;

    /// Whether a write over live metadata only repairs one copy of a structure from another.
    fn is_repair(&self, _at: &WriteContext<'_>, _before: &Reader<'_>) -> Result<bool> {
        Ok(false)
    }

    /// Whether the driver is moving to another device, and will then wipe the signature of this one.
    fn is_device_being_replaced(&self, _before: &Reader<'_>) -> Result<bool> {
        Ok(false)
    }
}

/// A write that the driver of a mounted file system would not make.
pub(crate) struct WriteViolation {
    /// The name of the rule that the write breaks.
    pub(crate) rule: &'static str,
    /// The part of the write that is wrong.
    pub(crate) span: Span,
    /// What is wrong, worded to follow the name of the structure in a sentence.
    pub(crate) complaint: String,
}
