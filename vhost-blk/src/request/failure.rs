//! Why a request fails, and how that is reported to the guest and in the log.

use std::io;

use tracing::Level;
use virtio_bindings::virtio_blk::{VIRTIO_BLK_S_IOERR, VIRTIO_BLK_S_UNSUPP};

use crate::Op;

#[derive(Debug, thiserror::Error)]
pub(crate) enum Failure {
    #[error("the descriptor chain loops or leads nowhere")]
    BrokenChain,
    #[error("a readable descriptor follows a writable one")]
    ReadableAfterWritable,
    #[error("a descriptor points outside guest memory")]
    OutsideMemory,
    #[error("the request has too many segments")]
    TooManySegments,
    #[error("the request has no room for a status")]
    NoStatus,
    #[error("the request's header is cut short")]
    ShortHeader,
    #[error("the request's buffers do not suit its type")]
    WrongBuffers,
    #[error("{0} bytes are not a whole number of sectors")]
    PartialSector(u64),
    #[error("{len} bytes at sector {sector} reach past the end of the disk")]
    OutOfRange { sector: u64, len: u64 },
    #[error("the request would change a read-only disk")]
    ReadOnly,
    #[error("request type {0} is unknown")]
    UnknownType(u32),
    #[error("flags {0:#x} are not valid for the request")]
    UnknownFlags(u32),
    #[error("the request names more than one range")]
    SeveralRanges,
    #[error("a write of {0} bytes exceeds the device's limits, and cannot be held")]
    TooLargeToHold(u64),
    #[error("the hook refused the request")]
    Refused,
    #[error("the request was dropped without an answer")]
    Abandoned,
    #[error("{op:?} of {len} bytes at {offset} failed: {cause}")]
    Io {
        op: Op,
        offset: u64,
        len: u64,
        cause: io::Error,
    },
}

impl Failure {
    /// The status for the guest, and the level for the log.
    pub(crate) fn classify(&self) -> (u32, Level) {
        match self {
            // Drivers probe for what a device can do, and a hook reports its own refusals.
            Self::UnknownType(_) | Self::UnknownFlags(_) | Self::SeveralRanges => {
                (VIRTIO_BLK_S_UNSUPP, Level::DEBUG)
            }
            Self::Refused => (VIRTIO_BLK_S_IOERR, Level::DEBUG),
            Self::Abandoned | Self::Io { .. } => (VIRTIO_BLK_S_IOERR, Level::ERROR),
            // The request is invalid.
            _ => (VIRTIO_BLK_S_IOERR, Level::WARN),
        }
    }
}
