//! The hook: the only way for the rest of the daemon to see and control requests.

use blksight_storage::CacheHint;

use crate::Held;
use crate::request::Command;

/// What a request asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Op {
    /// Read a range.
    Read,
    /// Write a range.
    Write,
    /// Make completed writes durable. Its offset and length are zero.
    Flush,
    /// Deallocate a range. Afterwards it may read as zeros, or as before.
    Discard,
    /// Make a range read as zeros.
    WriteZeroes,
}

impl Op {
    pub(crate) fn modifies(self) -> bool {
        matches!(self, Self::Write | Self::Discard | Self::WriteZeroes)
    }
}

/// A validated request: one range of whole 512-byte sectors inside the image.
///
/// Only a flush is empty.
#[derive(Debug)]
pub struct Request<'a>(pub(crate) &'a Command);

#[expect(clippy::len_without_is_empty, reason = "a range, not a collection")]
impl Request<'_> {
    /// What the request asks for.
    pub fn op(&self) -> Op {
        self.0.op
    }

    /// The first byte of the range.
    pub fn offset(&self) -> u64 {
        self.0.offset
    }

    /// The length of the range in bytes.
    pub fn len(&self) -> u64 {
        self.0.len
    }

    /// Fills `buf` from a write's payload, starting `at` bytes into it. Returns false if this is
    /// not a write, or if the payload ends too soon.
    ///
    /// The guest can still change these bytes. Use them to choose what to hold; only [`Held::data`]
    /// is certain to be what is written.
    pub fn peek(&self, at: u64, buf: &mut [u8]) -> bool {
        self.op() == Op::Write && usize::try_from(at).is_ok_and(|at| self.0.data().gather(at, buf))
    }
}

/// A hook's answer to a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Decision {
    /// Carry it out now.
    Pass(CacheHint),
    /// Hand it to [`Hook::hold`].
    Hold,
    /// Leave the image alone and report an I/O error to the guest.
    Refuse,
}

/// A change in who is using the disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum DeviceEvent {
    /// A VMM has connected and sent its first message.
    Connected,
    /// The VMM has gone and all its requests have finished, held ones too.
    Disconnected,
    /// The guest's driver has restarted: a reboot, a rebind, the step from firmware to kernel, or a
    /// new VM on the socket. A pause is not a reset, and neither is a reconnect of the same VM.
    ///
    /// It comes after the old driver's last request has finished and before the new one's first.
    Reset,
    /// The VM is migrating, and the image is about to be handed over to another process. What the
    /// hook writes before it returns is flushed, and later writes fail.
    Leaving,
    /// The image was [inactive](blksight_storage::Image::is_inactive) and is locked again. Anything
    /// in it may have changed.
    Arrived,
    /// The VMM has loaded a saved state of the device, with its [note](crate::InflightFile::note).
    Restored,
}

/// Sees every request before the image does.
///
/// The disk comes first: if a method panics, the request is carried out.
pub trait Hook: Send + Sync + 'static {
    /// Decides on a request. It runs on the queue's thread, and must not block. By default every
    /// request passes.
    fn decide(&self, _request: &Request<'_>) -> Decision {
        Decision::Pass(CacheHint::default())
    }

    /// Takes a request for which [`decide`](Self::decide) said [`Decision::Hold`]. It must not
    /// block: send the request to another thread.
    ///
    /// The requests of one queue arrive in the order they were decided. While 64 MiB of writes are
    /// held, further ones wait their turn, so never keep a request until a later one arrives.
    fn hold(&self, request: Held) {
        request.complete();
    }

    /// Is told of a change in who is using the disk. No request is in flight or held, and none
    /// starts until this returns.
    fn notify(&self, _event: DeviceEvent) {}

    /// Follows [`DeviceEvent::Disconnected`] unless the connection ended because the server stops.
    fn hung_up(&self) {}

    /// Comes before the first request of a driver that has also run on an earlier connection.
    fn resumed(&self) {}
}
