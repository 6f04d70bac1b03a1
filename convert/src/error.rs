//! The errors of a conversion.

use std::io;

use crate::Issue;

/// The result of a stage.
pub type Result<T> = std::result::Result<T, Error>;

/// The reason that a stage failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The source cannot be converted as it is.
    #[error("the file system cannot be converted as it is")]
    Refused(Vec<Issue>),
    /// The disk itself failed.
    #[error("the disk failed: {0}")]
    Io(#[from] io::Error),
    /// The files of the source cannot be read.
    #[error(transparent)]
    Source(#[from] blksight_introspect::Error),
    /// The conversion record was written by a release with a different record format.
    #[error("its record has version {0}, which this release of blksight does not know")]
    Version(u32),
    /// The record or the redo log that an earlier run left on the volume is damaged.
    #[error("its redo log is damaged: {0}")]
    Log(String),
    /// A bug in the converter.
    #[error("the converter failed: {0}")]
    Internal(String),
}

impl From<blksight_spec::Error> for Error {
    fn from(error: blksight_spec::Error) -> Self {
        Self::Internal(error.to_string())
    }
}
