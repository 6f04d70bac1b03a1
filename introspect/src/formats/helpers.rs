//! Helpers that several formats use.

use blksight_spec::ext4::Ext4DeviceNumber;
use blksight_spec::{Path, Place, View};

use crate::model::contract::{WriteContext, WriteViolation};
use crate::model::error::Result;
use crate::model::map::{BlockType, Class};
use crate::model::ranges::{Interval, subtract};
use crate::model::side::Side;
use crate::model::span::Span;

pub(super) const fn metadata(name: &'static str) -> BlockType {
    BlockType::new(name, Class::Metadata)
}

/// The place of the `index`th structure of its kind, in the container at address `id`.
pub(super) fn place_at(id: u64, index: u64) -> Place {
    Place { id, index }
}

/// The major and minor number in the first two words of a device's block map. F2FS encodes them as
/// Ext4 does.
pub(super) fn device_number(words: &[u8]) -> Result<(u32, u32)> {
    let device = Ext4DeviceNumber::parse(words, Place::default(), Path::ROOT)?;
    let half = |number| u32::try_from(number).unwrap_or(u32::MAX);
    Ok((half(device.major()), half(device.minor())))
}

/// What a fact of this side adds to a sum of changes.
pub(super) fn sign(side: Side) -> i128 {
    match side {
        Side::Old => -1,
        Side::New => 1,
    }
}

/// Whether the held write overlaps `span`.
pub(super) fn is_written(at: &WriteContext<'_>, span: Span) -> bool {
    at.written.iter().any(|written| written.overlaps(span))
}

/// The result of a content check that has found a write to break `rule`.
pub(super) fn violation(
    rule: &'static str,
    span: Span,
    complaint: String,
) -> Result<Option<WriteViolation>> {
    Ok(Some(WriteViolation {
        rule,
        span,
        complaint,
    }))
}

/// Appends `run`, or extends the last run if `run` continues it.
pub(super) fn push_run<K: PartialEq>(runs: &mut Vec<Interval<K>>, run: Interval<K>) {
    match runs.last_mut() {
        Some(last) if last.key == run.key && last.end == run.start => last.end = run.end,
        _ => runs.push(run),
    }
}

/// The parts of `runs` that `other` lacks. Both are normalised.
pub(super) fn runs_minus<K: Ord + Copy>(
    runs: &[Interval<K>],
    other: &[Interval<K>],
) -> Vec<Interval<K>> {
    let mut rest = Vec::new();
    subtract(runs, other, |run| rest.push(run));
    rest
}

/// The elements of `from` that the sorted `other` lacks.
pub(super) fn only_in<T: Ord + Copy>(from: &[T], other: &[T]) -> Vec<T> {
    let is_missing = |element: &T| other.binary_search(element).is_err();
    from.iter().copied().filter(is_missing).collect()
}
