//! Why a volume cannot be understood.

use std::io;

/// The result of reading a disk.
pub type Result<T> = std::result::Result<T, Error>;

/// Why a volume cannot be understood.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The disk itself failed.
    #[error("the disk failed: {0}")]
    Io(#[from] io::Error),
    /// The volume has no signature that is known here.
    #[error("no file system was found")]
    NoFileSystem,
    /// The volume holds something that is known only by name, such as `xfs`.
    #[error("it holds {0}, which is not interpreted")]
    Foreign(&'static str),
    /// The format is known, but not this variant of it.
    #[error("{0} is not supported")]
    Unsupported(String),
    /// A structure breaks the rules of its format.
    #[error("a structure is damaged: {0}")]
    Structure(#[from] blksight_spec::Error),
    /// Structures contradict each other.
    #[error("the metadata is damaged: {0}")]
    Corrupt(String),
    /// It may be valid, but it is more than the interpreter takes on.
    #[error("a limit was reached: {0}")]
    Limit(String),
    /// The caller asked for something that the volume does not have.
    #[error("{0}")]
    NotFound(String),
    /// The interpreter is at fault.
    #[error("the interpreter failed: {0}")]
    Internal(String),
}

impl Error {
    /// Whether the volume is at fault, and not the disk or the interpreter.
    pub fn is_damage(&self) -> bool {
        matches!(self, Self::Structure(_) | Self::Corrupt(_))
    }

    #[cold]
    pub(crate) fn corrupt(what: impl Into<String>) -> Self {
        Self::Corrupt(what.into())
    }

    #[cold]
    pub(crate) fn unsupported(what: impl Into<String>) -> Self {
        Self::Unsupported(what.into())
    }
}
