//! Source positions, and errors that point at them.

use std::fmt;
use std::rc::Rc;

/// A line of a header.
#[derive(Clone, Debug, Default)]
pub(crate) struct Span {
    pub(crate) file: Rc<str>,
    pub(crate) line: u32,
}

impl Span {
    pub(crate) fn error(&self, cause: impl Into<String>) -> Error {
        Error {
            file: self.file.to_string(),
            line: self.line,
            cause: cause.into(),
        }
    }
}

/// An error in a header. Displays as `file:line: cause`.
#[derive(Debug)]
pub struct Error {
    file: String,
    line: u32,
    cause: String,
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}: {}", self.file, self.line, self.cause)
    }
}

impl std::error::Error for Error {}

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;
