//! Why a volume is not converted.

use std::io;

use crate::Concern;

/// The result of a stage.
pub type Result<T> = std::result::Result<T, Error>;

/// Why a stage has stopped.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The source cannot be converted as it is.
    #[error("the file system cannot be converted as it is")]
    Refused(Vec<Concern>),
    /// The disk itself failed.
    #[error("the disk failed: {0}")]
    Io(#[from] io::Error),
    /// The record was written by a release that has another format for it.
    #[error("its record has version {0}, which this release of blksight does not know")]
    Version(u32),
    /// What an earlier run left on the volume is not as it was written.
    #[error("its redo log is damaged: {0}")]
    Log(String),
    /// The converter is at fault.
    #[error("the converter failed: {0}")]
    Internal(String),
}

impl From<blksight_spec::Error> for Error {
    fn from(error: blksight_spec::Error) -> Self {
        Self::Internal(error.to_string())
    }
}
