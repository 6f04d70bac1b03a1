//! The framing that the files of history and the write-back log share.
//!
//! A file begins with 12 bytes that name its kind, and a 32-bit version. A *frame* is a 32-bit
//! length, a CRC-32C of the length and the payload, and the payload in postcard's encoding.
//! Integers outside a payload are little-endian.

use std::io::{self, ErrorKind};

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::host::ReadAt;

const VERSION: u32 = 1;
pub(crate) const HEADER_LEN: u64 = 16;
/// The bytes before a frame's payload.
pub(crate) const PREFIX_LEN: usize = 8;

pub(crate) type Magic = [u8; 12];

pub(crate) fn damaged(what: impl Into<String>) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, what.into())
}

pub(crate) fn header(magic: &Magic) -> Vec<u8> {
    [&magic[..], &VERSION.to_le_bytes()].concat()
}

/// Fails with [`ErrorKind::Unsupported`] if the file is of another version.
pub(crate) fn check_header(file: &dyn ReadAt, magic: &Magic) -> io::Result<()> {
    let (mut found, mut version) = (Magic::default(), [0; 4]);
    file.read_at(&mut found, 0)?;
    file.read_at(&mut version, found.len() as u64)?;
    match u32::from_le_bytes(version) {
        _ if found != *magic => Err(damaged("a file has the wrong signature")),
        VERSION => Ok(()),
        other => Err(io::Error::new(
            ErrorKind::Unsupported,
            format!("it is of version {other}, but this blksight reads version {VERSION}"),
        )),
    }
}

fn checksum(len: [u8; 4], payload: &[u8]) -> [u8; 4] {
    crc32c::crc32c_append(crc32c::crc32c(&len), payload).to_le_bytes()
}

/// Appends a frame to `out`.
pub(crate) fn push(out: &mut Vec<u8>, value: &impl Serialize) -> io::Result<()> {
    let start = out.len();
    out.extend([0; PREFIX_LEN]);
    *out = postcard::to_extend(value, std::mem::take(out)).map_err(io::Error::other)?;
    let (prefix, payload) = out[start..].split_at_mut(PREFIX_LEN);
    let len = u32::try_from(payload.len()).map_err(io::Error::other)?;
    prefix[..4].copy_from_slice(&len.to_le_bytes());
    prefix[4..].copy_from_slice(&checksum(len.to_le_bytes(), payload));
    Ok(())
}

/// One frame.
pub(crate) fn encode(value: &impl Serialize) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    push(&mut bytes, value).map(|()| bytes)
}

/// Reads the frame at `at`, and returns it with the offset of its end. `None` if no intact frame
/// lies between `at` and `end`.
pub(crate) fn read<T: DeserializeOwned>(
    file: &dyn ReadAt,
    at: u64,
    end: u64,
) -> io::Result<Option<(T, u64)>> {
    let start = at.saturating_add(PREFIX_LEN as u64);
    if start > end {
        return Ok(None);
    }
    let mut prefix = [0; PREFIX_LEN];
    file.read_at(&mut prefix, at)?;
    let [a, b, c, d, expected @ ..] = prefix;
    let len = u32::from_le_bytes([a, b, c, d]);
    if u64::from(len) > end - start {
        return Ok(None);
    }
    let mut payload = vec![0; len as usize];
    file.read_at(&mut payload, start)?;
    if checksum([a, b, c, d], &payload) != expected {
        return Ok(None);
    }
    let value = postcard::from_bytes(&payload).map_err(|_| damaged("a record is invalid"))?;
    Ok(Some((value, start + u64::from(len))))
}

/// Like [`read`], for a frame that is known to have been written whole.
pub(crate) fn expect<T: DeserializeOwned>(
    file: &dyn ReadAt,
    at: u64,
    end: u64,
) -> io::Result<(T, u64)> {
    read(file, at, end)?.ok_or_else(|| damaged("a record has the wrong checksum"))
}
