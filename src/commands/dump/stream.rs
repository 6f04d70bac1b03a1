//! Buffered standard output, and the value formatting that JSON and XML share.
//!
//! A dump has tens of millions of fields, so nothing here goes through `fmt`.

use std::io::{self, Write};

use blksight_introspect::{Error, StructureHeader};
use blksight_spec::Ints;

/// The version of the record format.
pub(super) const VERSION: &str = "1";
/// Output is written once this much is buffered.
const BUFFER_BYTES: usize = 64 << 10;
/// Longer arrays are shown without their trailing zeros.
const MAX_UNTRIMMED_BYTES: usize = 256;

#[derive(Default)]
pub(super) struct Stream {
    buffer: Vec<u8>,
    failure: Option<io::Error>,
    pub(super) structures: u64,
    pub(super) damaged: u64,
    /// Structures that could not be read because of an I/O error or a failure in blksight.
    pub(super) unread: u64,
}

/// Strips trailing zeros.
pub(super) fn unpadded(mut bytes: &[u8]) -> &[u8] {
    while let Some((rest, &[0, 0, 0, 0, 0, 0, 0, 0])) = bytes.split_last_chunk() {
        bytes = rest;
    }
    while let [rest @ .., 0] = bytes {
        bytes = rest;
    }
    bytes
}

/// Whether `text` can be written unchanged in both JSON and XML.
pub(super) fn needs_no_escaping(text: &[u8]) -> bool {
    let is_plain = |byte: &u8| matches!(byte, b' '..=b'~') && !b"\"\\<>&".contains(byte);
    text.iter().all(is_plain)
}

/// The numeric fields that `header` has, with their names.
pub(super) fn header_numbers(
    header: &StructureHeader,
) -> impl Iterator<Item = (&'static str, u64)> {
    let all = [
        ("id", Some(header.id)),
        ("offset", header.offset.map(|offset| offset.0)),
        ("subvolume", header.file.and_then(|file| file.subvolume())),
        ("inode", header.file.map(|file| file.inode())),
    ];
    all.into_iter()
        .filter_map(|(name, value)| Some((name, value?)))
}

impl Stream {
    #[inline(always)]
    pub(super) fn put<const N: usize>(&mut self, parts: [&str; N]) {
        for part in parts {
            self.raw(part.as_bytes());
        }
    }

    #[inline(always)]
    pub(super) fn raw(&mut self, bytes: &[u8]) {
        self.buffer.extend_from_slice(bytes);
    }

    /// Removes the last byte if it is `byte`. That byte must still be in the buffer.
    #[inline]
    pub(super) fn strip_last(&mut self, byte: u8) {
        self.buffer.pop_if(|last| *last == byte);
    }

    #[inline]
    pub(super) fn int(&mut self, value: i128) {
        match (u8::try_from(value), u64::try_from(value)) {
            (Ok(digit @ ..10), _) => self.buffer.push(b'0' + digit),
            (_, Ok(value)) => self.put([itoa::Buffer::new().format(value)]),
            _ => self.put([itoa::Buffer::new().format(value)]),
        }
    }

    pub(super) fn ints(&mut self, ints: Ints<'_>, separator: u8) {
        let count = match ints.bytes() {
            bytes if bytes.len() > MAX_UNTRIMMED_BYTES => {
                unpadded(bytes).len().div_ceil(bytes.len() / ints.len())
            }
            _ => ints.len(),
        };
        for value in ints.iter().take(count) {
            self.int(value.into());
            self.buffer.push(separator);
        }
        self.strip_last(separator);
    }

    pub(super) fn hex(&mut self, bytes: &[u8]) {
        let bytes = match bytes.len() {
            ..=MAX_UNTRIMMED_BYTES => bytes,
            _ => unpadded(bytes),
        };
        let digit = |nibble: u8| nibble + if nibble < 10 { b'0' } else { b'a' - 10 };
        let digits = bytes
            .iter()
            .flat_map(|byte| [digit(byte >> 4), digit(byte & 15)]);
        self.buffer.extend(digits);
    }

    /// Writes each character through `escape`, and a byte that is not UTF-8 as if it were `\xNN`.
    pub(super) fn escaped(&mut self, text: &[u8], escape: fn(char, &mut Self)) {
        for chunk in text.utf8_chunks() {
            chunk.valid().chars().for_each(|c| escape(c, self));
            for byte in chunk.invalid() {
                format!("\\x{byte:02x}")
                    .chars()
                    .for_each(|c| escape(c, self));
            }
        }
    }

    pub(super) fn char(&mut self, c: char) {
        self.put([c.encode_utf8(&mut [0; 4])]);
    }

    pub(super) fn count_error(&mut self, error: &Error) {
        match error.is_damage() {
            true => self.damaged += 1,
            false => self.unread += 1,
        }
    }

    #[inline]
    pub(super) fn write_if_full(&mut self) {
        if self.buffer.len() >= BUFFER_BYTES {
            self.write();
        }
    }

    fn write(&mut self) {
        if self.failure.is_none() {
            self.failure = io::stdout().write_all(&self.buffer).err();
        }
        self.buffer.clear();
    }

    pub(super) fn has_failed(&self) -> bool {
        self.failure.is_some()
    }

    pub(super) fn flush(&mut self) -> io::Result<()> {
        self.write();
        self.failure
            .take()
            .map_or_else(|| io::stdout().flush(), Err)
    }
}
