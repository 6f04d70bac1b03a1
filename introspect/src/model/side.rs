//! The old and the new state of a step.

/// Which of two states a fact holds in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Side {
    Old,
    New,
}
