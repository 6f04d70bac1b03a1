//! Checks on writes that are not commits.

use super::WriteContext;
use crate::model::error::Result;
use crate::model::span::Span;
use crate::model::volume::Reader;

/// Optional: judges the writes whose place alone does not show whether a driver would make them.
/// In each method, `before` is the volume without the write.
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
