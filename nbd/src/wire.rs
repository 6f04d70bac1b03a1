//! The protocol's numbers, and its big-endian integers.

use std::io::{self, ErrorKind, Read};

pub(crate) const REQUEST_MAGIC: u32 = 0x2560_9513;
pub(crate) const SIMPLE_REPLY_MAGIC: u32 = 0x6744_6698;
pub(crate) const STRUCTURED_REPLY_MAGIC: u32 = 0x668e_33ef;

pub(crate) const CMD_READ: u16 = 0;
pub(crate) const REPLY_FLAG_DONE: u16 = 1;
pub(crate) const REPLY_TYPE_OFFSET_DATA: u16 = 1;
pub(crate) const REPLY_TYPE_ERROR: u16 = 1 << 15 | 1;

/// The largest read.
pub(crate) const MAX_PAYLOAD: u32 = 32 << 20;
/// The longest name or message.
pub(crate) const MAX_STRING: usize = 4096;

pub(crate) fn protocol_error(what: &str) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, format!("the NBD peer sent {what}"))
}

pub(crate) trait ReadIntegers: Read {
    fn array<const N: usize>(&mut self) -> io::Result<[u8; N]> {
        let mut bytes = [0; N];
        self.read_exact(&mut bytes).map(|()| bytes)
    }

    fn u16(&mut self) -> io::Result<u16> {
        self.array().map(u16::from_be_bytes)
    }

    fn u32(&mut self) -> io::Result<u32> {
        self.array().map(u32::from_be_bytes)
    }

    fn u64(&mut self) -> io::Result<u64> {
        self.array().map(u64::from_be_bytes)
    }

    /// Reads `len` bytes, and keeps the first `limit` of them.
    fn bytes_up_to(&mut self, len: u32, limit: usize) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; limit.min(len as usize)];
        self.read_exact(&mut bytes)?;
        let rest = u64::from(len) - bytes.len() as u64;
        match io::copy(&mut Read::take(self, rest), &mut io::sink())? == rest {
            true => Ok(bytes),
            false => Err(ErrorKind::UnexpectedEof.into()),
        }
    }
}

impl<R: Read> ReadIntegers for R {}

/// The length of a payload, as the protocol writes it.
pub(crate) fn length(len: usize) -> [u8; 4] {
    u32::try_from(len).unwrap_or(u32::MAX).to_be_bytes()
}

/// A message that is cut to the length that the protocol allows.
pub(crate) fn message(text: &str) -> &[u8] {
    &text.as_bytes()[..text.floor_char_boundary(MAX_STRING)]
}
