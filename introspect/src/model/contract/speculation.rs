//! Predicts a commit before it is written.

use crate::model::error::Result;
use crate::model::span::Span;
use crate::model::volume::Reader;

/// Optional: predicts the write that will commit a transaction, so that the commit can be
/// interpreted during the flush before it. A wrong prediction costs only time.
pub(crate) trait Speculation {
    /// The place and payload of the write that would commit what the driver has written so far.
    /// `written` are the latest writes that [precede](super::WriteClassifier::precedes_commit) it.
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
