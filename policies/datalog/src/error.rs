//! Why a program was refused, and why an evaluation ended early.

use crate::{Origin, Results};

/// A mistake in a rule file.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{file}:{line}:{column}: {cause}")]
#[non_exhaustive]
pub struct LoadError {
    /// The name of the source.
    pub file: String,
    /// The line, from 1.
    pub line: u32,
    /// The character within the line, from 1.
    pub column: u32,
    /// What is wrong, and where possible what to do.
    pub cause: String,
}

/// An evaluation that did not finish.
#[derive(Debug, thiserror::Error)]
#[error("the rule at {rule} did not finish: {cause}")]
#[non_exhaustive]
pub struct EvalError<E> {
    /// The rule that was running.
    pub rule: Origin,
    /// Why the evaluation stopped.
    pub cause: Cause<E>,
    /// The results so far. Every row is valid, but some may be missing.
    pub partial: Results,
}

/// What ended an evaluation.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Cause<E> {
    /// [`Limits::steps`](crate::Limits::steps) was used up.
    #[error("the limit of {0} steps was reached")]
    Steps(u64),
    /// [`Limits::derived_rows`](crate::Limits::derived_rows) was used up.
    #[error("the limit of {0} derived rows was reached")]
    DerivedRows(u64),
    /// The host pushed a row that does not fit the columns of the named relation.
    #[error("a row supplied for `{0}` does not fit its columns")]
    BadRow(String),
    /// A call to the host failed.
    #[error("{0}")]
    Host(E),
}

/// A place in a source.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Pos {
    pub(crate) line: u32,
    pub(crate) column: u32,
}

/// A [`LoadError`] that does not know its file yet.
#[derive(Debug)]
pub(crate) struct SourceError {
    pos: Pos,
    cause: String,
}

pub(crate) type LoadResult<T> = Result<T, SourceError>;

impl Pos {
    pub(crate) const START: Self = Self { line: 1, column: 1 };

    pub(crate) fn fail<T>(self, cause: impl Into<String>) -> LoadResult<T> {
        let cause = cause.into();
        Err(SourceError { pos: self, cause })
    }

    pub(crate) fn advance(&mut self, over: char) {
        if over == '\n' {
            self.line = self.line.saturating_add(1);
            self.column = 1;
        } else {
            self.column = self.column.saturating_add(1);
        }
    }
}

impl SourceError {
    pub(crate) fn in_file(self, file: &str) -> LoadError {
        LoadError {
            file: file.to_owned(),
            line: self.pos.line,
            column: self.pos.column,
            cause: self.cause,
        }
    }
}
