//! Integers of any width and byte order.

use crate::operators::low_bits;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Int {
    pub(crate) width: usize,
    pub(crate) big_endian: bool,
    pub(crate) signed: bool,
}

impl Int {
    const BYTE: Self = Self {
        width: 1,
        big_endian: false,
        signed: false,
    };

    /// Decodes `bytes`, which must be `width` long.
    #[inline]
    pub(crate) fn read(self, bytes: &[u8]) -> u64 {
        let push = |value: u64, byte: &u8| value << 8 | u64::from(*byte);
        match (self.big_endian, bytes) {
            (false, &[a, b, c, d]) => u32::from_le_bytes([a, b, c, d]).into(),
            (false, _) => bytes.iter().rev().fold(0, push),
            (true, _) => bytes.iter().fold(0, push),
        }
    }

    /// Writes the low bits of `value` to `bytes`, which is `width` long.
    pub(crate) fn write(self, bytes: &mut [u8], value: u64) {
        bytes.copy_from_slice(&value.to_le_bytes()[..self.width]);
        if self.big_endian {
            bytes.reverse();
        }
    }

    /// Truncates `raw` to this width, and extends its sign if the type is signed.
    pub(crate) fn extend(self, raw: u64) -> i128 {
        let unused = 64 - 8 * self.width;
        if self.signed {
            ((raw << unused).cast_signed() >> unused).into()
        } else {
            (raw << unused >> unused).into()
        }
    }

    pub(crate) fn can_represent(self, value: i128) -> bool {
        self.extend(low_bits(value)) == value
    }
}

/// An array of integers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ints<'a> {
    bytes: &'a [u8],
    pub(crate) int: Int,
}

impl Default for Ints<'_> {
    fn default() -> Self {
        Self::new(&[], Int::BYTE)
    }
}

impl<'a> Ints<'a> {
    #[inline]
    pub(crate) fn new(bytes: &'a [u8], int: Int) -> Self {
        Self { bytes, int }
    }

    /// The array as it is on disk.
    pub fn bytes(&self) -> &'a [u8] {
        self.bytes
    }

    /// The number of integers.
    pub fn len(&self) -> usize {
        self.bytes.len() / self.int.width
    }

    /// Whether the array is empty.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The integer at `index`.
    #[inline]
    pub fn get(&self, index: usize) -> Option<u64> {
        self.bytes
            .chunks_exact(self.int.width)
            .nth(index)
            .map(|bytes| self.int.read(bytes))
    }

    /// The index and value of each non-zero integer. Runs of zeros are skipped quickly.
    #[inline]
    pub fn nonzero(&self) -> impl Iterator<Item = (u64, u64)> + use<'a> {
        const CHUNK: usize = 128;
        let int = self.int;
        let chunks = (0..).zip(self.bytes.chunks(CHUNK));
        chunks
            .filter(|(_, bytes)| **bytes != [0; CHUNK][..bytes.len()])
            .flat_map(move |(n, bytes)| {
                (n * (CHUNK / int.width) as u64..).zip(Self::new(bytes, int).iter())
            })
            .filter(|(_, value)| *value != 0)
    }

    /// Iterates over the integers.
    #[inline]
    pub fn iter(&self) -> impl ExactSizeIterator<Item = u64> + use<'a> {
        let int = self.int;
        self.bytes
            .chunks_exact(int.width)
            .map(move |bytes| int.read(bytes))
    }
}
