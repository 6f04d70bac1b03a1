//! Advances from one state to the next, and predicts commits.

use std::sync::Arc;

use super::State;
use crate::model::error::Result;
use crate::model::facts::Facts;
use crate::model::map::BlockMap;
use crate::model::span::Span;
use crate::model::volume::Reader;

/// Interprets the held writes that have a [`WriteRole`](super::WriteRole).
pub(crate) trait Commits {
    /// Takes one step towards what is on the disk, and reports the step's facts. It is called again on
    /// the state that it returns, with the same write, until it returns [`Step::Same`].
    fn advance(&self, at: &WriteContext<'_>, facts: &mut dyn Facts) -> Result<Step>;

    /// Who wrote the commit that `reader` includes. For a format whose offline tools also commit.
    fn author(&self, _reader: &Reader<'_>) -> Author {
        Author::Driver
    }

    /// Whether a write shows that the driver has stopped committing, after an error or a shutdown.
    /// Such a driver leaves the mount mark set when it unmounts.
    fn is_aborted_by(&self, _at: &WriteContext<'_>) -> Result<bool> {
        Ok(false)
    }
}

/// A held write, with what is needed to interpret it.
pub(crate) struct WriteContext<'a> {
    /// The volume with the held write, and every write before it, applied.
    pub(crate) reader: &'a Reader<'a>,
    /// The bytes that the held write covers.
    pub(crate) written: &'a [Span],
    /// The block map of the state before the write.
    pub(crate) map: &'a BlockMap,
    /// Whether a driver is known to have the volume mounted.
    pub(crate) is_mounted: bool,
}

/// What a held write does to a state.
pub(crate) enum Step {
    /// Nothing changes, or nothing further.
    Same,
    /// The files are the same, but the state is now read from elsewhere or has other marks.
    Moved(Arc<dyn State>),
    /// One transaction is committed.
    Commit(Arc<dyn State>),
    /// The disk no longer follows from this state, and must be scanned again.
    Rewritten,
}

/// Who wrote a commit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Author {
    Driver,
    /// A tool that works on the unmounted file system, or a driver that has changed no file.
    Tool,
    /// The commit cannot be read far enough to decide.
    Unknown,
}

/// Optional: predicts the write that will commit a transaction, so that the commit can be
/// interpreted during the flush before it. A wrong prediction costs only time.
pub(crate) trait Speculation {
    /// The location and payload of the write that would commit what the driver has written so far.
    /// `written` are the latest writes that [precede](super::WriteClassifier::precedes_commit) the
    /// commit.
    fn predict_commit(
        &self,
        reader: &Reader<'_>,
        written: &[Span],
    ) -> Result<Option<(Span, Vec<u8>)>>;

    /// Whether [`advance`](super::Commits::advance) is certain to give the same result for both payloads.
    fn matches_prediction(&self, predicted: &[u8], written: &[u8]) -> bool {
        predicted == written
    }
}
